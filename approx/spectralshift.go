package approx

import (
	"context"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// spectralShift is Algorithm 1 of Wang, Zhang, Qian and Zhang, "Improving the modified Nyström method using spectral
// shifting", KDD 2014.
func (j *job) spectralShift(ctx context.Context) (*candidate, error) {
	delta, known, err := j.knownShift(ctx)
	if err != nil {
		return nil, err
	}
	if k, l := j.shiftSizes(j.m); !known {
		q, r, err := j.sketchBasis(ctx, "K·Ω", l) // pass 1; lines 3 and 4
		if err != nil {
			return nil, err
		}
		a, err := j.multiplyForShift(ctx, "QᵀK", q, r, k) // pass 2
		if err != nil {
			return nil, err
		}
		q.Close()
		if delta, err = j.sketchedShift(ctx, a, k); err != nil { // lines 5 and 6
			return nil, err
		}
	}
	return j.bestDraw(ctx, func(j *job) (*candidate, error) {
		d, err := j.columnBasis(ctx, delta) // pass 3: C, from K − δI; lines 8 and 9
		if err != nil {
			return nil, err
		}
		core, err := j.core(ctx, "Cᵀ·K·C", d) // pass 4; line 10
		if err != nil {
			return nil, err
		}
		return d, j.rayleighRitz(ctx, d, core) // lines 11 and 12
	})
}

// knownShift returns δ if it is given, or is to be found exactly in place of the paper's estimate.
func (j *job) knownShift(ctx context.Context) (delta float64, known bool, err error) {
	if j.Shift != nil {
		return *j.Shift, true, nil
	}
	if !j.ExactShift {
		return 0, false, nil
	}
	k, _ := j.shiftSizes(j.m)
	values, err := j.topEigenvalues(ctx, k, 1e-9, 1)
	if err != nil {
		return 0, true, err
	}
	delta, err = j.tailMean(floats.Sum(values), k)
	return delta, true, err
}

// sketchedShift takes the top k singular values of a, which it closes, for K's top eigenvalues.
// They can only be too low, so δ is a little high, and most so where the spectrum is flat.
func (j *job) sketchedShift(ctx context.Context, a *pass.Tall, k int) (float64, error) {
	defer a.Close()
	gram, err := tall.Gram(ctx, a)
	if err != nil {
		return 0, err
	}
	sigma, err := j.singularValues(ctx, gram)
	if err != nil {
		return 0, err
	}
	return j.tailMean(floats.Sum(sigma[:min(k, len(sigma))]), k)
}

// singularValues returns those of the matrix with this Gram matrix, in descending order.
func (j *job) singularValues(ctx context.Context, gram linalg.Mat) ([]float64, error) {
	sigma, err := factor.Values(ctx, j.space.Threads(), gram)
	linalg.AffineAbove(sigma, 1, 0, 0)
	linalg.Sqrt(sigma)
	return sigma, err
}

// tailMean returns the mean of K's eigenvalues after the first k, which sum to top.
func (j *job) tailMean(top float64, k int) (float64, error) {
	if k >= j.m {
		return 0, nil
	}
	tail := j.trace - top
	if err := j.needSemidefinite("its trace less its top singular values is", tail/float64(k), top); err != nil {
		return 0, err
	}
	return max(tail, 0) / float64(j.m-k), nil
}

func widenForShift(j *job, w *widths) {
	switch k, l := j.shiftSizes(j.m); {
	case j.ExactShift:
		w.raise(searchWidths(k, j.m))
	case j.Shift == nil:
		w.raise(widths{pass: l, square: l, tall: 2 * l})
	}
}
