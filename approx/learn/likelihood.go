package learn

import (
	"context"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
)

// LogMarginalLikelihood returns the log density of y under the Gaussian process with mean 0 and covariance
// model + ridge·I.
func LogMarginalLikelihood(ctx context.Context, m *approx.Model, y []float64, ridge float64) (float64, error) {
	logDet, err := m.LogDet(ridge)
	if err != nil {
		return 0, err
	}
	if _, err := Numbers(y).prepare(nil, m.Vectors.Rows()); err != nil {
		return 0, err
	}
	b, err := m.Solve(ctx, mat.NewVecDense(len(y), y), ridge)
	if err != nil {
		return 0, err
	}
	return -(linalg.Dot(y, b.RawMatrix().Data) + logDet + float64(len(y))*math.Log(2*math.Pi)) / 2, nil
}
