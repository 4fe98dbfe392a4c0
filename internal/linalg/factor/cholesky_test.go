package factor

import (
	"errors"
	"math"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
)

func ridged(n int, ridge float64) linalg.Mat {
	a := rbf(n, 0.5)
	for i := range n {
		a.Set(i, i, 1+ridge)
	}
	return a
}

func TestCholeskyAndInverseMatchGonum(t *testing.T) {
	for _, n := range []int{1, 2, 23, 24, 25, 49, 97, 301} {
		a := ridged(n, 0.5)
		var oracle mat.Cholesky
		var factor, inverse mat.TriDense
		if !oracle.Factorize(toSym(a)) {
			t.Fatal("gonum refused the matrix")
		}
		oracle.LTo(&factor)
		if err := inverse.InverseTri(&factor); err != nil {
			t.Fatal(err)
		}
		eachLevel(t, func(t *testing.T) {
			l := guarded(t, a)
			if !Cholesky(3, l) {
				t.Fatalf("n = %d: refused", n)
			}
			atMost(t, "error of the factor", distance(l, linalg.FromGonum(&factor)), 1e-13)
			l = guarded(t, l)
			InvertLower(3, l)
			atMost(t, "error of the inverse", distance(l, linalg.FromGonum(&inverse)), 1e-13)
		})
	}
}

func TestCholeskyIsStableWhenNearlySingular(t *testing.T) {
	const n = 211
	a := ridged(n, 1e-12)
	l := a.Clone()
	if !Cholesky(2, l) {
		t.Fatal("refused")
	}
	atMost(t, "residual", distance(product(l, linalg.N, l, linalg.T), a), 20*epsilon)
	inverse := l.Clone()
	InvertLower(2, inverse)
	atMost(t, "residual of the inverse", distance(product(inverse, linalg.N, l, linalg.N), linalg.Identity(n)), 1e-8)
}

func TestCholeskyRefuses(t *testing.T) {
	for _, bad := range []float64{-5, math.NaN(), math.Inf(1)} {
		for _, at := range [][2]int{{0, 0}, {30, 2}, {59, 58}, {59, 59}} {
			a := ridged(60, 1)
			a.Set(at[0], at[1], bad)
			if Cholesky(1, a) {
				t.Errorf("accepted %g at %v", bad, at)
			}
		}
	}
	if Cholesky(1, linalg.New(3, 3)) {
		t.Error("accepted the zero matrix")
	}
}

func TestCholeskyOfEmptyMatrix(t *testing.T) {
	InvertLower(1, linalg.New(0, 0))
	if !Cholesky(1, linalg.New(0, 0)) {
		t.Error("refused")
	}
}

func BenchmarkCholesky(b *testing.B) {
	benchmark(b, func(n int) linalg.Mat { return ridged(n, 1) }, func(a linalg.Mat) error {
		if !Cholesky(0, a) {
			return errors.New("refused")
		}
		return nil
	})
}

func BenchmarkInvertLower(b *testing.B) {
	benchmark(b, func(n int) linalg.Mat { return ridged(n, 1) }, func(a linalg.Mat) error {
		InvertLower(0, a)
		return nil
	})
}
