package approx_test

import (
	"math"
	"math/rand/v2"
	"testing"

	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/pass"
)

// An error is estimated only where it is too small for the formula, so K is δ·I plus nearly low rank.
func TestTheEstimatedErrorOfAShiftedModelIsThatOfItsSample(t *testing.T) {
	const m, n, delta = 400, 256, 0.5
	x := oracle.Gaussian(oracle.Rand(1), m, 3)
	k := oracle.Shift(oracle.Mul(x, x.T()), delta)
	for i, noise := range oracle.Gaussian(oracle.Rand(2), 1, m).RawRowView(0) {
		k.Set(i, i, k.At(i, i)+1e-3*noise)
	}
	o := approx.Options{Method: approx.SS, Shift: new(delta), Columns: 8, Error: approx.ErrorEstimate}
	model := run(t, pass.FromMatrix(oracle.Symmetric(k), 0), o).Model
	if !model.Errors.Estimated {
		t.Fatal("the error is no estimate")
	}
	residual := oracle.Sub(k, matrixOf(t, model))
	var missed, whole []float64
	for _, j := range draw.Uniform(rand.New(rand.NewPCG(o.Seed, math.MaxUint64)), m, n) {
		missed = append(missed, mat.Dot(residual.ColView(j), residual.ColView(j)))
		whole = append(whole, mat.Dot(k.ColView(j), k.ColView(j)))
	}
	// The ratio estimator and its variance are those of Cochran, Sampling Techniques, chapter 6.
	ratio := stat.Mean(missed, nil) / stat.Mean(whole, nil)
	spread := stat.Variance(missed, nil) - 2*ratio*stat.Covariance(missed, whole, nil) +
		ratio*ratio*stat.Variance(whole, nil)
	deviation := math.Sqrt((1-float64(n)/m)*spread/n) / stat.Mean(whole, nil)
	estimate, standardError := math.Sqrt(ratio), deviation/(2*math.Sqrt(ratio))
	oracle.Near(t, "the estimate", model.Errors.Frobenius, estimate, 1e-6*estimate)
	oracle.Near(t, "its standard error", model.Errors.StandardError, standardError, 1e-6*standardError)
	oracle.Near(t, "the true error", mat.Norm(residual, 2)/mat.Norm(k, 2), estimate, 4*standardError)
}
