package factor

import (
	"math"

	"github.com/nysstream/nysstream/internal/linalg"
)

// Regressor solves many small systems in turn, on one goroutine.
type Regressor struct {
	u            linalg.Mat
	coefficients []float64
}

// Load returns room for a symmetric n×n matrix, of which Regress reads the upper triangle.
func (r *Regressor) Load(n int) linalg.Mat {
	padded := linalg.Padded(n) // whole vectors, so that no update has a scalar tail
	r.u = linalg.Shape(linalg.Grow(r.u.Data, n*padded), n, padded)
	clear(r.u.Data)
	return r.u.ColRange(0, n)
}

// Regress takes the loaded matrix for a covariance, and regresses its last variable on the others. It returns their
// coefficients, good until the next call, and the variance that is left. A variable that rounding leaves no variance
// of its own gets the coefficient 0.
func (r *Regressor) Regress() (coefficients []float64, variance float64) {
	const panel, vector = 8, 16
	u, last := r.u, r.u.Rows-1
	r.coefficients = linalg.Grow(r.coefficients, u.Cols)
	b := r.coefficients
	for i := range u.Rows {
		b[i] = 1e-13 * u.At(i, i)
	}
	for j0 := 0; j0 <= last; j0 += panel { // UᵀU, a few rows of U at a time
		j1, from := min(j0+panel, u.Rows), j0&^(vector-1)
		if j0 > 0 {
			linalg.Gemm(1, u.Slice(j0, j1, j0, u.Cols), -1, u.Slice(0, j0, j0, j1), linalg.T, u.Slice(0, j0, j0, u.Cols), linalg.N, 1)
		}
		for j := j0; j < min(j1, last); j++ {
			row := u.Row(j)
			if !(row[j] > b[j]) {
				clear(row)
				continue
			}
			clear(row[from:j])
			linalg.Affine(row[from:], 1/math.Sqrt(row[j]), 0)
			for i := j + 1; i < j1; i++ {
				linalg.Axpy(-row[i], row[from:], u.Row(i)[from:])
			}
		}
	}
	clear(b)
	for j := last - 1; j >= 0; j-- {
		if row, from := u.Row(j), j&^(vector-1); row[j] > 0 {
			b[j] = (row[last] - linalg.Dot(row[from:], b[from:])) / row[j]
		}
	}
	return b[:last], u.At(last, last)
}
