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

// adaptive takes a third of the columns uniformly, and the rest by their residuals (Wang and Zhang, JMLR 2013).
func (j *job) adaptive(ctx context.Context, shift float64) (landmarks, error) {
	return (&residuals{job: j, shift: shift}).complete(ctx, draw.Uniform(j.rng, j.m, (j.Columns+2)/3))
}

// nearOptimal is adaptive with the first third from dual-set sparsification.
func (j *job) nearOptimal(ctx context.Context, shift float64) (landmarks, error) {
	r := &residuals{job: j, shift: shift}
	index, err := r.dualSet(ctx)
	if err != nil {
		return landmarks{}, err
	}
	return r.complete(ctx, index)
}

// complete adds two rounds of columns, in proportion to their squared residual norms. A round costs two passes.
func (r *residuals) complete(ctx context.Context, index []int) (landmarks, error) {
	defer func() { r.basis.Close() }()
	fresh := index
	for rounds := 2; rounds > 0 && len(fresh) > 0 && len(index) < r.Columns; rounds-- {
		if err := r.explain(ctx, fresh); err != nil {
			return landmarks{}, err
		}
		fresh = draw.Weighted(r.rng, r.norms, (r.Columns-len(index)+rounds-1)/rounds)
		index = append(index, fresh...)
	}
	return landmarks{index: index}, nil
}

// multiply returns (K − shift·I)·x. The first such pass also finds the columns' norms.
func (r *residuals) multiply(ctx context.Context, name string, x *pass.Tall) (*pass.Tall, error) {
	if r.norms != nil {
		return r.multiplyShifted(ctx, (*pass.Engine).Run, name, x, r.shift)
	}
	accumulator := pass.NewColumnNorms()
	y, err := r.multiplyShifted(ctx, (*pass.Engine).Run, name, x, r.shift, accumulator)
	column, err := r.keep(accumulator.Result(), err)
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
