// Package joint gives the covariance of a Gaussian process at new rows, once the training rows are known, and draws from it.
//
// A predictor knows the training rows in one of two ways, and so does a Field: through a few features that explain part of
// the kernel, or through each new row's nearest training rows. Everything here is in the kernel's units, with no trend.
package joint

import (
	"context"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// A Field is the error of the predictions at some new rows, which are numbered from 0.
type Field struct {
	// Points are the predictor's own, and then the new rows.
	Points *kernelgen.Points
	// Known has a row for each new row. If Noise is nil, it holds features φ, and the covariance is k(x, y) − φ(x)·φ(y).
	// Otherwise its first half numbers the nearest training rows, and its second has their weights in the row's kriging.
	Known *pass.Tall
	// Noise returns the variance of the noise in a training row.
	Noise func(row int) float64
}

// Len returns the number of new rows.
func (f *Field) Len() int { return f.Known.Rows() }

func (f *Field) space() *pass.Workspace { return f.Known.Workspace() }

func (f *Field) trainingRows() int { return f.Points.Len() - f.Len() }

// amongPoints returns the numbers that new rows have in f.Points.
func (f *Field) amongPoints(rows []int) []int {
	numbers := make([]int, len(rows))
	for i, row := range rows {
		numbers[i] = f.trainingRows() + row
	}
	return numbers
}

// CovarianceBytes is the memory that Covariance needs for n rows.
func (f *Field) CovarianceBytes(n int) int64 {
	rows, known := int64(n), int64(f.Known.Cols())
	if f.Noise == nil {
		return 8 * rows * (rows + known)
	}
	return 8*rows*(rows+known) + termBytes*rows*known + int64(f.space().Threads()+1)*stripBytes(n)
}

// Covariance returns that of the listed rows. Its diagonal has the variances that the predictor gives them one by one.
func (f *Field) Covariance(ctx context.Context, rows []int) (linalg.Mat, error) {
	known, err := tall.Gather(f.Known, rows)
	if err != nil {
		return linalg.Mat{}, err
	}
	if f.Noise != nil {
		return f.krigingCovariance(ctx, rows, known)
	}
	k, err := f.Points.Matrix(ctx, f.amongPoints(rows))
	if err != nil {
		return linalg.Mat{}, err
	}
	c := linalg.FromGonum(k)
	linalg.GemmLower(f.space().Threads(), c, -1, known, linalg.N, known, linalg.T, 1)
	c.MirrorLower()
	return c, nil
}
