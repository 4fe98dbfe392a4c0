package farfield

import (
	"math"
	"math/rand/v2"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
)

// The errors go far below the square root of the rounding, where one Gram matrix sees nothing.
func TestDecompositionMeetsItsErrorAtNearlyTheLeastRank(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	a := mat.NewDense(75, 130, nil)
	for i := range 75 {
		x := random.Float64()
		for j := range 130 {
			a.Set(i, j, 1/(x+0.01+float64(j)/100))
		}
	}
	var svd mat.SVD
	if !svd.Factorize(a, mat.SVDNone) {
		t.Fatal("no SVD")
	}
	for _, allowed := range []float64{1e3, 1e-2, 1e-6, 1e-10} {
		pivots, coefficients := new(interpolator).decompose(linalg.FromGonum(a).Clone(), allowed*allowed)
		if most := svd.Rank(allowed/svd.Values(nil)[0]) + 2; len(pivots) > most {
			t.Errorf("error %g: rank %d, want at most %d", allowed, len(pivots), most)
		}
		for i := range 75 {
			residual := mat.VecDenseCopyOf(a.RowView(i))
			for k, pivot := range pivots {
				residual.AddScaledVec(residual, -coefficients.At(k, i), a.RowView(pivot))
			}
			if got := residual.Norm(2); math.IsNaN(got) || got > 1.5*allowed {
				t.Fatalf("error %g: row %d is off by %g", allowed, i, got)
			}
		}
	}
}
