package approx

import (
	"context"
	"fmt"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// TopEigenvalues returns the k largest eigenvalues of the engine's matrix, in descending order, by a block iteration
// of one pass a step. It stops when a step moves their sum by less than tolerance times the sum of the others.
func TopEigenvalues(ctx context.Context, e *pass.Engine, k int, tolerance float64) ([]float64, error) {
	return extremeEigenvalues(ctx, e, k, tolerance, 1)
}

// extremeEigenvalues is TopEigenvalues for sign·K.
func extremeEigenvalues(ctx context.Context, e *pass.Engine, k int, tolerance, sign float64) ([]float64, error) {
	s, release, err := inspect(ctx, e)
	if err != nil {
		return nil, err
	}
	defer release()
	if k < 1 || k > s.m {
		return nil, misuse("%d eigenvalues are asked for, and the matrix has %d", k, s.m)
	}
	n := int64(searchWidths(k, s.m).square)
	small, err := s.space.Reserve(ctx, fmt.Sprintf("finding %d eigenvalues", k), 6*8*n*n)
	if err != nil {
		return nil, err
	}
	defer small()
	j := &job{kernelMatrix: s, engine: e, owned: new(owned)}
	defer j.owned.free()
	return j.topEigenvalues(ctx, k, tolerance, sign)
}

func (j *job) topEigenvalues(ctx context.Context, k int, tolerance, sign float64) ([]float64, error) {
	search := eigenSearch{job: j, count: k, passes: 100}
	search.apply = func(x *pass.Tall) (*pass.Tall, error) {
		y, err := j.multiplyShifted(ctx, (*pass.Engine).Run, "K·X", x, 0)
		if err != nil || sign == 1 {
			return y, err
		}
		return y, tall.Add(ctx, y, sign-1, y)
	}
	search.converged = func(now, before float64) bool {
		return now-before <= max(tolerance*math.Abs(sign*j.trace-now), 1e-13*math.Abs(now))
	}
	values, converged, err := search.run(ctx)
	if err == nil && !converged {
		tall.Warn(j.space, "eigenvalues_unsettled", "the top %d eigenvalues were still rising after %d passes", k, search.passes)
	}
	return values, err
}

// basisBlocks is how many blocks of vectors the search holds before it restarts from the best two.
const basisBlocks = 3

func blockSize(k, m int) int { return min(m, k+max(15, k/4)) }

func searchWidths(k, m int) widths {
	p := blockSize(k, m)
	return widths{pass: p, square: min(basisBlocks*p, m), tall: (3*basisBlocks + 2) * p}
}

// eigenSearch finds extreme eigenvalues of a symmetric operator by block Davidson with thick restarts, which without
// a preconditioner is block Lanczos: each step adds the residuals of the best vectors so far to the basis.
type eigenSearch struct {
	*job
	count, passes int
	byMagnitude   bool
	apply         func(x *pass.Tall) (*pass.Tall, error)
	converged     func(sum, before float64) bool

	basis, image *pass.Tall // V and A·V
}

func (s *eigenSearch) run(ctx context.Context) (values []float64, converged bool, err error) {
	p := blockSize(s.count, s.m)
	next, err := s.keep(tall.Gaussian(ctx, s.space, s.m, p, s.Seed))
	if err != nil {
		return nil, false, err
	}
	defer func() { s.basis.Close(); s.image.Close(); next.Close() }()
	if _, err := s.orthonormalise(ctx, next, 0); err != nil {
		return nil, false, err
	}
	before := math.Inf(-1)
	for step := 1; ; step++ {
		all, u, err := s.extend(ctx, next)
		if err != nil {
			return nil, false, err
		}
		values, _ = s.choose(all, u.RowRange(0, 0), s.count)
		sum := floats.Sum(values)
		if s.byMagnitude {
			sum = floats.Norm(values, 1)
		}
		converged = s.converged(sum, before) || s.basis.Cols() == s.m
		if converged || step == s.passes {
			return values, converged, nil
		}
		before = sum
		if next, err = s.residuals(ctx, all, u, p); err != nil || next.Cols() == 0 {
			return values, true, err
		}
	}
}

// choose returns the n wanted Ritz pairs, and leaves its arguments alone.
func (s *eigenSearch) choose(values []float64, u linalg.Mat, n int) ([]float64, linalg.Mat) {
	n = min(n, len(values))
	if s.byMagnitude {
		return largest(values, u.Clone(), n)
	}
	return values[:n], u.ColRange(0, n)
}

// extend adds x to the basis, in one pass, and returns the Ritz pairs.
func (s *eigenSearch) extend(ctx context.Context, x *pass.Tall) (values []float64, u linalg.Mat, err error) {
	y, err := s.apply(x)
	if err != nil {
		return nil, u, err
	}
	if s.basis, err = s.join(ctx, s.basis, x); err != nil {
		return nil, u, err
	}
	if s.image, err = s.join(ctx, s.image, y); err != nil {
		return nil, u, err
	}
	h, err := tall.Cross(ctx, s.basis, s.image)
	if err != nil {
		return nil, u, err
	}
	return factor.Eigen(ctx, s.space.Threads(), h)
}

// residuals returns an orthonormal basis of what is new in the residuals of the best p pairs, and restarts if need be.
func (s *eigenSearch) residuals(ctx context.Context, all []float64, u linalg.Mat, p int) (*pass.Tall, error) {
	_, best := s.choose(all, u, p)
	r, err := s.keep(tall.Times(ctx, s.image, best)) // projecting the basis out of A·x leaves the residual
	if err != nil {
		return nil, err
	}
	err = s.complement(ctx, r, s.basis, 1e-12*floats.Norm(all, math.Inf(1)))
	if err != nil || s.basis.Cols()+r.Cols() <= basisBlocks*p {
		return r, err
	}
	_, best = s.choose(all, u, (basisBlocks-1)*p)
	if err := tall.Transform(ctx, s.basis, best); err != nil {
		return r, err
	}
	return r, tall.Transform(ctx, s.image, best)
}

// join returns a and b side by side, and frees both. a may be nil.
func (j *job) join(ctx context.Context, a, b *pass.Tall) (*pass.Tall, error) {
	if a == nil {
		return b, nil
	}
	defer a.Close()
	defer b.Close()
	return j.keep(tall.Join(ctx, a, b))
}

// complement replaces x by an orthonormal basis of its directions above floor that are orthogonal to q, which may be
// nil. There may be none. Normalising magnifies what the first projection left of q, so there are two.
func (j *job) complement(ctx context.Context, x, q *pass.Tall, floor float64) error {
	for _, floor := range []float64{floor, 0.5} {
		if q != nil {
			if _, err := tall.ProjectOut(ctx, x, q); err != nil {
				return err
			}
		}
		qr, err := tall.Factor(ctx, x, floor, 1e-12)
		if err != nil {
			return err
		}
		if err := tall.Transform(ctx, x, qr.Pending); err != nil || x.Cols() == 0 || q == nil {
			return err
		}
	}
	return nil
}
