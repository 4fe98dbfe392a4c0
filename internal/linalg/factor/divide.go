package factor

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
)

// leaf is the largest problem left to QL iteration.
const leaf = 16

var errNoConvergence = errors.New("eigendecomposition: QL iteration did not converge")

// divider is Cuppen's divide and conquer on a tridiagonal matrix. The subproblem [lo, hi) touches only that range of
// every slice and those rows of every matrix, so that subproblems run side by side.
type divider struct {
	d, e          []float64
	tolerance     float64    // a perturbation this small is within rounding error of the whole matrix
	full          bool       // whether z holds whole eigenvectors, or just the first and last entries that merges need
	z             linalg.Mat // row i belongs to d[i]
	packed        linalg.Mat // the rows of z that a merge mixes
	mixing        linalg.Mat // the eigenvectors of a merge's rank-one problem
	floats        linalg.Mat // a row for each vector of a merge
	kept, grouped []int
	halves        []half
}

// divideAndConquer overwrites d with the eigenvalues, in no order, of the tridiagonal matrix (d, e). If full, it
// returns the eigenvectors as rows. It overwrites scratch, which is n×n.
func divideAndConquer(
	ctx context.Context, threads int, d, e []float64, scratch linalg.Mat, full bool,
) (linalg.Mat, error) {
	n := len(d)
	var norm float64
	for i := range d {
		norm = max(norm, math.Abs(d[i]), math.Abs(e[i]))
	}
	s := divider{
		d: d, e: e, tolerance: 2 * epsilon * norm, full: full, mixing: scratch,
		floats: linalg.New(mergeVectors, n), kept: make([]int, n), grouped: make([]int, n), halves: make([]half, n),
	}
	if full {
		s.z, s.packed = newPadded(n, n), newPadded(n, (n+1)/2)
	} else {
		s.z, s.packed = linalg.New(n, 2), linalg.New(n, 1)
	}
	return s.z, s.solve(ctx, threads, 0, n)
}

func (s *divider) solve(ctx context.Context, threads, lo, hi int) error {
	if hi-lo <= leaf {
		z := s.vectors(lo, hi)
		if s.full {
			for i := range z.Rows {
				z.Set(i, i, 1)
			}
		} else {
			z.Set(0, 0, 1)
			z.Set(z.Rows-1, 1, 1)
		}
		return iterateQL(s.d[lo:hi], s.e[lo+1:hi], z, s.tolerance/4)
	}

	// Tearing out a rank-one term leaves two independent halves.
	mid := (lo + hi) / 2
	s.d[mid-1] -= math.Abs(s.e[mid])
	s.d[mid] -= math.Abs(s.e[mid])
	threads = share(threads, hi-lo, 64)
	bounds, shares := [3]int{lo, mid, hi}, [2]int{max(1, threads/2), (threads + 1) / 2}
	solveHalf := func(_, i int) error { return s.solve(ctx, shares[i], bounds[i], bounds[i+1]) }
	if err := parallel.Each(ctx, threads, 2, solveHalf); err != nil {
		return err
	}
	return s.merge(ctx, threads, lo, mid, hi)
}

// vectors views what is kept of the eigenvectors of the subproblem [lo, hi).
func (s *divider) vectors(lo, hi int) linalg.Mat {
	if s.full {
		return s.z.Slice(lo, hi, lo, hi)
	}
	return s.z.RowRange(lo, hi)
}

// iterateQL diagonalises a tridiagonal matrix of order at most leaf by implicit QL steps with Wilkinson's shift, and
// applies the rotations to the rows of z.
func iterateQL(d, offDiagonal []float64, z linalg.Mat, tolerance float64) error {
	var e [leaf]float64
	copy(e[:], offDiagonal)
	budget := 30 * len(d)
	for lo := 0; lo < len(d); {
		hi := lo
		for math.Abs(e[hi]) > tolerance {
			hi++
		}
		if hi == lo {
			lo++
			continue
		}
		budget--
		if budget < 0 {
			return errNoConvergence
		}
		g := (d[lo+1] - d[lo]) / (2 * e[lo])
		g = d[hi] - d[lo] + e[lo]/(g+math.Copysign(math.Sqrt(g*g+1), g))
		c, s, p := 1.0, 1.0, 0.0
		for i := hi - 1; i >= lo; i-- {
			b := c * e[i]
			c, s, e[i+1] = givens(g, s*e[i])
			g = d[i+1] - p
			r := (d[i]-g)*s + 2*c*b
			p = s * r
			d[i+1] = g + p
			g = c*r - b
			rotate(z.Row(i+1), z.Row(i), c, s)
		}
		d[lo] -= p
		e[lo], e[hi] = g, 0
	}
	return nil
}

// givens returns the rotation that maps (x, y) to (r, 0). Neither may be large enough for its square to overflow.
func givens(x, y float64) (c, s, r float64) {
	if r = math.Sqrt(x*x + y*y); r > negligible*negligible {
		return x / r, y / r, r
	}
	return 1, 0, x
}

// rotate overwrites x and y with c·x + s·y and c·y − s·x.
func rotate(x, y []float64, c, s float64) {
	y = y[:len(x)]
	for i, u := range x {
		x[i], y[i] = c*u+s*y[i], c*y[i]-s*u
	}
}

// sortIndices fills rank with the indices of values, from the least value to the greatest.
func sortIndices(rank []int, values []float64) {
	for i := range rank {
		rank[i] = i
	}
	slices.SortFunc(rank, func(i, j int) int { return cmp.Compare(values[i], values[j]) })
}
