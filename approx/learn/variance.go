package learn

import (
	"context"
	"errors"
	"io"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// variance gives a row x the variance k(x, x) − Σ gains[i]·v(x)[i]², with v(x) from a copy of the model's Extension.
type variance struct {
	points  *kernelgen.Points
	weights *pass.Tall
	shift   float64
	gains   []float64
}

// ErrNoVariance is the error for a variance that a predictor cannot give.
var ErrNoVariance = errors.New("this predictor has no variance, which needs k(x, x) and a positive semidefinite " +
	"kernel, so neither a precomputed nor an indefinite one: predict without it")

// addVariance keeps what the variance needs of m. landmarks is p's copy of m's, if it has one.
func (p *Predictor) addVariance(ctx context.Context, m *approx.Model, landmarks *kernelgen.Points) (err error) {
	s, x := kernelOf(m), m.Extension
	if x.Points.Kernel().Name == kernelgen.Precomputed || s.least()+p.Ridge <= 0 {
		return nil
	}
	v := &variance{points: landmarks, shift: x.Shift, gains: make([]float64, len(s.values))}
	for i, value := range s.values {
		v.gains[i] = (value - s.delta) / (value + p.Ridge) * (value - s.delta)
	}
	if p.variance = v; landmarks == nil {
		if v.points, err = x.Points.Select(ctx, nil); err != nil {
			return err
		}
	}
	v.weights, err = tall.Join(ctx, x.Weights)
	return err
}

// PredictVariance is Predict with the variance of the Gaussian process whose covariance is the kernel and whose noise
// has the ridge for its variance. That noise is not included. The variance is the model's also after FitExact, for
// K's own would take a solve for each row. It is never negative.
func (p *Predictor) PredictVariance(ctx context.Context, in kernelgen.Rows, emit func(Predictions) error,
) (Score, error) {
	if p.variance == nil {
		return Score{}, ErrNoVariance
	}
	// The rows may come from a pipe, so each batch gets its variances on its one way to Predict.
	var waiting []float64
	tapped := tap{in, func(b *dataset.Batch) error {
		v := p.variance
		return v.points.Map(ctx, &oneBatch{in, b}, v.weights, v.shift, func(m kernelgen.Mapped) error {
			values := linalg.FromGonum(m.Values)
			for i, self := range m.Self {
				linalg.Times(values.Row(i), values.Row(i))
				waiting = append(waiting, max(0, self-linalg.Dot(v.gains, values.Row(i))))
			}
			return nil
		})
	}}
	return p.Predict(ctx, tapped, func(out Predictions) error {
		out.Variances, waiting = waiting[:len(out.Lines):len(out.Lines)], waiting[len(out.Lines):]
		return emit(out)
	})
}

// tap shows each batch to see before it passes it on.
type tap struct {
	kernelgen.Rows
	see func(*dataset.Batch) error
}

func (t tap) Next() (*dataset.Batch, error) {
	b, err := t.Rows.Next()
	if err != nil {
		return nil, err
	}
	return b, t.see(b)
}

// oneBatch is a batch of some rows as a stream of its own.
type oneBatch struct {
	kernelgen.Rows
	batch *dataset.Batch
}

func (o *oneBatch) Next() (*dataset.Batch, error) {
	b := o.batch
	if o.batch = nil; b == nil {
		return nil, io.EOF
	}
	return b, nil
}
