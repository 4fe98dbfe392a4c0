package kernelgen

import (
	"context"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

const (
	// majority is just over a half, so that one of two features with equal shares does not pass by rounding.
	majority = 0.501
	// A feature dominates if it makes dominantShare of the kernel's measure, and dominantRatio times what the average
	// other feature does. Without the ratio, any elongated cloud in the plane would count.
	dominantShare, dominantRatio = 0.95, 100
)

// checkColumns warns of the columns that seem not to belong in the kernel.
func (l *loader) checkColumns(ctx context.Context) error {
	if !l.geometry.Load().kernel.OfFingerprints {
		l.checkIdentifiers(l.checkDominance())
		return nil
	}
	l.checkIdentifiers(0)
	return l.checkFingerprints(ctx)
}

// checkDominance warns when one feature all but decides the kernel. It returns the position of its column, or 0.
func (l *loader) checkDominance() (named int) {
	family := l.geometry.Load().kernel.Family
	if family == kernels.OfVectors || l.metadata.Mixing != nil { // a mixed feature is no single column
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
	ratio := float64(dominantRatio)
	if family == kernels.OfManhattan {
		ratio = math.Sqrt(ratio) // its contributions are not squares
	}
	dwarfsOthers := share > dominantShare && largest > ratio*(total-largest)/float64(others)
	switch {
	case others == 0, !column.kind.isMeasured():
		return 0
	case share > majority && countsRows(l.summaries[top].Summary, l.Len()):
		l.warnOfColumn(column, "row_number_column",
			"seems to count the rows, and makes %.0f%% of %s: unless it means something,", math.Floor(100*share), measure)
	case l.Scale() == dataset.ScaleNone && dwarfsOthers:
		l.warnOfColumn(column, "dominant_feature", "makes %.0f%% of %s, so the other features hardly count: use %s, or",
			math.Floor(100*share), measure, problem.Scale.To("standard"))
	default:
		return 0
	}
	return column.position
}

// contribution is proportional to what a scaled feature adds, on average, to the kernel's distance or inner product.
func (l *loader) contribution(id int) float64 {
	s, factor := l.summaries[id], l.factor[id]
	switch variance := s.Variance * factor * factor; l.geometry.Load().kernel.Family {
	case kernels.OfProduct:
		mean := factor * (s.Mean - l.origin[id])
		return variance + mean*mean
	case kernels.OfManhattan: // a sparse feature differs in few pairs of rows
		return math.Sqrt(variance * min(1, 3*float64(l.geometry.Load().density[id])))
	default:
		return variance
	}
}

// countsRows reports whether a feature has the range and variance of m evenly spaced whole numbers, in any order.
func countsRows(s dataset.Summary, m int) bool {
	const leastRows, rounding = 8, 1e-6 // fewer rows could match by chance
	n := float64(m)
	step := (s.Max - s.Min) / (n - 1)
	return m >= leastRows && step >= 1 && step == math.Trunc(step) && s.Min == math.Trunc(s.Min) &&
		math.Abs(step*step*(n*n-1)/12-s.Variance) < rounding*s.Variance
}

// checkIdentifiers warns of the columns that the reader took for IDs, except the one at the position named.
func (l *loader) checkIdentifiers(named int) {
	if l.identifiers == nil {
		return
	}
	for _, c := range l.sourceColumns() {
		if c.kind == NumberFeature && c.position != named && slices.Contains(l.identifiers, c.position) {
			l.warnOfColumn(c, "identifier_column", "seems to hold IDs or row numbers: unless it means something,")
		}
	}
}
