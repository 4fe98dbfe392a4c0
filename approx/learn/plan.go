package learn

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn/internal/columns"
	"github.com/nysstream/nysstream/approx/learn/internal/policy"
	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/approx/learn/internal/terms"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// Solver names one of the three ways to solve for a predictor's weights.
type Solver string

// The solvers.
const (
	OnModel     Solver = "model"     // as Fit
	OnLandmarks Solver = "landmarks" // as FitLandmarks
	OnMatrix    Solver = "exact"     // as FitExact
)

// A Plan is a job whose kernel, solver and store are decided. Run and Forecast both follow it. Its fields are for reading.
type Plan struct {
	Solver Solver `json:"solver"`
	// Ridge is 0 if the fit is to search for it.
	Ridge float64 `json:"ridge,omitempty"`
	// Trend is empty if the fit has none.
	Trend Trend `json:"trend,omitempty"`
	// Approximation describes the model or the landmarks to make. It is nil if none are needed.
	Approximation *approx.Options `json:"-"`
	// These are for an exact fit. Neighbours is the number in each row of its preconditioner.
	Residual       float64         `json:"residual_goal,omitempty"`
	Preconditioner Preconditioning `json:"preconditioner,omitempty"`
	Neighbours     int             `json:"neighbours,omitempty"`
	// TemporaryStore says that the matrix is first stored in a scratch file, because that is quicker.
	TemporaryStore bool `json:"temporary_store"`
	// TwinsOnce says that the rows have twins, and that each counts once with them.
	TwinsOnce bool `json:"twins_once,omitempty"`
	// Checkpoint is the folder in which passes are saved, if there is one.
	Checkpoint string `json:"checkpoint,omitempty"`
	// ChooseSeconds is how long it took to choose the kernel.
	ChooseSeconds float64 `json:"-"`

	job        Job
	space      *pass.Workspace
	engine     *pass.Engine // nil for a fit on a finished model
	labels     *Targets
	targets    *target.Set
	terms      terms.List // of the trend
	choice     choice
	validation validation
	variances  *Variances // once REML has found them
	// table is a sample of the rows, kept only while planning. profile is what the predictor keeps of it.
	table        *columns.Table
	releaseTable func()
	profile      *columns.Profile
	features     []kernelgen.Feature
	// isTrial says that this fit serves another plan, and needs only its weights.
	isTrial bool
	// hasNeighbours says that the rows' neighbours can be found. narrow says that the kernel is too narrow for a model
	// to capture, so that the ridge and the variances must come from neighbourhoods.
	hasNeighbours, narrow bool
	byFactor              bool          // whether an exact fit is solved by its Cholesky factor
	costs                 *approx.Costs // once they have been measured
	iterations            int           // to expect, once they have been rehearsed

	model   *approx.Model
	built   *pass.Entry
	earlier []pass.Entry // the passes of the fits that validated the choice
	cleanup []func() error
}

func (p *Plan) warn(code, format string, args ...any) {
	if !p.isTrial {
		tall.Warn(p.space, code, format, args...)
	}
}

func (p *Plan) points() *kernelgen.Points {
	points, _ := pointsOf(p.engine) // checkSource has seen that there are some
	return points
}

// ridge returns the plan's ridge for rows of average weight 1, as the solvers take it. userRidge is the reverse.
func (p *Plan) ridge() float64 { return p.Ridge / p.targets.WeightUnit }

func (p *Plan) userRidge(ridge float64) float64 { return target.Round(ridge*p.targets.WeightUnit, 12) }

// sample returns about the wanted number of rows that have weight, in rising order. A smaller sample is part of a larger.
func (p *Plan) sample(wanted int) []int {
	return p.targets.Sample(rand.New(rand.NewPCG(p.job.Seed, 1)), p.job.policy.RowsFor(wanted, p.targets.Outputs))
}

// planSolver decides on the solver and on the model that it needs.
func (p *Plan) planSolver(ctx context.Context) error {
	j := p.job
	p.Checkpoint, p.model = j.Checkpoint, j.Model
	if j.Exact || j.Auto && !j.describesModel() && p.choice.landmarks == 0 {
		if p.byFactor = p.canSolveByFactor(); p.byFactor {
			p.Solver, p.Residual = OnMatrix, cmp.Or(p.Residual, factorResidual)
			return nil
		}
		p.Solver, p.Residual = OnMatrix, cmp.Or(p.Residual, DefaultResidual)
		p.Checkpoint = cmp.Or(j.Checkpoint, j.ExactCheckpoint)
		return p.planExact(ctx)
	}
	p.Solver, p.Residual = OnModel, 0
	if j.Model != nil {
		return nil
	}
	usual := approx.Options{Method: approx.SS}
	if j.Auto || j.streamed {
		usual = approx.Options{Method: approx.Standard, Columns: p.choice.landmarks}
	}
	p.Approximation = j.approximation(usual)
	staysHere := j.Relocate == nil && j.Checkpoint == ""
	// Streaming saves memory and time on a large model. A calibrated fit streams at any size, so that the flags which
	// repeat an automatic fit lead to the same solver.
	wantsToStream := j.Calibrate || p.choice.landmarks > 0 || isLarge(p.engine, *p.Approximation, j.policy)
	if j.streamed || (staysHere && wantsToStream && canStream(p.engine, *p.Approximation)) {
		p.Solver = OnLandmarks
		return nil
	}
	return approx.Check(ctx, p.engine, *p.Approximation)
}

// approximation returns the job's description of its model, with the method and the columns of usual where it is silent.
func (j Job) approximation(usual approx.Options) *approx.Options {
	o := j.Approximation
	if o.Repeats <= 1 && o.TargetError == 0 {
		o.Error = cmp.Or(o.Error, approx.ErrorNone) // measuring it can cost a pass
	}
	asksForShift := o.Shift != nil || o.ExactShift || o.ShiftRank != 0 || o.Sketch != 0 // which only the method SS has
	if o.Method != "" || asksForShift {
		o.Method = cmp.Or(o.Method, approx.SS)
		return &o
	}
	o.Method = usual.Method
	if o.Columns == 0 && o.Landmarks == nil && o.TargetError == 0 && usual.Columns > 0 {
		o.Columns = max(usual.Columns, o.Rank)
	}
	return &o
}

// Streams reports whether FitLandmarks and NewFeatures can stand in for a model made with these options, and whether
// the model would be large enough for that to matter.
func Streams(e *pass.Engine, o approx.Options) bool {
	return canStream(e, o) && isLarge(e, o, policy.Default())
}

func canStream(e *pass.Engine, o approx.Options) bool {
	k, computed := e.Source().(*kernelgen.Computed)
	if !computed || e.Executor != nil || kernels.Of(k.Points().Kernel().Name).Precomputed {
		return false
	}
	isStandard := o.Method == approx.Standard || o.Method == approx.QR // at full rank they are the same kernel
	return isStandard && o.Rank == 0 && o.Repeats <= 1 && o.TargetError == 0 && o.Error == approx.ErrorNone
}

func isLarge(e *pass.Engine, o approx.Options, rule *policy.Policy) bool {
	const squares = 11 // about how many c×c matrices it takes to make a model
	size := e.Source().Info().Size
	vectorBytes := o.ModelBytes(size)
	columns := vectorBytes / 8 / int64(max(size, 1))
	return vectorBytes+8*squares*columns*columns > rule.StreamAboveBytes
}

// Run solves, and finishes the predictor. It is for one call. The caller closes the predictor.
func (p *Plan) Run(ctx context.Context) (*Predictor, error) {
	if p == nil || p.targets == nil {
		return nil, errNoPlan
	}
	if err := p.startEngine(ctx); err != nil {
		return nil, err
	}
	if err := p.estimateFromSpectrum(ctx); err != nil {
		return nil, err
	}
	s, err := p.newSolver(ctx)
	if err != nil {
		return nil, err
	}
	defer s.close()
	return p.finish(ctx, s)
}

var errNoPlan = errors.New("the plan is nil or empty: take one from Job.Plan")

// startEngine moves the matrix to wherever its passes are to be made, and makes the model.
func (p *Plan) startEngine(ctx context.Context) (err error) {
	if p.job.Relocate != nil {
		if p.engine, err = p.job.Relocate(ctx); err != nil {
			return err
		}
		if _, err := pointsOf(p.engine); err != nil {
			return err
		}
	}
	if p.TemporaryStore {
		if err := p.buildTemporaryStore(ctx); err != nil {
			return err
		}
	}
	savesModelToo := p.job.Checkpoint != ""
	if savesModelToo {
		p.saveEachPass()
	}
	if p.Approximation != nil && p.Solver != OnLandmarks {
		if err := p.makeModel(ctx); err != nil {
			return err
		}
	}
	if p.Checkpoint != "" && !savesModelToo { // the results of the model's passes would take far more disk than the iteration's
		p.saveEachPass()
	}
	return nil
}

func (p *Plan) buildTemporaryStore(ctx context.Context) error {
	k, _ := p.engine.Source().(*kernelgen.Computed) // no other matrix gets such a plan
	stored, entry, err := kernelgen.BuildTemporary(ctx, k)
	if err != nil {
		return err
	}
	p.engine, p.built, p.cleanup = pass.NewEngine(stored, p.space), &entry, append(p.cleanup, stored.Close)
	return nil
}

func (p *Plan) saveEachPass() {
	e, next := p.engine, p.engine.Executor
	e.Executor = &pass.Checkpoint{Dir: p.Checkpoint, Next: next}
	p.cleanup = append(p.cleanup, func() error {
		e.Executor = next
		return nil
	})
}

func (p *Plan) makeModel(ctx context.Context) (err error) {
	if p.job.makeModel != nil {
		p.model, err = p.job.makeModel(ctx, *p.Approximation)
		return err
	}
	r, err := approx.Run(ctx, p.engine, *p.Approximation)
	if err != nil {
		return err
	}
	p.model, p.cleanup = r.Model, append(p.cleanup, r.Model.Close)
	return nil
}

func (p *Plan) newSolver(ctx context.Context) (solver, error) {
	switch p.Solver {
	case OnLandmarks:
		return newLandmarkSolver(ctx, p)
	case OnMatrix:
		return newExactSolver(ctx, p)
	}
	return newModelSolver(ctx, p)
}

// Work returns what Run has done so far: the model that it used, its passes, and the pass that built its temporary
// store. Each is nil if there was none. The model is good until the plan is closed.
func (p *Plan) Work() (model *approx.Model, ledger []pass.Entry, build *pass.Entry) {
	if p == nil {
		return nil, nil, nil
	}
	if p.engine != nil {
		ledger = slices.Concat(p.earlier, p.engine.Ledger())
	}
	return p.model, ledger, p.built
}

// Close gives back the model and the temporary store that Run has made.
func (p *Plan) Close() (err error) {
	if p == nil {
		return nil
	}
	for _, release := range slices.Backward(p.cleanup) {
		err = errors.Join(err, release())
	}
	p.cleanup = nil
	return err
}
