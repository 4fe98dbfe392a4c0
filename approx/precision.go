package approx

import (
	"cmp"
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/pass"
)

// This file decides, from what earlier passes found, when a pass can multiply in short integers. Their rounding has no
// bias, so its effect shrinks as it is summed over more rows.

// integerRows is the size below which a pass is too quick for integers to matter. It changes only in tests.
var integerRows = 8192

// Rounding may change δ, and the reported error, by these shares of themselves.
const shiftSlack, errorSlack = 1e-3, 1e-5

// whole returns the matrix to decide for, and how many times the job's rows it has. So a rehearsal decides as its job will.
func (j *job) whole() (k *kernelMatrix, growth float64) {
	k = cmp.Or(j.original, j.kernelMatrix)
	return k, float64(k.m) / float64(j.m)
}

func (j *job) mayRound() bool {
	k, _ := j.whole()
	return k.m >= integerRows && j.info.Single() && !j.info.Indefinite
}

// multiplyForShift returns K·q, in a pass that is only as precise as the sum of the top k singular values must be. q and
// r are from sketchBasis.
func (j *job) multiplyForShift(ctx context.Context, name string, q *pass.Tall, r linalg.Mat, k int) (*pass.Tall, error) {
	product := pass.NewProduct(name, q)
	if j.mayRound() && k < r.Rows {
		sigma, err := j.singularValues(ctx, linalg.Product(j.space.Threads(), r, linalg.N, r, linalg.T))
		if err != nil {
			return nil, err
		}
		if j.shiftBears8Bits(sigma[:k], sigma[k:]) {
			product.In8Bits()
		}
	}
	return j.multiplyIn(ctx, product)
}

// shiftBears8Bits compares what rounding can do to the sum of K's top eigenvalues with the sum of the others, which is
// δ·(m − k). It is given the singular values of the sketch.
func (j *job) shiftBears8Bits(top, rest []float64) bool {
	_, growth := j.whole() // which is that of the eigenvalues too
	// Either is less than the true tail: the sketch misses part of it, and finds the top to well within a quarter.
	tail := max(floats.Sum(rest), j.trace-1.25*floats.Sum(top))
	// Each eigenvalue λ rests on at least λ/Scale rows, over which the errors of about 1% in Q and K average out.
	change := 0.02 * math.Sqrt(growth*floats.Sum(top)*j.info.Scale)
	// K's rounding also adds a vector of at most this length to each column of the product, at right angles.
	noise := math.Sqrt(growth*float64(j.m)) * j.info.Scale / 254
	for _, s := range top {
		change += math.Hypot(growth*s, noise) - growth*s
	}
	return change <= shiftSlack*tail*growth
}

// coreBears16Bits reports whether rounding leaves both the least of d's values and its error as good as they were. The
// error is found as ‖K‖² less the squares of the values, so the better the model, the more digits it needs.
func (j *job) coreBears16Bits(d *candidate) bool {
	k, growth := j.whole()
	w, m, squaredNorm := d.weights, float64(k.m), k.info.SquaredNorm
	if !j.mayRound() || squaredNorm == 0 || d.through != nil || d.centroids != nil || w.Rows != w.Cols || w.Rows < 32 {
		return false
	}
	// Row i of the weights is as long as 1 / the distance of column i from the span of the others. So these are what the
	// model leaves of columns drawn at random; other samplers pick columns that are unusually far.
	var left float64
	for i := range w.Rows {
		squared := 1 / linalg.Dot(w.Row(i), w.Row(i))
		squared += (growth - 1) * max(0, squared-j.info.Scale*j.info.Scale) // all but the diagonal's part grows
		left += m / float64(w.Rows) * squared
	}
	if d.shift == 0 {
		left -= k.trace * k.trace / m // the most that a shift may yet take away
	}
	const rounding = 1e-4
	noise := 6 * rounding * math.Sqrt(float64(w.Rows)*squaredNorm) / m // the spectral norm of the core's error
	return j.Sampler == Uniform && rounding/math.Sqrt(m)*squaredNorm <= errorSlack*left &&
		noise*linalg.SpectralNorm(w) <= 0.01
}
