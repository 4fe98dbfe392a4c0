// Package trend holds the matrix F of the model y = F·β + a Gaussian process + noise. No ridge shrinks β.
package trend

import (
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx/internal/local"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
)

// Columns is F at some rows. Its first column is the constant 1, which is not stored. So the zero value is an intercept
// alone, at any number of rows.
type Columns struct{ Others linalg.Mat }

// Len returns the number of columns.
func (c Columns) Len() int { return 1 + c.Others.Cols }

// Row writes one row of F.
func (c Columns) Row(row int, out []float64) {
	out[0] = 1
	if c.Others.Cols > 0 {
		copy(out[1:], c.Others.Row(row))
	}
}

// Fill writes the rows of F from first on.
func (c Columns) Fill(first int, panel linalg.Mat) {
	for i := range panel.Rows {
		c.Row(first+i, panel.Row(i))
	}
}

// Gather returns the listed rows of F.
func (c Columns) Gather(rows []int) linalg.Mat {
	f := linalg.New(len(rows), c.Len())
	for i, row := range rows {
		c.Row(row, f.Row(i))
	}
	return f
}

// Pick returns the columns at the listed rows.
func (c Columns) Pick(rows []int) Columns {
	if c.Others.Cols == 0 {
		return c
	}
	return Columns{c.Gather(rows).ColRange(1, c.Len())}
}

// panelRows is how many rows of F are multiplied at a time.
const panelRows = 1024

// Cross returns FᵀΩY over size rows, where the diagonal Ω holds the weights. Y has cols columns, and fill writes its rows
// from first on.
func (c Columns) Cross(size int, weights local.Weights, cols int, fill func(first int, panel linalg.Mat)) linalg.Mat {
	sums := linalg.New(c.Len(), cols)
	var fBuffer, yBuffer []float64
	for first := 0; first < size; first += panelRows {
		rows := min(panelRows, size-first)
		f, y := linalg.Scratch(&fBuffer, rows, c.Len()), linalg.Scratch(&yBuffer, rows, cols)
		c.Fill(first, f)
		fill(first, y)
		if weights != nil {
			linalg.ScaleRows(f, weights[first:][:rows])
		}
		linalg.Gemm(1, sums, 1, f, linalg.T, y, linalg.N, 1)
	}
	return sums
}

// Gram returns FᵀΩF over size rows.
func (c Columns) Gram(size int, weights local.Weights) linalg.Mat {
	return c.Cross(size, weights, c.Len(), c.Fill)
}

// dependentShare is the share of a column's sum of squares below which what the earlier columns leave of it counts as
// rounding. It allows for numbers that were written with six digits.
const dependentShare = 1e-9

// A Dependence says that a column is a combination of earlier ones.
type Dependence struct {
	Column int
	// On lists the columns that take a noticeable part in the combination.
	On []int
}

// Basis takes FᵀΩF, and returns the T for which F·T is orthonormal under Ω. It takes the columns in order, and passes over
// those that depend on earlier ones, which then get the coefficient 0. That happens to a category whose rows are all held out.
func Basis(gram linalg.Mat) (t linalg.Mat, dependent []Dependence) {
	vectors, rank := linalg.New(gram.Rows, gram.Rows), 0
	for j := range gram.Rows {
		v, left := vectors.Row(rank), gram.At(j, j)
		clear(v)
		v[j] = 1
		for k := range rank {
			along := linalg.Dot(vectors.Row(k)[:j], gram.Row(j))
			linalg.Axpy(-along, vectors.Row(k)[:j], v)
			left -= along * along
		}
		if left <= dependentShare*gram.At(j, j) && j > 0 {
			dependent = append(dependent, newDependence(j, v))
			continue
		}
		floats.Scale(1/math.Sqrt(left), v)
		rank++
	}
	return vectors.RowRange(0, rank).Transposed(), dependent
}

func newDependence(column int, combination []float64) Dependence {
	const noticeable = 1e-3 // for columns of equal length
	d := Dependence{Column: column}
	for j, share := range combination[:column] {
		if math.Abs(share) > noticeable {
			d.On = append(d.On, j)
		}
	}
	return d
}

// Inverse returns the inverse of a small symmetric matrix, of which it reads the lower triangle, and whether it has one.
func Inverse(a linalg.Mat) (inverse linalg.Mat, ok bool) {
	if l := a.Clone(); factor.Cholesky(1, l) {
		factor.InvertLower(1, l)
		return linalg.Product(1, l, linalg.T, l, linalg.N), true
	}
	whole, inverse := a.Clone(), linalg.New(a.Rows, a.Rows) // an indefinite kernel can make it indefinite
	whole.MirrorLower()
	return inverse, linalg.ToGonum(inverse).Inverse(linalg.ToGonum(whole)) == nil
}

// Sandwich returns t·a·tᵀ. With a Basis for t, that carries a covariance from the basis to the columns of F.
func Sandwich(t, a linalg.Mat) linalg.Mat {
	return linalg.Product(1, linalg.Product(1, t, linalg.N, a, linalg.N), linalg.N, t, linalg.T)
}
