package factor

import (
	"math"
	"math/rand/v2"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/cpu"
	"github.com/nysstream/nysstream/internal/linalg"
)

// eachLevel runs f on the kernels of every instruction set.
func eachLevel(t *testing.T, f func(t *testing.T)) {
	defer func(saved kernelSet) { kernels = saved }(kernels)
	for _, level := range cpu.Supported() {
		kernels = kernelsFor(level)
		t.Run(string(level), f)
	}
}

func seeded(n int) *rand.Rand { return rand.New(rand.NewPCG(1, uint64(n))) }

// symmetric builds a matrix from its entries with j ≤ i.
func symmetric(n int, entry func(i, j int) float64) linalg.Mat {
	a := linalg.New(n, n)
	for i := range n {
		for j := range i + 1 {
			a.Set(i, j, entry(i, j))
		}
	}
	a.MirrorLower()
	return a
}

func gaussian(n int) linalg.Mat {
	rng := seeded(n)
	return symmetric(n, func(_, _ int) float64 { return rng.NormFloat64() })
}

func banded(n int, diagonal, below func(i int) float64) linalg.Mat {
	return symmetric(n, func(i, j int) float64 {
		switch i - j {
		case 0:
			return diagonal(i)
		case 1:
			return below(i)
		}
		return 0
	})
}

// glued chains Wilkinson matrices of the given order with a weak coupling.
func glued(n, order int, glue float64) linalg.Mat {
	return banded(n, func(i int) float64 { return math.Abs(float64(i%order - order/2)) }, func(i int) float64 {
		if i%order == 0 {
			return glue
		}
		return 1
	})
}

// withSpectrum hides the given eigenvalues behind random reflections.
func withSpectrum(n int, value func(i int) float64) linalg.Mat {
	a, g := banded(n, value, func(int) float64 { return 0 }), gaussian(n)
	for r := range min(n, 8) {
		v, h := g.Slice(r, r+1, 0, n), linalg.Identity(n)
		linalg.Gemm(1, h, -2/linalg.Dot(v.Data, v.Data), v, linalg.T, v, linalg.N, 1)
		a = product(product(h, linalg.N, a, linalg.N), linalg.N, h, linalg.N)
	}
	a.MirrorLower()
	return a
}

// rbf is a kernel matrix of points in space, a third of which are duplicates.
func rbf(n int, gamma float64) linalg.Mat {
	rng, x := seeded(n), make([][3]float64, n)
	for i := range x {
		x[i] = [3]float64{rng.NormFloat64(), rng.NormFloat64(), rng.NormFloat64()}
		if i%3 == 2 {
			x[i] = x[rng.IntN(i)]
		}
	}
	return symmetric(n, func(i, j int) float64 {
		u, v, w := x[i][0]-x[j][0], x[i][1]-x[j][1], x[i][2]-x[j][2]
		return math.Exp(-gamma * (u*u + v*v + w*w))
	})
}

// guarded copies the lower triangle of a into a field of NaNs. The test fails if anything outside the view is written.
func guarded(t *testing.T, a linalg.Mat) linalg.Mat {
	n := a.Rows
	field := linalg.New(n+2, n+3)
	for i := range field.Data {
		field.Data[i] = math.NaN()
	}
	view := field.Slice(1, n+1, 1, n+1)
	for i := range n {
		copy(view.Row(i), a.Row(i)[:i+1])
	}
	t.Cleanup(func() {
		for at, v := range field.Data {
			if i, j := at/field.Stride, at%field.Stride; (min(i, j) == 0 || max(i, j) > n) && !math.IsNaN(v) {
				t.Fatalf("n = %d: wrote outside the matrix at (%d, %d)", n, i-1, j-1)
			}
		}
	})
	return view
}

func product(a linalg.Mat, ta linalg.Trans, b linalg.Mat, tb linalg.Trans) linalg.Mat {
	c := linalg.New(a.Rows, a.Rows)
	linalg.Gemm(1, c, 1, a, ta, b, tb, 0)
	return c
}

// distance returns the largest difference of entries, or NaN if there is one.
func distance(a, b linalg.Mat) (worst float64) {
	for i := range a.Rows {
		for j := range a.Cols {
			worst = max(worst, math.Abs(a.At(i, j)-b.At(i, j)))
		}
	}
	return worst
}

func toSym(a linalg.Mat) *mat.SymDense { return mat.NewSymDense(a.Rows, a.Clone().Data) }

func atMost(t *testing.T, what string, got, limit float64) {
	t.Helper()
	if math.IsNaN(got) || got > limit {
		t.Errorf("%s is %.3g, want at most %.3g", what, got, limit)
	}
}
