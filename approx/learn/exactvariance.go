package learn

import (
	"context"
	"slices"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
)

// wideVariance returns the variance of an exact fit whose kernel is too wide for neighbours to give it. That is K's own
// if the rows are few, and otherwise the model's, which is larger. points is the predictor's copy of the training rows.
func (s *exactSolver) wideVariance(ctx context.Context, points *kernelgen.Points, ridge float64) (*modelVariance, error) {
	size, threads := points.Len(), s.space.Threads()
	bytes := 2 * 8 * int64(size) * int64(size)
	isFew := size <= s.job.policy.CompleteModelRows && s.space.Fits(2*bytes)
	if !isFew || s.job.Calibrate || kernels.Of(points.Kernel().Name).Precomputed || s.engine.Source().Info().Indefinite {
		return s.onModel.variance(ctx, nil, ridge)
	}
	release, err := s.space.Reserve(ctx, "the variance", bytes)
	if err != nil {
		return nil, err
	}
	defer release()
	k, err := points.Matrix(ctx, nil)
	if err != nil {
		return nil, err
	}
	// With the rows' weights Ω and L·Lᵀ = Ω^½·K·Ω^½ + ridge·I, the features of a row x are L⁻¹·Ω^½·k(x).
	weighed := linalg.FromGonum(k)
	s.targets.Weights.ScaleByRoots(0, weighed)
	l := weighed.Transposed()
	s.targets.Weights.ScaleByRoots(0, l)
	linalg.AddToDiagonal(l, ridge)
	if !factor.Cholesky(threads, l) { // the ridge is lost in rounding
		return s.onModel.variance(ctx, nil, ridge)
	}
	factor.InvertLower(threads, l)
	l.TransposeTo(weighed)
	s.targets.Weights.ScaleByRoots(0, weighed)
	v := &modelVariance{Extension: approx.Extension{Points: points}, gains: slices.Repeat([]float64{1}, size)}
	v.Weights, err = tall.Join(ctx, tall.Wrap(s.space, weighed)) // a copy that counts against the budget
	return v, err
}
