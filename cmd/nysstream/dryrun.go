package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// planReport is what --dry-run prints. All its times are estimates.
type planReport struct {
	DryRun      bool                      `json:"dry_run"`
	Size        int                       `json:"m"`
	MemoryLimit int64                     `json:"memory_limit_bytes"`
	Kept        float64                   `json:"tiles_kept,omitempty"`
	FarField    *kernelgen.FarFieldReport `json:"far_field,omitempty"`
	Fit         *learn.Plan               `json:"fit,omitempty"`
	Plans       []methodPlan              `json:"plans"`

	// ReadSeconds is the part of the job that the dry run has really done: reading SOURCE, and any choosing.
	ReadSeconds float64 `json:"read_seconds"`
	*approx.Costs
	// The whole job's time each way. OnTheFly is absent when SOURCE is a store, and Cheaper is "store" or "on-the-fly".
	WithStore float64 `json:"store_seconds"`
	OnTheFly  float64 `json:"on_the_fly_seconds,omitempty"`
	Cheaper   string  `json:"cheaper,omitempty"`
	Seconds   float64 `json:"estimated_seconds"`
}

type methodPlan struct {
	approx.Forecast
	Count      int     `json:"passes"`
	Evaluation int     `json:"evaluation_passes"`
	Flops      float64 `json:"flops"`
	Fits       bool    `json:"fits"`
}

// dryRun prints what the methods would cost on s, and what its store would, which is to be built in dir if that is given.
func (a *app) dryRun(ctx context.Context, s kernelgen.Source, dir string, options []approx.Options) (err error) {
	spent, forecasts := time.Since(a.started), make([]approx.Forecast, len(options))
	for i, o := range options {
		if forecasts[i], err = approx.Plan(ctx, pass.NewEngine(s, a.workspace), o); err != nil {
			return err
		}
	}
	return a.printPlan(ctx, s, dir, spent, forecasts...)
}

// dryRunFit prints the plan that the fit would run.
func (a *app) dryRunFit(ctx context.Context, f *fitFlags, s *modelSource, plan *learn.Plan) error {
	r := planReport{Fit: plan, ReadSeconds: time.Since(a.started).Seconds()}
	forecasts, costs, err := plan.Forecast(ctx)
	if err != nil {
		return err
	}
	r.Costs = costs
	return a.printForecasts(r, s.matrix.Source, f.source.store != "" || plan.TemporaryStore, forecasts)
}

// dryRunEmbed is dryRun with the coordinates in the place of the model, which is not saved.
func (a *app) dryRunEmbed(ctx context.Context, f *embedFlags, s *modelSource, streamed bool) error {
	spent, plan := time.Since(a.started), approx.Plan
	if streamed {
		plan = learn.PlanFeatures
	}
	forecast, err := plan(ctx, pass.NewEngine(s.matrix.Source, a.workspace), s.options)
	if err != nil {
		return err
	}
	if streamed && a.json { // whose eigenvalues need the features' products
		forecast.OtherFlops *= 2
	}
	rank := cmp.Or(s.options.Rank, forecast.Columns*max(1, forecast.Parts))
	if forecast.Method == approx.SSQR {
		rank = int(forecast.ModelBytes/8) / s.size()
	}
	numbers := int64(s.size()) * int64(cmp.Or(f.Components, rank))
	forecast.ModelBytes = map[string]int64{".npy": 8, ".csv": 22, ".libsvm": 26}[featureFormat(f.out)] * numbers
	return a.printPlan(ctx, s.matrix.Source, f.source.store, spent, forecast)
}

// printPlan measures the machine and prints the forecasts. dir is that of a store to build, if any, and spent is the
// time that the job has taken so far.
func (a *app) printPlan(ctx context.Context, s kernelgen.Source, dir string, spent time.Duration, forecasts ...approx.Forecast,
) error {
	costs, err := approx.MeasureCosts(ctx, pass.NewEngine(s, a.workspace), cmp.Or(dir, "."), 2*defaultMemory(), forecasts...)
	if err != nil {
		return err
	}
	return a.printForecasts(planReport{ReadSeconds: spent.Seconds(), Costs: costs}, s, dir != "", forecasts)
}

func (a *app) printForecasts(r planReport, s kernelgen.Source, buildsStore bool, forecasts []approx.Forecast) error {
	r.DryRun, r.Size, r.MemoryLimit, r.Plans = true, s.Info().Size, a.memory, []methodPlan{}
	if s.Info().Ordering != nil {
		r.Kept = s.Info().Kept()
	}
	for _, forecast := range forecasts {
		r.Plans = append(r.Plans, newMethodPlan(forecast, a.memory))
	}
	r.WithStore = r.ReadSeconds + r.Costs.Seconds(true, forecasts...)
	r.Seconds, r.FarField = r.WithStore, a.farField
	if _, computed := s.(*kernelgen.Computed); s.Info().Far != nil {
		r.Seconds, r.Kept = r.ReadSeconds+r.Costs.Seconds(false, forecasts...), 0
		r.OnTheFly, r.WithStore = r.Seconds, 0
	} else if computed && len(forecasts) > 0 {
		r.OnTheFly, r.Cheaper = r.ReadSeconds+r.Costs.Seconds(false, forecasts...), "on-the-fly"
		if r.WithStore < r.OnTheFly && r.StoreBytes < r.FreeBytes {
			r.Cheaper = "store"
		}
		if !buildsStore {
			r.Seconds = r.OnTheFly
		}
	}
	if len(forecasts) == 1 && (r.Fit == nil || r.Fit.Solver == learn.OnModel) {
		a.mentionLinearMethod(s, r.Seconds, forecasts[0])
	}
	if a.json {
		return printJSON(a, r)
	}
	return r.table().print(a.stdout)
}

func newMethodPlan(f approx.Forecast, memory int64) methodPlan {
	p := methodPlan{Forecast: f, Flops: f.OtherFlops, Fits: memory == 0 || f.LeastMemory <= memory}
	for _, planned := range f.Passes {
		p.Flops += planned.Flops
		if planned.Evaluation {
			p.Evaluation++
		} else {
			p.Count++
		}
	}
	p.Flops *= float64(f.Repeats)
	return p
}

func (r planReport) table() *table {
	t := new(table)
	t.add("matrix", fmt.Sprintf("%s × %[1]s, %s as float64", count(r.Size), diskSize(8*int64(r.Size)*int64(r.Size))))
	if r.Kept > 0 {
		t.add("tiles kept", fmt.Sprintf("%.3g%%", 100*r.Kept))
	}
	if r.Fit != nil {
		t.add("solver", solverText(r.Fit))
	}
	for _, p := range r.Plans {
		names := ""
		if p.Sampler == "" {
			p.Passes = slices.Compact(slices.Clone(p.Passes))
			t.add(exactWorkText(p.Forecast))
		} else {
			t.add("method", fmt.Sprintf("%s, %d %s columns", p.Method, p.Columns, p.Sampler))
		}
		for _, planned := range p.Passes {
			names += "; " + planned.Name
		}
		t.add("  passes", strconv.Itoa(p.Count)+fmt.Sprintf(", and %d to measure the error: %s", p.Evaluation, names[2:]))
		t.add("  arithmetic", humanize.SIWithDigits(p.Flops, 1, "FLOP")+", beside computing K")
		verdict := "fits"
		if !p.Fits {
			verdict = "does not fit"
		}
		t.add("  memory", fmt.Sprintf("at least %s, and %s to need no scratch; it %s --memory %s",
			memorySize(p.LeastMemory), memorySize(p.FullMemory), verdict, memorySize(r.MemoryLimit)))
		t.add("  disk", fmt.Sprintf("%s for the result, %s of scratch", diskSize(p.ModelBytes), diskSize(p.Scratch)))
	}
	if r.FarField != nil && r.FarField.Used {
		t.add("far field", farFieldText(*r.FarField))
	} else if r.BuildSeconds == 0 {
		t.add("store", diskSize(r.StoreBytes))
	} else {
		t.add("store", fmt.Sprintf("about %s of disk (%s is free), built in 1 pass and about %s",
			diskSize(r.StoreBytes), diskSize(r.FreeBytes), seconds(r.BuildSeconds)))
	}
	if r.Cheaper == "" {
		t.add("estimated time", seconds(r.Seconds))
		return t
	}
	t.add("estimated time", fmt.Sprintf("%s on the fly, %s with a store and its build",
		seconds(r.OnTheFly), seconds(r.WithStore)))
	t.add("cheaper", map[string]string{"store": "a store: use --store", "on-the-fly": "on the fly: no --store"}[r.Cheaper])
	return t
}

// exactWorkText names work on K itself.
func exactWorkText(f approx.Forecast) (heading, text string) {
	switch f.Method {
	case "multiply":
		return "product", "K times " + several(f.Columns, "column")
	case "reml":
		if f.Columns == 0 {
			return "REML", "from all the eigenvalues"
		}
		return "REML", "block Lanczos on " + several(f.Columns, "vector")
	case "spectrum":
		return "iteration", "block Lanczos on " + several(f.Columns, "vector")
	}
	return "iteration", "conjugate gradients on " + several(f.Columns, "right-hand side")
}

func solverText(plan *learn.Plan) string {
	text := string(plan.Solver)
	if plan.Ridge > 0 {
		text += fmt.Sprintf(", ridge %g", plan.Ridge)
	}
	if plan.Solver == learn.OnMatrix && plan.Preconditioner == "" {
		text += ", by the Cholesky factor"
	} else if plan.Solver == learn.OnMatrix {
		text += fmt.Sprintf(", to a residual of %g, preconditioner %s", plan.Residual, plan.Preconditioner)
	}
	if plan.TemporaryStore {
		text += ", from a temporary store"
	}
	return text
}
