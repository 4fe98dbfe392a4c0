package main

import (
	"cmp"
	"fmt"
	"math"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/kernels"
)

func (f *fitFlags) addREML(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&f.reml, "reml", false,
		"estimate the signal and noise variances from all the rows, and the range unless --alpha gives it; the ridge follows")
	cmd.Flags().StringVar((*string)(&f.metricShape), "metric", "",
		"fit the kernel's ranges: shared, diagonal for one in each column, or full to let it lie at an angle")
	offer(cmd, "metric", learn.SharedMetric, learn.DiagonalMetric, learn.FullMetric)
}

// isKriging reports whether the flags fit parameters of a Gaussian process. Those suit K itself and an intercept, so both
// are then the default.
func (f *fitFlags) isKriging() bool { return f.reml || f.metricShape != "" }

// implyForKriging changes the defaults of other flags. The fit is exact unless a model is described.
func (f *fitFlags) implyForKriging(cmd *cobra.Command, isModel bool) {
	if f.reml {
		f.task = cmp.Or(f.task, string(learn.Regress))
	}
	if f.isKriging() && !cmd.Flags().Changed("exact") && !f.auto && !isModel {
		f.exact = firstGiven(cmd, methodFlagNames...) == ""
	}
}

// fitsRange reports whether the fit will replace the bandwidth with which the rows are read.
func (f *fitFlags) fitsRange(cmd *cobra.Command) bool {
	return f.isKriging() && kernels.Of(f.source.Kernel.Name).Tunable && firstGiven(cmd, "alpha", "gamma") == ""
}

// plusMinus shows an estimate to two digits of its standard error.
func plusMinus(e learn.Estimate) string {
	const plainFrom, plainBelow = 1e-5, 1e7
	switch {
	case e.StandardError == 0:
		return fmt.Sprintf("%.6g", e.Value)
	case e.StandardError < plainFrom || e.StandardError >= plainBelow:
		return fmt.Sprintf("%.4g ± %.2g", e.Value, e.StandardError)
	}
	decimals := max(0, 1-int(math.Floor(math.Log10(e.StandardError))))
	return fmt.Sprintf("%.*f ± %.*f", decimals, e.Value, decimals, e.StandardError)
}

// addVariances lists what --reml has estimated, in a map maker's words for a kernel of distances and in a geneticist's otherwise.
func (r predictorReport) addVariances(t *table) {
	if r.Variances == nil {
		return
	}
	r.addRanges(t)
	if kernels.Of(r.Kernel.Name).Decays() && r.Sill != nil && r.Nugget != nil {
		t.add("sill", fmt.Sprintf("%s, of which the signal has %s", plusMinus(*r.Sill), plusMinus(r.SignalVariance)))
		t.add("nugget", plusMinus(*r.Nugget))
	} else {
		t.add("signal variance", plusMinus(r.SignalVariance))
		t.add("noise variance", plusMinus(r.NoiseVariance))
		t.add("heritability", plusMinus(r.Heritability))
	}
	value := fmt.Sprintf("%.2f", r.LogLikelihood.Value)
	t.add("log likelihood", map[learn.Likelihood]string{
		learn.ExactLikelihood:     value + ", restricted",
		learn.ProbedLikelihood:    plusMinus(r.LogLikelihood) + ", restricted; the error is that of random probes",
		learn.NeighbourLikelihood: value + ", restricted, from each row's neighbours",
	}[r.Likelihood])
}

func (r predictorReport) addRanges(t *table) {
	unit := "" // of the first range
	if r.LonLat != nil {
		unit = " km"
	}
	if r.Range != nil && r.Axes == nil {
		t.add("range", plusMinus(*r.Range)+unit)
	}
	title := "ranges"
	for _, axis := range r.Axes {
		t.add(title, plusMinus(axis.Range)+unit+" "+directionText(axis))
		title, unit = "", ""
	}
}

func directionText(axis learn.RangeAxis) string {
	const leastShown = 0.005
	switch {
	case len(axis.Columns) != len(axis.Direction): // a damaged file
		return ""
	case len(axis.Columns) == 1:
		return "along " + oneLine(axis.Columns[0])
	case len(axis.Columns) == 2 && axis.Angle != nil:
		return fmt.Sprintf("at %s degrees from %s towards %s", plusMinus(*axis.Angle), oneLine(axis.Columns[0]), oneLine(axis.Columns[1]))
	}
	var parts []string
	for i, share := range axis.Direction {
		if math.Abs(share) >= leastShown {
			parts = append(parts, fmt.Sprintf("%+.2f·%s", share, oneLine(axis.Columns[i])))
		}
	}
	return "along " + strings.Join(parts, " ")
}
