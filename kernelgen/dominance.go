package kernelgen

import (
	"fmt"
	"math"
	"slices"

	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// checkDominance warns when the kernel sees little but one feature.
func (l *loader) checkDominance() {
	family := l.geometry.family
	if family == ofVectors {
		return
	}
	top, largest, total, varying := 0, 0.0, 0.0, 0
	for id, s := range l.summaries {
		part := l.contribution(id)
		if part > largest {
			top, largest = id, part
		}
		total += part
		if !s.Constant() {
			varying++
		}
	}
	if largest == 0 {
		return
	}
	others := varying
	if !l.summaries[top].Constant() {
		others--
	}
	share, measure := largest/total, "the distance between rows"
	if family == ofProduct {
		measure = "the inner products"
	}
	name, removal := l.describeFeature(l.index[top])
	// The typical other feature must be ten times smaller, or any elongated cloud in the plane would do.
	ratio := 100.0
	if family == ofManhattan {
		ratio = 10
	}
	switch {
	case others == 0:
	case share > 0.501 && countsRows(l.summaries[top].Summary, l.Len()):
		l.space.Warn(fmt.Sprintf("%s: %s seems to count the rows, and makes %.0f%% of %s: unless it means something, %s",
			l.Name(), name, math.Floor(100*share), measure, removal))
	case l.Scale() == dataset.ScaleNone && share > 0.95 && largest > ratio*(total-largest)/float64(others):
		l.space.Warn(fmt.Sprintf("%s: %s makes %.0f%% of %s, so the other features hardly count: "+
			"use Options.Scale=standard, or %s", l.Name(), name, math.Floor(100*share), measure, removal))
	}
}

// contribution is proportional to what a scaled feature adds, on average, to the kernel's distance or inner product.
func (l *loader) contribution(id int) float64 {
	s, factor := l.summaries[id], l.factor[id]
	switch variance := s.Variance * factor * factor; l.geometry.family {
	case ofProduct:
		mean := factor * (s.Mean - l.origin[id])
		return variance + mean*mean
	case ofManhattan: // a sparse feature differs in few pairs of rows
		return math.Sqrt(variance * min(1, 3*float64(l.geometry.density[id])))
	default:
		return variance
	}
}

// countsRows reports whether a feature has the range and variance of m evenly spaced whole numbers, in any order.
func countsRows(s dataset.Summary, m int) bool {
	n := float64(m)
	step := (s.Max - s.Min) / (n - 1)
	return m >= 8 && step >= 1 && step == math.Trunc(step) && s.Min == math.Trunc(s.Min) &&
		math.Abs(step*step*(n*n-1)/12-s.Variance) < 1e-6*s.Variance
}

// describeFeature returns what messages call the feature with an index, and how to be rid of it.
func (p *Points) describeFeature(index uint64) (name, removal string) {
	schema := p.Schema()
	if index < 1 || index > uint64(max(schema.Features, 0)) {
		return fmt.Sprintf("feature %d", index), "remove it from the data"
	}
	column := int(index)
	for _, skipped := range slices.Sorted(slices.Values(append([]int{schema.LabelColumn}, schema.IgnoredColumns...))) {
		if skipped > 0 && skipped <= column {
			column++
		}
	}
	name = fmt.Sprintf("column %d", column)
	if index <= uint64(len(schema.FeatureNames)) {
		name += fmt.Sprintf(" (%.48q)", schema.FeatureNames[index-1])
	}
	if p.Name() == matrixName {
		return name, "remove it from the data"
	}
	return name, fmt.Sprintf("leave it out with Options.IgnoreColumns=%d", column)
}
