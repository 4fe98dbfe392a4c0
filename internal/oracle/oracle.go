// Package oracle is the tests' dense linear algebra: textbook formulas on gonum, sharing no code with the product.
package oracle

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"gonum.org/v1/gonum/mat"
)

// Rand returns a seeded generator.
func Rand(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 77)) }

// Gaussian returns standard normal entries.
func Gaussian(rng *rand.Rand, rows, cols int) *mat.Dense {
	a := mat.NewDense(rows, cols, nil)
	a.Apply(func(int, int, float64) float64 { return rng.NormFloat64() }, a)
	return a
}

// Mul returns the product of the factors.
func Mul(factors ...mat.Matrix) *mat.Dense {
	var p mat.Dense
	p.Product(factors...)
	return &p
}

// Sub returns a − b.
func Sub(a, b mat.Matrix) *mat.Dense {
	var d mat.Dense
	d.Sub(a, b)
	return &d
}

// Shift returns a + s·I.
func Shift(a mat.Matrix, s float64) *mat.Dense {
	b := mat.DenseCopyOf(a)
	for i := range b.RawMatrix().Rows {
		b.Set(i, i, b.At(i, i)+s)
	}
	return b
}

// Symmetric returns (a + aᵀ)/2.
func Symmetric(a mat.Matrix) *mat.SymDense {
	n, _ := a.Dims()
	s := mat.NewSymDense(n, nil)
	for i := range n {
		for j := range i + 1 {
			s.SetSym(i, j, (a.At(i, j)+a.At(j, i))/2)
		}
	}
	return s
}

// Pick returns the listed rows and columns of a; nil means all.
func Pick(a mat.Matrix, rows, cols []int) *mat.Dense {
	r, c := a.Dims()
	if rows == nil {
		rows = Range(r)
	}
	if cols == nil {
		cols = Range(c)
	}
	p := mat.NewDense(len(rows), len(cols), nil)
	p.Apply(func(i, j int, _ float64) float64 { return a.At(rows[i], cols[j]) }, p)
	return p
}

// Range returns 0 to n−1.
func Range(n int) []int {
	all := make([]int, n)
	for i := range all {
		all[i] = i
	}
	return all
}

// Orth returns an orthonormal basis of a's columns.
func Orth(a mat.Matrix) *mat.Dense {
	var svd mat.SVD
	var u mat.Dense
	svd.Factorize(a, mat.SVDThinU)
	svd.UTo(&u)
	return Pick(&u, nil, Range(svd.Rank(1e-12)))
}

// Eigen returns the eigenpairs of the symmetric a, in descending order.
func Eigen(a mat.Matrix) ([]float64, *mat.Dense) {
	var e mat.EigenSym
	var u mat.Dense
	e.Factorize(Symmetric(a), true)
	e.VectorsTo(&u)
	values := e.Values(nil)
	order := Range(len(values))
	slices.Reverse(values)
	slices.Reverse(order)
	return values, Pick(&u, nil, order)
}

// Eigenvalues returns those of the symmetric a, in descending order.
func Eigenvalues(a mat.Matrix) []float64 {
	var e mat.EigenSym
	e.Factorize(Symmetric(a), false)
	values := e.Values(nil)
	slices.Reverse(values)
	return values
}

// Spectral returns u·diag(values)·uᵀ, from as many columns of u as there are values.
func Spectral(u mat.Matrix, values []float64) *mat.Dense {
	v := Pick(u, nil, Range(len(values)))
	var scaled mat.Dense
	scaled.Apply(func(_, j int, entry float64) float64 { return entry * values[j] }, v)
	return Mul(&scaled, v.T())
}

// WithSpectrum returns a random symmetric matrix with these eigenvalues.
func WithSpectrum(rng *rand.Rand, values []float64) *mat.SymDense {
	return Symmetric(Spectral(Orth(Gaussian(rng, len(values), len(values))), values))
}

// Kernel returns the symmetric function k between the rows of x and those of y.
func Kernel(x, y *mat.Dense, k func(x, y []float64) float64) *mat.Dense {
	out := mat.NewDense(x.RawMatrix().Rows, y.RawMatrix().Rows, nil)
	for i := range x.RawMatrix().Rows {
		row := out.RawRowView(i)
		for j := range row {
			if x == y && j < i {
				row[j] = out.At(j, i)
				continue
			}
			row[j] = k(x.RawRowView(i), y.RawRowView(j))
		}
	}
	return out
}

// RBF returns exp(−‖x−y‖²/(2α)).
func RBF(alpha float64) func(x, y []float64) float64 {
	return func(x, y []float64) float64 {
		sum := 0.0
		for i := range x {
			sum += (x[i] - y[i]) * (x[i] - y[i])
		}
		return math.Exp(-sum / (2 * alpha))
	}
}

// Error returns ‖k − a‖_F/‖k‖_F.
func Error(k, a mat.Matrix) float64 { return mat.Norm(Sub(k, a), 2) / mat.Norm(k, 2) }

// Agree fails the test unless each entry of got is within tolerance of want's.
func Agree(t testing.TB, what string, got, want mat.Matrix, tolerance float64) {
	t.Helper()
	rows, cols := want.Dims()
	if r, c := got.Dims(); r != rows || c != cols {
		t.Fatalf("%s is %d×%d, want %d×%d", what, r, c, rows, cols)
	}
	for i := range rows {
		for j := range cols {
			if !(math.Abs(got.At(i, j)-want.At(i, j)) <= tolerance) {
				t.Fatalf("%s: entry (%d, %d) is %.17g, want %.17g within %g", what, i, j, got.At(i, j), want.At(i, j), tolerance)
			}
		}
	}
}

// Near fails the test unless got is within tolerance of want.
func Near(t testing.TB, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance) {
		t.Errorf("%s is %.12g, want %.12g within %g", what, got, want, tolerance)
	}
}

// Must returns v, and ends the test binary on an error that a test did not expect.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
