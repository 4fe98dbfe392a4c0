package tune

import (
	"math"
	"slices"
	"testing"

	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
)

func TestTheGradientWithShears(t *testing.T) {
	rng := oracle.Rand(2)
	b := block{x: linalg.FromGonum(oracle.Gaussian(rng, 30, 4)), columns: []int{2, 1, 0, 1}, y: linalg.FromGonum(oracle.Gaussian(rng, 30, 2))}
	at := func(p []float64) (l likelihood) { // three log scales, the log ridge, and a shear
		values := slices.Clone(p[:4])
		linalg.Exp(values, 1)
		l.reset(kernelgen.Matern32, byLikelihood, len(p))
		l.shears = []shear{{to: 2, from: 0, amount: p[4]}}
		l.add(b, values[:3], values[3])
		return l
	}
	p := []float64{-0.3, -1, 0.2, -2, 0.7}
	for i := range p {
		moved := slices.Clone(p)
		moved[i] += 1e-6
		oracle.Near(t, "the fit's slope", at(p).squares.gradient[i], (at(moved).squares.value-at(p).squares.value)/1e-6, 1e-3)
		oracle.Near(t, "the determinant's slope", at(p).logDet.gradient[i], (at(moved).logDet.value-at(p).logDet.value)/1e-6, 1e-3)
	}
}

func TestAFullMetricIsKeptOnlyWhereItHelps(t *testing.T) {
	const rows = 240
	for _, c := range []struct {
		slant  float64
		shape  Shape
		isKept bool
	}{{1, AnyShape, true}, {0, AnyShape, false}, {1, Diagonal, false}} {
		r := wave(t, rows, 2)
		x, _, err := r.Matrix.Points().Dense(oracle.Range(rows))
		if err != nil {
			t.Fatal(err)
		}
		rng, y := oracle.Rand(4), make([]float64, rows)
		for i := range y {
			y[i] = math.Sin(3*(x.At(i, 0)+c.slant*x.At(i, 1))) + 0.1*rng.NormFloat64()
		}
		r.Targets, r.Shape, r.Given.Kernel.Name, r.Given.Scale = target.New(0, 1, y, nil), c.shape, kernelgen.Matern32, "none"
		r.Judged = r.Targets
		if got := oracle.Must(Run(t.Context(), r)).Options; (got.Metric != nil) != c.isKept {
			t.Errorf("%+v: the scales are %v, and the metric is %v", c, got.FeatureScales, got.Metric)
		}
	}
}
