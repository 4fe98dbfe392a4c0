package learn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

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
	// Preconditioner changes how many passes the fit takes, and not its solution. By default a cheap trial chooses.
	Preconditioner Preconditioning
	// Calibrate gives a regression's variances in the target's units: see Summary.Signal.
	Calibrate bool
	// Deadline, unless it is zero, ends the iteration in time to finish by then, with a warning.
	Deadline time.Time
	// MakeModel, if set, is called in place of approx.Run when the fit needs a model and was given none. It is told
	// the options that suit. The model stays the caller's.
	MakeModel func(context.Context, approx.Options) (*approx.Model, error)
}

// Convergence says how an exact fit ended.
type Convergence struct {
	Converged  bool `json:"converged"`
	Iterations int  `json:"iterations"`
	// Residual was measured in float64 on the final weights, against K as its source gives it.
	Residual float64 `json:"residual"`
	Goal     float64 `json:"residual_goal"`
}

// FitExact solves (K + ridge·I)·b = y for the engine's matrix, which must come from package kernelgen, by preconditioned
// conjugate gradients. Each iteration is one pass for all right-hand sides. m is a model of that matrix, or nil to have
// one made if it is needed. The ridge and the variance come from the model or, for a narrow kernel, from neighbourhoods.
//
// A fit that has not converged is no error: it warns, and the predictor's Convergence says so. With a pass.Checkpoint
// as the engine's Executor, the same call goes on where an earlier one stopped. The caller closes the predictor.
func FitExact(ctx context.Context, e *pass.Engine, m *approx.Model, t *Targets, o ExactOptions) (*Predictor, error) {
	f := &exactFit{options: o, engine: e, model: m}
	defer f.free()
	return f.run(ctx, t)
}

// exactFit is FitExact at work.
type exactFit struct {
	Summary
	trial
	options ExactOptions
	engine  *pass.Engine
	points  *kernelgen.Points
	targets *Targets
	model   *approx.Model // nil while none is needed
	fitting *fitting      // on the model
	probes  int           // how many rows are to judge the fit
	cleanup []func()
}

func (f *exactFit) free() {
	for _, release := range slices.Backward(f.cleanup) {
		release()
	}
}

// prepare checks the options and the targets, and fills in the defaults.
func (f *exactFit) prepare(t *Targets) (err error) {
	o := &f.options
	o.Residual, o.MaxPasses = cmp.Or(o.Residual, DefaultResidual), cmp.Or(o.MaxPasses, DefaultMaxPasses)
	if !(o.Residual > 0 && o.Residual < 1) || o.MaxPasses < 0 {
		return errors.New("the residual must be between 0 and 1, and the passes positive")
	}
	if f.points, err = pointsBehind(f.engine, f.model); err != nil {
		return err
	}
	f.targets, f.Summary, err = summarise(f.engine.Workspace(), t, f.engine.Source().Info().Size, o.Options)
	if err != nil {
		return err
	}
	if o.Calibrate {
		f.probes = 3000
	}
	f.probes = cmp.Or(f.probes, 500)
	return nil
}

// needsFloat64 reports whether rounding in float32 passes would keep the true residual from the goal.
func (f *exactFit) needsFloat64() bool {
	info := f.engine.Source().Info()
	return f.options.Residual < 1e-4 || f.Ridge > 0 && f.Ridge < 1e-6*info.Scale*math.Sqrt(float64(info.Size)*info.Kept())
}

func (f *exactFit) run(ctx context.Context, t *Targets) (p *Predictor, err error) {
	o, space := &f.options, f.engine.Workspace()
	if err := f.prepare(t); err != nil {
		return nil, err
	}
	how, err := f.choosePreconditioner(ctx)
	if err == nil && how.Columns > 0 {
		err = f.makeModel(ctx, how)
	}
	if err != nil {
		return nil, err
	}
	rest, err := f.chooseRidge(ctx)
	if err != nil {
		return nil, err
	}
	cg := &conjugateGradients{system: &system{engine: f.engine, targets: f.targets, Options: Options{f.Ridge, f.Bias}}}
	defer cg.free()
	if cg.preconditioner, err = f.newPreconditioner(ctx, cg.system, rest); err != nil {
		return nil, err
	}
	complete := f.Columns == f.Size // the model's own leave-one-out is then exact
	if !complete {
		cg.chooseProbes(f.probes)
	}
	cg.double = f.needsFloat64()
	f.Convergence, err = cg.solve(ctx, *o)
	cg.preconditioner.close()
	if err != nil {
		return nil, err
	}
	warnUnconverged(space, f.Convergence, o.MaxPasses, cg.late)
	var left heldOut
	if complete {
		left, err = f.fitting.heldOut(ctx)
	} else {
		left, err = cg.heldOut(ctx)
	}
	if err != nil {
		return nil, err
	}

	p = &Predictor{Summary: f.Summary, offsets: cg.offsets[:f.targets.outputs()]}
	p.judge(space, f.targets, left.loss(f.targets), left)
	if f.Residual > 0.1 { // leaving rows out presumes a solution, and would flatter the fit
		p.ValidationError, p.BaselineError = nil, nil
	}
	p.outputs.Weights, err = cg.weigh(ctx, cg.x, f.targets.outputs())
	if err == nil {
		p.outputs.Points, err = f.points.Select(ctx, nil)
	}
	if f.narrow() || o.Calibrate && f.search != nil { // a row's neighbours are known without it, as calibrating needs
		p.local = &localVariance{localNeighbours, f.targets.weights}
	} else if err == nil {
		p.variance, err = f.fitting.variance(ctx, nil)
	}
	if err == nil && o.Calibrate {
		err = f.calibrate(ctx, p)
	}
	return p.finish(err)
}

func (f *exactFit) calibrate(ctx context.Context, p *Predictor) (err error) {
	rows := p.heldOut.rows
	variances := make([]float64, len(rows))
	if p.local != nil && p.Task == Regress {
		solvers := make([]localSolver, f.engine.Workers())
		err = f.search.Around(ctx, rows, p.local.neighbours, func(n kernelgen.Neighbourhood) error {
			i, _ := slices.BinarySearch(rows, n.Row)
			variances[i] = solvers[n.Worker].variance(n, p.local.weights, p.Ridge)
			return nil
		})
	}
	p.calibrateVariance(variances) // without neighbours, the noise stands for all of the error
	return err
}

// chooseRidge does so unless one is given. It returns the mean of the eigenvalues that the model lacks.
func (f *exactFit) chooseRidge(ctx context.Context) (rest float64, err error) {
	info := f.engine.Source().Info()
	noise := info.Noise * math.Sqrt(float64(info.Size)*info.Kept()) // about the spectral norm of the entries' errors
	if f.model != nil {
		diagonal, err := f.engine.Source().Diagonal(ctx)
		if err != nil {
			return 0, err
		}
		if f.fitting, err = newFitting(ctx, f.model, f.targets, &f.Summary); err != nil {
			return 0, err
		}
		f.cleanup = append(f.cleanup, f.fitting.free)
		rest = max(0, floats.Sum(diagonal)-floats.Sum(f.fitting.kernel.Values)) / max(1, float64(f.Size-f.Rank))
	}
	if f.narrow() {
		err = f.chooseLocalRidge(ctx, 10*noise)
	} else {
		// The model cannot judge a ridge far below the eigenvalues that it lacks.
		_, err = f.fitting.leaveOut(ctx, max(10*noise, rest/10))
	}
	if err == nil && f.Ridge < noise {
		f.engine.Workspace().Warn(fmt.Sprintf("the ridge %g is below the noise of the stored entries, about %.2g, so the "+
			"weights may fit that noise: raise Options.Ridge, or build the store with a lower Options.Tolerance", f.Ridge, noise))
	}
	return rest, err
}

// chooseLocalRidge is fitting.leaveOut on neighbourhoods.
func (f *exactFit) chooseLocalRidge(ctx context.Context, floor float64) error {
	space, rows := f.engine.Workspace(), f.targets.sample(min(2000, 200_000/f.targets.outputs()+1))
	losses := func(ridges []float64, bias bool) ([]loss, error) {
		return localLosses(ctx, space, f.search, f.targets, rows, localNeighbours, ridges, bias)
	}
	ridges := func() ([]float64, error) { return grid(max(floor, 1e-4), max(floor, 1)*10), nil }
	_, err := f.settleRidge(space, f.targets, ridges, losses)
	return err
}

// pointsBehind returns the points of the engine's matrix, if m may be a model of it.
func pointsBehind(e *pass.Engine, m *approx.Model) (*kernelgen.Points, error) {
	source, ok := e.Source().(interface{ Points() *kernelgen.Points })
	if !ok || m != nil && m.Extension == nil {
		return nil, approx.ErrNoPoints
	}
	if m == nil {
		return source.Points(), nil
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

func warnUnconverged(space *pass.Workspace, c *Convergence, maxPasses int, late bool) {
	cure := "rounding allows no less, so raise ExactOptions.Residual or Options.Ridge"
	if c.Iterations == maxPasses {
		cure = "raise ExactOptions.MaxPasses, or use more Options.Columns or a larger Options.Ridge"
	}
	if late {
		cure = "time ran out, so raise Options.TimeLimit"
	}
	if !c.Converged {
		space.Warn(fmt.Sprintf("not converged: the residual is %.3g after %d passes, and the goal is %g: %s",
			c.Residual, c.Iterations, c.Goal, cure))
	}
}
