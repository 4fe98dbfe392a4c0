package reml

import (
	"math"

	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
)

// A Shape says how much of the metric is fitted.
type Shape int

// The shapes.
const (
	Fixed    Shape = iota // nothing: the points have their final scale
	Shared                // one range for all columns
	Diagonal              // a range for each column
	Full                  // ranges along any axes, among the columns that mix
)

// A Column is a run of the points' features that keep one scale, as those of a category do.
type Column struct {
	Features int
	// Mixes says that it is a single measurement, which a full metric may combine with others.
	Mixes bool
}

// A term is one way to change a metric. It stretches the features from lo to hi or, if it shears, adds some of the earlier
// feature other to the feature lo.
type term struct {
	lo, hi, other int
	shears        bool
}

// set writes the term's entries into a matrix that is otherwise the identity.
func (t term) set(change linalg.Mat, amount float64) {
	if t.shears {
		change.Set(t.lo, t.other, amount)
		return
	}
	for f := t.lo; f < t.hi; f++ {
		change.Set(f, f, math.Exp(amount))
	}
}

// termsOf returns the terms of a shape.
func termsOf(shape Shape, columns []Column) (terms []term) {
	var mixing []int
	features := 0
	for _, c := range columns {
		terms = append(terms, term{lo: features, hi: features + c.Features})
		if shape == Full && c.Mixes {
			for _, other := range mixing {
				terms = append(terms, term{lo: features, other: other, shears: true})
			}
			mixing = append(mixing, features)
		}
		features += c.Features
	}
	switch shape {
	case Fixed:
		return nil
	case Shared:
		return []term{{hi: features}}
	}
	return terms
}

// standardMetric returns the diagonal metric that gives the features of each term the spread 1 together.
func standardMetric(x linalg.Mat, terms []term) linalg.Mat {
	metric, values := linalg.Identity(x.Cols), make([]float64, x.Rows)
	for _, t := range terms {
		variance := 0.0
		for f := t.lo; f < t.hi; f++ {
			x.ColRange(f, f+1).TransposeTo(linalg.Shape(values, 1, x.Rows))
			variance += stat.Variance(values, nil)
		}
		if variance > 0 {
			t.set(metric, -math.Log(variance)/2)
		}
	}
	return metric
}

// measure writes the family's measure between the rows of z: the L1 distance, or the squared Euclidean one.
func (w *worker) measure(out, z linalg.Mat) {
	if w.kernel.Family == kernels.OfManhattan {
		w.packed.Pack(z, linalg.T)
		padded := linalg.Scratch(&w.buffers.padded, z.Rows, linalg.Padded(z.Rows))
		linalg.AbsDiff(&w.multiplier, padded, 1, z, linalg.N, &w.packed, false)
		out.CopyFrom(padded.ColRange(0, z.Rows))
		return
	}
	linalg.Gemm(1, out, 1, z, linalg.N, z, linalg.T, 0)
	norms := linalg.Scratch(&w.buffers.norms, 1, z.Rows).Data
	for i := range norms {
		norms[i] = out.At(i, i)
	}
	for i, norm := range norms {
		linalg.Distances(out.Row(i), norms, norm, 0)
	}
	linalg.AffineAbove(out.Data, 1, 0, 0)
}

// measureSlope writes the derivative of the measure between the rows of z by a term, and returns a factor that it lacks.
func (w *worker) measureSlope(out, z linalg.Mat, t term) (factor float64) {
	if !t.shears {
		w.measure(out, z.ColRange(t.lo, t.hi))
		if w.kernel.Family == kernels.OfManhattan {
			return 1
		}
		return 2
	}
	// (aᵢ − aⱼ)·(bᵢ − bⱼ) is a product of matrices with four columns.
	left, right := linalg.Scratch(&w.buffers.left, z.Rows, 4), linalg.Scratch(&w.buffers.right, z.Rows, 4)
	for i := range z.Rows {
		a, b := z.At(i, t.lo), z.At(i, t.other)
		*(*[4]float64)(left.Row(i)), *(*[4]float64)(right.Row(i)) = [4]float64{a * b, 1, a, b}, [4]float64{1, a * b, -b, -a}
	}
	linalg.Gemm(1, out, 1, left, linalg.N, right, linalg.T, 0)
	return 2
}
