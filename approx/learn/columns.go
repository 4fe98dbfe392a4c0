package learn

import (
	"context"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// addRows adds each row of a to sum.
func addRows(sum []float64, a linalg.Mat) {
	for i := range a.Rows {
		linalg.Axpy(1, a.Row(i), sum)
	}
}

// addToRows adds alpha·x to each row of a.
func addToRows(a linalg.Mat, alpha float64, x []float64) {
	for i := range a.Rows {
		linalg.Axpy(alpha, x, a.Row(i))
	}
}

func columnMeans(ctx context.Context, a *pass.Tall) ([]float64, error) {
	means := make([]float64, a.Cols())
	err := tall.Sweep(ctx, func(_ int, p []linalg.Mat) error {
		addRows(means, p[0])
		return nil
	}, tall.In(a))
	floats.Scale(1/float64(a.Rows()), means)
	return means, err
}

// centre takes the mean off each column of a.
func centre(ctx context.Context, a *pass.Tall) error {
	means, err := columnMeans(ctx, a)
	if err != nil {
		return err
	}
	return tall.Sweep(ctx, func(_ int, p []linalg.Mat) error {
		addToRows(p[0], -1, means)
		return nil
	}, tall.InOut(a))
}

func scaleRows(a linalg.Mat, scale []float64) {
	for i, s := range scale {
		linalg.Affine(a.Row(i), s, 0)
	}
}

func columnNorms(ctx context.Context, a *pass.Tall) ([]float64, error) {
	norms := make([]float64, a.Cols())
	err := tall.Sweep(ctx, func(_ int, p []linalg.Mat) error {
		for i := range p[0].Rows {
			for j, v := range p[0].Row(i) {
				norms[j] += v * v
			}
		}
		return nil
	}, tall.In(a))
	linalg.Sqrt(norms)
	return norms, err
}

// scratch returns a rows×cols matrix with any content, in *buf.
func scratch(buf *[]float64, rows, cols int) linalg.Mat {
	*buf = linalg.Grow(*buf, rows*cols)
	return linalg.Shape(*buf, rows, cols)
}

func addToDiagonal(a linalg.Mat, v float64) {
	for i := range a.Rows {
		a.Set(i, i, a.At(i, i)+v)
	}
}
