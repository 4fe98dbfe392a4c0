package kernelgen

import (
	"math"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
)

// formulaScratch is room for two more copies of a tile's row.
type formulaScratch [2][tiling.Side]float64

// apply turns a row of what the kernel's family names into kernel values.
func (k *Kernel) apply(x []float64, scratch *formulaScratch) {
	t, u := scratch[0][:len(x)], scratch[1][:len(x)]
	switch k.Name {
	case RBF, Laplacian:
		linalg.Exp(x, -k.Gamma)
	case SparseRBF:
		copy(t, x)
		linalg.Sqrt(t)
		linalg.AffineAbove(t, -1/k.Cutoff, 1, 0)
		linalg.Exp(x, -k.Gamma)
		timesPower(x, t, k.Nu)
	case Matern12:
		linalg.Sqrt(x)
		linalg.Exp(x, -math.Sqrt(1/k.Alpha))
	case Matern32, Matern52:
		k.matern(x, t, u)
	case Polynomial:
		linalg.Affine(x, k.Gamma, k.Coef0)
		copy(t, x)
		timesPower(x, t, float64(k.Degree-1))
	case Sigmoid:
		linalg.Affine(x, k.Gamma, k.Coef0)
		tanh(x, t)
	}
}

func (k *Kernel) matern(x, t, u []float64) {
	order := 3.0
	if k.Name == Matern52 {
		order = 5
	}
	// x becomes −s, where s = √(order/α)·r. The kernel is 0 long before the bound, and s² must not overflow.
	linalg.Sqrt(x)
	linalg.AffineAbove(x, -math.Sqrt(order/k.Alpha), 0, -1000)
	copy(t, x)
	if k.Name == Matern52 {
		copy(u, x)
		linalg.Affine(u, -1.0/3, 1)
		linalg.Times(t, u)
	}
	linalg.Affine(t, -1, 1)
	linalg.Exp(x, 1)
	linalg.Times(x, t)
}

// timesPower multiplies x by base^exponent, and overwrites base.
func timesPower(x, base []float64, exponent float64) {
	if exponent != math.Trunc(exponent) || exponent > 1<<40 {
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

func tanh(x, saved []float64) {
	copy(saved, x)
	linalg.Exp(x, 2)
	linalg.Affine(x, 1, 1)
	linalg.Reciprocal(x)
	linalg.Affine(x, -2, 1)
	for i, v := range saved {
		if math.Abs(v) < 0x1p-8 { // where 1 − 2/(e²ˣ + 1) cancels, the series is exact to rounding
			x[i] = v + v*v*v*(-1.0/3+v*v*2/15)
		}
	}
}
