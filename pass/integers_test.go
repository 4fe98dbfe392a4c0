package pass_test

import (
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/pass"
)

func TestNarrowProductsKeepToTheirPrecision(t *testing.T) {
	ctx, k, x := t.Context(), bandedMatrix(601), oracle.Gaussian(oracle.Rand(1), 601, 19)
	kx := oracle.Mul(k, x)
	var sketches []*mat.Dense
	for _, tolerance := range []float64{0, 1e-7} {
		w := pass.NewWorkspace(pass.Resources{Threads: 2})
		product, core := pass.NewProduct("K·X", w.Tall(x)).In8Bits(), pass.NewCore("core", w.Tall(x)).In16Bits()
		sketch := pass.NewSketch("K·Ω", 37, 1)
		if err := pass.NewEngine(storeOf(t, k, 301, tolerance), w).Run(ctx, product, core, sketch); err != nil {
			t.Fatal(err)
		}
		check := func(name string, got, want mat.Matrix, rounded float64) {
			least, most := 0.0, 1e-14+10*tolerance
			if tolerance > 0 && linalg.FastIntegers() {
				least, most = 2e-5, rounded
			}
			if off := mat.Norm(oracle.Sub(got, want), 2) / mat.Norm(want, 2); !(off >= least && off <= most) {
				t.Errorf("at a tolerance of %g, %s is off by %g", tolerance, name, off)
			}
		}
		check("K·X", oracle.Must(product.Result().Dense(ctx)), kx, 0.015)
		check("XᵀKX", core.Result(), oracle.Mul(x.T(), kx), 3e-4)
		sketches = append(sketches, oracle.Must(sketch.Result().Dense(ctx)))
	}
	oracle.Agree(t, "K·Ω in float32", sketches[1], sketches[0], 0)
}
