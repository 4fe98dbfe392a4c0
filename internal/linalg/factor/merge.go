package factor

import (
	"context"
	"math"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
)

// half says in which columns of a merge an eigenvector may be non-zero.
type half uint8

const (
	deflated half = iota // it takes no further part
	left
	right
	both = left | right
)

// The vectors of a merge: rows of divider.floats.
const (
	couplingRow = iota
	poleRow
	weightRow
	originRow
	offsetRow
	groupedPoleRow
	groupedCouplingRow
	mergeVectors
)

// merge joins the solved halves [lo, mid) and [mid, hi). In the basis of their eigenvectors the matrix is
// diag(d) + ρ·u·uᵀ; the eigenvectors of that mix the rows of z.
func (s *divider) merge(ctx context.Context, threads, lo, mid, hi int) error {
	vector := func(row, n int) []float64 { return s.floats.Row(row)[lo : lo+n] }
	d, z, halves := s.d[lo:hi], s.vectors(lo, hi), s.halves[lo:hi]
	u, rho := vector(couplingRow, hi-lo), 2*math.Abs(s.e[mid])
	split := s.couple(u, lo, mid, hi)
	kept := deflate(d, u, rho, s.tolerance, z, halves, s.kept[lo:hi])
	k := len(kept)
	if k == 0 {
		return nil
	}

	eq := secular{
		poles: vector(poleRow, k), weights: vector(weightRow, k),
		origins: vector(originRow, k), offsets: vector(offsetRow, k),
	}
	for j, i := range kept {
		eq.poles[j], eq.weights[j] = d[i], rho*u[i]*u[i]
	}
	workers := share(threads, k, 128)
	if err := eachRun(ctx, workers, k, eq.solve); err != nil {
		return err
	}

	// Ordering the rows left, both, right lets each half of the product skip a block of zeros.
	grouped, onlyLeft, onlyRight := group(s.grouped[lo:lo], kept, halves)
	poles, coupling := vector(groupedPoleRow, k), vector(groupedCouplingRow, k)
	fromLeft := s.packed.Slice(lo, lo+k-onlyRight, 0, split)
	fromRight := s.packed.Slice(mid, mid+k-onlyLeft, 0, z.Cols-split)
	err := eachRun(ctx, workers, k, func(g int) {
		j := grouped[g]
		poles[g], coupling[g] = eq.poles[j], math.Copysign(eq.coupling(j), u[kept[j]])
		if g < fromLeft.Rows {
			copy(fromLeft.Row(g), z.Row(kept[j]))
		}
		if g >= onlyLeft {
			copy(fromRight.Row(g-onlyLeft), z.Row(kept[j])[split:])
		}
	})
	if err != nil {
		return err
	}
	vacate(d, z, kept, halves)
	for j := range k {
		d[j] = eq.origins[j] + eq.offsets[j]
	}

	if !s.full {
		return eachRun(ctx, workers, k, func(j int) {
			x := s.mixing.Row(lo + j/run%workers)[:k] // a row for each worker
			eq.eigenvector(x, j, poles, coupling)
			z.Set(j, 0, linalg.Dot(x[:fromLeft.Rows], fromLeft.Data))
			z.Set(j, 1, linalg.Dot(x[onlyLeft:], fromRight.Data))
		})
	}
	step := rowsBetweenChecks(threads, k*split)
	for j0 := 0; j0 < k; j0 += step {
		out := z.RowRange(j0, min(j0+step, k))
		x := s.mixing.Slice(lo, lo+out.Rows, 0, k)
		err := eachRun(ctx, workers, x.Rows, func(j int) { eq.eigenvector(x.Row(j), j0+j, poles, coupling) })
		if err != nil {
			return err
		}
		linalg.Gemm(threads, out.ColRange(0, split), 1, x.ColRange(0, fromLeft.Rows), linalg.N, fromLeft, linalg.N, 0)
		linalg.Gemm(threads, out.ColRange(split, z.Cols), 1, x.ColRange(onlyLeft, k), linalg.N, fromRight, linalg.N, 0)
	}
	return nil
}

// couple sets u to the unit vector of the rank-one term, made of the entries of the eigenvectors beside the tear.
// It returns the first column of s.vectors(lo, hi) that belongs to the right half.
func (s *divider) couple(u []float64, lo, mid, hi int) (split int) {
	z := s.vectors(lo, hi)
	split, last, first := mid-lo, mid-lo-1, mid-lo
	if !s.full {
		split, last, first = 1, 1, 0
	}
	for i := range u {
		column, side, scale := last, left, 1/math.Sqrt2
		if lo+i >= mid {
			column, side, scale = first, right, math.Copysign(scale, s.e[mid])
		}
		u[i], s.halves[lo+i] = scale*z.At(i, column), side
		if !s.full {
			z.Set(i, column, 0) // the column now stands for the far end of the other half
		}
	}
	return split
}

// deflate marks the eigenpairs that the rank-one term leaves alone to within tolerance: those with a tiny entry of u,
// and one of any two with close values, after a rotation. It returns the others in buf, by strictly rising value.
func deflate(d, u []float64, rho, tolerance float64, z linalg.Mat, halves []half, buf []int) (kept []int) {
	sortIndices(buf, d)
	kept = buf[:0]
	for _, i := range buf {
		if rho*math.Abs(u[i]) <= tolerance {
			halves[i] = deflated
			continue
		}
		if len(kept) > 0 {
			p := kept[len(kept)-1]
			gap := d[i] - d[p]
			if math.Abs(gap*u[i]*u[p]) <= tolerance*(u[i]*u[i]+u[p]*u[p]) {
				c, s, r := givens(u[i], u[p])
				rotate(z.Row(i), z.Row(p), c, s)
				u[i], d[i], d[p] = r, max(d[p], d[i]-s*s*gap), d[p]+s*s*gap
				halves[i], halves[p] = halves[i]|halves[p], deflated
				kept = kept[:len(kept)-1]
			}
		}
		kept = append(kept, i)
	}
	return kept
}

// group appends the positions in kept of the left rows, then of those in both halves, then of the right rows.
func group(buf, kept []int, halves []half) (grouped []int, onlyLeft, onlyRight int) {
	var count [both + 1]int
	for _, h := range [...]half{left, both, right} {
		for j, i := range kept {
			if halves[i] == h {
				buf = append(buf, j)
				count[h]++
			}
		}
	}
	return buf, count[left], count[right]
}

// vacate frees the first len(kept) rows by moving the deflated eigenpairs among them over kept ones further down.
func vacate(d []float64, z linalg.Mat, kept []int, halves []half) {
	from := 0
	for _, to := range kept {
		if to < len(kept) {
			continue
		}
		for halves[from] != deflated {
			from++
		}
		d[to] = d[from]
		copy(z.Row(to), z.Row(from))
		from++
	}
}

// run is how many consecutive items a worker takes, so that workers do not write to the same cache line.
const run = 32

// eachRun calls f for every i below n. Item i goes to worker i/run mod workers.
func eachRun(ctx context.Context, workers, n int, f func(i int)) error {
	return parallel.Each(ctx, workers, (n+run-1)/run, func(_, r int) error {
		for i := r * run; i < min(n, (r+1)*run); i++ {
			f(i)
		}
		return nil
	})
}
