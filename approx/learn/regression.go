package learn

import (
	"context"
	"fmt"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// regression is ridge regression on some features, in the basis where it is diagonal: the features times rotation are
// orthonormal under the rows' weights Ω, and their coefficients are independent with the prior variances values.
type regression struct {
	targets  *Targets
	features *pass.Tall
	rotation linalg.Mat // empty for the identity
	values   []float64

	cross      linalg.Mat // ΦᵀΩY, for the rotated features Φ
	ones, sums []float64  // ΦᵀΩ1 and YᵀΩ1
	total      float64    // 1ᵀΩ1
}

// newRegression takes one sweep over the vectors of m, whose shift it ignores.
func newRegression(ctx context.Context, m *approx.Model, t *Targets) (*regression, error) {
	space, n, k := m.Vectors.Workspace(), len(m.Values), t.outputs()
	r := &regression{targets: t, features: m.Vectors, values: m.Values}
	var gram linalg.Mat
	if t.weights != nil {
		release, err := space.Reserve(ctx, "weighing the rows", 7*8*int64(n)*int64(n))
		if err != nil {
			return nil, err
		}
		defer release()
		gram = linalg.New(n, n)
	}
	sums := linalg.New(n, k+1)
	var yBuf, vBuf []float64
	err := tall.Sweep(ctx, func(lo int, p []linalg.Mat) error {
		for i := 0; i < p[0].Rows; i += chunkRows { // so that many classes take little memory
			v := p[0].RowRange(i, min(i+chunkRows, p[0].Rows))
			y := t.weighted(lo+i, linalg.Scratch(&yBuf, v.Rows, k+1))
			linalg.Gemm(space.Threads(), sums, 1, v, linalg.T, y, linalg.N, 1)
			if t.weights != nil {
				weighted := linalg.Scratch(&vBuf, v.Rows, n)
				weighted.CopyFrom(v)
				linalg.ScaleRows(weighted, t.weights[lo+i:][:v.Rows])
				linalg.GemmLower(space.Threads(), gram, 1, weighted, linalg.T, v, linalg.N, 1)
			}
		}
		return nil
	}, tall.In(m.Vectors))
	if err == nil && t.weights != nil {
		err = r.rotate(ctx, gram)
	}
	if err != nil {
		return nil, err
	}
	r.setSums(sums)
	return r, nil
}

// setSums takes the features' products with Targets.weighted, before their rotation.
func (r *regression) setSums(sums linalg.Mat) {
	if r.rotation.Rows > 0 {
		sums = linalg.Product(1, r.rotation, linalg.T, sums, linalg.N)
	}
	k := sums.Cols - 1
	r.cross, r.ones = sums.ColRange(0, k), sums.ColRange(k, k+1).Clone().Data
	r.sums, r.total = r.targets.sums()
}

// rotate finds the diagonal basis of features whose Gram matrix is RᵀR: with R·Λ·Rᵀ = U·Λ'·Uᵀ, it is Λ·Rᵀ·U/Λ'.
func (r *regression) rotate(ctx context.Context, gram linalg.Mat) error {
	threads := r.features.Workspace().Threads()
	roots, right, err := factor.Eigen(ctx, threads, gram)
	if err != nil {
		return err
	}
	linalg.AffineAbove(roots, 1, 0, 0)
	linalg.Sqrt(roots)
	right.ScaleColumns(roots)
	left := right.Clone()
	linalg.ScaleRows(left, r.values)
	values, u, err := factor.Eigen(ctx, threads, linalg.Product(threads, left, linalg.T, right, linalg.N))
	if err != nil {
		return err
	}
	inverse, floor := make([]float64, len(values)), 1e-14*floats.Norm(values, math.Inf(1))
	for i, v := range values {
		if math.Abs(v) > floor {
			inverse[i] = 1 / v
		}
	}
	u.ScaleColumns(inverse)
	r.values, r.rotation = values, linalg.Product(threads, left, linalg.N, u, linalg.N)
	return nil
}

// unrotated returns coefficients of the rotated features as those of the features themselves.
func (r *regression) unrotated(c linalg.Mat) linalg.Mat {
	if r.rotation.Rows == 0 {
		return c
	}
	return linalg.Product(r.features.Workspace().Threads(), r.rotation, linalg.N, c, linalg.N)
}

// solution predicts Φ·coefficients + offsets.
type solution struct {
	coefficients linalg.Mat
	offsets      []float64
	gains        []float64 // λ/(λ + ridge): how much of each direction is kept
	unexplained  float64   // what the features leave of 1ᵀΩ1, with a bias
}

func (r *regression) solve(o Options) (solution, error) {
	s := solution{coefficients: r.cross.Clone(), offsets: make([]float64, len(r.sums))}
	s.unexplained = max(0, r.total-linalg.Dot(r.ones, r.ones))
	least := 1e-16 * floats.Norm(r.values, math.Inf(1))
	for i, v := range r.values {
		if !(math.Abs(v+o.Ridge) > least && isFinite(1/o.Ridge)) || o.Ridge <= least && len(r.values) < r.targets.rows() {
			return s, fmt.Errorf("the ridge %g is lost in rounding beside the eigenvalue %.4g: use a larger ridge, "+
				"or scale the features with Options.Scale", o.Ridge, r.values[0])
		}
		s.gains = append(s.gains, v/(v+o.Ridge))
		s.unexplained += o.Ridge / (v + o.Ridge) * r.ones[i] * r.ones[i]
	}
	if o.Bias {
		// About the means, the sums below are small, and so is their rounding where the features span the constant.
		means := floats.ScaleTo(s.offsets, 1/r.total, r.sums)
		change := make([]float64, len(means))
		for i, u := range r.ones {
			linalg.Axpy(-u, means, s.coefficients.Row(i))
			linalg.Axpy(-s.gains[i]*u/s.unexplained, s.coefficients.Row(i), change)
		}
		for i, u := range r.ones {
			linalg.Axpy(-u, change, s.coefficients.Row(i))
		}
		floats.Add(s.offsets, change)
	}
	linalg.ScaleRows(s.coefficients, s.gains)
	return s, nil
}
