package learn

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn/internal/split"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
)

// modelSolver is ridge regression on a model's features, in closed form.
type modelSolver struct {
	*regression
	plan *Plan
	// kernel is the model whose features are used. nystrom is its Nyström form, or nil if K is indefinite.
	kernel, nystrom *approx.Model
	leastRidge      float64      // that is worth trying
	folds           []split.Fold // once they are drawn
	release         func()
}

func newModelSolver(ctx context.Context, p *Plan) (s *modelSolver, err error) {
	m, outputs := p.model, int64(p.targets.Outputs)
	s = &modelSolver{plan: p, kernel: m}
	s.release, err = p.space.Reserve(ctx, fmt.Sprintf("fitting %d outputs at rank %d", outputs, len(m.Values)),
		8*outputs*(int64(3*len(m.Values)+chunkRows)+8*outputs))
	if err != nil {
		return nil, err
	}
	s.nystrom, err = m.Nystrom(ctx)
	if hasShiftedFeatures(m) { // δ is noise on the training rows, and must enter no value of the kernel
		s.kernel = s.nystrom
	}
	if err != nil && (m.Extension.Shift != 0 || !errors.Is(err, approx.ErrIndefinite)) {
		s.close()
		return nil, err
	}
	if s.regression, err = newRegression(ctx, s.kernel, p.targets); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (s *modelSolver) close() {
	_ = s.nystrom.Close() // it has no files of its own
	s.release()
}

// The ridges that are tried reach from leastRidgeShare to mostRidgeShare times the mean of the kernel's diagonal.
const leastRidgeShare, mostRidgeShare = 1e-6, 100

func checkDiagonal(mean float64) error {
	if mean > 1e-200 && mean < 1e200 {
		return nil
	}
	return problem.New("bad_scale", "the kernel's diagonal is about %g, so no ridge suits it: check the kernel and %s",
		mean, problem.Scale)
}

func (s *modelSolver) ridges() ([]float64, error) {
	const rounding, belowSmallest = 1e-13, 1e-4
	mean := floats.Norm(s.values, 1) / s.targets.Total
	if err := checkDiagonal(mean); err != nil {
		return nil, err
	}
	least, smallest := leastRidgeShare*mean, s.values[len(s.values)-1]
	if kernels.Of(s.kernel.Extension.Points.Kernel().Name).Unbounded {
		// One feature in large units can make the mean, which then says nothing of the others.
		least = min(least, belowSmallest*math.Abs(smallest))
	}
	least = max(least, s.leastRidge, rounding*s.values[0], -2*smallest) // the last clears any negative eigenvalue
	return validate.Grid(least, mostRidgeShare*max(mean, least)), nil
}

// try leaves each row out in turn if that is valid, and otherwise fits again without each of a few folds.
func (s *modelSolver) try(ctx context.Context, trial validate.Trial) error {
	p := s.plan
	if p.validation.scheme.IsPlain() && p.validation.reserved == nil {
		trial.Begin(nil)
		rng := rand.New(rand.NewPCG(p.job.Seed, 1))
		return s.leaveOneOut(ctx, trial, func(row int) bool {
			return rng.IntN(s.targets.Rows()) < p.job.policy.LeaveOneOutRows && s.targets.Weights.Of(row) > 0
		})
	}
	if s.folds == nil {
		s.folds = p.folds(s.targets, p.job.policy.MostHeldOutRows, p.foldCount())
	}
	if fold := p.validation.reserved; fold != nil {
		s.folds = []split.Fold{{Rows: fold.Rows, Unseen: fold.Rows}}
	}
	for _, fold := range s.folds {
		without, err := newRegression(ctx, s.kernel, s.targets.Without(fold.Unseen))
		if err != nil {
			return err
		}
		trial.Begin(fold.Unseen)
		err = without.leaveOneOut(ctx, trial, func(row int) bool {
			_, inFold := slices.BinarySearch(fold.Rows, row)
			return inFold
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// collect returns what a method predicts for about the expected number of rows with one ridge, or nil if the fit's error
// is to come from elsewhere.
func (p *Plan) collect(ctx context.Context, predict validate.Method, ridge float64, expected int) (*validate.Predictions, error) {
	if !p.solverValidates() {
		return nil, nil
	}
	held := p.newPredictions(expected)
	return held, predict(ctx, validate.Trial{
		Ridges: []float64{ridge}, Bias: p.job.Bias, Begin: func(unseen []int) { held.Begin(unseen, nil) },
		Visit: func(_, row int, outputs []float64) { held.Add(row, outputs) },
	})
}

func (s *modelSolver) heldOut(ctx context.Context, ridge float64) (*validate.Predictions, error) {
	expected := min(s.targets.Counted, s.plan.job.policy.LeaveOneOutRows)
	if !s.plan.validation.scheme.IsPlain() || s.plan.validation.reserved != nil {
		expected = min(expected, s.plan.job.policy.MostHeldOutRows)
	}
	return s.plan.collect(ctx, s.try, ridge, expected)
}

func (s *modelSolver) solve(ctx context.Context, p *Predictor, ridge float64) (*validate.Predictions, error) {
	solved, err := s.regression.solve(ridge, p.Bias)
	if err != nil {
		return nil, err
	}
	p.trend.coefficients, p.trend.covariance, p.trend.squares = solved.slopes, solved.leverages, solved.squares
	if p.Bias {
		floats.Scale(ridge, p.trend.covariance.Data)
		if p.trend.weights, err = tall.Times(ctx, s.kernel.Extension.Weights, s.unrotated(solved.fittedTrend)); err != nil {
			return nil, err
		}
	}
	if p.outputs.Points, err = s.kernel.Extension.Points.Select(ctx, nil); err != nil {
		return nil, err
	}
	if p.outputs.Weights, err = tall.Times(ctx, s.kernel.Extension.Weights, s.unrotated(solved.coefficients)); err != nil {
		return nil, err
	}
	if p.variance, err = s.variance(ctx, p.outputs.Points, ridge); err != nil {
		return nil, err
	}
	return s.heldOut(ctx, ridge)
}

// variance returns that of the Gaussian process on the Nyström kernel, plus what that kernel misses of k(x, x). Neither
// part can be negative. landmarks is the predictor's copy of the model's points, or nil if it has none.
// The result is nil where there is no variance, and must be closed even after an error.
func (s *modelSolver) variance(ctx context.Context, landmarks *kernelgen.Points, ridge float64) (v *modelVariance, err error) {
	m, r := s.nystrom, s.regression
	if m == nil || floats.Min(m.Values)+ridge <= 0 {
		return nil, nil
	}
	if m.Vectors != r.features {
		if r, err = newRegression(ctx, m, s.targets); err != nil {
			return nil, err
		}
	}
	v = &modelVariance{Extension: approx.Extension{Points: landmarks}}
	for _, value := range r.values {
		v.gains = append(v.gains, value/(value+ridge)*value)
	}
	v.leftOut = func(ctx context.Context, rows []int) ([]float64, error) { return s.leftOut(ctx, v, r, rows, ridge) }
	if landmarks == nil {
		if v.Points, err = m.Extension.Points.Select(ctx, nil); err != nil {
			return nil, err
		}
	}
	if r.rotation.Rows == 0 {
		v.Weights, err = tall.Join(ctx, m.Extension.Weights)
	} else {
		v.Weights, err = tall.Times(ctx, m.Extension.Weights, r.rotation)
	}
	return v, err
}

// leftOut returns the variances that v, which comes from r, would give the listed training rows if they were new. As they
// are, they may have little more than the ridge.
func (s *modelSolver) leftOut(ctx context.Context, v *modelVariance, r *regression, rows []int, ridge float64) ([]float64, error) {
	if kernels.Of(v.Points.Kernel().Name).Precomputed { // whose training rows cannot be mapped
		diagonal, err := s.plan.engine.Source().Diagonal(ctx)
		if err != nil {
			return nil, err
		}
		return r.leftOutVariances(rows, diagonal, ridge)
	}
	variances, err := v.appendTo(ctx, make([]float64, 0, len(rows)), s.plan.points().Rows(rows))
	if err != nil {
		return nil, err
	}
	rises, err := r.leftOutRises(rows, ridge)
	if err != nil {
		return nil, err
	}
	floats.Add(variances, rises)
	return variances, nil
}
