package learn

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// PlanLandmarks forecasts FitLandmarks, as approx.Plan does a model.
func PlanLandmarks(ctx context.Context, e *pass.Engine, o approx.Options) (approx.Forecast, error) {
	return planStreamed(ctx, e, o, 1.5, 16) // between the fit that whitens each row and the one that whitens their sums
}

// PlanFeatures forecasts NewFeatures and its Training.
func PlanFeatures(ctx context.Context, e *pass.Engine, o approx.Options) (approx.Forecast, error) {
	f, err := planStreamed(ctx, e, o, 0.8, 1)
	f.ModelBytes = 0
	return f, err
}

// planStreamed is for a job that takes so many times m·c² and c³ operations, and makes no model.
func planStreamed(ctx context.Context, e *pass.Engine, o approx.Options, squares, cubes float64) (approx.Forecast, error) {
	f, err := approx.Plan(ctx, e, o)
	m, c := float64(e.Source().Info().Size), float64(f.Columns)
	f.OtherFlops, f.Scratch, f.ModelBytes = (squares*m+cubes*c)*c*c, 0, 8*int64(c*c)
	f.LeastMemory = tall.Total(e.Workspace(), landmarkBytes(f.Columns, 3))
	f.FullMemory = f.LeastMemory
	return f, err
}

// ExactForecast is what FitExact would do.
type ExactForecast struct {
	// Model is what to tell approx.Plan of the model that the fit makes first, or nil if it makes none.
	Model *approx.Options
	// Preparing is how long it took to choose the preconditioner, as the fit would.
	Preparing time.Duration
	// Forecast is of the iteration. Its Method is "exact".
	approx.Forecast
}

// PlanExact forecasts FitExact without a pass of the engine. The number of iterations comes from the same fit to a few
// thousand rows: neighbours of each other if the kernel is narrow, and otherwise random ones, with the model cut in
// proportion. columns is that of the caller's own model, or 0.
func PlanExact(ctx context.Context, e *pass.Engine, t *Targets, o ExactOptions, columns int) (r ExactForecast, err error) {
	f, start := &exactFit{options: o, engine: e}, time.Now()
	if err := f.prepare(t); err != nil {
		return r, err
	}
	how, err := f.choosePreconditioner(ctx)
	if err != nil {
		return r, err
	}
	if how.Columns = cmp.Or(columns, how.Columns); how.Columns > 0 {
		r.Model = &how
	}
	r.Preparing = time.Since(start)
	iterations, err := f.rehearse(ctx, how.Columns)
	s := system{targets: f.targets}
	s.chooseProbes(f.probes)
	m, width, k := float64(f.Size), f.targets.outputs()+s.probeColumns, float64(f.Neighbours)
	step := approx.PassForecast{Name: "K·P", Flops: 2 * m * m * e.Source().Info().Kept() * float64(width)}
	step.Single = !f.needsFloat64() && e.Source().Info().Single()
	check := approx.PassForecast{Name: "K·B", Flops: step.Flops, Evaluation: true}
	r.Forecast = approx.Forecast{Method: "exact", Columns: width, Scaled: f.Size > rehearsalRows, Repeats: 1}
	r.Passes = append(slices.Repeat([]approx.PassForecast{step}, iterations), check)
	// Searching and factoring are far from a product's speed, and the rest waits on memory.
	r.OtherFlops = m * (k*(k*k+20_000) + float64(iterations)*(100*float64(how.Columns)+float64(width)*(30*k+2000)))
	r.LeastMemory = tall.Total(e.Workspace(), vecchiaBytes(f.Size, f.Neighbours, 0, e.Workers()))
	r.FullMemory = r.LeastMemory + 8*8*int64(f.Size*width)
	return r, err
}

const rehearsalRows = 4096

// rehearse returns the iterations to expect, from those that the fit takes on a part of its rows.
func (f *exactFit) rehearse(ctx context.Context, columns int) (iterations int, err error) {
	rows, info := f.targets.sample(rehearsalRows), f.engine.Source().Info()
	if f.narrow() && f.Size > rehearsalRows {
		n := min(max(2*rehearsalRows, f.Size/12), 8*rehearsalRows, f.Size) // errors that reach far are the slowest to go
		rows = rows[:0]
		for _, row := range f.search.Order()[(f.Size-n)/2:][:n] {
			rows = append(rows, int(row))
		}
	}
	points, err := f.points.Select(ctx, rows)
	if err != nil {
		return 0, err
	}
	k, err := kernelgen.New(ctx, points, 0, info.Tolerance)
	if err != nil {
		return 0, errors.Join(err, points.Close())
	}
	defer func() { err = errors.Join(err, k.Close()) }()
	o := f.options
	o.Preconditioner, o.Progress, o.Calibrate, o.MakeModel = f.Preconditioner, nil, false, nil
	small := &exactFit{options: o, engine: pass.NewEngine(k, pass.NewWorkspace(pass.Resources{
		Threads: f.engine.Workers(), Warn: func(string) {}, // they would be of the part
	})), probes: 1}
	defer small.free()
	if columns > 0 {
		columns = max(1, int(math.Round(float64(columns*len(rows))/float64(f.Size))))
		how := approx.Options{Method: approx.Standard, Columns: columns, Error: approx.ErrorNone}
		if err := small.makeModel(ctx, how); err != nil {
			return 0, err
		}
	}
	if f.Size <= rehearsalRows {
		small.probes = f.probes
	}
	p, err := small.run(ctx, f.targets.pick(rows))
	if err != nil {
		return 0, err
	}
	growth := math.Pow(float64(f.Size)/float64(len(rows)), 0.15) // as measured, for both preconditioners
	return min(int(math.Round(growth*float64(p.Iterations))), o.MaxPasses), p.Close()
}

// pick returns the targets of the listed rows.
func (t *Targets) pick(rows []int) *Targets {
	part, width := &Targets{Task: t.Task, Classes: t.Classes, Names: t.Names}, max(1, len(t.Names))
	for _, row := range rows {
		part.values = append(part.values, t.values[row*width:][:width]...)
		part.weights = append(part.weights, t.weight(row))
	}
	return part
}
