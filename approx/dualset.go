package approx

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// dualSetSizes returns the rank of the randomised SVD and the width of its sketch. Sparsification picks twice the rank,
// at the cost of m·rank³, which is why the rank has a bound.
func dualSetSizes(c, m int) (k, l int) {
	k = min(max(1, c/6), 100)
	return k, min(m, 2*k+8)
}

// dualSet picks columns that keep both the top singular directions and a small residual: the first two steps of
// near-optimal column selection (Boutsidis, Drineas and Magdon-Ismail, 2011). It costs two passes.
func (r *residuals) dualSet(ctx context.Context) ([]int, error) {
	k, l := dualSetSizes(r.Columns, r.m)
	omega, err := r.keep(tall.Gaussian(ctx, r.space, r.m, l, r.rng.Uint64()))
	if err != nil {
		return nil, err
	}
	q, err := r.multiplyShifted(ctx, (*pass.Engine).Run, "K·Ω", omega, r.shift)
	if err != nil {
		return nil, err
	}
	omega.Close()
	if _, err := r.orthonormalise(ctx, q, 0); err != nil {
		return nil, err
	}
	v, err := r.multiply(ctx, "QᵀK", q)
	if err != nil {
		return nil, err
	}
	q.Close()
	defer v.Close()
	gram, err := tall.Gram(ctx, v)
	if err != nil {
		return nil, err
	}
	_, u, err := factor.Eigen(ctx, r.space.Threads(), gram)
	if err != nil {
		return nil, err
	}
	outside := slices.Clone(r.norms)
	if err := tall.Transform(ctx, v, u.ColRange(0, min(k, u.Cols))); err != nil {
		return nil, err
	}
	if err := subtractSquares(ctx, outside, v); err != nil {
		return nil, err
	}
	if _, err := r.orthonormalise(ctx, v, 0); err != nil {
		return nil, err
	}
	index, err := sparsify(ctx, v, outside, 2*k)
	return index[:min(len(index), r.Columns)], err
}

// sparsify is the dual-set spectral-Frobenius algorithm. It picks at most steps rows of the orthonormal v so that
// their weighted Gram matrix stays above a rising barrier, while the same weights keep the sum of outside small.
func sparsify(ctx context.Context, v *pass.Tall, outside []float64, steps int) (index []int, err error) {
	k, r := float64(v.Cols()), float64(steps)
	linalg.AffineAbove(outside, 1, 0, 0)
	if total := floats.Sum(outside); total > 0 {
		floats.Scale((1-math.Sqrt(k/r))/total, outside) // now the upper bound on each row's 1/weight
	}
	gram, buf := linalg.New(v.Cols(), v.Cols()), []float64(nil)
	for step := range steps {
		values, u, err := factor.Eigen(ctx, 1, gram.Clone())
		if err != nil {
			return nil, err
		}
		form := barrierForm(values, float64(step)-math.Sqrt(r*k))
		best, bestLower, bestScore := -1, 0.0, math.Inf(-1)
		err = tall.Sweep(ctx, func(lo int, p []linalg.Mat) error {
			rotated := linalg.Scratch(&buf, p[0].Rows, v.Cols())
			linalg.Gemm(v.Workspace().Threads(), rotated, 1, p[0], linalg.N, u, linalg.N, 0)
			linalg.Times(buf, buf)
			for i := range rotated.Rows {
				lower := linalg.Dot(rotated.Row(i), form)
				if score := lower - outside[lo+i]; lower > 0 && score > bestScore {
					best, bestLower, bestScore = lo+i, lower, score
				}
			}
			return nil
		}, tall.In(v))
		if err != nil || best < 0 {
			return index, err
		}
		row, err := tall.Gather(v, []int{best})
		if err != nil {
			return nil, err
		}
		linalg.Gemm(1, gram, 2/(bestLower+outside[best]), row, linalg.T, row, linalg.N, 1)
		if !slices.Contains(index, best) {
			index = append(index, best)
		}
	}
	return index, nil
}

// barrierForm returns the diagonal of the quadratic form that bounds 1/weight from above, as the barrier moves up by 1.
func barrierForm(values []float64, barrier float64) []float64 {
	potential := 0.0
	for _, v := range values {
		potential += 1/(v-barrier-1) - 1/(v-barrier)
	}
	form := make([]float64, len(values))
	for i, v := range values {
		gap := v - barrier - 1
		form[i] = 1/(gap*gap*potential) - 1/gap
	}
	return form
}
