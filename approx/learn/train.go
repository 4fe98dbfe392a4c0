package learn

import (
	"cmp"
	"context"
	"errors"
	"time"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn/internal/tune"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// The defaults of TrainOptions and ExactOptions.
const (
	DefaultTimeLimit = 10 * time.Minute
	DefaultResidual  = 1e-6
	DefaultMaxPasses = 500
)

// TrainOptions define Train and TrainFile. Whatever is left zero is chosen from the training rows, except that a
// Tolerance of 0 starts from kernelgen.DefaultTolerance, and NaN is filled with the column's median.
type TrainOptions struct {
	kernelgen.Options
	Ridge float64
	// Trend, if it is not empty, implies a bias.
	Trend Trend
	// REML estimates the signal and noise variances of a regression from all the rows, and takes the ridge from them: see
	// [Variances]. Unless Kernel gives the bandwidth, it also fits the range of a kernel of distances, and resets the matrix.
	REML bool
	// MetricShape asks for the ranges to be fitted in that shape. By default an automatic fit tries them all, and REML fits
	// one shared range, or one for the globe and one for each column beside it.
	MetricShape MetricShape
	// Exact insists on an exact fit, even if time will end its iteration early. If there is no time for even a few
	// passes, the fit is refused.
	Exact bool
	// TimeLimit is about the most time to take; DefaultTimeLimit by default.
	TimeLimit time.Duration
	Resources pass.Resources
	// Seed fixes which rows are sampled and held out. It is 1 by default, as the command's is.
	Seed uint64
	// Task says what the labels of TrainFile mean. By default the labels decide, as in ReadTargets.
	Task Task
	// Validation says which rows judge the fit and choose its kernel; RandomRows by default. See also Targets.Grouped
	// and dataset.Options.GroupColumn.
	Validation Split
	// ValidationData is a file of labelled rows that do so in the place of any training rows.
	ValidationData string
}

// TrainFile chooses a kernel for the rows of a data file, and fits a predictor to their labels, as
// `nysstream fit --auto` does. The predictor needs closing only if Resources.Memory is set.
func TrainFile(ctx context.Context, path string, format dataset.Options, o TrainOptions) (p *Predictor, err error) {
	job, w := o.Job(), pass.NewWorkspace(o.Resources)
	format, matrix := job.Input(format, o.withTolerance())
	job.Format = format
	k, err := kernelgen.ReadFile(ctx, w, path, format, matrix)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, k.Close()) }()
	if o.REML {
		o.Task = cmp.Or(o.Task, Regress)
	}
	t, err := ReadTargets(k.Points(), o.Task)
	if err != nil {
		return nil, err
	}
	return job.run(ctx, pass.NewEngine(k, w), t)
}

// Train is TrainFile for the rows of x.
func Train(ctx context.Context, x mat.Matrix, t *Targets, o TrainOptions) (p *Predictor, err error) {
	if t != nil && o.Task != "" && o.Task != t.Task {
		return nil, errors.New("the targets are for another task than the options name: leave the task out")
	}
	job, w := o.Job(), pass.NewWorkspace(o.Resources)
	_, matrix := job.Input(dataset.Options{}, o.withTolerance())
	k, err := kernelgen.Read(ctx, w, kernelgen.MatrixRows(x, nil), matrix)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, k.Close()) }()
	return job.run(ctx, pass.NewEngine(k, w), t)
}

// Job returns the job that Train runs. Its time limit counts from now.
func (o TrainOptions) Job() Job {
	if o.FeatureScales == nil && o.Metric == nil && tune.HasBandwidthToFind(o.Kernel) { // more columns would change what the caller has set
		o.GapIndicators, o.Calendar = true, true
	}
	return Job{
		TrainOptions: o, Auto: true, Bias: true, Calibrate: !o.REML, Started: time.Now(),
		Approximation: approx.Options{Seed: cmp.Or(o.Seed, defaultSeed)},
	}
}

func (o TrainOptions) withTolerance() kernelgen.Options {
	o.Tolerance = cmp.Or(o.Tolerance, kernelgen.DefaultTolerance)
	return o.Options
}

// Options define a fit.
type Options struct {
	// Ridge is added to K's diagonal, as scikit-learn's alpha is. With 0, rows that are left out choose it.
	Ridge float64
	// Bias adds an intercept that is not penalised, which gives the least-squares SVM.
	Bias bool
}

func (o Options) job() Job { return Job{TrainOptions: TrainOptions{Ridge: o.Ridge}, Bias: o.Bias} }

// Fit is ridge regression on the model's features. It reads the model's vectors once to solve, once to judge the fit,
// and once more if it must choose the ridge. The predictor uses the model's kernel, since its weights would not suit the
// exact one. The caller closes it.
func Fit(ctx context.Context, m *approx.Model, t *Targets, o Options) (*Predictor, error) {
	job := o.job()
	job.Model = m
	return job.run(ctx, nil, t)
}

// LandmarkOptions define a fit on landmarks.
type LandmarkOptions struct {
	Options
	// Model chooses the landmarks: its Columns, Sampler, Landmarks and Seed.
	Model approx.Options
	// Calibrate gives a regression's variances in the target's units: see Summary.Signal.
	Calibrate bool
	// Trend, if it is not empty, implies Bias.
	Trend Trend
}

// FitLandmarks is Fit for a standard model that is never made. One pass sums the products of the rows' features, so it
// needs three c×c matrices whatever the number of rows. An eighth of the rows, up to 20,000, choose the ridge and judge
// the fit before they join it. The caller closes the predictor.
func FitLandmarks(ctx context.Context, e *pass.Engine, t *Targets, o LandmarkOptions) (*Predictor, error) {
	job := o.job()
	job.Approximation, job.Calibrate, job.Trend, job.streamed = o.Model, o.Calibrate, o.Trend, true
	return job.run(ctx, e, t)
}

// ExactOptions define a fit against K itself. Zero fields take their defaults.
type ExactOptions struct {
	Options
	// Residual is the goal for ‖y − (K + ridge·I)·b‖/‖y‖, in every right-hand side. A trend is taken off y first.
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
	// Trend, if it is not empty, implies Bias.
	Trend Trend
}

func (o ExactOptions) job(m *approx.Model) Job {
	job := o.Options.job()
	job.Trend = o.Trend
	job.Exact, job.Model, job.Calibrate, job.deadline, job.makeModel = true, m, o.Calibrate, o.Deadline, o.MakeModel
	job.Residual, job.MaxPasses, job.Preconditioner, job.Progress = o.Residual, o.MaxPasses, o.Preconditioner, o.Progress
	return job
}

// FitExact solves (K + ridge·I)·b = y for the engine's matrix, which must come from package kernelgen, by preconditioned
// conjugate gradients. Each iteration is one pass for all right-hand sides. m is a model of that matrix, or nil to have
// one made if it is needed. The ridge and the variance come from the model or, for a narrow kernel, from neighbourhoods.
//
// A fit that has not converged is no error: it warns, and the predictor's Convergence says so. With a pass.Checkpoint
// as the engine's Executor, the same call goes on where an earlier one stopped. The caller closes the predictor.
func FitExact(ctx context.Context, e *pass.Engine, m *approx.Model, t *Targets, o ExactOptions) (*Predictor, error) {
	return o.job(m).run(ctx, e, t)
}
