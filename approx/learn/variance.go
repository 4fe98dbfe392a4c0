package learn

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/internal/local"
	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// modelVariance gives a row x the variance k(x, x) − Σ gains[i]·v(x)[i]², where v is the extension.
type modelVariance struct {
	approx.Extension
	gains []float64
	stale bool // saved by a release whose v was not that of the Nyström kernel
}

// appendTo appends the variance of each of the rows.
func (v *modelVariance) appendTo(ctx context.Context, all []float64, rows kernelgen.Rows) ([]float64, error) {
	err := v.Points.Map(ctx, rows, v.Weights, v.Shift, func(m kernelgen.Mapped) error {
		values := linalg.FromGonum(m.Values)
		for i, self := range m.Self {
			linalg.Times(values.Row(i), values.Row(i))
			all = append(all, max(0, self-linalg.Dot(v.gains, values.Row(i))))
		}
		return nil
	})
	return all, err
}

// localVariance gives a row the variance that is left by its nearest training rows.
type localVariance struct {
	neighbours int
	weights    local.Weights // of the training rows, in the user's unit as the predictor's ridge is
}

func newLocalVariance(neighbours int, t *target.Set) *localVariance {
	v := &localVariance{neighbours: neighbours, weights: slices.Clone(t.Weights)}
	floats.Scale(t.WeightUnit, v.weights)
	return v
}

func (p *Predictor) appendLocalVariances(ctx context.Context, all []float64, b *dataset.Batch) ([]float64, error) {
	search, err := p.outputs.Points.Neighbours(ctx)
	if err != nil {
		return nil, err
	}
	solvers, variances := make([]local.Solver, p.outputs.Weights.Workspace().Threads()), make([]float64, b.Rows())
	err = search.AroundNew(ctx, b, p.local.neighbours, func(n kernelgen.Neighbourhood) error {
		variances[n.Row] = solvers[n.Worker].Variance(n, p.local.weights.Of, p.Ridge)
		return nil
	})
	return append(all, variances...), err
}

// heldOutVariances returns the variance, in the kernel's units, that the predictor would give each held-out row if it
// were new. They are all 0 if it has none to give.
func (p *Plan) heldOutVariances(ctx context.Context, out *Predictor, ridge float64) ([]float64, error) {
	held := out.heldOut
	if out.variance != nil {
		return out.variance.appendTo(ctx, nil, p.points().Rows(held.Rows))
	}
	variances := make([]float64, len(held.Rows))
	if out.local == nil {
		return variances, nil
	}
	search, err := p.points().Neighbours(ctx)
	if err != nil {
		return nil, err
	}
	known, solvers := p.targets.Weights, make([]local.Solver, p.space.Threads())
	if held.LeftOutTogether {
		known = known.Without(p.targets.Rows(), held.Rows)
	}
	return variances, search.Around(ctx, held.Rows, out.local.neighbours, func(n kernelgen.Neighbourhood) error {
		i, _ := slices.BinarySearch(held.Rows, n.Row)
		variances[i] = solvers[n.Worker].Variance(n, known.Of, ridge)
		return nil
	})
}

// ErrNoVariance is the error for a variance that a predictor cannot give.
var ErrNoVariance = errors.New("this predictor has no variance, which needs k(x, x) and a positive semidefinite " +
	"kernel, so neither a precomputed nor an indefinite one: predict without it")

// PredictVariance is Predict with the variance of the Gaussian process whose covariance is the kernel, and whose noise
// has the ridge for its variance. That noise is not included. K's own variance would take a solve for each row, so even
// after FitExact it is that of the model, or that given the row's neighbours. It is never negative.
func (p *Predictor) PredictVariance(ctx context.Context, in kernelgen.Rows, emit func(Predictions) error,
) (Score, error) {
	if err := p.check(in, emit); err != nil {
		return Score{}, err
	}
	if p.variance == nil && p.local == nil {
		return Score{}, ErrNoVariance
	}
	if p.variance != nil && p.variance.stale {
		p.warn("old_predictor", "this predictor is from an earlier release, whose variances can be far too small: fit again")
	}
	// The rows may come from a pipe, which can be read only once. So each batch gets its variances on its way to Predict.
	var waiting []float64
	watched := watchedRows{in, func(b *dataset.Batch) (err error) {
		if p.local != nil {
			waiting, err = p.appendLocalVariances(ctx, waiting, b)
		} else {
			waiting, err = p.variance.appendTo(ctx, waiting, &oneBatch{in, b})
		}
		return err
	}}
	return p.Predict(ctx, watched, func(out Predictions) error {
		out.Variances, waiting = waiting[:len(out.Lines):len(out.Lines)], waiting[len(out.Lines):]
		linalg.Affine(out.Variances, cmp.Or(p.Signal, 1), 0)
		return emit(out)
	})
}

// watchedRows calls watch with each batch before passing it on.
type watchedRows struct {
	kernelgen.Rows
	watch func(*dataset.Batch) error
}

func (w watchedRows) Next() (*dataset.Batch, error) {
	b, err := w.Rows.Next()
	if err != nil {
		return nil, err
	}
	return b, w.watch(b)
}

// oneBatch is one batch of a stream, as a stream of its own.
type oneBatch struct {
	kernelgen.Rows
	batch *dataset.Batch
}

func (o *oneBatch) Next() (*dataset.Batch, error) {
	b := o.batch
	o.batch = nil
	if b == nil {
		return nil, io.EOF
	}
	return b, nil
}
