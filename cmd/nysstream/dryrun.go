package main

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/costmodel"
	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// planReport is what --dry-run prints. All its times are estimates.
type planReport struct {
	DryRun      bool            `json:"dry_run"`
	Size        int             `json:"m"`
	MemoryLimit int64           `json:"memory_limit_bytes"`
	Kept        float64         `json:"tiles_kept,omitempty"`
	Rates       costmodel.Rates `json:"rates"`
	Plans       []methodPlan    `json:"plans"`

	StoreBytes   int64   `json:"store_bytes"`
	FreeBytes    int64   `json:"free_disk_bytes"`
	BuildSeconds float64 `json:"build_seconds"` // 0 if the store is there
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
	forecasts := make([]approx.Forecast, len(options))
	for i, o := range options {
		if forecasts[i], err = approx.Plan(ctx, pass.NewEngine(s, a.workspace), o); err != nil {
			return err
		}
	}
	return a.printPlan(ctx, s, dir, forecasts...)
}

// dryRunFit is dryRun for the solver that the fit would use.
func (a *app) dryRunFit(cmd *cobra.Command, f *fitFlags, s *modelSource, t *learn.Targets) error {
	ctx, source := cmd.Context(), s.matrix.Source
	engine, plan := pass.NewEngine(source, a.workspace), approx.Plan
	var iteration []approx.Forecast
	if f.exact {
		exact, err := learn.PlanExact(ctx, engine, t, f.ExactOptions, s.options.Columns)
		if err != nil {
			return err
		}
		if iteration = append(iteration, exact.Forecast); exact.Model == nil {
			return a.printPlan(ctx, source, f.source.store, iteration...)
		}
		s.adopt(cmd, *exact.Model)
	} else if a.streams(s) {
		plan = learn.PlanLandmarks
	}
	model, err := plan(ctx, engine, s.options)
	if err != nil {
		return err
	}
	return a.printPlan(ctx, source, f.source.store, append([]approx.Forecast{model}, iteration...)...)
}

func (a *app) printPlan(ctx context.Context, s kernelgen.Source, dir string, forecasts ...approx.Forecast) (err error) {
	r := planReport{DryRun: true, Size: s.Info().Size, MemoryLimit: a.memory, Plans: []methodPlan{}}
	if s.Info().Ordering != nil {
		r.Kept = s.Info().Kept()
	}
	if r.Rates, err = measureRates(ctx, s, a.workspace.Threads()); err != nil {
		return err
	}
	moved, where := r.Rates.StoreBytes, cmp.Or(dir, "store")
	if stored, ok := s.(*kernelgen.Stored); ok {
		where = stored.Store().Dir()
	}
	for _, f := range forecasts {
		moved += f.ModelBytes + f.Scratch
	}
	r.Rates.MeasureDisk(ctx, filepath.Dir(disk.Resolve(where)), moved)
	r.StoreBytes = r.Rates.StoreBytes
	r.FreeBytes, _ = disk.Free(dir) // 0 if unknown
	_, computed := s.(*kernelgen.Computed)
	if computed {
		r.BuildSeconds = r.Rates.Build()
	}
	r.WithStore = r.BuildSeconds
	for _, forecast := range forecasts {
		r.Plans = append(r.Plans, newMethodPlan(forecast, a.memory))
		r.WithStore += jobSeconds(r.Rates, forecast, true)
		if computed {
			r.OnTheFly += jobSeconds(r.Rates, forecast, false)
		}
	}
	r.Seconds = r.WithStore
	if r.OnTheFly > 0 {
		r.Cheaper = "on-the-fly"
		if r.WithStore < r.OnTheFly && r.StoreBytes < r.FreeBytes {
			r.Cheaper = "store"
		}
		if dir == "" {
			r.Seconds = r.OnTheFly
		}
	}
	if a.json {
		return printJSON(a.stdout, r)
	}
	return r.table().print(a.stdout)
}

func measureRates(ctx context.Context, s kernelgen.Source, threads int) (r costmodel.Rates, err error) {
	var bytes int64
	switch s := s.(type) {
	case *kernelgen.Computed:
		bytes, err = s.StoreBytes(ctx)
	case *kernelgen.Stored:
		bytes, err = s.Store().Bytes()
	}
	if err != nil {
		return r, err
	}
	return costmodel.Measure(ctx, s, threads, bytes, 2*defaultMemory())
}

func jobSeconds(r costmodel.Rates, f approx.Forecast, stored bool) float64 {
	draw := r.Other(f.OtherFlops, 0)
	for _, p := range f.Passes {
		draw += r.Pass(p.Columns, p.Flops, p.Single, stored)
	}
	return draw*float64(f.Repeats) + r.Other(0, f.ModelBytes+f.Scratch)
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
	for _, p := range r.Plans {
		names := ""
		if p.Sampler == "" {
			p.Passes = slices.Compact(slices.Clone(p.Passes))
			t.add("iteration", fmt.Sprintf("conjugate gradients on %d right-hand sides", p.Columns))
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
		t.add("  disk", fmt.Sprintf("%s for the model, %s of scratch", diskSize(p.ModelBytes), diskSize(p.Scratch)))
	}
	if r.BuildSeconds == 0 {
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
