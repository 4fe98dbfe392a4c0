package kernelgen_test

import (
	"math"
	"testing"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// The distance of near rows cancels in inner products, and is found again from their differences.
func TestNearRowsWithFeaturesInDifferentUnits(t *testing.T) {
	rng := oracle.Rand(1)
	x := oracle.Gaussian(rng, 40, 4)
	for i := range 40 {
		for j := range 4 {
			if i >= 20 {
				x.Set(i, j, x.At(i-20, j)*(1+1e-4*rng.NormFloat64()))
			} else {
				x.Set(i, j, x.At(i, j)*math.Pow(10, float64(j)))
			}
		}
	}
	for _, s := range []dataset.Scale{"none", "unit", "standard"} {
		k := computed(t, x, kernelgen.Options{Kernel: kernelgen.Kernel{Name: "matern12", Alpha: 1}, Scale: s})
		y := scaled(x, x, s)
		want := oracle.Kernel(y, y, radial(func(r float64) float64 { return math.Exp(-r) }))
		oracle.Agree(t, string(s), whole(t, k), want, 1e-12)
	}
}
