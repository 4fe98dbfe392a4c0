package linalg

import (
	"math"
	"math/rand/v2"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
)

func TestRegressSolvesAtEverySize(t *testing.T) {
	everyLevel(t, func(t *testing.T, _ *rand.Rand) {
		var r Regressor
		for _, n := range []int{70, 1, 2, 7, 8, 9, 16, 17, 33, 101, 12} {
			x := oracle.Gaussian(oracle.Rand(uint64(n)), n, 3)
			k := oracle.Kernel(x, x, oracle.RBF(1))
			a := FromGonum(k).Clone()
			for i := range n {
				for j := range i {
					a.Set(i, j, 1e3) // never to be used
				}
			}
			b, variance := r.Regress(a, 0.01)
			var inverse mat.Dense
			if err := inverse.Inverse(oracle.Shift(k, 0.01)); err != nil || len(b) != n-1 {
				t.Fatal(err, len(b))
			}
			oracle.Near(t, "the variance", variance, 1/inverse.At(n-1, n-1), 1e-11)
			for i, v := range b {
				oracle.Near(t, "a coefficient", v, -inverse.At(i, n-1)*variance, 1e-10)
			}
		}
		b, variance := r.Regress(Shape([]float64{1, 1, 1, 1, 1, 1, 1, 1, 2}, 3, 3), 0)
		if b[0] != 1 || b[1] != 0 || variance != 1 {
			t.Errorf("with a variable twice: %v and %g", b, variance)
		}
	})
}

func TestExpSingleIsRoundedOnce(t *testing.T) {
	everyLevel(t, func(t *testing.T, _ *rand.Rand) {
		for _, n := range []int{256, 21} {
			x, y, out, want := make([]float64, n), make([]float64, n), make([]float32, n), make([]float64, n)
			for i := range x {
				x[i], y[i] = 5-float64(i*i)/400, -3
				want[i] = math.Exp(x[i] - 5)
			}
			ExpSingle(x, y, -2, out)
			for i, v := range out {
				oracle.Near(t, "exp", float64(v), want[i], 6.1e-8*want[i]+0x1p-72)
			}
		}
	})
}
