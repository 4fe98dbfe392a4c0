package columns

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/internal/linalg"
)

// Select returns the few columns on which the targets depend linearly, in rising order. It is for tables with too few rows
// to find a scale for every column. Rows whose weight is 0 play no part.
//
// It adds one feature at a time to a linear regression, each time the one that explains most of what is left. It keeps
// them up to the point where they have explained the most beyond what the best of so large a number would by chance.
func (t *Table) Select(targets *target.Set) []int {
	const mostSelected, rowsPerSelected, margin = 50, 4, 2
	x, y := t.centred(targets)
	byChance := 2*math.Log(float64(x.Rows)) + margin // about the largest of that number of χ² variables
	sizes := make([]float64, x.Rows)
	for f := range sizes {
		sizes[f] = linalg.Dot(x.Row(f), x.Row(f))
	}
	var path []int
	evidence, mostEvidence, kept := 0.0, math.Inf(-1), 0
	for step := range min(mostSelected, x.Rows, x.Cols/rowsPerSelected) {
		left := linalg.Inner(y, y)
		best, explained := bestFeature(x, y, sizes)
		if best < 0 {
			break
		}
		path = append(path, t.Features[best].Column)
		evidence += float64(x.Cols-step-2)*math.Log(left/max(left-explained, 1e-12*left)) - byChance
		if evidence > mostEvidence {
			mostEvidence, kept = evidence, len(path)
		}
		direction := slices.Clone(x.Row(best))
		floats.Scale(1/floats.Norm(direction, 2), direction)
		for _, m := range []linalg.Mat{x, y} {
			for i := range m.Rows {
				linalg.Axpy(-linalg.Dot(direction, m.Row(i)), direction, m.Row(i))
			}
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(path[:kept])))
}

// centred returns a row for each feature and for each output, without their means, at the table's rows that have weight.
func (t *Table) centred(targets *target.Set) (x, y linalg.Mat) {
	var known []int
	for i, row := range t.Rows {
		if targets.Weights.Of(row) > 0 {
			known = append(known, i)
		}
	}
	x, y = linalg.New(len(t.Features), len(known)), linalg.New(targets.Outputs, len(known))
	for r, i := range known {
		for f := range x.Rows {
			x.Set(f, r, t.Values.At(f, i))
		}
		for j := range y.Rows {
			y.Set(j, r, targets.At(t.Rows[i], j)/targets.Spread(j))
		}
	}
	for _, m := range []linalg.Mat{x, y} {
		for i := range m.Rows {
			floats.AddConst(-floats.Sum(m.Row(i))/float64(m.Cols), m.Row(i))
		}
	}
	return x, y
}

// bestFeature returns the row of x that explains the largest sum of squares of y, or −1. sizes are the rows' sums of
// squares at the start: a row that has lost nearly all of that depends on those that were selected.
func bestFeature(x, y linalg.Mat, sizes []float64) (best int, explained float64) {
	const dependent = 1e-9
	best = -1
	products := linalg.Product(1, x, linalg.N, y, linalg.T)
	for f := range x.Rows {
		size := linalg.Dot(x.Row(f), x.Row(f))
		if gain := linalg.Dot(products.Row(f), products.Row(f)) / size; size > dependent*sizes[f] && gain > explained {
			best, explained = f, gain
		}
	}
	return best, explained
}
