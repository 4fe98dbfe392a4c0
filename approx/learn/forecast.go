package learn

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/internal/cg"
	"github.com/nysstream/nysstream/internal/costmodel"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// Forecast returns what Run would do, without a pass of the engine: any passes for REML, whose Method is "reml", the model
// or the landmarks if any are made, and then the iteration of an exact fit, whose Method is "exact". The costs turn those into seconds.
func (p *Plan) Forecast(ctx context.Context) ([]approx.Forecast, *approx.Costs, error) {
	if p == nil || p.targets == nil {
		return nil, nil, errNoPlan
	}
	if p.engine == nil {
		return nil, nil, refuse("a fit on a finished model makes no pass, so there is nothing to forecast")
	}
	if p.Solver == OnMatrix && !p.byFactor {
		if err := p.rehearse(ctx); err != nil {
			return nil, nil, err
		}
	}
	forecasts, err := p.forecasts(ctx, p.iterations)
	if err != nil {
		return nil, nil, err
	}
	err = p.measureCosts(ctx, forecasts...)
	return forecasts, p.costs, err
}

// forecasts takes the number of iterations of an exact fit as given.
func (p *Plan) forecasts(ctx context.Context, iterations int) (all []approx.Forecast, err error) {
	if p.needsSpectrum() {
		all = append(all, p.forecastSpectrum())
	}
	if p.byFactor {
		return append(all, p.forecastFactor()), nil
	}
	if p.Solver == OnLandmarks {
		f, err := forecastLandmarks(ctx, p.engine, *p.Approximation, p.targets.Outputs)
		return append(all, f), err
	}
	if p.Approximation != nil {
		f, err := approx.Plan(ctx, p.engine, *p.Approximation)
		if err != nil {
			return nil, err
		}
		all = append(all, f)
	}
	if p.Solver == OnMatrix {
		all = append(all, p.forecastIteration(iterations))
	}
	return all, nil
}

func (p *Plan) measureCosts(ctx context.Context, forecasts ...approx.Forecast) (err error) {
	if p.costs != nil {
		return nil
	}
	dir := cmp.Or(p.job.Store, ".")
	if p.job.Auto {
		dir = cmp.Or(p.job.Store, tall.ScratchDir(p.space))
	}
	p.costs, err = approx.MeasureCosts(ctx, p.engine, dir, p.job.MachineMemory, forecasts...)
	return err
}

// planTime decides whether a temporary store pays, and refuses a fit that cannot end by its deadline.
func (p *Plan) planTime(ctx context.Context) error {
	_, computed := p.engine.Source().(*kernelgen.Computed)
	if !p.job.Auto || p.choice.landmarks > 0 || p.targets.Rows() <= p.job.policy.SmallTableRows {
		return nil
	}
	if computed && p.engine.Source().Info().Far == nil && p.Solver == OnMatrix && p.job.Relocate == nil && p.engine.Executor == nil {
		if err := p.planStore(ctx); err != nil {
			return err
		}
	}
	if p.choice.inTime {
		return nil
	}
	least, err := p.forecasts(ctx, p.job.policy.FewestPasses)
	if err != nil {
		return err
	}
	if err := p.measureCosts(ctx, least...); err != nil {
		return err
	}
	stored := !computed || p.TemporaryStore || p.job.Store != ""
	if seconds := p.costs.Seconds(stored, least...); seconds > p.secondsLeft() {
		needed := p.job.TimeLimit + time.Duration((seconds-p.secondsLeft())*float64(time.Second))
		return problem.New("out_of_time", "this fit needs at least %s, and its limit is %s: raise %s, or leave the solver to %s",
			needed.Round(time.Second)+time.Second, p.job.TimeLimit, problem.TimeLimit, problem.Auto)
	}
	return nil
}

// planStore rehearses the iteration only if its length decides whether a store pays.
func (p *Plan) planStore(ctx context.Context) error {
	rule := p.job.policy
	if err := p.measureCosts(ctx); err != nil {
		return err
	}
	pays := func(iterations int) bool {
		f := p.forecastIteration(min(iterations, p.maxPasses()))
		return p.costs.Seconds(true, f)+rule.LeastStoreSaving < p.costs.Seconds(false, f)
	}
	fitsDisk := float64(p.costs.StoreBytes) < rule.StoreDiskShare*float64(p.costs.FreeBytes)
	leavesTime := p.costs.BuildSeconds < p.secondsLeft()/2
	if !fitsDisk || !leavesTime || !pays(2*rule.TypicalPasses) {
		return nil
	}
	if p.TemporaryStore = pays(rule.FewestPasses); p.TemporaryStore {
		return nil
	}
	err := p.rehearse(ctx)
	p.TemporaryStore = pays(p.iterations)
	return err
}

func (p *Plan) maxPasses() int { return cmp.Or(p.job.MaxPasses, DefaultMaxPasses) }

// rank returns the number of vectors in the plan's model, or 0 if it has none.
func (p *Plan) rank() int {
	switch size := p.targets.Rows(); {
	case p.job.Model != nil:
		return len(p.job.Model.Values)
	case p.Approximation != nil:
		return int(p.Approximation.ModelBytes(size) / 8 / int64(size))
	}
	return 0
}

func (p *Plan) forecastIteration(iterations int) approx.Forecast {
	const vectors = 8 // matrices as wide as the iteration
	info, size := p.engine.Source().Info(), p.targets.Rows()
	m, width := float64(size), 2*p.targets.Outputs // the fit without the held-out rows has columns of its own
	if p.job.Bias {
		width += p.targets.Trend.Len()
	}
	width = linalg.Padded(width)
	step := approx.PassForecast{Name: "K·P", Flops: 2 * m * m * info.Kept() * float64(width)}
	step.Single = p.Ridge == 0 && info.Single() || cg.InFloat32(info, p.ridge(), p.Residual)
	measure := approx.PassForecast{Name: "K·B", Flops: step.Flops, Evaluation: true}
	f := approx.Forecast{Method: "exact", Columns: width, Scaled: size > rehearsalRows, Repeats: 1}
	f.Passes = append(slices.Repeat([]approx.PassForecast{step}, iterations), measure)
	f.OtherFlops = m * (costmodel.NeighbourFlops(p.Neighbours) + float64(iterations)*cg.RowFlops(p.rank(), p.Neighbours, width))
	f.LeastMemory = tall.Total(p.space, cg.VecchiaBytes(size, p.Neighbours, 0, p.space.Threads()))
	f.FullMemory = f.LeastMemory + 8*vectors*int64(size*width)
	return f
}

const (
	// rehearsalRows is the size of the part on which an exact fit is rehearsed.
	rehearsalRows = 4096
	// The iterations grow as this power of the number of rows, as measured for both preconditioners.
	iterationGrowth = 0.15
)

// rehearse finds the iterations to expect, from the same fit to a part of the rows with the model cut in proportion.
func (p *Plan) rehearse(ctx context.Context) (err error) {
	if p.iterations > 0 {
		return nil
	}
	if kernels.Of(p.points().Kernel().Name).Precomputed { // which has no points to make a part of
		p.iterations = min(p.job.policy.TypicalPasses, p.maxPasses())
		return nil
	}
	rows, err := p.rehearsedRows(ctx)
	if err != nil {
		return err
	}
	points, err := p.points().Select(ctx, rows)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, points.Close()) }()
	k, err := kernelgen.New(ctx, points, 0, p.engine.Source().Info().Tolerance)
	if err != nil {
		return err
	}
	share := float64(len(rows)) / float64(p.targets.Rows())
	part := p.quietCopy(k, p.targets.Pick(rows))
	part.validation, part.job.deadline = validation{judged: part.targets, skip: !p.solverValidates()}, time.Time{}
	if rank := p.rank(); rank > 0 {
		columns := max(1, int(math.Round(share*float64(rank))))
		part.Approximation = &approx.Options{Method: approx.Standard, Columns: columns, Error: approx.ErrorNone}
	}
	fitted, err := part.Run(ctx)
	if err = errors.Join(err, part.Close()); err != nil {
		return err
	}
	p.iterations = min(max(1, int(math.Round(math.Pow(share, -iterationGrowth)*float64(fitted.Iterations)))), p.maxPasses())
	return fitted.Close()
}

// rehearsedRows returns random rows for a wide kernel. For a narrow one it returns rows that lie together, and more of
// them, because the errors that reach far are the slowest to go.
func (p *Plan) rehearsedRows(ctx context.Context) (rows []int, err error) {
	size := p.targets.Rows()
	if !p.narrow || size <= rehearsalRows {
		return p.sample(rehearsalRows), nil
	}
	search, err := p.points().Neighbours(ctx)
	if err != nil {
		return nil, err
	}
	count := min(max(2*rehearsalRows, size/12), 8*rehearsalRows, size)
	if p.job.Auto { // whose plan must not take long, for it is part of the fit
		count = min(count, 2*rehearsalRows)
	}
	for _, row := range search.Order()[(size-count)/2:][:count] {
		rows = append(rows, int(row))
	}
	return rows, nil
}

// landmarkFlops is the arithmetic of a fit on landmarks. It lies between that of the fit that whitens each row and that
// of the one that whitens their sums. The cubic term is for the ridges that it tries.
func landmarkFlops(size, columns, outputs int) float64 {
	m, c, k := float64(size), float64(columns), float64(outputs)
	return (1.5*m+16*c)*c*c + (2*m+60*c)*c*k
}

func forecastLandmarks(ctx context.Context, e *pass.Engine, o approx.Options, outputs int) (approx.Forecast, error) {
	f, err := approx.Plan(ctx, e, o)
	f.OtherFlops, f.Scratch, f.ModelBytes = landmarkFlops(e.Source().Info().Size, f.Columns, outputs), 0, 8*int64(f.Columns*f.Columns)
	f.LeastMemory = tall.Total(e.Workspace(), landmarkBytes(f.Columns+outputs+1))
	f.FullMemory = f.LeastMemory
	return f, err
}

// PlanFeatures forecasts NewFeatures and its Training, as approx.Plan does a model.
func PlanFeatures(ctx context.Context, e *pass.Engine, o approx.Options) (approx.Forecast, error) {
	f, err := forecastLandmarks(ctx, e, o, 0)
	m, c := float64(e.Source().Info().Size), float64(f.Columns)
	f.OtherFlops, f.ModelBytes = (0.8*m+c)*c*c, 0 // a triangular product for each row, and one factorisation
	return f, err
}
