package main

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"time"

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

	// ReadSeconds is the part of the job that the dry run has really done: reading SOURCE, and any choosing.
	ReadSeconds  float64 `json:"read_seconds"`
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
	spent, forecasts := time.Since(a.started), make([]approx.Forecast, len(options))
	for i, o := range options {
		if forecasts[i], err = approx.Plan(ctx, pass.NewEngine(s, a.workspace), o); err != nil {
			return err
		}
	}
	return a.printPlan(ctx, s, dir, spent, forecasts...)
}

// dryRunFit is dryRun for the solver that the fit would use.
func (a *app) dryRunFit(cmd *cobra.Command, f *fitFlags, s *modelSource, t *learn.Targets) error {
	ctx, source, spent := cmd.Context(), s.matrix.Source, time.Since(a.started)
	engine, plan := pass.NewEngine(source, a.workspace), approx.Plan
	var iteration []approx.Forecast
	if f.exact {
		exact, err := learn.PlanExact(ctx, engine, t, f.ExactOptions, s.options.Columns)
		if err != nil {
			return err
		}
		iteration, spent = append(iteration, exact.Forecast), spent+exact.Preparing
		if exact.Model == nil {
			return a.printPlan(ctx, source, f.source.store, spent, iteration...)
		}
		s.adopt(cmd, *exact.Model)
	} else if a.streams(s) {
		plan = learn.PlanLandmarks
	}
	model, err := plan(ctx, engine, s.options)
	if err != nil {
		return err
	}
	return a.printPlan(ctx, source, f.source.store, spent, append([]approx.Forecast{model}, iteration...)...)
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
	numbers := int64(s.size()) * int64(cmp.Or(f.Components, s.options.Rank, forecast.Columns*max(1, forecast.Parts)))
	forecast.ModelBytes = map[string]int64{".npy": 8, ".csv": 22, ".libsvm": 26}[featureFormat(f.out)] * numbers
	return a.printPlan(ctx, s.matrix.Source, f.source.store, spent, forecast)
}

func (a *app) printPlan(ctx context.Context, s kernelgen.Source, dir string, spent time.Duration,
	forecasts ...approx.Forecast,
) (err error) {
	r := planReport{DryRun: true, Size: s.Info().Size, MemoryLimit: a.memory, ReadSeconds: spent.Seconds()}
	if s.Info().Ordering != nil {
		r.Kept = s.Info().Kept()
	}
	if r.Rates, r.StoreBytes, err = a.measureRates(ctx, s, dir, forecasts); err != nil {
		return err
	}
	r.FreeBytes, _ = disk.Free(dir) // 0 if unknown
	_, computed := s.(*kernelgen.Computed)
	if computed {
		r.BuildSeconds = r.Rates.Build()
	}
	r.WithStore, r.Plans = r.ReadSeconds+r.BuildSeconds, []methodPlan{}
	for _, forecast := range forecasts {
		r.Plans = append(r.Plans, newMethodPlan(forecast, a.memory))
		r.WithStore += r.seconds(forecast, true)
		if computed {
			r.OnTheFly = cmp.Or(r.OnTheFly, r.ReadSeconds) + r.seconds(forecast, false)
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
		return printJSON(a, r)
	}
	return r.table().print(a.stdout)
}

// measureRates also returns the size of s's store, which is or would be in dir.
func (a *app) measureRates(ctx context.Context, s kernelgen.Source, dir string, forecasts []approx.Forecast,
) (r costmodel.Rates, storeBytes int64, err error) {
	m, firstBlock := costmodel.Matrix{Size: s.Info().Size, Kept: s.Info().Kept()}, ""
	switch s := s.(type) {
	case *kernelgen.Computed:
		m.StoreBytes, err = s.StoreBytes(ctx)
	case *kernelgen.Stored:
		m.StoreBytes, err = s.Store().Bytes()
		dir, firstBlock = s.Store().Dir(), filepath.Join(s.Store().Dir(), "block-000000.tiles")
	}
	if err == nil {
		m.Speeds, err = kernelgen.MeasureSpeeds(ctx, s)
	}
	if err != nil {
		return r, 0, err
	}
	moved := m.StoreBytes
	for _, f := range forecasts {
		moved += f.ModelBytes + f.Scratch
	}
	r = costmodel.Measure(m, a.workspace.Threads(), 2*defaultMemory())
	r.MeasureDisk(ctx, filepath.Dir(disk.Resolve(cmp.Or(dir, "store"))), moved, firstBlock)
	return r, m.StoreBytes, nil
}

func (r planReport) seconds(f approx.Forecast, stored bool) float64 {
	draw := r.Rates.Other(f.OtherFlops, 0, 0)
	for _, p := range f.Passes {
		bits := 64
		if p.Single {
			bits = cmp.Or(p.IntegerBits, 32)
		}
		draw += r.Rates.Pass(p.Columns, p.Flops, bits, stored)
	}
	return draw*float64(f.Repeats) + r.Rates.Other(0, min(f.FullMemory, r.MemoryLimit), f.ModelBytes+f.Scratch)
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
		t.add("  disk", fmt.Sprintf("%s for the result, %s of scratch", diskSize(p.ModelBytes), diskSize(p.Scratch)))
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
