package approx

import (
	"context"
	"math"

	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// residuals tracks, for each column of K − shift·I, the squared norm of its part outside a growing basis.
type residuals struct {
	*job
	shift float64
	norms []float64 // nil until a pass has seen every tile
	basis *pass.Tall
}

// adaptive takes a third of the columns uniformly, or for NearOptimal by dual-set sparsification, and then two rounds
// in proportion to their squared residual norms (Wang and Zhang, JMLR 2013). A round costs two passes.
func (j *job) adaptive(ctx context.Context, shift float64) (index []int, err error) {
	r := &residuals{job: j, shift: shift}
	defer func() { r.basis.Close() }()
	if j.Sampler == NearOptimal {
		if index, err = r.dualSet(ctx); err != nil {
			return nil, err
		}
	} else {
		index = draw.Uniform(j.rng, j.m, (j.Columns+2)/3)
	}
	fresh := index
	for rounds := 2; rounds > 0 && len(fresh) > 0 && len(index) < j.Columns; rounds-- {
		if err := r.explain(ctx, fresh); err != nil {
			return nil, err
		}
		fresh = draw.Weighted(j.rng, r.norms, (j.Columns-len(index)+rounds-1)/rounds)
		index = append(index, fresh...)
	}
	return index, nil
}

// multiply returns (K − shift·I)·x. The first such pass also finds the columns' norms.
func (r *residuals) multiply(ctx context.Context, name string, x *pass.Tall) (*pass.Tall, error) {
	if r.norms != nil {
		return r.multiplyShifted(ctx, (*pass.Engine).Run, name, x, r.shift)
	}
	accumulator := pass.NewColumnNorms()
	y, err := r.multiplyShifted(ctx, (*pass.Engine).Run, name, x, r.shift, accumulator)
	column, err := r.result(accumulator.Result(), err)
	if err != nil {
		return nil, err
	}
	defer column.Close()
	norms, err := tall.Dense(ctx, column)
	r.norms = norms.Data
	for i, d := range r.diagonal {
		r.norms[i] += r.shift * (r.shift - 2*d)
	}
	return y, err
}

// explain adds the listed columns to the basis.
func (r *residuals) explain(ctx context.Context, index []int) error {
	q, err := r.gather(ctx, (*pass.Engine).Run, "sampled columns", index, r.shift)
	if err != nil {
		return err
	}
	floor := max(r.info.Noise, 1e-13*r.info.Scale) * math.Sqrt(float64(r.m))
	if err := r.complement(ctx, q, r.basis, floor); err != nil {
		return err
	}
	if q.Cols() == 0 { // these columns say nothing new, but the norms may be still to find
		if q, err = r.keep(tall.New(ctx, r.space, r.m, 1)); err != nil {
			return err
		}
	}
	y, err := r.multiply(ctx, "residual norms", q)
	if err != nil {
		return err
	}
	defer y.Close()
	if err := subtractSquares(ctx, r.norms, y); err != nil {
		return err
	}
	for _, i := range index {
		r.norms[i] = 0
	}
	r.basis, err = r.join(ctx, r.basis, q)
	return err
}

// subtractSquares takes the squared norm of each row of y off the same entry of norms.
func subtractSquares(ctx context.Context, norms []float64, y *pass.Tall) error {
	return tall.Sweep(ctx, func(lo int, p []linalg.Mat) error {
		for i := range p[0].Rows {
			norms[lo+i] -= linalg.Dot(p[0].Row(i), p[0].Row(i))
		}
		return nil
	}, tall.In(y))
}
