package kernelgen

import (
	"fmt"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// checkDominance warns when the kernel sees little but one feature, and returns the place of its column, or 0.
func (l *loader) checkDominance() (named int) {
	family := l.geometry.kernel.Family
	if family == kernels.OfVectors {
		return 0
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
		return 0
	}
	others := varying
	if !l.summaries[top].Constant() {
		others--
	}
	share, measure := largest/total, "the distance between rows"
	if family == kernels.OfProduct {
		measure = "the inner products"
	}
	column := l.sourceColumns()[top]
	name, removal := l.describeColumn(column)
	// The typical other feature must be ten times smaller, or any elongated cloud in the plane would do.
	ratio := 100.0
	if family == kernels.OfManhattan {
		ratio = 10
	}
	switch {
	case others == 0, column.category:
		return 0
	case share > 0.501 && countsRows(l.summaries[top].Summary, l.Len()):
		l.space.Warn(fmt.Sprintf("%s: %s seems to count the rows, and makes %.0f%% of %s: unless it means something, %s",
			l.Name(), name, math.Floor(100*share), measure, removal))
	case l.Scale() == dataset.ScaleNone && share > 0.95 && largest > ratio*(total-largest)/float64(others):
		l.space.Warn(fmt.Sprintf("%s: %s makes %.0f%% of %s, so the other features hardly count: "+
			"use Options.Scale=standard, or %s", l.Name(), name, math.Floor(100*share), measure, removal))
	default:
		return 0
	}
	return column.place
}

// contribution is proportional to what a scaled feature adds, on average, to the kernel's distance or inner product.
func (l *loader) contribution(id int) float64 {
	s, factor := l.summaries[id], l.factor[id]
	switch variance := s.Variance * factor * factor; l.geometry.kernel.Family {
	case kernels.OfProduct:
		mean := factor * (s.Mean - l.origin[id])
		return variance + mean*mean
	case kernels.OfManhattan: // a sparse feature differs in few pairs of rows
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

// checkIdentifiers warns of the columns that the reader took for IDs, but for the one at the place that has been named.
func (l *loader) checkIdentifiers(named int) {
	if l.identifiers == nil {
		return
	}
	for _, c := range l.sourceColumns() {
		if c.place != named && slices.Contains(l.identifiers, c.place) {
			name, removal := l.describeColumn(c)
			l.space.Warn(fmt.Sprintf("%s: %s seems to hold IDs or row numbers: unless it means something, %s",
				l.Name(), name, removal))
		}
	}
}
