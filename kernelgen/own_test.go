package kernelgen_test

import (
	"context"
	"errors"
	"math"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

type tileFunc = func(dst, x, y *mat.Dense) error

// tileWise returns the TileFunc of a formula.
func tileWise(f formula) tileFunc {
	return func(dst, x, y *mat.Dense) error {
		dst.Copy(oracle.Kernel(x, y, f))
		return nil
	}
}

func withTileFunc(f tileFunc) kernelgen.Options {
	return kernelgen.Options{Kernel: kernelgen.Kernel{Name: "own", TileFunc: f}}
}

// Each function is the linear kernel times 4, on several workers that share their columns.
func TestATileFuncMayTreatItsMatricesAsItsOwn(t *testing.T) {
	x := oracle.Gaussian(oracle.Rand(1), 530, 3)
	want := oracle.Kernel(x, x, func(x, y []float64) float64 { return 4 * floats.Dot(x, y) })
	for name, f := range map[string]func(dst, x, y *mat.Dense){
		"overwrites x and y": func(dst, x, y *mat.Dense) {
			x.Scale(2, x)
			y.Scale(2, y)
			dst.Mul(x, y.T())
		},
		"adds to dst": func(dst, x, y *mat.Dense) {
			dst.Add(dst, oracle.Mul(x, y.T()))
			dst.Scale(4, dst)
		},
		"replaces dst": func(dst, x, y *mat.Dense) {
			*dst = *oracle.Mul(x, y.T())
			dst.Scale(4, dst)
		},
		"resets dst": func(dst, x, y *mat.Dense) {
			dst.Reset()
			dst.Mul(x, y.T())
			dst.Scale(4, dst)
		},
	} {
		w := pass.NewWorkspace(pass.Resources{Threads: 3})
		k := oracle.Must(kernelgen.Read(t.Context(), w, kernelgen.MatrixRows(x, nil), withTileFunc(func(dst, x, y *mat.Dense) error {
			f(dst, x, y)
			return nil
		})))
		oracle.Agree(t, name, oracle.Must(k.Points().Matrix(t.Context(), nil)), want, 1e-13)
	}
}

func TestAFaultyKernelEndsAllWorkWithAnError(t *testing.T) {
	errOwn := errors.New("the caller's own error")
	x := mat.NewDense(4, 1, []float64{1, 2, 3, 4})
	giving := func(v float64) tileFunc {
		return tileWise(func(x, y []float64) float64 {
			if x[0]+y[0] == 7 { // the last two rows
				return v
			}
			return 1
		})
	}
	for want, faulty := range map[string]tileFunc{
		errOwn.Error(): func(_, _, _ *mat.Dense) error { return errOwn },
		"panicked": func(dst, x, y *mat.Dense) error {
			dst.Mul(x, y)
			return nil
		},
		"a row for each row of x": func(dst, _, _ *mat.Dense) error {
			dst.Reset()
			return nil
		},
		`:3: kernel "own" gives NaN`: giving(math.NaN()),
		`:3: kernel "own" gives `:    giving(math.Inf(-1)),
	} {
		ctx, f := t.Context(), giving(1)
		k := computed(t, x, withTileFunc(func(dst, x, y *mat.Dense) error { return f(dst, x, y) }))
		f = faulty
		e := pass.NewEngine(k, nil)
		_, matrixErr := k.Points().Matrix(ctx, nil)
		_, buildErr := kernelgen.Build(ctx, k, filepath.Join(t.TempDir(), "k"), kernelgen.BuildOptions{})
		for work, err := range map[string]error{
			"Matrix": matrixErr, "Build": buildErr,
			"a product": e.Run(ctx, pass.NewProduct("K·x", e.Workspace().Tall(x)).InFloat32()),
			"columns":   e.Run(ctx, pass.NewColumns("C", []int{2, 3})),
			"Map":       k.Points().Map(ctx, kernelgen.MatrixRows(x, nil), e.Workspace().Tall(x), 0, func(kernelgen.Mapped) error { return nil }),
		} {
			if err == nil || !strings.Contains(err.Error(), want) || errors.Is(err, errOwn) != (want == errOwn.Error()) {
				t.Errorf("%s: got %v, want %q", work, err, want)
			}
		}
	}
}

func TestAnOwnKernelThatCannotWorkIsRefusedAtOnce(t *testing.T) {
	linear := tileWise(floats.Dot)
	for want, k := range map[string]kernelgen.Kernel{
		"give only one":     {Name: "own", Func: floats.Dot, TileFunc: linear},
		"a Name of its own": {TileFunc: linear},
		"has no alpha":      {Name: "own", TileFunc: linear, Alpha: 1},
		"panicked":          {Name: "own", Func: func(x, y []float64) float64 { return x[9] * y[9] }},
		`in.txt:2: kernel "own" gives NaN`: {Name: "own", TileFunc: tileWise(func(x, y []float64) float64 {
			return math.Sqrt(x[0]) * math.Sqrt(y[0])
		})},
	} {
		_, err := kernelgen.Read(t.Context(), nil, text(t, "1 1:1\n1 1:-1\n"), kernelgen.Options{Kernel: k})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestATileFuncIsStoredByNameAndGivenAgain(t *testing.T) {
	ctx, x := t.Context(), oracle.Gaussian(oracle.Rand(1), 40, 3)
	rbf, want := tileWise(oracle.RBF(2)), oracle.Kernel(x, x, oracle.RBF(2))
	k := computed(t, x, withTileFunc(rbf))
	remote := func(context.Context, string, []int, []int64, kernelgen.MissingFunc) error { return nil }
	_, err := kernelgen.Build(ctx, k, filepath.Join(t.TempDir(), "k"), kernelgen.BuildOptions{Remote: remote})
	if err == nil || !strings.Contains(err.Error(), "other machines cannot compute") {
		t.Errorf("a remote build gives %v", err)
	}
	store := storedCopy(t, k)
	oracle.Agree(t, "the store", whole(t, store), want, 1e-15)
	p := store.Points()
	if _, err := p.Matrix(ctx, nil); err == nil || !strings.Contains(err.Error(), "UseTileFunc") {
		t.Errorf("without the function: %v", err)
	}
	if err := p.UseTileFunc(rbf); err != nil {
		t.Fatal(err)
	}
	oracle.Agree(t, "with the TileFunc", oracle.Must(p.Matrix(ctx, nil)), want, 1e-15)
	p.UseFunc(floats.Dot)
	oracle.Agree(t, "with a Func in its place", oracle.Must(p.Matrix(ctx, nil)), oracle.Mul(x, x.T()), 1e-14)
	for what, err := range map[string]error{
		"a nil function": p.UseTileFunc(nil), "nil points": (*kernelgen.Points)(nil).UseTileFunc(rbf),
		"a built-in kernel": computed(t, x, named("linear")).Points().UseTileFunc(rbf),
	} {
		if err == nil {
			t.Errorf("%s is accepted", what)
		}
	}
}

func TestTileArithmeticOfViewsFromManyGoroutines(t *testing.T) {
	var group sync.WaitGroup
	for seed, size := range [][3]int{{1, 1, 1}, {7, 33, 2}, {70, 9, 300}, {40, 259, 17}} {
		group.Go(func() {
			rng, rows, cols, d := oracle.Rand(uint64(seed)), size[0], size[1], size[2]
			x, y := oracle.Gaussian(rng, rows, d), oracle.Gaussian(rng, cols, d)
			frame := mat.NewDense(rows+2, cols+20, nil)
			dst := frame.Slice(1, rows+1, 1, cols+1).(*mat.Dense)
			if err := kernelgen.InnerProducts(dst, x, mat.DenseCopyOf(y.T()).T()); err != nil {
				t.Error(err)
			}
			oracle.Agree(t, "inner products", dst, oracle.Mul(x, y.T()), 1e-12)

			for _, a := range []*mat.Dense{x, y} { // two clusters, which no centring brings to the origin together
				a.Apply(func(i, _ int, v float64) float64 { return v + 1e7*float64(i%2) }, a)
			}
			y.SetRow(0, x.RawRowView(0))
			if err := kernelgen.SquaredDistances(dst, x, y); err != nil {
				t.Error(err)
			}
			for i := range rows {
				for j := range cols {
					want := math.Pow(floats.Distance(x.RawRowView(i), y.RawRowView(j), 2), 2)
					oracle.Near(t, "a squared distance", dst.At(i, j), want, 1e-11*want)
				}
			}
			kernelgen.Exp(dst, -0.01)
			oracle.Agree(t, "the RBF kernel", dst, oracle.Kernel(x, y, oracle.RBF(50)), 1e-12)
			if dst.Zero(); mat.Norm(frame, 1) != 0 {
				t.Errorf("%v: entries outside dst were written", size)
			}
		})
	}
	group.Wait()
}

func TestTileArithmeticRefusesWrongShapesAndKeepsNaN(t *testing.T) {
	x := mat.NewDense(2, 3, nil)
	for _, f := range []func(*mat.Dense, mat.Matrix, mat.Matrix) error{kernelgen.InnerProducts, kernelgen.SquaredDistances} {
		for what, err := range map[string]error{
			"no dst": f(nil, x, x), "no x": f(new(mat.Dense), (*mat.Dense)(nil), x), "no y": f(new(mat.Dense), x, nil),
			"empty rows": f(new(mat.Dense), new(mat.Dense), new(mat.Dense)), "other widths": f(new(mat.Dense), x, x.T()),
			"another shape of dst": f(mat.NewDense(3, 2, nil), x, x),
		} {
			if err == nil {
				t.Errorf("%s is accepted", what)
			}
		}
	}
	a := mat.NewDense(1, 64, nil)
	a.Set(0, 3, math.NaN())
	if kernelgen.Exp(a, -1); !math.IsNaN(a.At(0, 3)) || a.At(0, 4) != 1 {
		t.Errorf("the exponentials are %v", a.RawRowView(0))
	}
	kernelgen.Exp(nil, 1)
	kernelgen.Exp(new(mat.Dense), 1)
}
