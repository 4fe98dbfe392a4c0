package kernelgen_test

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// withStep adds the kernel exp(−r) with a sharp step down at r = 3 to the table. The far field's first sample is too
// coarse to see that step, whereas it suffices for the smooth built-in kernels on any input small enough for a test.
func withStep(t *testing.T, height float64) farCase {
	ofDistance := func(r float64) float64 { return (1-height)*math.Exp(-r) + height*(1-math.Tanh(40*(r-3)))/2 }
	kernels.AddForTest(t, kernels.Entry{
		Name: "stepped", Family: kernels.OfDistance, FormulaFlops: 160,
		Formula: func(_ *kernels.Params, x []float64, _ *kernels.Scratch) {
			for i, squared := range x {
				x[i] = ofDistance(math.Sqrt(squared))
			}
		},
	})
	return farCase{kernelgen.Kernel{Name: "stepped"}, radial(ofDistance)}
}

func TestFarFieldIsTightenedUntilItIsWithinTheTolerance(t *testing.T) {
	const rows, tolerance = 2048, 1e-5
	c, attempts := withStep(t, 1e-3), 0
	x, v := drawPoints(rows, 1, inStrip), normalColumns(rows, 3)
	k, e := readFar(t, pass.Resources{Progress: func(p pass.Progress) {
		if p.Name == "the far field" && p.Done == p.Total {
			attempts++
		}
	}}, x, c.kernel, tolerance)
	report := k.Points().FarField()
	if !report.Used || attempts < 2 {
		t.Fatalf("after %d attempts the report is %+v", attempts, report)
	}
	if got := c.entryError(x, x, v, farProduct(t, e, v)); !(max(got, report.Error) <= tolerance) {
		t.Errorf("an entry is off by %g, and the report says %g", got, report.Error)
	}
}

func TestFarFieldThatStaysInaccurateIsNotUsed(t *testing.T) {
	const rows = 2048
	c, said := withStep(t, 1e-2), ""
	x := drawPoints(rows, 1, func(_ int, r *rand.Rand) []float64 { return []float64{8 * r.Float64()} })
	k, e := readFar(t, pass.Resources{OnWarning: func(p *pass.Problem) { said += p.Error() }}, x, c.kernel, 1e-5)
	expect(t, "the warning", said, "cannot be brought within the tolerance")
	v := normalColumns(rows, 1)
	if got := c.entryError(x, x, v, farProduct(t, e, v)); k.Points().FarField().Used || !(got <= 1e-7) {
		t.Errorf("an entry is off by %g: %+v", got, k.Points().FarField())
	}
}
