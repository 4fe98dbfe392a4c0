package approx

import (
	"context"
	"fmt"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx/internal/lanczos"
	"github.com/nysstream/nysstream/internal/linalg"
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
	search.apply = func(ctx context.Context, x *pass.Tall) (*pass.Tall, error) {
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
	return widths{pass: p, square: min(basisBlocks*p, m), tall: 2 * basisBlocks * p}
}

// eigenSearch finds extreme eigenvalues of a symmetric operator by block Lanczos with thick restarts.
type eigenSearch struct {
	*job
	count, passes int
	byMagnitude   bool
	apply         lanczos.Operator
	converged     func(sum, before float64) bool
}

func (s *eigenSearch) run(ctx context.Context) (values []float64, converged bool, err error) {
	p := blockSize(s.count, s.m)
	start, err := tall.Gaussian(ctx, s.space, s.m, p, s.Seed)
	if err != nil {
		return nil, false, err
	}
	process, err := lanczos.Start(ctx, s.apply, start)
	if err != nil {
		return nil, false, err
	}
	defer process.Close()
	before := math.Inf(-1)
	for step := 1; ; step++ {
		if err := process.Step(ctx); err != nil {
			return nil, false, err
		}
		ritz, err := process.Ritz(ctx)
		if err != nil {
			return nil, false, err
		}
		values, _ = s.choose(ritz, s.count)
		sum := floats.Sum(values)
		if s.byMagnitude {
			sum = floats.Norm(values, 1)
		}
		converged = s.converged(sum, before) || process.Exhausted()
		if converged || step == s.passes {
			return values, converged, nil
		}
		before = sum
		if process.Width() > basisBlocks*p {
			kept, coordinates := s.choose(ritz, (basisBlocks-1)*p)
			if err := process.Restart(ctx, kept, coordinates); err != nil {
				return nil, false, err
			}
		}
	}
}

// choose returns the n wanted Ritz pairs, and leaves its argument alone.
func (s *eigenSearch) choose(r *lanczos.Ritz, n int) ([]float64, linalg.Mat) {
	n = min(n, len(r.Values))
	if s.byMagnitude {
		return largest(r.Values, r.Coordinates.Clone(), n)
	}
	return r.Values[:n], r.Coordinates.ColRange(0, n)
}
