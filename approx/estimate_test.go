package approx_test

import (
	"math"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/pass"
)

// checkEstimates holds the estimates from several seeds against the true error of each model.
func checkEstimates(t *testing.T, k mat.Matrix, source pass.Source, o approx.Options, mostSpread float64) {
	t.Helper()
	const runs = 12
	squares := 0.0
	for o.Error, o.Seed = approx.ErrorEstimate, 0; o.Seed < runs; o.Seed++ {
		model := run(t, source, o).Model
		e, want := model.Errors, oracle.Error(k, matrixOf(t, model))
		if !e.Estimated || !(e.StandardError < mostSpread*want) {
			t.Fatalf("the true error is %g, and the model has %+v", want, e)
		}
		z := (e.Frobenius - want) / e.StandardError
		squares += z * z / runs
	}
	oracle.Near(t, "the root mean square deviation, in standard errors", math.Sqrt(squares), 1, 0.6)
}

// The error of SS is estimated only where it is too small for the formula, so K is δ·I plus nearly low rank.
func TestTheEstimatedErrorOfAShiftedModel(t *testing.T) {
	const m, delta = 400, 0.5
	x := oracle.Gaussian(oracle.Rand(1), m, 3)
	k := oracle.Shift(oracle.Mul(x, x.T()), delta)
	for i, noise := range oracle.Gaussian(oracle.Rand(2), 1, m).RawRowView(0) {
		k.Set(i, i, k.At(i, i)+1e-3*noise)
	}
	checkEstimates(t, k, pass.FromMatrix(oracle.Symmetric(k), 0), approx.Options{Method: approx.SS, Shift: new(delta), Columns: 8}, 0.2)
}

// Two far rows hold nearly all of the residual, and a uniform sample of columns would miss both about half of the time.
func TestTheEstimatedErrorSeesOutliers(t *testing.T) {
	const m, alpha = 700, 30
	x := oracle.Gaussian(oracle.Rand(1), m, 2)
	x.SetRow(3, []float64{100, 0})
	x.SetRow(400, []float64{0, -100})
	o := approx.Options{Method: approx.SSQR, Rank: 10, Landmarks: oracle.Range(100)[10:]}
	checkEstimates(t, oracle.Kernel(x, x, oracle.RBF(alpha)), rbfSource(t, x, alpha, 1e-7, 0), o, 0.1)
}
