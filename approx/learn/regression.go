package learn

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/internal/trend"
	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// regression is ridge regression on a model's vectors V, in a basis that makes it diagonal. The features Φ = V·rotation
// are orthonormal under the rows' weights Ω, and their coefficients are independent, with the prior variances values.
type regression struct {
	targets  *target.Set
	features *pass.Tall // V
	rotation linalg.Mat // empty for the identity, which it is without weights
	values   []float64

	cross, crossTrend linalg.Mat // ΦᵀΩY and ΦᵀΩF
	// These are for a fit with its trend: FᵀΩ(Y − means), the T that makes F·T orthonormal, ΦᵀΩF·T, and the Gram matrix of
	// what the features leave of F·T.
	trendSums, basis, inside, outside linalg.Mat
}

// newRegression reads the vectors of m once. It ignores the model's shift.
func newRegression(ctx context.Context, m *approx.Model, t *target.Set) (*regression, error) {
	space, rank := m.Vectors.Workspace(), len(m.Values)
	r := &regression{targets: t, features: m.Vectors, values: m.Values}
	var gram linalg.Mat // VᵀΩV
	if t.Weights != nil {
		const squares = 7 // that rotate holds at once
		release, err := space.Reserve(ctx, "weighing the rows", squares*8*int64(rank)*int64(rank))
		if err != nil {
			return nil, err
		}
		defer release()
		gram = linalg.New(rank, rank)
	}
	sums := linalg.New(rank, t.Outputs+t.Trend.Len()) // VᵀΩ[Y F]
	var yBuffer, vBuffer []float64
	err := tall.Sweep(ctx, func(first int, panels []linalg.Mat) error {
		for lo := 0; lo < panels[0].Rows; lo += chunkRows {
			v := panels[0].RowRange(lo, min(lo+chunkRows, panels[0].Rows))
			y := linalg.Scratch(&yBuffer, v.Rows, sums.Cols)
			t.Fill(first+lo, y.ColRange(0, t.Outputs))
			t.Trend.Fill(first+lo, y.ColRange(t.Outputs, y.Cols))
			if t.Weights != nil {
				weighted := linalg.Scratch(&vBuffer, v.Rows, rank)
				weighted.CopyFrom(v)
				linalg.ScaleRows(weighted, t.Weights[first+lo:][:v.Rows])
				linalg.GemmLower(space.Threads(), gram, 1, weighted, linalg.T, v, linalg.N, 1)
				v = weighted
			}
			linalg.Gemm(space.Threads(), sums, 1, v, linalg.T, y, linalg.N, 1)
		}
		return nil
	}, tall.In(m.Vectors))
	if err != nil {
		return nil, err
	}
	if t.Weights != nil {
		if err := r.rotate(ctx, gram); err != nil {
			return nil, err
		}
		sums = linalg.Product(1, r.rotation, linalg.T, sums, linalg.N)
	}
	r.cross, r.crossTrend = sums.ColRange(0, t.Outputs), sums.ColRange(t.Outputs, sums.Cols)
	r.prepareTrend()
	return r, nil
}

func (r *regression) prepareTrend() {
	var gram linalg.Mat
	gram, r.trendSums = r.targets.TrendSums()
	r.basis, _ = trend.Basis(gram)
	r.inside, r.outside = linalg.Product(1, r.crossTrend, linalg.N, r.basis, linalg.N), linalg.Identity(r.basis.Cols)
	linalg.Gemm(1, r.outside, -1, r.inside, linalg.T, r.inside, linalg.N, 1)
	for j := range r.outside.Rows {
		r.outside.Set(j, j, max(0, r.outside.At(j, j)))
	}
}

// rotate finds the diagonal basis. With the Gram matrix RᵀR and R·Λ·Rᵀ = U·Λ′·Uᵀ, the rotation is Λ·Rᵀ·U/Λ′.
func (r *regression) rotate(ctx context.Context, gram linalg.Mat) error {
	const rounding = 1e-14
	threads := r.features.Workspace().Threads()
	roots, right, err := factor.Eigen(ctx, threads, gram)
	if err != nil {
		return err
	}
	linalg.AffineAbove(roots, 1, 0, 0)
	linalg.Sqrt(roots)
	right.ScaleColumns(roots) // Rᵀ
	left := right.Clone()
	linalg.ScaleRows(left, r.values) // Λ·Rᵀ
	values, u, err := factor.Eigen(ctx, threads, linalg.Product(threads, left, linalg.T, right, linalg.N))
	if err != nil {
		return err
	}
	inverses, floor := make([]float64, len(values)), rounding*floats.Norm(values, math.Inf(1))
	for i, v := range values {
		if math.Abs(v) > floor {
			inverses[i] = 1 / v
		}
	}
	u.ScaleColumns(inverses)
	r.values, r.rotation = values, linalg.Product(threads, left, linalg.N, u, linalg.N)
	return nil
}

// unrotated turns coefficients of Φ into those of V.
func (r *regression) unrotated(c linalg.Mat) linalg.Mat {
	if r.rotation.Rows == 0 {
		return c
	}
	return linalg.Product(r.features.Workspace().Threads(), r.rotation, linalg.N, c, linalg.N)
}

// solution predicts Φ·coefficients + F·slopes.
type solution struct {
	coefficients linalg.Mat
	gains        []float64 // λ/(λ + ridge): how much of each direction is kept
	// The rest is empty without a trend. Φ·fittedTrend is what the features make of F as a target, and ridge·leverages is
	// the covariance of the slopes. squares is as in a fittedTrend.
	slopes, fittedTrend, leverages linalg.Mat
	squares                        []float64
}

func errRidgeLost(ridge float64) error {
	return problem.New("ridge_too_small", "the ridge %g is lost in rounding beside the kernel's eigenvalues: "+
		"use a larger %s, or scale the features with %s", ridge, problem.Ridge, problem.Scale)
}

func (r *regression) solve(ridge float64, bias bool) (solution, error) {
	s := solution{coefficients: r.cross.Clone()}
	rounding := 1e-16 * floats.Norm(r.values, math.Inf(1))
	tooSmall := !isFinite(1/ridge) || ridge <= rounding && len(r.values) < r.targets.Rows()
	for _, v := range r.values {
		if tooSmall || !(math.Abs(v+ridge) > rounding) {
			return s, errRidgeLost(ridge * r.targets.WeightUnit)
		}
		s.gains = append(s.gains, v/(v+ridge))
	}
	if bias && !r.solveTrend(&s, ridge) {
		return s, errRidgeLost(ridge * r.targets.WeightUnit)
	}
	linalg.ScaleRows(s.coefficients, s.gains)
	return s, nil
}

// solveTrend finds the slopes by generalised least squares, and takes the trend off the coefficients. It reports whether
// rounding has allowed that.
func (r *regression) solveTrend(s *solution, ridge float64) bool {
	t, lost, precision := r.targets, r.inside.Clone(), r.outside.Clone()
	for i, v := range r.values {
		floats.Scale(ridge/(v+ridge), lost.Row(i))
	}
	linalg.Gemm(1, precision, 1, lost, linalg.T, r.inside, linalg.N, 1)
	inverse, ok := trend.Inverse(precision)
	if !ok {
		return false
	}
	s.leverages, s.fittedTrend = trend.Sandwich(r.basis, inverse), r.crossTrend.Clone()
	linalg.ScaleRows(s.fittedTrend, s.gains)
	// The intercept is the mean plus a correction. About the mean the sums are small, and so is their rounding.
	s.squares = floats.ScaleTo(make([]float64, t.Outputs), t.Total, t.Variances)
	for i, gain := range s.gains {
		linalg.Axpy(-r.crossTrend.At(i, 0), t.Means, s.coefficients.Row(i))
		for j, c := range s.coefficients.Row(i) {
			s.squares[j] -= gain * c * c
		}
	}
	left := r.trendSums.Clone()
	linalg.Gemm(1, left, -1, s.fittedTrend, linalg.T, s.coefficients, linalg.N, 1)
	s.slopes = linalg.Product(1, s.leverages, linalg.N, left, linalg.N)
	linalg.Gemm(1, s.coefficients, -1, r.crossTrend, linalg.N, s.slopes, linalg.N, 1)
	for i := range left.Rows {
		linalg.Times(left.Row(i), s.slopes.Row(i))
		floats.Sub(s.squares, left.Row(i))
	}
	floats.Scale(1/ridge, s.squares)
	floats.Add(s.slopes.Row(0), t.Means)
	return true
}
