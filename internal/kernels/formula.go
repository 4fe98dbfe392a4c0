package kernels

import (
	"math"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
)

// Scratch is room for a formula to keep two more copies of a tile's row.
type Scratch [2][tiling.Side]float64

// copyOf returns a copy of x in the i-th row of the scratch.
func (s *Scratch) copyOf(i int, x []float64) []float64 {
	return s[i][:copy(s[i][:len(x)], x)]
}

// exponential is exp(−γx).
func exponential(p *Params, x []float64, _ *Scratch) { linalg.Exp(x, -p.Gamma) }

// sparseRBF is max(0, 1 − r/cutoff)^ν · exp(−γr²).
func sparseRBF(p *Params, x []float64, scratch *Scratch) {
	taper := scratch.copyOf(0, x)
	linalg.Sqrt(taper)
	linalg.AffineAbove(taper, -1/p.Cutoff, 1, 0)
	linalg.Exp(x, -p.Gamma)
	timesPower(x, taper, p.Nu)
}

// matern12 is exp(−r/√α).
func matern12(p *Params, x []float64, _ *Scratch) {
	linalg.Sqrt(x)
	linalg.Exp(x, -math.Sqrt(1/p.Alpha))
}

// matern32 is (1 + s)·exp(−s), for s = √(3/α)·r.
func matern32(p *Params, x []float64, scratch *Scratch) {
	maternExponent(x, 3/p.Alpha)
	factor := scratch.copyOf(0, x)
	linalg.Affine(factor, -1, 1)
	linalg.Exp(x, 1)
	linalg.Times(x, factor)
}

// matern52 is (1 + s·(1 + s/3))·exp(−s), for s = √(5/α)·r.
func matern52(p *Params, x []float64, scratch *Scratch) {
	maternExponent(x, 5/p.Alpha)
	factor, inner := scratch.copyOf(0, x), scratch.copyOf(1, x)
	linalg.Affine(inner, -1.0/3, 1)
	linalg.Times(factor, inner)
	linalg.Affine(factor, -1, 1)
	linalg.Exp(x, 1)
	linalg.Times(x, factor)
}

// maternExponent replaces each squared distance r² by −s, where s = √scale·r.
func maternExponent(x []float64, scale float64) {
	const lowest = -1000 // the kernel is 0 long before this, and s² must not overflow
	linalg.Sqrt(x)
	linalg.AffineAbove(x, -math.Sqrt(scale), 0, lowest)
}

// polynomial is (γx + coef0)^degree.
func polynomial(p *Params, x []float64, scratch *Scratch) {
	linalg.Affine(x, p.Gamma, p.Coef0)
	timesPower(x, scratch.copyOf(0, x), float64(p.Degree-1))
}

// sigmoid is tanh(γx + coef0), computed as 1 − 2/(e²ᵗ + 1) for t = γx + coef0.
func sigmoid(p *Params, x []float64, scratch *Scratch) {
	const seriesBelow = 0x1p-8 // nearer to 0 that form cancels, and the Taylor series is exact to rounding
	linalg.Affine(x, p.Gamma, p.Coef0)
	arguments := scratch.copyOf(0, x)
	linalg.Exp(x, 2)
	linalg.Affine(x, 1, 1)
	linalg.Reciprocal(x)
	linalg.Affine(x, -2, 1)
	for i, t := range arguments {
		if math.Abs(t) < seriesBelow {
			x[i] = t + t*t*t*(-1.0/3+t*t*2/15)
		}
	}
}

// DivideByUnion turns the inner products p of one row with at most a tile's side of others into Tanimoto's
// p/(norm + norms[j] − p), given their squared norms. For bits, that divisor is the size of the union.
// Two rows of zeros are equal, and get 1.
func DivideByUnion(products, norms []float64, norm float64, scratch *Scratch) {
	unions := scratch.copyOf(0, norms[:len(products)])
	linalg.Affine(unions, 1, norm)
	linalg.Axpy(-1, products, unions)
	if norm >= smallest { // a union is at least half the norm, so its reciprocal is finite
		linalg.Reciprocal(unions)
		linalg.Times(products, unions)
		return
	}
	for j, union := range unions {
		if union > 0 {
			products[j] /= union
		} else {
			products[j] = 1
		}
	}
}

// timesPower multiplies x by base^exponent, and overwrites base.
func timesPower(x, base []float64, exponent float64) {
	const largestBySquaring = 1 << 40 // safely within an int64
	if exponent != math.Trunc(exponent) || exponent > largestBySquaring {
		for i, b := range base {
			x[i] *= math.Pow(b, exponent)
		}
		return
	}
	for n := int64(exponent); n > 0; n >>= 1 {
		if n&1 != 0 {
			linalg.Times(x, base)
		}
		linalg.Times(base, base)
	}
}
