package columns

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/kernelgen"
)

const (
	// mostKnots is the number of points on a column's curve, and of the bins in which the trees see that column.
	mostKnots = 128
	// The boosting grows numTrees trees of numLeaves leaves, and adds the share learningRate of each. A leaf has at least
	// leastLeafRows rows.
	numTrees, numLeaves, learningRate, leastLeafRows = 100, 8, 0.1, 5
	// rankShare is the part of a curve's length that is spread evenly over its knots, so that no range collapses to a point.
	rankShare = 0.3
)

// LearnCurves returns, for each numeric column, a rising curve that is steep where the target changes along the column.
// Rows whose weight is 0 play no part.
//
// It grows boosted regression trees, and gives each of their splits a length of √gain between the two knots that it parts.
func (t *Table) LearnCurves(ctx context.Context, targets *target.Set) []kernelgen.Curve {
	b := newBooster(t, targets)
	// Each tree fits one output, so several outputs get more trees between them.
	for tree := 0; tree < numTrees*min(targets.Outputs, 3) && ctx.Err() == nil; tree++ {
		b.growTree(b.residuals[tree%len(b.residuals)])
	}
	curves := []kernelgen.Curve{}
	for f, feature := range t.Features {
		knots, total := b.knots[f], floats.Sum(b.lengths[f])
		if !IsMeasured(feature) || len(knots) <= 2 {
			continue
		}
		levels := make([]float64, len(knots))
		for k, length := range b.lengths[f][:len(knots)-1] {
			levels[k+1] = levels[k] + rankShare/float64(len(knots)-1)
			if total > 0 {
				levels[k+1] += (1 - rankShare) * length / total
			}
		}
		curves = append(curves, kernelgen.Curve{Index: feature.Index, Values: knots, Levels: levels})
	}
	return curves
}

type booster struct {
	knots     [][]float64 // by feature
	lengths   [][]float64 // by feature: from each knot to the next
	bins      []uint8     // row after row: the nearest knot of each feature
	residuals [][]float64 // by output
	rows      []int32     // in an order that keeps each leaf's rows together
	spare     []histogram
}

// A histogram holds a bin for each knot of each feature.
type histogram []struct{ sum, count float64 }

// A leaf is a set of rows, and the best way to split it.
type leaf struct {
	rows      []int32
	histogram histogram
	// The split parts the bins of feature up to lastLeft from the others. It lowers the sum of squares by gain.
	feature, lastLeft int
	gain              float64
}

func newBooster(t *Table, targets *target.Set) *booster {
	const mostOutputs = 30 // enough to show where a column matters
	b := &booster{residuals: make([][]float64, min(targets.Outputs, mostOutputs))}
	var known []int // places in the table
	for i, row := range t.Rows {
		if targets.Weights.Of(row) == 0 {
			continue
		}
		known, b.rows = append(known, i), append(b.rows, int32(len(known)))
		for j := range b.residuals {
			b.residuals[j] = append(b.residuals[j], (targets.At(row, j)-targets.Means[j])/targets.Spread(j))
		}
	}
	b.bins = make([]uint8, len(known)*len(t.Features))
	for f := range t.Features {
		knots := evenlySpaced(distinct(t.Values.Row(f)), mostKnots)
		for r, i := range known {
			v := t.Values.At(f, i)
			k, _ := slices.BinarySearch(knots, v)
			if k > 0 && v-knots[k-1] < knots[k]-v {
				k--
			}
			b.bins[r*len(t.Features)+f] = uint8(k)
		}
		b.knots, b.lengths = append(b.knots, knots), append(b.lengths, make([]float64, len(knots)))
	}
	return b
}

// growTree splits the leaf with the most to gain until there are enough leaves, and takes the tree off the residuals.
func (b *booster) growTree(residuals []float64) {
	leaves := []*leaf{b.newLeaf(b.rows, b.count(b.rows, residuals))}
	for len(leaves) < numLeaves {
		best := 0
		for i, l := range leaves {
			if l.gain > leaves[best].gain {
				best = i
			}
		}
		parent := leaves[best]
		if parent.gain == 0 {
			break
		}
		b.lengths[parent.feature][parent.lastLeft] += math.Sqrt(parent.gain)
		smaller, larger := b.partition(parent)
		counted := b.count(smaller, residuals)
		for i, bin := range counted { // what is left of the parent's histogram is the larger side's
			parent.histogram[i].sum -= bin.sum
			parent.histogram[i].count -= bin.count
		}
		leaves[best] = b.newLeaf(larger, parent.histogram)
		leaves = append(leaves, b.newLeaf(smaller, counted))
	}
	for _, l := range leaves {
		mean := 0.0
		for _, r := range l.rows {
			mean += residuals[r] / float64(len(l.rows))
		}
		for _, r := range l.rows {
			residuals[r] -= learningRate * mean
		}
		b.spare = append(b.spare, l.histogram)
	}
}

func (b *booster) count(rows []int32, residuals []float64) histogram {
	features := len(b.knots)
	if len(b.spare) == 0 {
		b.spare = append(b.spare, make(histogram, features*mostKnots))
	}
	h := b.spare[len(b.spare)-1]
	b.spare = b.spare[:len(b.spare)-1]
	clear(h)
	for _, r := range rows {
		for f, k := range b.bins[int(r)*features:][:features] {
			bin := &h[f*mostKnots+int(k)]
			bin.sum, bin.count = bin.sum+residuals[r], bin.count+1
		}
	}
	return h
}

func (b *booster) newLeaf(rows []int32, h histogram) *leaf {
	l, count, sum := &leaf{rows: rows, histogram: h}, float64(len(rows)), 0.0
	for _, bin := range h[:min(len(h), mostKnots)] {
		sum += bin.sum
	}
	for f, knots := range b.knots {
		leftSum, leftCount := 0.0, 0.0
		for k, bin := range h[f*mostKnots:][:len(knots)-1] {
			leftSum, leftCount = leftSum+bin.sum, leftCount+bin.count
			if bin.count == 0 || leftCount < leastLeafRows || count-leftCount < leastLeafRows {
				continue
			}
			excess := leftSum - sum*leftCount/count
			if gain := excess * excess * count / (leftCount * (count - leftCount)); gain > l.gain {
				l.feature, l.lastLeft, l.gain = f, k, gain
			}
		}
	}
	return l
}

// partition reorders the leaf's rows, and returns the two sides of its split.
func (b *booster) partition(l *leaf) (smaller, larger []int32) {
	left := 0
	for i, r := range l.rows {
		if int(b.bins[int(r)*len(b.knots)+l.feature]) <= l.lastLeft {
			l.rows[i], l.rows[left] = l.rows[left], r
			left++
		}
	}
	if 2*left > len(l.rows) {
		return l.rows[left:], l.rows[:left]
	}
	return l.rows[:left], l.rows[left:]
}
