package kernelgen_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// collector copies the tiles of a pass.
type collector struct{ *mat.Dense }

func (collector) Name() string { return "K" }

func (c collector) Add(_ int, t *pass.Tile) error {
	tile, err := t.Dense()
	for i := 0; i < t.Rows && err == nil; i++ {
		for j := range t.Cols {
			c.Set(t.Row+i, t.Col+j, tile.At(i, j))
			c.Set(t.Col+j, t.Row+i, tile.At(i, j))
		}
	}
	return err
}

func whole(t *testing.T, s pass.Source) *mat.Dense {
	t.Helper()
	c := collector{mat.NewDense(s.Info().Size, s.Info().Size, nil)}
	if err := pass.NewEngine(s, nil).Run(t.Context(), c); err != nil {
		t.Fatal(err)
	}
	return c.Dense
}

func computed(t *testing.T, x mat.Matrix, o kernelgen.Options) *kernelgen.Computed {
	t.Helper()
	k, err := kernelgen.Read(t.Context(), nil, kernelgen.MatrixRows(x, nil), o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = k.Close() })
	return k
}

func text(t *testing.T, content string) kernelgen.Rows {
	r := oracle.Must(dataset.NewReader(t.Context(), strings.NewReader(content), "in.txt", dataset.Options{}))
	t.Cleanup(func() { _ = r.Close() })
	return r
}

// mixed has features for every tier: constant, dense, sparse, rare and never seen. It has an empty and a repeated row.
func mixed(rng *rand.Rand, m int) *mat.Dense {
	densities := slices.Concat([]float64{1, 1, 1, 0.9}, slices.Repeat([]float64{0.3, 0.1, 0.012}, 40), []float64{0})
	x := mat.NewDense(m, len(densities), nil)
	x.Apply(func(i, j int, _ float64) float64 {
		switch {
		case j == 0:
			return 0.5
		case i == 3 || rng.Float64() >= densities[j]:
			return 0
		}
		return 0.2 + rng.NormFloat64()/3
	}, x)
	x.SetRow(m-1, x.RawRowView(1))
	return x
}

// scaled applies to x the scaling of train, by the textbook.
func scaled(train, x *mat.Dense, s dataset.Scale) *mat.Dense {
	out := mat.DenseCopyOf(x)
	for j := 0; j < x.RawMatrix().Cols && s != dataset.ScaleNone; j++ {
		column := mat.Col(nil, j, train)
		lo, hi := slices.Min(column), slices.Max(column)
		mean, deviation := stat.PopMeanStdDev(column, nil)
		for i, v := range mat.Col(nil, j, x) {
			switch {
			case lo == hi:
				v -= lo
			case s == dataset.ScaleUnit:
				v = (v - lo) / (hi - lo)
			case s == dataset.ScaleSymmetric:
				v = 2*(v-lo)/(hi-lo) - 1
			default:
				v = (v - mean) / deviation
			}
			out.Set(i, j, v)
		}
	}
	return out
}

type formula = func(x, y []float64) float64

func radial(f func(r float64) float64) formula {
	return func(x, y []float64) float64 { return f(floats.Distance(x, y, 2)) }
}

func ownKernel(x, y []float64) float64 { return x[1]*y[1] + math.Cos(x[7]-y[7]) }

var formulas = []struct {
	kernel kernelgen.Kernel
	naive  formula
}{
	{kernelgen.Kernel{Alpha: 4}, oracle.RBF(4)},
	{kernelgen.Kernel{Name: "sparse-rbf", Alpha: 4, Cutoff: 2.5, Nu: 2}, radial(func(r float64) float64 {
		return math.Pow(max(0, 1-r/2.5), 2) * math.Exp(-r*r/8)
	})},
	{kernelgen.Kernel{Name: "sparse-rbf", Alpha: 4, Nu: 1.5}, radial(func(r float64) float64 {
		return math.Pow(max(0, 1-r/12), 1.5) * math.Exp(-r*r/8)
	})},
	{kernelgen.Kernel{Name: "matern12", Alpha: 4}, radial(func(r float64) float64 { return math.Exp(-r / 2) })},
	{kernelgen.Kernel{Name: "matern32", Alpha: 4}, radial(func(r float64) float64 {
		return (1 + math.Sqrt(3)*r/2) * math.Exp(-math.Sqrt(3)*r/2)
	})},
	{kernelgen.Kernel{Name: "matern52", Alpha: 4}, radial(func(r float64) float64 {
		return (1 + math.Sqrt(5)*r/2 + 5*r*r/12) * math.Exp(-math.Sqrt(5)*r/2)
	})},
	{kernelgen.Kernel{Name: "laplacian", Gamma: 0.05}, func(x, y []float64) float64 {
		return math.Exp(-0.05 * floats.Distance(x, y, 1))
	}},
	{kernelgen.Kernel{Name: "linear"}, floats.Dot},
	{kernelgen.Kernel{Name: "cosine"}, func(x, y []float64) float64 {
		return floats.Dot(x, y) / max(floats.Norm(x, 2)*floats.Norm(y, 2), 1e-300)
	}},
	{kernelgen.Kernel{Name: "polynomial", Coef0: 1}, func(x, y []float64) float64 {
		return math.Pow(floats.Dot(x, y)/float64(len(x))+1, 3)
	}},
	{kernelgen.Kernel{Name: "sigmoid", Gamma: 0.02},
		func(x, y []float64) float64 { return math.Tanh(0.02 * floats.Dot(x, y)) }},
	{kernelgen.Kernel{Name: "own", Func: ownKernel}, ownKernel},
	{kernelgen.Kernel{Name: "own tiles", TileFunc: tileWise(ownKernel)}, ownKernel},
}

func mapped(t *testing.T, p *kernelgen.Points, in kernelgen.Rows, weights mat.Matrix) (values *mat.Dense, self []float64) {
	t.Helper()
	var all []float64
	err := p.Map(t.Context(), in, pass.NewWorkspace(pass.Resources{}).Tall(weights), 0, func(m kernelgen.Mapped) error {
		all, self = append(all, mat.DenseCopyOf(m.Values).RawMatrix().Data...), append(self, m.Self...)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	_, n := weights.Dims()
	return mat.NewDense(len(all)/n, n, all), self
}

func TestEveryKernelUnderEveryScaling(t *testing.T) {
	rng := oracle.Rand(1)
	train, fresh := mixed(rng, 310), mixed(rng, 9)
	fresh.Set(2, 0, 0)     // lacks the constant feature
	fresh.Set(4, 124, 0.7) // has one that training lacks
	index, weights := rng.Perm(310)[:260], oracle.Gaussian(rng, 310, 3)
	for _, f := range formulas {
		for _, s := range []dataset.Scale{"none", "unit", "symmetric", "standard"} {
			t.Run(fmt.Sprint(f.kernel.Name, " ", s), func(t *testing.T) {
				k := computed(t, train, kernelgen.Options{Kernel: f.kernel, Scale: s, BlockColumns: 270})
				x, y := scaled(train, train, s), scaled(train, fresh, s)
				want := oracle.Kernel(x, x, f.naive)
				slack := 1e-13 * mat.Max(want)
				oracle.Agree(t, "K", whole(t, k), want, slack)
				for i, d := range oracle.Must(k.Diagonal(t.Context())) {
					oracle.Near(t, "the diagonal", d, want.At(i, i), slack)
				}
				columns := pass.NewColumns("C", index)
				if err := pass.NewEngine(k, nil).Run(t.Context(), columns); err != nil {
					t.Fatal(err)
				}
				oracle.Agree(t, "C", oracle.Must(columns.Result().Dense(t.Context())), oracle.Pick(want, nil, index), slack)
				values, self := mapped(t, k.Points(), kernelgen.MatrixRows(fresh, nil), weights)
				oracle.Agree(t, "new rows", values, oracle.Mul(oracle.Kernel(y, x, f.naive), weights), 100*slack)
				for i, v := range self {
					oracle.Near(t, "k(x, x)", v, f.naive(y.RawRowView(i), y.RawRowView(i)), 10*slack)
				}
			})
		}
	}
}

func TestManyNewRowsComeBackInOrder(t *testing.T) {
	rng := oracle.Rand(2)
	x, y, weights := oracle.Gaussian(rng, 5, 2), oracle.Gaussian(rng, 4500, 2), oracle.Gaussian(rng, 5, 2)
	got, _ := mapped(t, computed(t, x, kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 1}}).Points(),
		kernelgen.MatrixRows(y, nil), weights)
	oracle.Agree(t, "new rows", got, oracle.Mul(oracle.Kernel(y, x, oracle.RBF(1)), weights), 1e-13)
	w := pass.NewWorkspace(pass.Resources{}).Tall(weights)
	err := computed(t, x, kernelgen.Options{}).Points().Map(t.Context(), kernelgen.MatrixRows(x.T(), nil), w, 0, nil)
	if err == nil || !strings.Contains(err.Error(), "has 5 features") {
		t.Errorf("rows of another width gave %v", err)
	}
}

func TestDistancesFarFromTheOrigin(t *testing.T) {
	for _, far := range []float64{1e4, 1e9} {
		for _, d := range []int{2, 60} {
			rng, x := oracle.Rand(3), mat.NewDense(40, d, nil)
			x.Apply(func(i, j int, _ float64) float64 { // clusters that no centring brings to the origin together
				if j%4 != i%4 {
					return 0
				}
				return far + 0.9*float64(rng.IntN(2))
			}, x)
			for _, tolerance := range []float64{0, 1e-7} {
				k := computed(t, x, kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 2}, Tolerance: tolerance})
				oracle.Agree(t, "K", whole(t, k), oracle.Kernel(x, x, oracle.RBF(2)), max(1e-14, tolerance/100))
				k = computed(t, x, kernelgen.Options{Kernel: kernelgen.Kernel{Name: "laplacian", Gamma: 0.3},
					Tolerance: tolerance})
				want := oracle.Kernel(x, x, func(x, y []float64) float64 {
					return math.Exp(-0.3 * floats.Distance(x, y,
						1))
				})
				oracle.Agree(t, "the Laplacian K", whole(t, k), want, max(1e-14, tolerance/100))
			}
		}
	}
}

func TestDefaults(t *testing.T) {
	x := mat.NewDense(4, 3, []float64{0, 0, 1, 2, 0, 1, 0, 4, 1, 2, 4, 1}) // variances 1, 4 and 0
	for _, want := range []kernelgen.Kernel{
		{Name: "rbf", Alpha: 2.5, Gamma: 0.2},
		{Name: "sparse-rbf", Alpha: 2.5, Gamma: 0.2, Cutoff: 7.5, Nu: 2},
		{Name: "polynomial", Alpha: 1.5, Gamma: 1.0 / 3, Degree: 3},
	} {
		got := computed(t, x, kernelgen.Options{Kernel: kernelgen.Kernel{Name: want.Name}}).Points().Kernel()
		if got.String() != want.String() {
			t.Errorf("got %v, want %v", got, want)
		}
	}
}

func TestHugeIndicesCostNothing(t *testing.T) {
	k := oracle.Must(kernelgen.Read(t.Context(), nil, text(t, "1 0:1 9223372036854775807:2\n# note\n2 0:3\n"),
		kernelgen.Options{Kernel: kernelgen.Kernel{Name: "linear"}}))
	oracle.Agree(t, "K", whole(t, k), mat.NewDense(2, 2, []float64{5, 3, 3, 9}), 1e-14)
	if p := k.Points(); !slices.Equal(p.Labels(), []string{"1", "2"}) || p.Where(1) != "in.txt:3" {
		t.Errorf("labels %v, second row at %s", p.Labels(), p.Where(1))
	}
}

func TestBandwidthWarnings(t *testing.T) {
	x := oracle.Gaussian(oracle.Rand(4), 100, 20)
	for alpha, want := range map[float64]string{0.1: "almost the identity", 10: "", 1e7: "almost constant"} {
		var got string
		w := pass.NewWorkspace(pass.Resources{Warn: func(m string) { got = m }})
		oracle.Must(kernelgen.Read(t.Context(), w, kernelgen.MatrixRows(x, nil),
			kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: alpha}}))
		expect(t, fmt.Sprint("alpha ", alpha), got, want)
		if want != "" {
			expect(t, "the cure", got, "Options.Scale")
		}
	}
}

func TestPrecomputed(t *testing.T) {
	o := kernelgen.Options{Kernel: kernelgen.Kernel{Name: "precomputed"}, BlockColumns: 270}
	rng := oracle.Rand(5)
	want := oracle.Symmetric(oracle.Gaussian(rng, 300, 300))
	want.SetSym(299, 0, 0)
	k := computed(t, want, o)
	oracle.Agree(t, "K", whole(t, k), want, 0)
	rows, weights, index := oracle.Gaussian(rng, 4, 300), oracle.Gaussian(rng, 3, 2), []int{280, 0, 7}
	got, self := mapped(t, oracle.Must(k.Points().Select(t.Context(), index)), kernelgen.MatrixRows(rows, nil), weights)
	if oracle.Agree(t, "new rows", got, oracle.Mul(oracle.Pick(rows, nil, index), weights), 1e-14); self != nil {
		t.Error("k(x, x) cannot be known")
	}
	small := oracle.Must(kernelgen.Read(t.Context(), nil, text(t, "7 0:1 1:4 2:1\n8 0:2 1:1\n"), o))
	oracle.Agree(t, "LIBSVM's form", whole(t, small), mat.NewDense(2, 2, []float64{4, 1, 1, 0}), 0)

	for content, want := range map[string]string{
		"1 0:1 1:1 2:3\n1 0:2 1:2 2:1\n": "in.txt:1: the kernel is not symmetric",
		"1 0:1 1:1 2:3\n":                "must be square",
		"1 0:2 1:1\n1 0:1 2:1\n":         "in.txt:1: row 1 has the serial number 0:2",
	} {
		if _, err := kernelgen.Read(t.Context(), nil, text(t, content), o); err == nil ||
			!strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	for want, o := range map[string]kernelgen.Options{
		"no kernel":        {Kernel: kernelgen.Kernel{Name: "gauss"}},
		"must be positive": {Kernel: kernelgen.Kernel{Alpha: -1}},
		"finite":           {Kernel: kernelgen.Kernel{Gamma: math.NaN()}},
		"only one":         {Kernel: kernelgen.Kernel{Alpha: 1, Gamma: 1}},
		"has no degree":    {Kernel: kernelgen.Kernel{Degree: 2}},
		"tolerance":        {Tolerance: 1},
		"no scaling":       {Scale: "log"},
		"in.txt:2: the kernel of this row with itself": {Kernel: kernelgen.Kernel{Name: "polynomial", Degree: 40}},
	} {
		if _, err := kernelgen.Read(t.Context(), nil, text(t, "1 1:1\n1 1:1e5\n"), o); err == nil ||
			!strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestKMeansFindsSeparateClustersAndTheirMeans(t *testing.T) {
	rng := oracle.Rand(6)
	x := mixed(rng, 600)
	for i := range 600 {
		x.Set(i, 1+i%3, 30)
	}
	p := computed(t, x, kernelgen.Options{Kernel: kernelgen.Kernel{Name: "linear"}}).Points()
	c := oracle.Must(p.KMeans(t.Context(), 3, 10, rng))
	means := mat.NewDense(3, 125, nil)
	for i, cluster := range c.Assignment {
		if cluster != c.Assignment[i%3] {
			t.Fatalf("point %d is apart from its cluster", i)
		}
		floats.AddScaled(means.RawRowView(cluster), 1.0/200, x.RawRowView(i))
	}
	oracle.Near(t, "a distance", c.Distances[7],
		math.Pow(floats.Distance(x.RawRowView(7), means.RawRowView(c.Assignment[7]), 2), 2), 1e-9)
	outer := pass.NewOuterColumns("C", 3, p.Against(c.Centroids))
	if err := pass.NewEngine(oracle.Must(kernelgen.New(t.Context(), p, 0, 0)), nil).Run(t.Context(), outer); err != nil {
		t.Fatal(err)
	}
	oracle.Agree(t, "k(X, centroids)", oracle.Must(outer.Result().Dense(t.Context())), oracle.Mul(x, means.T()), 1e-10)

	same := computed(t, mat.NewDense(6, 1, []float64{1, 1, 1, 2, 2, 2}), kernelgen.Options{}).Points()
	if n := oracle.Must(same.KMeans(t.Context(), 4, 10, rng)).Centroids.Len(); n != 2 {
		t.Errorf("%d centroids for 2 distinct points", n)
	}
}
