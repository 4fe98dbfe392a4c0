package kernelgen_test

import (
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// A shape draws the i-th point.
type shape func(i int, r *rand.Rand) []float64

func inStrip(_ int, r *rand.Rand) []float64 { return []float64{4 * r.Float64(), r.Float64()} }

func drawPoints(rows int, seed uint64, draw shape) *mat.Dense {
	var values []float64
	random := rand.New(rand.NewPCG(seed, 1))
	for i := range rows {
		values = append(values, draw(i, random)...)
	}
	return mat.NewDense(rows, len(values)/rows, values)
}

func normalColumns(rows, cols int) *mat.Dense {
	return drawPoints(rows, 9, func(_ int, r *rand.Rand) (row []float64) {
		for range cols {
			row = append(row, r.NormFloat64())
		}
		return row
	})
}

type farCase struct {
	kernel  kernelgen.Kernel
	formula func(x, y []float64) float64
}

var exponential = farCase{
	kernelgen.Kernel{Name: kernelgen.Matern12, Alpha: 1},
	func(x, y []float64) float64 { return math.Exp(-floats.Distance(x, y, 2)) },
}

// entryError returns the root mean square error of an entry of K that some rows of product ≈ K(x, points)·v show.
func (c farCase) entryError(x, points, v, product *mat.Dense) float64 {
	const sampled = 60
	rows, _ := x.Dims()
	size, _ := points.Dims()
	kernel, squares := mat.NewVecDense(size, nil), 0.0
	for s := range sampled {
		i := s * (rows - 1) / (sampled - 1)
		for j := range size {
			kernel.SetVec(j, c.formula(x.RawRowView(i), points.RawRowView(j)))
		}
		var want mat.VecDense
		want.MulVec(v.T(), kernel)
		squares += math.Pow(floats.Distance(want.RawVector().Data, product.RawRowView(i), 2), 2)
	}
	return math.Sqrt(squares/sampled) / mat.Norm(v, 2)
}

func readFar(t *testing.T, r pass.Resources, x *mat.Dense, k kernelgen.Kernel, tolerance float64) (*kernelgen.Computed, *pass.Engine) {
	t.Helper()
	w := pass.NewWorkspace(r)
	o := kernelgen.Options{Kernel: k, Tolerance: tolerance, FarField: kernelgen.FarFieldOn, BlockColumns: 512, Provisional: true}
	c, err := kernelgen.Read(t.Context(), w, kernelgen.MatrixRows(x, nil), o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	return c, pass.NewEngine(c, w)
}

func farProduct(t *testing.T, e *pass.Engine, v *mat.Dense, others ...pass.Accumulator) *mat.Dense {
	t.Helper()
	product := pass.NewProduct("K·V", e.Workspace().Tall(v)).InFloat64()
	if err := e.Run(t.Context(), append(others, product)...); err != nil {
		t.Fatal(err)
	}
	defer product.Result().Close()
	result, err := product.Result().Dense(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func TestFarFieldAgainstExactSums(t *testing.T) {
	const rows = 3000
	for name, c := range map[string]struct {
		farCase
		shape
		tolerance float64
	}{
		"tight": {exponential, inStrip, 1e-10},
		"rbf": {farCase{kernelgen.Kernel{Gamma: 0.5}, func(x, y []float64) float64 {
			return math.Exp(-math.Pow(floats.Distance(x, y, 2), 2) / 2)
		}}, inStrip, 1e-7},
		"laplacian": {farCase{kernelgen.Kernel{Name: kernelgen.Laplacian, Gamma: 1}, func(x, y []float64) float64 {
			return math.Exp(-floats.Distance(x, y, 1))
		}}, func(_ int, r *rand.Rand) []float64 { u := r.Float64(); return []float64{4 * u, 4*u + r.Float64()/4} }, 1e-7},
		"cutoff": {farCase{kernelgen.Kernel{Name: kernelgen.SparseRBF, Gamma: 0.1, Cutoff: 3.5, Nu: 2}, func(x, y []float64) float64 {
			r := floats.Distance(x, y, 2)
			return math.Pow(max(0, 1-r/3.5), 2) * math.Exp(-0.1*r*r)
		}}, inStrip, 1e-7},
		"clusters": {exponential, func(i int, r *rand.Rand) []float64 {
			spread := math.Pow(0.2, float64(1+i%5))
			return []float64{float64(i%5) + spread*r.NormFloat64(), spread * r.NormFloat64()}
		}, 1e-7},
		"line":       {exponential, func(_ int, r *rand.Rand) []float64 { u := r.Float64(); return []float64{u, 2 * u, -u} }, 1e-7},
		"duplicates": {exponential, func(i int, _ *rand.Rand) []float64 { return []float64{float64(i % 3), 1} }, 1e-7},
		"outlier": {exponential, func(i int, r *rand.Rand) []float64 {
			if i == 0 {
				return []float64{-1e12, 1e12}
			}
			return inStrip(i, r)
		}, 1e-7},
	} {
		t.Run(name, func(t *testing.T) {
			x, v := drawPoints(rows, 1, c.shape), normalColumns(rows, 3)
			k, e := readFar(t, pass.Resources{}, x, c.kernel, c.tolerance)
			product, report := farProduct(t, e, v), k.Points().FarField()
			if ledger := e.Ledger(); !report.Used || len(ledger) != 1 || !ledger[0].FarField || ledger[0].Kept > 0.8 {
				t.Fatalf("the report is %+v, and the ledger %+v", report, ledger)
			}
			got := c.entryError(x, x, v, product)
			if !(got <= c.tolerance) || got > 3*report.Error+1e-13 || report.Error > 3*got+1e-13 {
				t.Errorf("an entry is off by %g, the report says %g, and the tolerance is %g", got, report.Error, c.tolerance)
			}
			var core mat.Dense
			if core.Mul(v.T(), product); !mat.EqualApprox(&core, core.T(), 1e-12*rows) {
				t.Errorf("VᵀKV is not symmetric: %v", mat.Formatted(&core))
			}
		})
	}
}

func TestFarFieldServesOnlyPassesOfProducts(t *testing.T) {
	x, v := drawPoints(2000, 1, inStrip), normalColumns(2000, 1)
	_, e := readFar(t, pass.Resources{}, x, exponential.kernel, 1e-4)
	withColumns := farProduct(t, e, v, pass.NewColumns("C", []int{3, 1500}))
	withNorm := farProduct(t, e, v, pass.NewNorm())
	if ledger := e.Ledger(); !ledger[0].FarField || ledger[1].FarField || ledger[1].Kept != 1 {
		t.Errorf("the ledger is %+v", ledger)
	}
	if far, exact := exponential.entryError(x, x, v, withColumns), exponential.entryError(x, x, v, withNorm); far > 1e-4 || exact > 1e-10 {
		t.Errorf("an entry is off by %g with the far field, and by %g without", far, exact)
	}
}

func TestFarFieldWithLittleMemoryAndManyColumns(t *testing.T) {
	x, v := drawPoints(2000, 1, inStrip), normalColumns(2000, 137)
	k, e := readFar(t, pass.Resources{Memory: 72 << 20, Threads: 1, Scratch: t.TempDir()}, x, exponential.kernel, 1e-7)
	if got := exponential.entryError(x, x, v, farProduct(t, e, v)); !k.Points().FarField().Used || !(got <= 1e-7) {
		t.Errorf("an entry is off by %g: %+v", got, k.Points().FarField())
	}
}

func TestFarFieldFallsBackAndSaysWhy(t *testing.T) {
	for reason, c := range map[string]struct {
		x         *mat.Dense
		kernel    kernelgen.Kernel
		tolerance float64
	}{
		"too few pairs":     {normalColumns(1200, 12), exponential.kernel, 1e-7},
		"too many features": {normalColumns(600, 130), exponential.kernel, 1e-7},
		"does not fall":     {normalColumns(600, 2), kernelgen.Kernel{Name: kernelgen.Linear}, 1e-7},
		"tolerance is 0":    {normalColumns(600, 2), exponential.kernel, 0},
		"ranks": {drawPoints(1500, 1, func(i int, r *rand.Rand) []float64 {
			return []float64{float64(i%2)*4 + r.Float64(), r.Float64(), r.Float64(), r.Float64(), r.Float64(), r.Float64()}
		}), exponential.kernel, 1e-9},
	} {
		said := ""
		k, _ := readFar(t, pass.Resources{OnWarning: func(p *pass.Problem) { said += p.Code + " " + p.Error() }}, c.x, c.kernel, c.tolerance)
		if k.Info().Far != nil || !strings.Contains(said, "far_field_unused") || !strings.Contains(said, reason) {
			t.Errorf("%s: the report is %+v, and the warning %q", reason, k.Points().FarField(), said)
		}
	}
}

// The new rows fill a gap between the points and reach beyond them, where the points' own landmarks were never tried.
func TestFarFieldMapsNewRows(t *testing.T) {
	x := drawPoints(2000, 1, func(i int, r *rand.Rand) []float64 { return []float64{float64(i%2)*3 + r.Float64(), r.Float64()} })
	fresh := drawPoints(2500, 2, func(_ int, r *rand.Rand) []float64 { return []float64{8*r.Float64() - 2, 2 * r.Float64()} })
	v := normalColumns(2000, 2)
	k, e := readFar(t, pass.Resources{}, x, exponential.kernel, 1e-7)
	ofMatrix := k.Points().FarField()
	if err := k.Points().UseFarField(kernelgen.FarFieldOn); err != nil {
		t.Fatal(err)
	}
	got := mat.NewDense(2500, 2, nil)
	err := k.Points().Map(t.Context(), kernelgen.MatrixRows(fresh, nil), e.Workspace().Tall(v), 0, func(m kernelgen.Mapped) error {
		for i, line := range m.Lines {
			got.SetRow(line-1, m.Values.RawRowView(i))
		}
		return nil
	})
	report := k.Points().FarField()
	if off := exponential.entryError(fresh, x, v, got); err != nil || !report.Used || report == ofMatrix || !(off <= 1e-8) {
		t.Errorf("an entry is off by %g: %+v, %v", off, report, err)
	}
}
