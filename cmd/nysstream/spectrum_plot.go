package main

import (
	"context"
	"math"
	"slices"

	"github.com/nysstream/nysstream/approx/exact"
	"github.com/nysstream/nysstream/cmd/internal/chart"
)

// plotRange is the share of the largest eigenvalue below which a plot would show only rounding.
const plotRange = 1e-10

// plotDistribution draws the rank of each eigenvalue, and beside it how densely those lie that follow the leading ones.
func plotDistribution(ctx context.Context, path, title string, s *exact.Spectrum) error {
	quantiles := slices.Clone(s.Distribution)
	least, largest := quantiles[len(quantiles)-1].Value, quantiles[0].Value
	// On a logarithmic axis, the density is for each factor of ten.
	scale, densityLabel := func(x float64) float64 { return x }, "eigenvalues per unit"
	const negativeShare = 1e-6 // of the largest; an eigenvalue that is less negative is taken for rounding
	if largest > 0 && least > -negativeShare*largest {
		quantiles = slices.DeleteFunc(quantiles, func(q exact.Quantile) bool { return q.Value <= max(plotRange*largest, -least) })
		scale, densityLabel = math.Log10, "eigenvalues per factor of 10"
	}
	var found, ranks []chart.Point
	for i, value := range slices.Backward(s.Values) {
		if len(quantiles) == len(s.Distribution) || value >= quantiles[len(quantiles)-1].Value {
			found = append(found, chart.Point{X: value, Y: float64(i + 1)})
		}
	}
	for _, q := range slices.Backward(quantiles) {
		ranks = append(ranks, chart.Point{X: q.Value, Y: q.Rank})
	}
	rest := slices.DeleteFunc(slices.Clone(quantiles), func(q exact.Quantile) bool { return q.Rank <= float64(len(s.Values)) })
	density := densities(rest, scale)
	figure := chart.Figure{
		Title: title, XLabel: "eigenvalue", YLabels: []string{"rank"},
		Series: []chart.Series{{Name: "estimated", Reference: true, Panels: [][]chart.Point{ranks, density}}},
	}
	if len(density) > 1 {
		figure.YLabels = append(figure.YLabels, densityLabel)
	}
	if len(found) > 0 {
		figure.Series = append(figure.Series, chart.Series{Name: "leading eigenvalues", Panels: [][]chart.Point{found}})
	}
	return chart.Lines(ctx, path, figure)
}

// densities returns the slope of the rank against the scaled value, by rising value. Each slope is taken over enough
// eigenvalues that the gaps between single ones do not show.
func densities(quantiles []exact.Quantile, scale func(float64) float64) (points []chart.Point) {
	const leastRanks, leastShare = 8, 0.5
	if len(quantiles) == 0 {
		return nil
	}
	from := quantiles[0]
	for _, to := range quantiles[1:] {
		ranks, width := to.Rank-from.Rank, scale(from.Value)-scale(to.Value)
		if ranks < max(leastRanks, min(leastShare*from.Rank, exact.DefaultProbes)) || width <= 0 {
			continue
		}
		points, from = append(points, chart.Point{X: (from.Value + to.Value) / 2, Y: ranks / width}), to
	}
	slices.Reverse(points)
	return points
}
