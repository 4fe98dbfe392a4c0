// Package factor decomposes dense symmetric matrices at close to the speed of linalg.Gemm.
//
// Eigen takes three steps. Householder reflectors reduce the matrix to tridiagonal form, a = Q·T·Qᵀ (tridiagonal.go).
// Divide and conquer finds the eigenpairs of T (divide.go, merge.go, secular.go). Then Q carries the eigenvectors of
// T to those of a (reflectors.go). Matrices are row-major, so reflectors and eigenvectors are kept as rows until the
// end. Errors are small relative to ‖a‖, not to each eigenvalue.
//
// A thread count that is not positive means all cores. Results repeat bit for bit for a given count.
package factor

import (
	"context"
	"errors"
	"math"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
)

// ErrNotFinite reports a matrix with a NaN or infinite entry, or with an eigenvalue beyond the range of float64.
var ErrNotFinite = errors.New("eigendecomposition: the matrix has a NaN or infinite entry or eigenvalue")

const (
	epsilon = 0x1p-52
	// negligible is far below the rounding error of a scaled matrix. Treating anything smaller as zero keeps squares
	// from underflowing, and most arithmetic off the slow subnormal path.
	negligible = 0x1p-150
)

// Eigen returns the eigenvalues of the symmetric matrix a in descending order, and orthonormal eigenvectors in the
// columns of vectors. It reads the lower triangle, then uses all of a as scratch. It allocates 2.5·n² + O(n) floats.
func Eigen(ctx context.Context, threads int, a linalg.Mat) (values []float64, vectors linalg.Mat, err error) {
	return decompose(ctx, parallel.Threads(threads), a, true)
}

// Values is Eigen without the vectors, in about half the time and memory.
func Values(ctx context.Context, threads int, a linalg.Mat) ([]float64, error) {
	values, _, err := decompose(ctx, parallel.Threads(threads), a, false)
	return values, err
}

func decompose(ctx context.Context, threads int, a linalg.Mat, wantVectors bool) ([]float64, linalg.Mat, error) {
	var none linalg.Mat
	n := order(a)
	if err := ctx.Err(); err != nil || n == 0 {
		return nil, none, err
	}
	work, scale, err := scaledCopy(threads, a)
	if err != nil {
		return nil, none, err
	}
	d, e, err := tridiagonalize(ctx, threads, work, n)
	if err != nil {
		return nil, none, err
	}
	z, err := divideAndConquer(ctx, threads, d, e, a, wantVectors)
	if err != nil {
		return nil, none, err
	}

	values, rank := make([]float64, n), make([]int, n)
	sortIndices(rank, d)
	for i, from := range rank {
		values[n-1-i] = d[from] / scale
	}
	if math.IsInf(values[0], 0) || math.IsInf(values[n-1], 0) {
		return nil, none, ErrNotFinite
	}
	if !wantVectors {
		return values, none, nil
	}

	if err := applyReflectors(ctx, threads, z, work); err != nil {
		return nil, none, err
	}
	vectors := linalg.Shape(work.Data, n, n)
	rowsToColumns(threads, vectors, z, rank)
	return values, vectors, nil
}

// order returns the size of a square matrix.
func order(a linalg.Mat) int {
	if a.Rows != a.Cols {
		panic("factor: the matrix is not square")
	}
	return a.Rows
}

// share returns how many of the threads are worth starting for n items, when each should get at least grain.
func share(threads, n, grain int) int { return max(1, min(threads, n/grain)) }

// newPadded returns a zero matrix whose rows start on cache lines. An odd number of lines in the stride spreads a
// column over all the sets of the cache.
func newPadded(rows, cols int) linalg.Mat {
	return linalg.New(rows, roundUp(cols, line)|line).ColRange(0, cols)
}

func roundUp(n, unit int) int { return (n + unit - 1) / unit * unit }

// scaledCopy returns the lower triangle of a, padded with zeros to whole cache lines, times a power of two that
// brings the largest entry near 1.
func scaledCopy(threads int, a linalg.Mat) (work linalg.Mat, scale float64, err error) {
	n := a.Rows
	var largest uint64 // magnitudes order as their bits do, with NaN above infinity
	for i := range n {
		for _, v := range a.Row(i)[:i+1] {
			largest = max(largest, math.Float64bits(v)&^(1<<63))
		}
	}
	if largest >= math.Float64bits(math.Inf(1)) {
		return work, 0, ErrNotFinite
	}
	_, exponent := math.Frexp(math.Float64frombits(largest))
	scale = math.Ldexp(1, -max(-1000, min(exponent, 1000)))

	work = newPadded(roundUp(n, line), roundUp(n, line))
	workers := share(threads, n, 256)
	parallel.Do(workers, func(w int) {
		for i := w * n / workers; i < (w+1)*n/workers; i++ {
			out := work.Row(i)
			for j, v := range a.Row(i)[:i+1] {
				v *= scale
				if math.Abs(v) < negligible {
					v = 0
				}
				out[j] = v
			}
		}
	})
	return work, scale, nil
}

// rowsToColumns writes row rank[i] of z to column n−1−i of dst.
func rowsToColumns(threads int, dst, z linalg.Mat, rank []int) {
	const batch = 4 * line // rows of z read together, so that lines of dst are written whole
	n := z.Rows
	workers := share(threads, n, 256)
	parallel.Do(workers, func(w int) {
		var starts [batch]int
		for j0 := 0; j0 < n; j0 += batch {
			width := min(batch, n-j0)
			for j := range width {
				starts[j] = rank[n-1-j0-j] * z.Stride
			}
			for i := w * n / workers; i < (w+1)*n/workers; i++ {
				out, column := dst.Data[i*dst.Stride+j0:][:width], z.Data[i:]
				for j, start := range starts[:width] {
					out[j] = column[start]
				}
			}
		}
	})
}
