package main

import (
	"context"
	"slices"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// This file tells the user, before a long job starts, that there is a much quicker way.

// adviceLimits say when advice is worth giving. They change only in tests.
var adviceLimits = struct {
	// forecastFlops is the rough arithmetic for each thread from which a forecast, which takes a second, is worth making.
	forecastFlops float64
	// longSeconds is the time from which ss-qr is mentioned, and savedSeconds what a store must save to be.
	longSeconds, savedSeconds float64
}{forecastFlops: 3e12, longSeconds: 60, savedSeconds: 15}

// advise forecasts the methods if they may take long, and names any quicker way. storeDir is that of --store. A forecast
// that fails gives no advice, and leaves it to the job to meet the same fault.
func (a *app) advise(ctx context.Context, s kernelgen.Source, storeDir string, options ...approx.Options) {
	_, computed := s.(*kernelgen.Computed)
	onTheFly := computed && storeDir == ""
	options = slices.DeleteFunc(slices.Clone(options), func(o approx.Options) bool {
		return slices.Contains([]approx.Method{approx.SSQR, approx.Standard, approx.QR}, o.Method) // they read only columns
	})
	long := roughFlops(s, onTheFly)/float64(a.workspace.Threads()) >= adviceLimits.forecastFlops
	if a.quiet || a.cluster.kind != executorLocal || len(options) == 0 || !long {
		return
	}
	engine := pass.NewEngine(s, a.workspace)
	forecast, err := approx.Plan(ctx, engine, options[0])
	if err != nil {
		return
	}
	costs, err := approx.MeasureCosts(ctx, engine, storeDir, 2*defaultMemory(), forecast)
	if err != nil {
		return
	}
	expected, stored := costs.Seconds(!onTheFly, forecast), costs.Seconds(true, forecast)
	if expected-stored >= max(adviceLimits.savedSeconds, expected/3) && costs.StoreBytes < costs.FreeBytes {
		a.notice(problem.New("store_is_quicker", "this will take about %s, as each pass computes K again; with %s it "+
			"would take about %s and %s of disk", seconds(expected), problem.Store, seconds(stored), diskSize(costs.StoreBytes)))
	}
	a.mentionLinearMethod(s, expected, forecast)
}

// roughFlops is the arithmetic of a few passes over all of K.
func roughFlops(s kernelgen.Source, onTheFly bool) float64 {
	const passes, productFlops = 3, 700 // for each entry, with the default columns
	perEntry, m := float64(productFlops), float64(s.Info().Size)
	if onTheFly {
		const rows, bytesPerFeature = 1024, 16 // sparse rows cost by the memory that they take, and not by their width
		p := s.Points()
		perEntry += 2 * min(float64(p.Features()), float64(p.WorkingBytes(rows, false))/rows/bytesPerFeature)
	}
	return passes * perEntry * s.Info().Kept() * m * m / 2
}

// mentionLinearMethod names ss-qr if a job is long because its method reads all of K.
func (a *app) mentionLinearMethod(s kernelgen.Source, expected float64, f approx.Forecast) {
	readsAll := slices.ContainsFunc(f.Passes, func(p approx.PassForecast) bool { return p.Columns == 0 && !p.Evaluation })
	if expected >= adviceLimits.longSeconds && readsAll && f.Sampler != "" && f.Method != approx.SSQR && !s.Info().Indefinite {
		a.notice(problem.New("method_is_slow", "%s reads all of K, which will take about %s; %s reads only a few "+
			"thousand columns, and often has a lower error", f.Method, seconds(expected), problem.Method.To(string(approx.SSQR))))
	}
}
