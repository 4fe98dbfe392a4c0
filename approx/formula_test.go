package approx_test

import (
	"math"
	"testing"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
)

// Repeated rows all round alike in float32, so that the formula's rounding does not average out.
func TestTheErrorHasItsFiveDigitsWithRepeatedRows(t *testing.T) {
	const m = 600
	for _, c := range []struct {
		name           string
		repeated       int
		jitter, alpha  float64
		features, pass int
	}{
		{"distinct", 0, 0, 4, 5, 0}, {"distinct and narrow", 0, 0, 1, 5, 0},
		{"repeated", 360, 0, 4, 5, 1}, {"repeated in 20 features", 360, 0, 10, 20, 1}, {"nearly repeated", 360, 1e-4, 40, 100, 1},
	} {
		x := oracle.Gaussian(oracle.Rand(1), m, c.features)
		x.Apply(func(i, j int, v float64) float64 {
			if i > 0 && i < c.repeated {
				return x.At(0, j) + c.jitter*v
			}
			return v
		}, x)
		r := run(t, rbfSource(t, x, c.alpha, 1e-7, 0), approx.Options{Method: approx.SSJoint, Columns: 56})
		want := oracle.Error(oracle.Kernel(x, x, oracle.RBF(c.alpha)), matrixOf(t, r.Model))
		oracle.Near(t, c.name, r.Model.Errors.Frobenius, want, math.Pow(10, math.Floor(math.Log10(want))-4)/2)
		if len(r.Evaluation) != c.pass {
			t.Errorf("%s: the error %g took %d passes, not %d", c.name, want, len(r.Evaluation), c.pass)
		}
	}
}
