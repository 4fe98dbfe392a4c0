package factor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/oracle"
)

func constant(v float64) func(int) float64 { return func(int) float64 { return v } }

var families = map[string]func(n int) linalg.Mat{
	"gaussian":      gaussian,
	"zero":          func(n int) linalg.Mat { return linalg.New(n, n) },
	"identity":      linalg.Identity,
	"ones":          func(n int) linalg.Mat { return symmetric(n, func(_, _ int) float64 { return 1 }) },
	"laplacian":     func(n int) linalg.Mat { return banded(n, constant(2), constant(-1)) },
	"near identity": func(n int) linalg.Mat { return banded(n, constant(1), constant(1e-14)) },
	"wilkinson":     func(n int) linalg.Mat { return glued(n, n, 0) },
	"glued 1e-4":    func(n int) linalg.Mat { return glued(n, 21, 1e-4) },
	"glued 1e-8":    func(n int) linalg.Mat { return glued(n, 21, 1e-8) },
	"glued 1e-14":   func(n int) linalg.Mat { return glued(n, 21, 1e-14) },
	"rbf wide":      func(n int) linalg.Mat { return rbf(n, 0.01) },
	"rbf":           func(n int) linalg.Mat { return rbf(n, 1) },
	"rbf narrow":    func(n int) linalg.Mat { return rbf(n, 300) },
	"graded down":   func(n int) linalg.Mat { return graded(n, func(i int) int { return -4 * i }) },
	"graded up":     func(n int) linalg.Mat { return graded(n, func(i int) int { return i - n }) },
	"repeated":      func(n int) linalg.Mat { return withSpectrum(n, func(i int) float64 { return float64(i%3 - 1) }) },
	"rank five": func(n int) linalg.Mat {
		return withSpectrum(n, func(i int) float64 { return float64(max(0, 5-i)) })
	},
	"clustered": func(n int) linalg.Mat {
		return withSpectrum(n, func(i int) float64 { return float64(i%2) + 1e-14*float64(i) })
	},
	"geometric": func(n int) linalg.Mat {
		return withSpectrum(n, func(i int) float64 { return math.Pow(1e-18, float64(i)/float64(n)) })
	},
}

func graded(n int, exponent func(i int) int) linalg.Mat {
	rng := seeded(n)
	return symmetric(n, func(i, j int) float64 { return math.Ldexp(rng.NormFloat64(), exponent(i)+exponent(j)) })
}

func oracleValues(t *testing.T, a linalg.Mat) []float64 {
	var oracle mat.EigenSym
	if !oracle.Factorize(toSym(a), false) {
		t.Fatal("gonum did not converge")
	}
	values := oracle.Values(nil)
	slices.Reverse(values)
	return values
}

func checkEigen(t *testing.T, threads int, a linalg.Mat, want []float64) {
	t.Helper()
	n := a.Rows
	values, vectors, err := Eigen(t.Context(), threads, guarded(t, a))
	if err != nil {
		t.Fatal(err)
	}
	alone, err := Values(t.Context(), threads, guarded(t, a))
	if err != nil {
		t.Fatal(err)
	}
	limit := (8 + 4*math.Sqrt(float64(n))) * epsilon
	norm := max(math.Abs(want[0]), math.Abs(want[n-1]))
	for _, got := range [][]float64{values, alone} {
		if !slices.IsSortedFunc(got, func(x, y float64) int { return cmp.Compare(y, x) }) {
			t.Errorf("values do not descend: %v", got)
		}
		atMost(t, "error of the values", distance(linalg.Shape(got, 1, n), linalg.Shape(want, 1, n)), 2*limit*norm)
	}
	scaled := vectors.Clone()
	scaled.ScaleColumns(values)
	atMost(t, "residual", distance(product(a, linalg.N, vectors, linalg.N), scaled), limit*norm)
	gram := product(vectors, linalg.T, vectors, linalg.N)
	atMost(t, "loss of orthogonality", distance(gram, linalg.Identity(n)), limit)
}

func TestEigenOnHardFamilies(t *testing.T) {
	for name, build := range families {
		for _, n := range []int{1, 2, 3, 17, 42, 147} {
			t.Run(fmt.Sprint(name, "/", n), func(t *testing.T) {
				a := build(n)
				want := oracleValues(t, a)
				eachLevel(t, func(t *testing.T) { checkEigen(t, 2, a, want) })
			})
		}
	}
}

func TestEigenAtEverySmallSize(t *testing.T) {
	for n := 1; n <= 70; n++ {
		a := gaussian(n)
		checkEigen(t, 1, a, oracleValues(t, a))
	}
}

// The matrix min(i, j) is dense and has a spectrum in closed form, which spares a slow oracle.
func TestEigenWithMoreThreadsThanCores(t *testing.T) {
	const n = 601
	a, want := symmetric(n, func(_, j int) float64 { return float64(j + 1) }), make([]float64, n)
	for i := range want {
		want[i] = math.Pow(2*math.Sin(float64(2*i+1)*math.Pi/(4*n+2)), -2)
	}
	checkEigen(t, 0, a, want)
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(8))
	checkEigen(t, 7, a, want)
}

func TestEigenRepeatsWhateverTheScheduling(t *testing.T) {
	a := gaussian(431)
	values, vectors, err := Eigen(t.Context(), 3, a.Clone())
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	again, vectorsAgain, errAgain := Eigen(t.Context(), 3, a)
	if err := errors.Join(err, errAgain); err != nil {
		t.Fatal(err)
	}
	if !slices.Equal(values, again) || !slices.Equal(vectors.Data, vectorsAgain.Data) {
		t.Error("two runs differ")
	}
}

func TestEigenScalesExtremeNorms(t *testing.T) {
	const n = 37
	a := glued(n, 7, 2)
	want := oracleValues(t, a)
	for _, exponent := range []int{-1060, -600, 600, 1020} {
		scaled := symmetric(n, func(i, j int) float64 { return math.Ldexp(a.At(i, j), exponent) })
		got, err := Values(t.Context(), 1, scaled)
		if err != nil {
			t.Fatal(err)
		}
		limit := max(math.Ldexp(1e-13, exponent), math.SmallestNonzeroFloat64)
		for i := range got {
			atMost(t, "error of a value", math.Abs(got[i]-math.Ldexp(want[i], exponent)), limit)
		}
	}
}

func TestEigenOfEmptyMatrix(t *testing.T) {
	values, vectors, err := Eigen(t.Context(), 1, linalg.New(0, 0))
	if len(values) != 0 || vectors.Rows != 0 || vectors.Cols != 0 || err != nil {
		t.Errorf("got %v, %v, %v", values, vectors, err)
	}
}

func TestEigenRefusesWhatIsNotFinite(t *testing.T) {
	for _, bad := range []float64{math.NaN(), math.Inf(1), math.Inf(-1), math.MaxFloat64} {
		a := gaussian(9)
		a.Set(7, 2, bad)
		a.Set(8, 2, bad)
		if _, _, err := Eigen(t.Context(), 1, a); !errors.Is(err, ErrNotFinite) {
			t.Errorf("entry %g: got error %v", bad, err)
		}
	}
}

// countdown is a context that ends after a number of checks.
type countdown struct {
	context.Context
	left atomic.Int64
}

func (c *countdown) Err() error {
	if c.left.Add(-1) < 0 {
		return context.Canceled
	}
	return nil
}

func TestEigenStopsAtEveryCheck(t *testing.T) {
	a := gaussian(50)
	for checks := int64(0); ; checks++ {
		ctx := &countdown{Context: t.Context()}
		ctx.left.Store(checks)
		_, _, err := Eigen(ctx, 1, a.Clone())
		if ctx.left.Load() >= 0 {
			if err != nil || checks < 50 {
				t.Errorf("finished after %d checks with error %v", checks, err)
			}
			return
		}
		if !errors.Is(err, context.Canceled) {
			t.Fatalf("cancelled at check %d: got error %v", checks, err)
		}
	}
}

func TestEigenMemory(t *testing.T) {
	const n = 600
	a := gaussian(n)
	input := a.Clone()
	allocated := oracle.Allocated(t, func() {
		input.CopyFrom(a)
		if _, _, err := Eigen(t.Context(), 1, input); err != nil {
			t.Fatal(err)
		}
	})
	atMost(t, "floats allocated", allocated/8, 2.5*n*n+800*n)
}

func benchmark(b *testing.B, build func(n int) linalg.Mat, f func(a linalg.Mat) error) {
	for _, n := range []int{50, 100, 200, 400, 1000, 2000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			a, input := build(n), linalg.New(n, n)
			b.ReportAllocs()
			for b.Loop() {
				input.CopyFrom(a)
				if err := f(input); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func BenchmarkEigen(b *testing.B) {
	for _, name := range []string{"gaussian", "rbf"} {
		b.Run(name, func(b *testing.B) {
			benchmark(b, families[name], func(a linalg.Mat) error {
				_, _, err := Eigen(b.Context(), 0, a)
				return err
			})
		})
	}
}

func BenchmarkValues(b *testing.B) {
	benchmark(b, gaussian, func(a linalg.Mat) error {
		_, err := Values(b.Context(), 0, a)
		return err
	})
}
