package learn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// The defaults of ExactOptions.
const (
	DefaultResidual  = 1e-6
	DefaultMaxPasses = 500
)

// ExactOptions define a fit against K itself. Zero fields take their defaults.
type ExactOptions struct {
	Options
	// Residual is the goal for ‖y − (K + ridge·I)·b‖/‖y‖, in every right-hand side. With Bias, y is centred.
	Residual float64
	// MaxPasses bounds the iterations. The evaluation passes that check the residual come on top.
	MaxPasses int
	// Progress is told the iteration's own estimate of the residual after each pass.
	Progress func(iteration int, residual float64)
}

// Convergence says how an exact fit ended.
type Convergence struct {
	Converged  bool `json:"converged"`
	Iterations int  `json:"iterations"`
	// Residual was measured in float64 on the final weights, against K as its source gives it.
	Residual float64 `json:"residual"`
	Goal     float64 `json:"residual_goal"`
}

// FitExact solves (K + ridge·I)·b = y for the engine's matrix, which must come from package kernelgen, by conjugate
// gradients with the model m as preconditioner. Each iteration is one pass for all right-hand sides.
//
// A fit that has not converged is no error: it warns, and the predictor's Convergence says so. With a pass.Checkpoint
// as the engine's Executor, the same call goes on where an earlier one stopped. The caller closes the predictor.
func FitExact(ctx context.Context, e *pass.Engine, m *approx.Model, t *Targets, o ExactOptions) (*Predictor, error) {
	o.Residual, o.MaxPasses = cmp.Or(o.Residual, DefaultResidual), cmp.Or(o.MaxPasses, DefaultMaxPasses)
	if !(o.Residual > 0 && o.Residual < 1) || o.MaxPasses < 0 {
		return nil, errors.New("the residual must be between 0 and 1, and the passes positive")
	}
	points, err := pointsBehind(e, m)
	if err != nil {
		return nil, err
	}
	diagonal, err := e.Source().Diagonal(ctx)
	if err != nil {
		return nil, err
	}
	f, err := newFitting(ctx, m, t, o.Options)
	if err != nil {
		return nil, err
	}
	defer f.free()
	info, outside := e.Source().Info(), float64(f.Size-f.Rank)
	// What the model lacks of K's trace, spread over the directions that it lacks.
	rest := max(0, floats.Sum(diagonal)-floats.Sum(f.kernel.Values)) / max(1, outside)
	noise := info.Noise * math.Sqrt(float64(info.Size)) // about the spectral norm of the entries' errors

	// The model cannot judge a ridge far below the eigenvalues that it lacks.
	if _, err := f.leaveOut(ctx, max(10*noise, rest/10)); err != nil {
		return nil, err
	}
	if f.Ridge < noise {
		f.space.Warn(fmt.Sprintf("the ridge %g is below the noise of the stored entries, about %.2g, so the weights may "+
			"fit that noise: raise Options.Ridge, or build the store with a lower Options.Tolerance", f.Ridge, noise))
	}
	preconditioner, err := f.modelPreconditioner(ctx, rest)
	if err != nil {
		return nil, err
	}
	defer preconditioner.close()
	cg := &conjugateGradients{system: &system{engine: e, targets: f.targets, Options: Options{f.Ridge, f.Bias}}, preconditioner: preconditioner}
	defer cg.free()
	// Rounding in float32 passes would keep the true residual from a tighter goal.
	cg.double = o.Residual < 1e-4 || f.Ridge < 1e-6*info.Scale*math.Sqrt(float64(info.Size))
	if f.Convergence, err = cg.solve(ctx, o); err != nil {
		return nil, err
	}
	warnUnconverged(f.space, f.Convergence, o.MaxPasses)

	p := &Predictor{Summary: f.Summary, offsets: cg.offsets}
	p.outputs.Weights, err = cg.weigh(ctx, cg.x)
	if err == nil {
		p.outputs.Points, err = points.Select(ctx, nil)
	}
	if err == nil {
		p.variance, err = f.variance(ctx, nil)
	}
	return p.finish(err)
}

// pointsBehind returns the points of the engine's matrix, if m may be a model of it.
func pointsBehind(e *pass.Engine, m *approx.Model) (*kernelgen.Points, error) {
	source, ok := e.Source().(interface{ Points() *kernelgen.Points })
	if !ok || m == nil || m.Extension == nil {
		return nil, approx.ErrNoPoints
	}
	describe := func(p *kernelgen.Points, rows int) string {
		return fmt.Sprintf("%d rows, %d features, kernel %s, scale %s", rows, p.Features(), p.Kernel(), p.Scale())
	}
	size, _ := m.Dims()
	points := source.Points()
	if has, want := describe(m.Extension.Points, size), describe(points, points.Len()); has != want {
		return nil, fmt.Errorf("the model (%s) is not of this matrix (%s): approximate this one", has, want)
	}
	if m.SourceID != e.Source().Info().ID {
		e.Workspace().Warn("the model was made from other data, blocks or tolerance than this matrix; " +
			"if the rows differ, so that it is no approximation of it, a chosen ridge and the variances are wrong")
	}
	return points, nil
}

func warnUnconverged(space *pass.Workspace, c *Convergence, maxPasses int) {
	cure := "rounding allows no less, so raise ExactOptions.Residual or Options.Ridge"
	if c.Iterations == maxPasses {
		cure = "raise ExactOptions.MaxPasses, or use more Options.Columns or a larger Options.Ridge"
	}
	if !c.Converged {
		space.Warn(fmt.Sprintf("not converged: the residual is %.3g after %d passes, and the goal is %g: %s",
			c.Residual, c.Iterations, c.Goal, cure))
	}
}

// Preconditioner returns options for a model that suits FitExact: standard Nyström, which takes one pass, with 10·√m
// columns, but at most 2,000 and as many as the engine's memory allows. Those cost about as much as the iteration.
func Preconditioner(ctx context.Context, e *pass.Engine) (approx.Options, error) {
	info := e.Source().Info()
	o := approx.Options{Method: approx.Standard, Error: approx.ErrorNone}
	if info.Indefinite {
		o.Method = approx.Modified
	}
	// An eighth of the memory stays free for the iteration.
	release, err := e.Workspace().Reserve(ctx, "an exact fit", e.Workspace().Limit()/8)
	if err == nil {
		defer release()
	}
	for o.Columns = min(info.Size, 2000, int(10*math.Sqrt(float64(info.Size)))); ; o.Columns = o.Columns * 7 / 8 {
		err := approx.Check(ctx, e, o)
		if _, tooLarge := errors.AsType[*pass.MemoryError](err); !tooLarge {
			return o, err
		} else if o.Columns <= 32 {
			return o, nil
		}
	}
}
