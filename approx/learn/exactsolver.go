package learn

import (
	"context"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/internal/cg"
	"github.com/nysstream/nysstream/approx/learn/internal/split"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
)

// Convergence says how an exact fit ended.
type Convergence struct {
	Converged  bool `json:"converged"`
	Iterations int  `json:"iterations"`
	// Residual was measured in float64 on the final weights, against K as its source gives it.
	Residual float64 `json:"residual"`
	Goal     float64 `json:"residual_goal"`
}

// exactSolver solves against K itself by conjugate gradients. That is too costly to try ridges with, so it tries them
// on the rows' neighbourhoods if the kernel is narrow, and otherwise on the model.
type exactSolver struct {
	*Plan
	search  *kernelgen.Neighbours // nil if there are none
	onModel *modelSolver          // nil if there is no model
	noise   float64               // about the spectral norm of the errors in K's entries
}

// noiseMargin is how many times the noise of K's entries a chosen ridge must be.
const noiseMargin = 10

func newExactSolver(ctx context.Context, p *Plan) (s *exactSolver, err error) {
	info := p.engine.Source().Info()
	s = &exactSolver{Plan: p, noise: info.NoiseNorm()}
	if p.hasNeighbours && (p.narrow || p.Neighbours > 0 || p.job.Calibrate || p.job.REML || p.job.PreciseVariance) {
		if s.search, err = p.points().Neighbours(ctx); err != nil {
			return nil, err
		}
	}
	// A trial whose ridge is known needs the model only as a preconditioner.
	if p.model == nil || p.isTrial && p.Ridge != 0 {
		return s, nil
	}
	if s.onModel, err = newModelSolver(ctx, p); err != nil {
		return nil, err
	}
	missing, err := cg.Missing(ctx, p.engine.Source(), s.onModel.kernel)
	if err != nil {
		s.close()
		return nil, err
	}
	s.onModel.leastRidge = max(noiseMargin*s.noise, missing/10) // a model cannot judge ridges far below what it lacks
	return s, nil
}

func (s *exactSolver) close() {
	if s.onModel != nil {
		s.onModel.close()
	}
}

func (s *exactSolver) ridges() ([]float64, error) {
	if !s.narrow {
		return s.onModel.ridges()
	}
	least := max(noiseMargin*s.noise, s.job.policy.LeastRidge)
	return validate.Grid(least, max(s.job.policy.MostRidge, 10*least)), nil
}

func (s *exactSolver) try(ctx context.Context, trial validate.Trial) error {
	if !s.narrow {
		return s.onModel.try(ctx, trial)
	}
	rule := s.job.policy
	folds := []split.Fold{{Rows: s.sample(rule.RidgeRows)}}
	if !s.validation.scheme.IsPlain() {
		folds = s.folds(s.targets, rule.RidgeRows, s.foldCount())
	}
	for _, fold := range folds {
		if err := validate.FromNeighbours(s.space, s.search, s.targets, validate.Rows{Fold: fold}, rule.LocalNeighbours)(ctx, trial); err != nil {
			return err
		}
	}
	return nil
}

func (s *exactSolver) solve(ctx context.Context, p *Predictor, ridge float64) (*validate.Predictions, error) {
	if s.byFactor {
		return s.solveByFactor(ctx, p, ridge)
	}
	if ridge < s.noise {
		s.warn("ridge_below_noise", "the ridge %g is below the noise of the entries, about %.2g, so the weights may fit "+
			"that noise: raise %s, or lower %s, which for a store means building it again", p.Ridge, s.userRidge(s.noise), problem.Ridge, problem.Tolerance)
	}
	system := cg.System{
		Engine: s.engine, Ridge: ridge, Weights: s.targets.Weights, Columns: s.targets.Outputs, Fill: s.targets.Fill,
	}
	if p.Bias {
		system.Trend, system.Uncertainty = &s.targets.Trend, !s.isTrial
	}
	modelIsK := s.model != nil && s.model.Columns == p.Size && s.job.Approximation.Rank == 0 && s.model.Method != approx.SSQR
	switch {
	case !s.solverValidates():
	case modelIsK: // so its own predictions for held-out rows are K's own
	case s.job.Calibrate:
		system.HeldOut = s.heldOutRows(s.job.policy.CalibrationRows)
	default:
		system.HeldOut = s.heldOutRows(s.job.policy.HeldOutRows)
	}
	solved, err := s.iterate(ctx, system)
	if err != nil {
		return nil, err
	}
	p.outputs.Weights, p.Preconditioner, p.Neighbours = solved.B, s.Preconditioner, s.Neighbours
	p.trend = fittedTrend{s.terms, solved.Coefficients, solved.Covariance, solved.TrendWeights, solved.Squares}
	p.Convergence = &Convergence{solved.Residual <= s.Residual, solved.Iterations, solved.Residual, s.Residual}
	s.warnUnlessConverged(solved)
	if p.outputs.Points, err = s.points().Select(ctx, nil); err != nil {
		return nil, err
	}
	if s.isTrial {
		return nil, nil
	}
	if err := s.findVariance(ctx, p, ridge, modelIsK); err != nil {
		return nil, err
	}
	if modelIsK {
		return s.onModel.heldOut(ctx, ridge)
	}
	held := s.newPredictions(len(system.HeldOut))
	held.Begin(system.HeldOut, nil)
	for i, row := range system.HeldOut {
		held.Add(row, solved.HeldOut.Row(i))
	}
	return held, nil
}

func (s *exactSolver) iterate(ctx context.Context, system cg.System) (cg.Solution, error) {
	model := s.model
	if s.onModel != nil {
		model = s.onModel.kernel
	}
	preconditioner, err := cg.Choice{Kind: cg.Kind(s.Preconditioner), Neighbours: s.Neighbours}.Make(ctx, system, model)
	if err != nil {
		return cg.Solution{}, err
	}
	defer preconditioner.Close()
	return cg.Solve(ctx, system, preconditioner, cg.Options{
		Goal: s.Residual, MaxPasses: s.maxPasses(), Deadline: s.job.deadline, Progress: s.job.Progress,
	})
}

func (s *exactSolver) warnUnlessConverged(solved cg.Solution) {
	var cure error
	switch {
	case solved.Residual <= s.Residual:
		return
	case solved.OutOfTime:
		cure = problem.New("not_converged", "time ran out, so raise %s", problem.TimeLimit)
	case solved.Iterations == s.maxPasses():
		cure = problem.New("not_converged", "raise %s", problem.MaxPasses)
		if !s.job.Auto && s.Preconditioner == ByModel {
			cure = problem.New("not_converged", "raise %s, or use more %s or a larger %s", problem.MaxPasses, problem.Columns, problem.Ridge)
		}
	default:
		cure = problem.New("not_converged", "rounding allows no less, so raise %s or %s", problem.Residual, problem.Ridge)
	}
	s.warn("not_converged", "not converged: the residual is %.3g after pass %d, and the goal is %g: %w",
		solved.Residual, solved.Iterations, s.Residual, cure)
}
