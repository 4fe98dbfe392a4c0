package learn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn/internal/policy"
	"github.com/nysstream/nysstream/approx/learn/internal/tune"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// A Job is a fit with all of its options, as the flags of `nysstream fit` give them. Zero fields take their defaults.
//
// Every fit goes through five steps. [Job.Plan] checks the options, chooses what they leave open, and plans the solver.
// [Plan.Run] solves, and finishes the predictor with its validation error, its probabilities and its variance's scale.
type Job struct {
	// Of these, Resources and Task are not read, because the engine and the targets settle them.
	TrainOptions
	// Auto has the fit choose the kernel, the scaling and the solver, wherever the other fields are zero.
	Auto bool
	// Bias is as in Options, and the next five are as in ExactOptions.
	Bias, Calibrate bool
	Residual        float64
	MaxPasses       int
	Preconditioner  Preconditioning
	Progress        func(iteration int, residual float64)

	// PreciseVariance has an exact fit of up to 5,000 rows keep K's own variance, if 32·m² bytes fit the memory. The
	// predictor then holds 8·m² bytes. A larger fit keeps the better of its model and of 255 neighbours for each row.
	PreciseVariance bool
	// Means has the known mean of each target, which is simple kriging. SignalVariance multiplies the kernel in the
	// predicted variances, and the noise's variance is the ridge times as much.
	Means          []float64
	SignalVariance float64

	// TwinsOnce divides the weight of each row by the number of its copies and near twins, so that together they count once.
	// If it is nil, an automatic fit does so where they have enlarged a class.
	TwinsOnce *bool

	// Model is a finished model, to fit on or to precondition an exact fit with. Otherwise Approximation describes the
	// model to make. Its error is not measured unless it asks for that.
	Model         *approx.Model
	Approximation approx.Options

	// Relocate, if set, is called once before the first pass, and returns the engine to use from then on: one over a
	// store of the matrix, or one with an Executor. Store is the folder of that store, which a forecast needs to know.
	Relocate func(context.Context) (*pass.Engine, error)
	Store    string
	// Checkpoint is a folder in which every pass is saved. Without it, an exact fit saves the passes of its iteration in
	// ExactCheckpoint, if that is set. The caller clears the folder once the predictor is safe: see Plan.Checkpoint.
	Checkpoint, ExactCheckpoint string

	// Format says how to read ValidationData, beyond what the training rows settle.
	Format dataset.Options
	// Started is when the time limit began. By default it begins with Plan.
	Started time.Time
	// MachineMemory is as in approx.MeasureCosts.
	MachineMemory int64

	policy    *policy.Policy
	streamed  bool      // forces the solver on landmarks
	deadline  time.Time // zero if there is none
	makeModel func(context.Context, approx.Options) (*approx.Model, error)
}

const defaultSeed = 1

// Plan does all that comes before the first pass. e is an engine over a matrix from package kernelgen, or nil for a fit
// on Model. With Auto, REML or a MetricShape, that matrix is reset to the chosen kernel, and e must not be used again.
// The caller closes the plan.
func (j Job) Plan(ctx context.Context, e *pass.Engine, t *Targets) (*Plan, error) {
	p, err := j.newPlan(e, t)
	if err != nil {
		return nil, err
	}
	defer p.dropTable()
	for _, step := range []func(context.Context) error{p.planTrend, p.subtractMeans, p.survey, p.planValidation, p.choose, p.planREML, p.planSolver, p.planTime} {
		if err := step(ctx); err != nil {
			return nil, errors.Join(err, p.Close())
		}
	}
	return p, nil
}

func (j Job) run(ctx context.Context, e *pass.Engine, t *Targets) (*Predictor, error) {
	plan, err := j.Plan(ctx, e, t)
	if err != nil {
		return nil, err
	}
	p, err := plan.Run(ctx)
	return p.orClose(errors.Join(err, plan.Close()))
}

// Input returns the options with which to read the job's rows, given the caller's own. With Auto they are only a start,
// since Plan resets the matrix.
func (j Job) Input(format dataset.Options, o kernelgen.Options) (dataset.Options, kernelgen.Options) {
	o.Order, o.FarField = j.order(o.Order), cmp.Or(j.FarField, o.FarField)
	if j.Auto || j.learnsCurves() {
		o.FarField = kernelgen.FarFieldOff
	}
	if j.Auto {
		o.Order, o.Provisional, format.DropIdentifiers = kernelgen.OrderNone, tune.HasBandwidthToFind(j.Kernel), true
	}
	if j.Auto && !kernels.Of(o.Kernel.Name).Precomputed {
		o.Scale, o.GapIndicators, o.Calendar = cmp.Or(j.Scale, tune.DefaultScale(o.Kernel)), j.GapIndicators, j.Calendar
		o.Missing = cmp.Or(format.Missing, j.Missing, dataset.MissingMedian)
		format.Missing = o.Missing
	}
	if j.learnsCurves() {
		o.Scale, o.Order, o.Provisional = dataset.ScaleStandard, kernelgen.OrderNone, true
	}
	if j.fitsRange() {
		o.Order, o.FarField, o.Provisional = kernelgen.OrderNone, kernelgen.FarFieldOff, true
	}
	return format, o
}

// order returns that of the rows in a fit that is not automatic.
func (j Job) order(otherwise kernelgen.Order) kernelgen.Order {
	if j.Exact && j.Model == nil {
		otherwise = kernelgen.OrderAuto
	}
	return cmp.Or(j.Order, otherwise)
}

func (j Job) extrapolates() bool { return j.Validation == Blocks || j.Validation == LastRows }

func (j Job) learnsCurves() bool { return j.Scale == dataset.ScaleLearned && j.Curves == nil }

// Validate returns an error for options that are wrong whatever the data, or that the job's solver would ignore.
// The error is an approx.ErrOptions.
func (j Job) Validate() error {
	preconditioners := []Preconditioning{"", ByTrial, ByModel, ByNeighbours, ByBoth}
	switch option, iterates := j.iterationOption(); {
	case !(j.Ridge >= 0 && isFinite(j.Ridge)):
		return refuse("the ridge is %g: %s must be positive and finite, or left out to have it chosen", j.Ridge, problem.Ridge)
	case !(j.Residual >= 0 && j.Residual < 1):
		return refuse("%s is relative to the labels: give one between 0 and 1", problem.Residual)
	case !slices.Contains([]Trend{"", ConstantTrend, LinearTrend}, j.Trend):
		return refuse("there is no %s %q: choose constant or linear", problem.Trend, j.Trend)
	case j.MaxPasses < 0:
		return refuse("%s must be positive", problem.MaxPasses)
	case !slices.Contains(preconditioners, j.Preconditioner):
		return refuse("there is no %s %q: choose from %v", problem.Preconditioner, j.Preconditioner, preconditioners[1:])
	case iterates && !j.Exact && !j.Auto:
		return refuse("%s belongs with %s: add that, or leave it out", option, problem.Exact)
	case j.TimeLimit != 0 && !j.Auto:
		return refuse("%s belongs with %s: add that, or leave it out", problem.TimeLimit, problem.Auto)
	case !slices.Contains([]Split{"", RandomRows, Blocks, LastRows}, j.Validation):
		return refuse("there is no %s %q: choose random, blocks or last", problem.Validation, j.Validation)
	case j.Validation != "" && j.ValidationData != "":
		return refuse("%s holds out no training rows, so leave %s out", problem.ValidationData, problem.Validation)
	case j.Model != nil && j.describesModel():
		return refuse("a finished model is given, so leave out %s and the other options for making one", problem.Method)
	}
	return nil
}

// refuse returns the error for options that do not go together.
func refuse(format string, args ...any) error {
	return optionError{problem.New("usage", format, args...)}
}

type optionError struct{ error }

func (optionError) Is(target error) bool { return target == approx.ErrOptions }
func (e optionError) Unwrap() error      { return e.error }

// iterationOption returns an option that is set and that only an exact fit takes.
func (j Job) iterationOption() (option problem.Option, found bool) {
	switch {
	case j.Residual != 0:
		return problem.Residual, true
	case j.MaxPasses != 0:
		return problem.MaxPasses, true
	}
	return problem.Preconditioner, j.Preconditioner != ""
}

// describesModel reports whether the caller has said anything of the model to make, beyond its seed.
func (j Job) describesModel() bool {
	return !reflect.DeepEqual(j.Approximation, approx.Options{Seed: j.Approximation.Seed})
}

// newPlan checks the job against its matrix and its targets, and returns a plan in which nothing is decided yet.
func (j Job) newPlan(e *pass.Engine, t *Targets) (p *Plan, err error) {
	if err := j.Validate(); err != nil {
		return nil, err
	}
	j.policy, j.Seed = cmp.Or(j.policy, policy.Default()), cmp.Or(j.Seed, defaultSeed)
	if j.Auto {
		_, iterates := j.iterationOption()
		j.Exact = j.Exact || iterates || j.Model != nil
		j.TimeLimit = cmp.Or(j.TimeLimit, DefaultTimeLimit)
		j.deadline = cmp.Or(j.Started, time.Now()).Add(j.TimeLimit)
	}
	p = &Plan{job: j, engine: e, labels: t, Ridge: j.Ridge, Residual: j.Residual}
	size, err := p.checkSource()
	if err != nil {
		return nil, err
	}
	if p.targets, err = t.prepare(p.space, size); err != nil {
		return nil, err
	}
	return p, cmp.Or(p.checkREML(), p.checkMetric(), p.checkPrior())
}

// checkSource returns the number of rows of the matrix, or of the model if there is no matrix.
func (p *Plan) checkSource() (size int, err error) {
	j := p.job
	if j.Model != nil && j.Model.Extension == nil {
		return 0, approx.ErrNoPoints
	}
	if p.engine != nil {
		p.space = p.engine.Workspace()
		_, err := pointsOf(p.engine)
		return p.engine.Source().Info().Size, err
	}
	switch {
	case j.Model == nil || j.Exact || j.Auto:
		return 0, approx.ErrNoPoints
	case j.Calibrate:
		return 0, refuse("%s needs the rows themselves, which a model does not keep: name the data file or its store",
			problem.Calibrate)
	case j.TwinsOnce != nil:
		return 0, refuse("%s needs the rows themselves, which a model does not keep: name the data file or its store",
			problem.TwinsOnce)
	case j.Relocate != nil || j.Checkpoint != "":
		return 0, refuse("a fit on a finished model makes no pass, so leave out %s, %s and %s",
			problem.Executor, problem.Store, problem.Checkpoint)
	}
	p.space = j.Model.Vectors.Workspace()
	return j.Model.Vectors.Rows(), nil
}

// pointsOf returns the points of the engine's matrix.
func pointsOf(e *pass.Engine) (*kernelgen.Points, error) {
	source, ok := e.Source().(interface{ Points() *kernelgen.Points })
	if !ok {
		return nil, approx.ErrNoPoints
	}
	return source.Points(), nil
}

// checkModel refuses a finished model that cannot be of the plan's matrix, and warns of one that may not be.
func (p *Plan) checkModel(m *approx.Model) error {
	describe := func(points *kernelgen.Points, rows int) string {
		return fmt.Sprintf("%d rows, %d features, kernel %s, scale %s", rows, points.Features(), points.Kernel(), points.Scale())
	}
	if has, want := describe(m.Extension.Points, m.Vectors.Rows()), describe(p.points(), p.targets.Rows()); has != want {
		return fmt.Errorf("the model (%s) is not of this matrix (%s): approximate this one", has, want)
	}
	if m.SourceID != p.engine.Source().Info().ID {
		p.warn("model_differs", "the model was made from other data, blocks or tolerance than this matrix; "+
			"if the rows differ, so that it is no approximation of it, a chosen ridge and the variances are wrong")
	}
	return nil
}
