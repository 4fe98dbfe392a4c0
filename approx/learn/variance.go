package learn

import (
	"cmp"
	"context"
	"errors"
	"io"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// variance gives a row x the variance k(x, x) − Σ gains[i]·v(x)[i]², where v is the extension.
type variance struct {
	approx.Extension
	gains []float64
	stale bool // from a release whose v was not that of the Nyström kernel
}

// add appends the variances of a batch of the rows.
func (v *variance) add(ctx context.Context, all []float64, batch kernelgen.Rows) ([]float64, error) {
	err := v.Points.Map(ctx, batch, v.Weights, v.Shift, func(m kernelgen.Mapped) error {
		values := linalg.FromGonum(m.Values)
		for i, self := range m.Self {
			linalg.Times(values.Row(i), values.Row(i))
			all = append(all, max(0, self-linalg.Dot(v.gains, values.Row(i))))
		}
		return nil
	})
	return all, err
}

// localVariance gives a row the variance that its nearest training rows leave.
type localVariance struct {
	neighbours int
	weights    []float64 // of the training rows, or nil
}

func (p *Predictor) addLocalVariances(ctx context.Context, all []float64, b *dataset.Batch) ([]float64, error) {
	search, err := p.outputs.Points.Neighbours(ctx)
	if err != nil {
		return nil, err
	}
	solvers, variances := make([]localSolver, p.outputs.Weights.Workspace().Threads()), make([]float64, b.Rows())
	err = search.AroundNew(ctx, b, p.local.neighbours, func(n kernelgen.Neighbourhood) error {
		variances[n.Row] = solvers[n.Worker].variance(n, p.local.weights, p.Ridge)
		return nil
	})
	return append(all, variances...), err
}

// ErrNoVariance is the error for a variance that a predictor cannot give.
var ErrNoVariance = errors.New("this predictor has no variance, which needs k(x, x) and a positive semidefinite " +
	"kernel, so neither a precomputed nor an indefinite one: predict without it")

// variance returns that of the Gaussian process on the Nyström kernel, plus what that kernel misses of k(x, x).
// Neither part can be negative. landmarks is the predictor's copy of the model's points, if it has one.
func (f *fitting) variance(ctx context.Context, landmarks *kernelgen.Points) (v *variance, err error) {
	m, r := f.nystrom, f.regression
	if m == nil || m.Extension.Points.Kernel().Name == kernelgen.Precomputed || floats.Min(m.Values)+f.Ridge <= 0 {
		return nil, nil
	}
	if m.Vectors != r.features {
		if r, err = newRegression(ctx, m, f.targets); err != nil {
			return nil, err
		}
	}
	v = &variance{Extension: approx.Extension{Points: landmarks}}
	for _, value := range r.values {
		v.gains = append(v.gains, value/(value+f.Ridge)*value)
	}
	if r.rotation.Rows == 0 {
		v.Weights, err = tall.Join(ctx, m.Extension.Weights)
	} else {
		v.Weights, err = tall.Times(ctx, m.Extension.Weights, r.rotation)
	}
	if err == nil && landmarks == nil {
		v.Points, err = m.Extension.Points.Select(ctx, nil)
	}
	return v, err
}

// PredictVariance is Predict with the variance of the Gaussian process whose covariance is the kernel and whose noise
// has the ridge for its variance. That noise is not included. Also after FitExact it is the model's, or that given
// a row's neighbours, for K's own would take a solve for each row. It is never negative.
func (p *Predictor) PredictVariance(ctx context.Context, in kernelgen.Rows, emit func(Predictions) error,
) (Score, error) {
	if err := p.check(in, emit); err != nil {
		return Score{}, err
	}
	if p.variance == nil && p.local == nil {
		return Score{}, ErrNoVariance
	}
	if p.variance != nil && p.variance.stale {
		p.warn("this predictor is from an earlier release, whose variances can be far too small: fit again")
	}
	// The rows may come from a pipe, so each batch gets its variances on its one way to Predict.
	var waiting []float64
	tapped := tap{in, func(b *dataset.Batch) (err error) {
		if p.local != nil {
			waiting, err = p.addLocalVariances(ctx, waiting, b)
		} else {
			waiting, err = p.variance.add(ctx, waiting, &oneBatch{in, b})
		}
		return err
	}}
	return p.Predict(ctx, tapped, func(out Predictions) error {
		out.Variances, waiting = waiting[:len(out.Lines):len(out.Lines)], waiting[len(out.Lines):]
		linalg.Affine(out.Variances, cmp.Or(p.Signal, 1), 0)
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
	o.batch = nil
	if b == nil {
		return nil, io.EOF
	}
	return b, nil
}
