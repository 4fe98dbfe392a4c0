package farfield

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
)

// interpolator finds interpolative decompositions on one goroutine.
//
// It picks rows as QR with pivoting would, but by a pivoted Cholesky factor of their Gram matrix, so that most of the
// work is a matrix product. That resolves only half of the digits, and further rounds on the residual find the others.
type interpolator struct {
	gram, factor, left, picked, square []float64
}

// A round can follow the squared residuals down to the share lastRoundDepth of the largest. One that is not the last
// stops at roundDepth, where its coefficients are still accurate.
const lastRoundDepth, roundDepth = 2e-14, 1e-10

// interpolatorBytes bounds the memory for decomposing a matrix of that shape, with the matrix itself.
func interpolatorBytes(rows, cols int) int64 {
	return 8 * int64(linalg.Padded(rows)) * int64(2*linalg.Padded(cols)+4*rows)
}

// decompose picks rows of a such that a ≈ coefficientsᵀ·a[pivots], with at most the squared error floor in each row.
// It overwrites a. The coefficients are good until the next call.
func (d *interpolator) decompose(a linalg.Mat, floor float64) (pivots []int, coefficients linalg.Mat) {
	all := linalg.Scratch(&d.factor, a.Rows, linalg.Padded(a.Rows))
	for {
		earlier := all.RowRange(0, len(pivots))
		found, finished := d.round(a, floor, pivots, all.RowRange(len(pivots), a.Rows))
		latest := all.RowRange(len(pivots), len(pivots)+len(found))
		// These pivots' rows were residuals, which included some of the earlier pivots' rows.
		included := linalg.Scratch(&d.picked, earlier.Rows, len(found))
		for i := range earlier.Rows {
			for j, row := range found {
				included.Set(i, j, earlier.At(i, row))
			}
		}
		linalg.Gemm(1, earlier, -1, included, linalg.N, latest, linalg.N, 1)
		pivots = append(pivots, found...)
		if finished || len(found) == 0 || len(pivots) == a.Rows {
			return pivots, all.Slice(0, len(pivots), 0, a.Rows)
		}
		picked := linalg.Scratch(&d.picked, len(found), a.Cols)
		for i, row := range found {
			copy(picked.Row(i), a.Row(row))
		}
		linalg.Gemm(1, a, -1, latest.ColRange(0, a.Rows), linalg.T, picked, linalg.N, 1)
	}
}

// round picks rows other than the taken ones, and writes a row of out with the coefficients of each.
func (d *interpolator) round(a linalg.Mat, floor float64, taken []int, out linalg.Mat) (pivots []int, finished bool) {
	gram := linalg.Scratch(&d.gram, a.Rows, out.Cols).ColRange(0, a.Rows)
	linalg.GemmLower(1, gram, 1, a, linalg.N, a, linalg.T, 0)
	d.left, d.square = linalg.Grow(d.left, out.Cols), linalg.Grow(d.square, out.Cols)
	clear(d.left) // the squared norm of each row's residual
	for i := range a.Rows {
		d.left[i] = gram.At(i, i)
	}
	for _, row := range taken {
		d.left[row] = 0
	}
	largest := slices.Max(d.left)
	if finished = floor >= lastRoundDepth*largest; !finished {
		floor = roundDepth * largest
	}
	for pivot := floats.MaxIdx(d.left); d.left[pivot] > floor; pivot = floats.MaxIdx(d.left) {
		row := out.Row(len(pivots))
		copy(row, gram.Row(pivot)[:pivot])
		for i := pivot; i < a.Rows; i++ {
			row[i] = gram.At(i, pivot)
		}
		clear(row[a.Rows:])
		for i := range pivots {
			linalg.Axpy(-out.At(i, pivot), out.Row(i), row)
		}
		row[pivot] = d.left[pivot]
		linalg.Affine(row, 1/math.Sqrt(d.left[pivot]), 0)
		copy(d.square, row)
		linalg.Times(d.square, row)
		linalg.Axpy(-1, d.square, d.left)
		pivots, d.left[pivot] = append(pivots, pivot), 0
	}
	d.substitute(out, pivots)
	return pivots, finished
}

// substitute solves with the triangle that the pivots' columns of the factor form, in place.
func (d *interpolator) substitute(factor linalg.Mat, pivots []int) {
	for i := len(pivots) - 1; i >= 0; i-- {
		row, triangle := factor.Row(i), d.square[:len(pivots)]
		for j, pivot := range pivots {
			triangle[j] = row[pivot]
		}
		for j := i + 1; j < len(pivots); j++ {
			linalg.Axpy(-triangle[j], factor.Row(j), row)
		}
		linalg.Affine(row, 1/triangle[i], 0)
		for _, pivot := range pivots {
			row[pivot] = 0
		}
		row[pivots[i]] = 1
	}
}
