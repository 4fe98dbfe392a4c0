package learn

import (
	"context"
	"fmt"
	"math"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
)

// LogDet returns the logarithm of the determinant of model + ridge·I, which must be positive definite.
func LogDet(m *approx.Model, ridge float64) (float64, error) {
	s, sum := spectrumOf(m), 0.0
	if !(s.least()+ridge > 0) || !isFinite(ridge) {
		return 0, fmt.Errorf("with the ridge %g the model is not positive definite: its least eigenvalue is %.4g",
			ridge, s.least())
	}
	for _, v := range s.values {
		sum += math.Log(v + ridge)
	}
	if s.outside() > 0 {
		sum += s.outside() * math.Log(s.delta+ridge)
	}
	return sum, nil
}

// LogMarginalLikelihood returns the log density of y under the Gaussian process with mean 0 and covariance
// model + ridge·I. It takes one sweep over the model's vectors.
func LogMarginalLikelihood(ctx context.Context, m *approx.Model, y []float64, ridge float64) (float64, error) {
	s := spectrumOf(m)
	if err := Numbers(y).check(s.v.Rows()); err != nil {
		return 0, err
	}
	logDet, err := LogDet(m, ridge)
	if err != nil {
		return 0, err
	}
	c, err := tall.Cross(ctx, s.v, tall.Wrap(s.v.Workspace(), linalg.Shape(y, len(y), 1)))
	if err != nil {
		return 0, err
	}
	fit := 0.0 // yᵀ·(model + ridge·I)⁻¹·y
	for i, v := range s.values {
		fit += c.At(i, 0) * c.At(i, 0) / (v + ridge)
	}
	if s.outside() > 0 {
		fit += max(0, linalg.Dot(y, y)-linalg.Inner(c, c)) / (s.delta + ridge)
	}
	return -(fit + logDet + float64(len(y))*math.Log(2*math.Pi)) / 2, nil
}
