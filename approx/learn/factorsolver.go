package learn

import (
	"cmp"
	"context"
	"math"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// This file solves an exact fit by the Cholesky factor that its variances need anyway. Unlike conjugate gradients, that
// works at any ridge that rounding allows.

// factorResidual is the default goal of such a fit. It cannot do better than it does, so it warns only if that is poor.
const factorResidual = 1e-3

// canSolveByFactor reports whether the factor gives all that the job asks for.
func (p *Plan) canSolveByFactor() bool {
	j := p.job
	wantsIteration := j.Model != nil || j.describesModel() || j.Preconditioner != "" || j.Relocate != nil || j.Checkpoint != ""
	return j.PreciseVariance && p.Ridge != 0 && !j.Bias && !j.Auto && !wantsIteration && p.affordsFactor()
}

// solveByFactor is exactSolver.solve without an iteration. The variance's weights W have W·Wᵀ = (K + ridge/weight)⁻¹.
func (s *exactSolver) solveByFactor(ctx context.Context, p *Predictor, ridge float64) (_ *validate.Predictions, err error) {
	if p.outputs.Points, err = s.points().Select(ctx, nil); err != nil {
		return nil, err
	}
	if p.variance, err = s.ownVariance(ctx, p.outputs.Points, ridge); err != nil {
		return nil, err
	}
	if p.variance == nil {
		return nil, errSingularCovariance(problem.Ridge)
	}
	y, err := tall.Generate(ctx, s.space, s.targets.Rows(), s.targets.Outputs, func(first int, panels []linalg.Mat) error {
		s.targets.Fill(first, panels[0])
		return nil
	})
	if err != nil {
		return nil, err
	}
	defer y.Close()
	whitened, err := tall.Cross(ctx, p.variance.Weights, y)
	if err != nil {
		return nil, err
	}
	if p.outputs.Weights, err = tall.Times(ctx, p.variance.Weights, whitened); err != nil {
		return nil, err
	}
	residual, err := s.measureResidual(ctx, p.outputs.Weights, ridge)
	if err != nil {
		return nil, err
	}
	p.Convergence = &Convergence{Converged: residual <= s.Residual, Residual: residual, Goal: s.Residual}
	if residual > s.Residual {
		s.warn("not_converged", "not converged: rounding leaves the residual %.3g, and the goal is %g: raise %s",
			residual, s.Residual, problem.Ridge)
	}
	return s.heldOutByFactor(p)
}

// measureResidual returns ‖y − (K + ridge/weight)·b‖/‖y‖ under the weights, for the worst column.
func (s *exactSolver) measureResidual(ctx context.Context, b *pass.Tall, ridge float64) (worst float64, err error) {
	product := pass.NewProduct("K·B", b).InFloat64()
	if err := s.engine.Evaluate(ctx, product); err != nil {
		return 0, err
	}
	defer product.Result().Close()
	left, whole := make([]float64, b.Cols()), make([]float64, b.Cols())
	err = tall.Sweep(ctx, func(first int, panels []linalg.Mat) error {
		for i := range panels[0].Rows {
			weight := s.targets.Weights.Of(first + i)
			for j := 0; j < len(left) && weight > 0; j++ {
				y := s.targets.At(first+i, j)
				residual := y - panels[0].At(i, j) - ridge/weight*panels[1].At(i, j)
				left[j], whole[j] = left[j]+weight*residual*residual, whole[j]+weight*y*y
			}
		}
		return nil
	}, tall.In(product.Result()), tall.In(b))
	for j := range left {
		worst = max(worst, math.Sqrt(left[j]/cmp.Or(whole[j], 1)))
	}
	return worst, err
}

// heldOutByFactor predicts some rows H from the others. Their residuals are (W_H·W_Hᵀ)⁻¹·b_H, for the weights b.
func (s *exactSolver) heldOutByFactor(p *Predictor) (*validate.Predictions, error) {
	var rows []int
	if s.solverValidates() {
		rows = s.heldOutRows(s.job.policy.HeldOutRows)
	}
	held := s.newPredictions(len(rows))
	if held.Begin(rows, nil); len(rows) == 0 {
		return held, nil
	}
	w, err := tall.Gather(p.variance.Weights, rows)
	if err != nil {
		return nil, err
	}
	b, err := tall.Gather(p.outputs.Weights, rows)
	if err != nil {
		return nil, err
	}
	threads := s.space.Threads()
	root := linalg.Product(threads, w, linalg.N, w, linalg.T)
	if !factor.Cholesky(threads, root) { // rounding leaves no validation error to report
		return held, nil
	}
	factor.InvertLower(threads, root)
	residuals := linalg.Product(threads, root, linalg.T, linalg.Product(threads, root, linalg.N, b, linalg.N), linalg.N)
	for i, row := range rows {
		outputs := residuals.Row(i)
		for j := range outputs {
			outputs[j] = s.targets.At(row, j) - outputs[j]
		}
		held.Add(row, outputs)
	}
	return held, nil
}

// forecastFactor returns the cost of factoring the matrix and of inverting the factor.
func (p *Plan) forecastFactor() approx.Forecast {
	m := float64(p.targets.Rows())
	f := approx.Forecast{Method: "exact", Repeats: 1, OtherFlops: 2 * m * m * m / 3}
	f.Passes = []approx.PassForecast{{Name: "K·B", Flops: 2 * m * m * float64(p.targets.Outputs)}}
	f.LeastMemory = tall.Total(p.space, 2*factorBytes(p.targets.Rows()))
	f.FullMemory = f.LeastMemory
	return f
}
