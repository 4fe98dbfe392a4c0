package learn

import (
	"context"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/internal/local"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
)

// findVariance gives the predictor of an exact fit its means to a variance. That is K's own if the rows are few, and
// otherwise that of each row's neighbours or of the model.
func (s *exactSolver) findVariance(ctx context.Context, p *Predictor, ridge float64, modelIsK bool) (err error) {
	j := s.job
	// Calibrating needs a variance that does not know the row itself. REML does not rescale it, so it must not be too large.
	isLocal := s.narrow || s.search != nil && (j.Calibrate || j.REML && !modelIsK)
	if (j.PreciseVariance || !isLocal) && s.affordsFactor() {
		if p.variance, err = s.ownVariance(ctx, p.outputs.Points, ridge); err != nil || p.variance != nil {
			return err
		}
	}
	neighbours := j.policy.LocalNeighbours
	if j.PreciseVariance {
		neighbours = j.policy.PreciseNeighbours
	}
	if isLocal {
		p.local = newLocalVariance(neighbours, s.targets)
		return nil
	}
	p.variance, err = s.onModel.variance(ctx, nil, ridge)
	if err != nil || p.variance == nil || !j.PreciseVariance || s.search == nil {
		return err
	}
	if better, err := s.neighboursAreBetter(ctx, p.variance, neighbours, ridge); err != nil || !better {
		return err
	}
	err = p.variance.Close()
	p.variance, p.local = nil, newLocalVariance(neighbours, s.targets)
	return err
}

// neighboursAreBetter compares the two approximate variances at a sample of the training rows. On average over those,
// neither is below K's own, so the smaller is the nearer.
func (s *exactSolver) neighboursAreBetter(ctx context.Context, model *modelVariance, neighbours int, ridge float64) (bool, error) {
	const sampleRows = 200
	rows := s.sample(sampleRows)
	byModel, err := model.appendTo(ctx, nil, s.points().Rows(rows))
	if err != nil {
		return false, err
	}
	solvers, byNeighbours := make([]local.Solver, s.space.Threads()), make([]float64, len(rows))
	err = s.search.Around(ctx, rows, neighbours, func(n kernelgen.Neighbourhood) error {
		others, noise := solvers[n.Worker].Variance(n, s.targets.Weights.Of, ridge), ridge/s.targets.Weights.Of(n.Row)
		i, _ := slices.BinarySearch(rows, n.Row)
		byNeighbours[i] = others * noise / (others + noise) // with the row itself too, as the model has it
		return nil
	})
	return floats.Sum(byNeighbours) < floats.Sum(byModel), err
}

// factorBytes is the memory for two matrices of that order.
func factorBytes(size int) int64 { return 2 * 8 * int64(size) * int64(size) }

// affordsFactor reports whether the fit may keep the Cholesky factor of K.
func (p *Plan) affordsFactor() bool {
	size, most := p.targets.Rows(), p.job.policy.CompleteModelRows
	if p.job.PreciseVariance {
		most = p.job.policy.FactorRows
	}
	hasFactor := !p.job.Calibrate && !kernels.Of(p.points().Kernel().Name).Precomputed && !p.engine.Source().Info().Indefinite
	return hasFactor && size <= most && p.space.Fits(2*factorBytes(size))
}

// ownVariance returns K's own variance, or nil if the ridge is lost in rounding. points is the predictor's copy of the
// training rows.
func (s *exactSolver) ownVariance(ctx context.Context, points *kernelgen.Points, ridge float64) (*modelVariance, error) {
	size, threads := points.Len(), s.space.Threads()
	release, err := s.space.Reserve(ctx, "the variance", factorBytes(size))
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
	if !factor.Cholesky(threads, l) {
		return nil, nil
	}
	factor.InvertLower(threads, l)
	l.TransposeTo(weighed)
	s.targets.Weights.ScaleByRoots(0, weighed)
	v := &modelVariance{Extension: approx.Extension{Points: points}, gains: slices.Repeat([]float64{1}, size)}
	v.Weights, err = tall.Join(ctx, tall.Wrap(s.space, weighed)) // a copy that counts against the budget
	return v, err
}
