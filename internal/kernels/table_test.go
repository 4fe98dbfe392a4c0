package kernels_test

import (
	"math"
	"path/filepath"
	"slices"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
)

// rational is a kernel that the project does not have: (1 + γr²/2)⁻².
var rational = kernels.Entry{
	Name: "rational-quadratic", Family: kernels.OfDistance, Parameters: kernels.Bandwidth, FormulaFlops: 160,
	Tunable: true,
	Formula: func(p *kernels.Params, x []float64, _ *kernels.Scratch) {
		for i, squared := range x {
			base := 1 + p.Gamma*squared/2
			x[i] = 1 / (base * base)
		}
	},
}

func TestAnEntryAloneMakesAKernelThatBuildsAStore(t *testing.T) {
	kernels.AddForTest(t, rational)
	const gamma, tolerance = 0.7, 1e-9
	ctx, x := t.Context(), oracle.Gaussian(oracle.Rand(1), 200, 3)
	want := oracle.Kernel(x, x, func(a, b []float64) float64 {
		return math.Pow(1+gamma*math.Pow(floats.Distance(a, b, 2), 2)/2, -2)
	})
	o := kernelgen.Options{Kernel: kernelgen.Kernel{Name: rational.Name, Gamma: gamma}, Tolerance: tolerance}
	k, dir := oracle.Must(kernelgen.Read(ctx, nil, kernelgen.MatrixRows(x, nil), o)), filepath.Join(t.TempDir(), "k")
	defer k.Close() //nolint:errcheck // in memory
	oracle.Must(kernelgen.Build(ctx, k, dir, kernelgen.BuildOptions{}))
	store := oracle.Must(kernelgen.Open(ctx, nil, dir))
	defer store.Close() //nolint:errcheck // only read

	block, got := oracle.Must(store.Open(ctx, 0, 200, 1)), mat.NewDense(200, 200, nil)
	defer block.Close() //nolint:errcheck // only read
	if err := block.Fill(0, got, 0, 0); err != nil {
		t.Fatal(err)
	}
	oracle.Agree(t, "the store", got, want, tolerance)
	oracle.Agree(t, "the kernel of the store's points", oracle.Must(store.Points().Matrix(ctx, nil)), want, 1e-13)
}

func TestAnEntryAloneMakesAKernelThatIsTuned(t *testing.T) {
	kernels.AddForTest(t, rational)
	// The target ripples in one column of four, so the default bandwidth is far too wide for it.
	ripple := func(x *mat.Dense) []float64 {
		y := mat.Col(nil, 0, x)
		for i, v := range y {
			y[i] = math.Sin(3 * v)
		}
		return y
	}
	rng := oracle.Rand(2)
	x, fresh := oracle.Gaussian(rng, 200, 4), oracle.Gaussian(rng, 100, 4)
	fresh.Scale(0.5, fresh)
	o := learn.TrainOptions{Options: kernelgen.Options{Kernel: kernelgen.Kernel{Name: rational.Name}}}
	p := oracle.Must(learn.Train(t.Context(), x, learn.Numbers(ripple(x)), o))
	if name := p.Points().Kernel().Name; name != rational.Name {
		t.Errorf("the predictor has the kernel %s", name)
	}
	got := oracle.Must(p.PredictMatrix(t.Context(), fresh)).Values
	oracle.Agree(t, "the predictions", got, mat.NewDense(100, 1, ripple(fresh)), 0.01)
}

func TestAnAddedEntryLastsAsLongAsItsTest(t *testing.T) {
	t.Run("added", func(t *testing.T) {
		kernels.AddForTest(t, rational)
		if !slices.Contains(kernelgen.Names(), rational.Name) {
			t.Error("the kernel is not listed")
		}
	})
	if e, builtIn := kernels.Lookup(rational.Name); builtIn || e.Family != kernels.OfVectors {
		t.Errorf("afterwards Lookup gives %+v, %t", e, builtIn)
	}
}

// Tile code relies on what an entry claims, so each claim is checked against the formula.
func TestEntriesAgreeWithTheirFormulas(t *testing.T) {
	for _, e := range kernels.All() {
		k := kernels.Kernel{Entry: e}.WithDefaults(3, 2)
		if err := k.Validate(); err != nil || e.FormulaFlops <= 0 || e.Tunable && e.Parameters != kernels.Bandwidth {
			t.Errorf("%s: the entry %+v gives %v", k, e, err)
		}
		measures := []float64{0, 0.1, 1, 5, 1e4}
		values := slices.Clone(measures)
		k.Apply(values, new(kernels.Scratch))
		falls := math.Abs(values[0]-1) < 1e-15
		gaussian := e.Family == kernels.OfDistance
		for i, v := range values[1:] {
			falls = falls && v <= values[i]
			gaussian = gaussian && math.Abs(v-math.Exp(-k.Gamma*measures[i+1])) < 1e-14
		}
		if falls != e.Decays() || gaussian != e.Gaussian {
			t.Errorf("%s has the values %v at %v", k, values, measures)
		}
		if reach := k.Reach(1e-7); math.IsInf(reach, 1) == e.Decays() {
			t.Errorf("%s has the reach %g", k, reach)
		}
	}
}
