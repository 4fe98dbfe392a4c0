package approx

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// Result is a model, how good it is and what it cost.
type Result struct {
	Model *Model
	// Ledger lists the passes of the method and its sampler, and Evaluation those that only measured the error. With
	// repeats they are those of the draw that was kept; the engine's own ledger has all that were made.
	Ledger, Evaluation []pass.Entry
	// Seconds is the time taken, without the evaluation passes.
	Seconds float64
	// Limit says what stopped the columns from growing, if the target error was not reached.
	Limit string
	// LimitErr says the same as an error, in which errors.As finds a *pass.Problem with the options to change.
	LimitErr error
}

// MatrixOptions define the approximation of a kernel matrix whose points are in memory.
type MatrixOptions struct {
	Options
	Kernel    kernelgen.Kernel // RBF by default, with a bandwidth from the points
	Scale     dataset.Scale
	Resources pass.Resources
}

// Approximate returns a model of the kernel matrix of x's rows. Without a Method it uses SSJoint, refined once.
// The model needs closing only if Resources.Memory is set.
func Approximate(ctx context.Context, x mat.Matrix, o MatrixOptions) (*Model, error) {
	if o.Method == "" && !shifting.given(o.Options) {
		o.Method, o.Refine = SSJoint, cmp.Or(o.Refine, 1)
	}
	w := pass.NewWorkspace(o.Resources)
	k, err := kernelgen.Read(ctx, w, kernelgen.MatrixRows(x, nil),
		kernelgen.Options{Kernel: o.Kernel, Scale: o.Scale, Tolerance: kernelgen.DefaultTolerance})
	if err != nil {
		return nil, err
	}
	r, err := Run(ctx, pass.NewEngine(k, w), o.Options)
	if err = errors.Join(err, k.Close()); err != nil {
		return nil, err
	}
	return r.Model, nil
}

// Run approximates the engine's matrix. A job that cannot fit the workspace is refused before its first pass.
// The caller closes the model.
func Run(ctx context.Context, e *pass.Engine, o Options) (*Result, error) {
	results, err := RunAll(ctx, e, o)
	if err != nil {
		return nil, err
	}
	return results[0], nil
}

// RunAll is Run for several sets of options, which share passes as far as memory allows.
func RunAll(ctx context.Context, e *pass.Engine, options ...Options) ([]*Result, error) {
	if len(options) == 0 {
		return nil, optionError{errors.New("there are no options, so nothing to run")}
	}
	s, release, err := inspect(ctx, e)
	if err != nil {
		return nil, err
	}
	defer release()
	jobs := make([]*job, len(options))
	for i, o := range options {
		if jobs[i], err = s.newJob(e, o); err != nil {
			return nil, err
		}
		if err := jobs[i].check(); err != nil {
			return nil, err
		}
	}
	results, done := make([]*Result, len(jobs)), 0
	for _, batch := range schedule(jobs) {
		runs := make([]func(*pass.Engine) error, len(batch))
		for i, j := range batch {
			runs[i] = func(own *pass.Engine) (err error) {
				j.engine = own
				results[done+i], err = j.finish(ctx)
				return err
			}
		}
		if err := e.Together(ctx, runs...); err != nil {
			for _, r := range results {
				if r != nil {
					err = errors.Join(err, r.Model.Close())
				}
			}
			return nil, err
		}
		done += len(batch)
	}
	return results, nil
}

// inspect learns what can be known of the engine's matrix without a pass.
func inspect(ctx context.Context, e *pass.Engine) (s *kernelMatrix, release func(), err error) {
	s = &kernelMatrix{space: e.Workspace(), info: e.Source().Info()}
	s.m = s.info.Size
	if s.m < 1 {
		return nil, nil, errors.New("the matrix is empty")
	}
	if source, ok := e.Source().(interface{ Points() *kernelgen.Points }); ok {
		s.points = source.Points()
	}
	if release, err = s.space.Reserve(ctx, "the diagonal", 16*int64(s.m)); err != nil {
		return nil, nil, err
	}
	if s.diagonal, err = e.Source().Diagonal(ctx); err == nil && len(s.diagonal) != s.m {
		err = fmt.Errorf("the source has size %d and a diagonal of %d", s.m, len(s.diagonal))
	}
	if err != nil {
		release()
		return nil, nil, err
	}
	s.trace = floats.Sum(s.diagonal)
	return s, release, nil
}

func (s *kernelMatrix) newJob(e *pass.Engine, o Options) (*job, error) {
	o, err := o.resolve(s.m)
	if err != nil {
		return nil, err
	}
	if o.Sampler.entry().clusters && s.bare() {
		return nil, misuse("the sampler %s clusters points, and this matrix has none: use rpcholesky or adaptive", o.Sampler)
	}
	return &job{kernelMatrix: s, Options: o, method: o.Method.entry(), engine: e, sharing: 1, owned: new(owned)}, nil
}

// finish runs the job to its end.
func (j *job) finish(ctx context.Context) (*Result, error) {
	defer j.owned.free()
	if j.method.semidefinite || j.Sampler.entry().semidefinite {
		err := j.needSemidefinite("its diagonal has the entry", slices.Min(j.diagonal), slices.Max(j.diagonal))
		if err != nil {
			return nil, err
		}
	}
	d, limit, err := j.grow(ctx)
	if err != nil {
		return nil, err
	}
	defer d.free()
	if j.SpectralError {
		if d.Errors.Spectral, err = j.spectralError(ctx, d); err != nil {
			return nil, err
		}
	}
	r := &Result{LimitErr: limit}
	if limit != nil {
		r.Limit = limit.Error()
	}
	if r.Model, err = j.newModel(ctx, d); err != nil {
		return nil, err
	}
	for _, entry := range j.ledger {
		if entry.Evaluation {
			r.Evaluation = append(r.Evaluation, entry)
		} else {
			r.Ledger = append(r.Ledger, entry)
		}
	}
	r.Seconds = j.engine.Elapsed().Seconds()
	for _, entry := range j.engine.Ledger() {
		if entry.Evaluation {
			r.Seconds -= entry.Seconds
		}
	}
	return r, nil
}

func (j *job) attempt(ctx context.Context) (*candidate, error) {
	release, err := j.space.Reserve(ctx, j.title(), int64(j.sharing)*j.footprint().small)
	if err != nil {
		return nil, err
	}
	defer release()
	return j.method.run(j, ctx)
}

// grow approximates with more and more columns until the target error is reached, or says which limit was.
func (j *job) grow(ctx context.Context) (d *candidate, limit, err error) {
	previous := math.Inf(1)
	for {
		if d, err = j.attempt(ctx); err != nil {
			return nil, nil, err
		}
		reached := d.Errors.Frobenius
		if j.TargetError == 0 || reached <= j.TargetError {
			return d, nil, nil
		}
		var next Options
		if next, limit = j.larger(d, previous); limit != nil {
			tall.Warn(j.space, "target_missed", "%s reached the error %.4g with %d columns, not the target %g: %w",
				j.Method, reached, j.Columns, j.TargetError, limit)
			return d, limit, nil
		}
		d.free()
		j.Options, j.sharing, previous = next, 1, reached
	}
}

// larger returns the options of the next attempt, or the limit that rules one out.
func (j *job) larger(d *candidate, previous float64) (next Options, limit error) {
	reached := d.Errors.Frobenius
	stalled := reached > 0.99*previous
	rankBinds := len(d.Values) == j.Rank
	rankGrows := j.method.wide && j.Rank < j.MaxColumns && (rankBinds || j.Columns < j.MaxColumns)
	switch {
	case j.Columns == j.m && (j.Rank == 0 || j.Rank == j.m || j.method.wide && !rankGrows):
		return next, problem.New("target_missed", "every column is in use, and the rest is the noise that %s allows",
			problem.Tolerance)
	case (stalled || j.Columns == j.m) && rankBinds && !j.method.wide:
		return next, problem.New("target_missed", "more columns no longer help at rank %d; raise %s", j.Rank, problem.Rank)
	case j.Columns == j.MaxColumns && !rankGrows:
		return next, problem.New("target_missed", "the columns are limited to %d; raise %s", j.MaxColumns, problem.MaxColumns)
	case stalled && reached < 100*max(j.info.Tolerance, 1e-12):
		return next, problem.New("target_missed", "the error is down to the noise of the entries; lower %s", problem.Tolerance)
	}
	// Twice the size is tried first, and then the largest that fits.
	size, grown := j.Columns, *j
	if rankGrows {
		size = j.Rank
	}
	for n := min(2*size, j.MaxColumns); n > size; n = n * 7 / 8 {
		grown.Columns = n
		if rankGrows {
			grown.Rank, grown.Columns = n, min(j.MaxColumns, j.Columns*n/size)
		}
		if k, l := grown.shiftSizes(j.m); l < k {
			limit = problem.New("target_missed", "a sketch of %d is too small for more columns; raise %s", l, problem.Sketch)
		} else if limit = grown.check(); limit == nil {
			return grown.Options, nil
		}
	}
	return next, limit
}
