package learn

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/internal/local"
	"github.com/nysstream/nysstream/approx/learn/internal/columns"
	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// modelVariance gives a row x the variance k(x, x) − Σ gains[i]·v(x)[i]², where v is the extension.
type modelVariance struct {
	approx.Extension
	mapper *kernelgen.Mapper // of the extension; nil until the fit has ended
	gains  []float64
	stale  bool // saved by a release whose v was not that of the Nyström kernel
	// leftOut gives training rows the variances that they would have if they were new. It is set only during a fit on a
	// model, or one that a model preconditions.
	leftOut func(ctx context.Context, rows []int) ([]float64, error)
}

// appendTo appends the variance of each of the rows.
func (v *modelVariance) appendTo(ctx context.Context, all []float64, rows kernelgen.Rows) ([]float64, error) {
	err := v.mapFeatures(ctx, rows, func(m kernelgen.Mapped) error {
		if m.Self == nil {
			return errNoDiagonal(rows.Name())
		}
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

// ErrNoVariance is the error for a variance that a predictor cannot give.
var ErrNoVariance = errors.New("this predictor has no variance, which needs k(x, x) and a positive semidefinite kernel: " +
	"predict without it")

// noDiagonalError is an ErrNoVariance for new rows of a precomputed kernel.
type noDiagonalError struct{ error }

func (noDiagonalError) Is(target error) bool { return target == ErrNoVariance }
func (e noDiagonalError) Unwrap() error      { return e.error }

func errNoDiagonal(file string) error {
	return noDiagonalError{problem.New("no_diagonal", "%s: these rows have no variance, for they lack their precomputed kernel with themselves: "+
		"give it with %s, or use a matrix with IDs that has a column for each new row too", file, problem.DiagonalFile)}
}

// PredictVariance is Predict with the variance of the Gaussian process whose covariance is the kernel, and whose noise
// has the ridge for its variance. That noise is not included, and the uncertainty of the trend is. K's own variance would
// take a solve for each row, so even after FitExact it is that of the model, or that given the row's neighbours. It is never
// negative. The rows of a precomputed kernel need their [dataset.Batch.Diagonal].
func (p *Predictor) PredictVariance(ctx context.Context, in kernelgen.Rows, emit func(Predictions) error,
) (score Score, err error) {
	if err := p.check(in, emit); err != nil {
		return Score{}, err
	}
	err = p.withVariances(ctx, func(ctx context.Context) error {
		score, err = p.predictSpreads(ctx, in, func(out Predictions, _ []spread) error { return emit(out) })
		return err
	})
	return score, err
}

// predictSpreads is PredictVariance, and also hands emit what the variances are made of.
func (p *Predictor) predictSpreads(ctx context.Context, in kernelgen.Rows, emit func(Predictions, []spread) error) (Score, error) {
	if p.variance == nil && p.local == nil {
		return Score{}, ErrNoVariance
	}
	if p.variance != nil && p.variance.stale {
		p.warn("old_predictor", "this predictor is from an earlier release, whose variances can be far too small: fit again")
	}
	var waiting []spread // of the rows that have been read, and not yet predicted
	watched := kernelgen.Watch(in, func(b *dataset.Batch) error {
		spreads, err := p.spreads(ctx, &oneBatch{name: in.Name(), schema: p.Points().Schema(), batch: b})
		waiting = append(waiting, spreads...)
		return err
	})
	withTrend := func(ctx context.Context, in kernelgen.Rows, emit func(kernelgen.Mapped) error) error {
		return p.mapWithTrend(ctx, in, func(m kernelgen.Mapped, u linalg.Mat) error {
			for i, variance := range p.trend.variances(u) {
				waiting[i].kernel += variance
				waiting[i].trend = slices.Clone(u.Row(i))
			}
			return emit(m)
		})
	}
	return p.predict(ctx, watched, withTrend, func(out Predictions) error {
		out.Variances = make([]float64, len(out.Lines))
		for i := range out.Variances {
			out.Variances[i] = p.varianceOf(waiting[i], out.Values.At(i, 0))
		}
		spreads := waiting[:len(out.Lines)]
		waiting = waiting[len(spreads):]
		return emit(out, spreads)
	})
}

// A spread is what a row's variance is made of, apart from its prediction.
type spread struct {
	kernel  float64   // the variance of the Gaussian process, in the kernel's units
	imputed float64   // what is added for the row's gaps
	inputs  []float64 // to the terms of the noise model
	trend   []float64 // the row of U, as in mapWithTrend
}

func (p *Predictor) spreads(ctx context.Context, rows *oneBatch) (spreads []spread, err error) {
	b := rows.batch
	var variances []float64
	if p.local != nil {
		variances, err = p.appendLocalVariances(ctx, nil, b)
	} else {
		variances, err = p.variance.appendTo(ctx, nil, rows)
	}
	if err != nil {
		return nil, err
	}
	for row, variance := range variances {
		s := spread{kernel: variance}
		for _, term := range p.noise {
			s.inputs = append(s.inputs, noiseInput(term.Input, b, row, variance))
		}
		spreads = append(spreads, s)
	}
	return spreads, p.addImputed(ctx, spreads, &oneBatch{rows.name, rows.schema, b})
}

// varianceOf returns a row's variance. The predictor's Noise is that of its least noisy rows, so it includes any more.
func (p *Predictor) varianceOf(s spread, prediction float64) float64 {
	variance := cmp.Or(p.Signal, 1) * s.kernel
	for i, term := range p.noise {
		switch term.Input {
		case byPrediction:
			s.inputs[i] = prediction
		case byVariance:
			s.inputs[i] = s.kernel
		}
	}
	if p.noise != nil {
		variance = max(0, p.noise.Factor(s.inputs)*(variance+p.Noise)-p.Noise)
	}
	return variance + s.imputed
}

// addImputed gives each row that has gaps the variance of its predictions with a range of values in their place.
// That is in the target's units, so only a calibrated predictor adds it.
func (p *Predictor) addImputed(ctx context.Context, spreads []spread, rows *oneBatch) error {
	const guesses = columns.NumQuantiles / 2 // the middles of equally likely parts of a column's range
	b := rows.batch
	if p.profile == nil || p.Signal == 0 || !slices.ContainsFunc(b.Value, math.IsNaN) {
		return nil
	}
	var withGaps []int
	filled := &dataset.Batch{Start: []int{0}}
	for row := range b.Rows() {
		if !slices.ContainsFunc(b.Value[b.Start[row]:b.Start[row+1]], math.IsNaN) {
			continue
		}
		withGaps = append(withGaps, row)
		for guess := range guesses {
			first := len(filled.Value)
			validate.AppendRow(filled, b, row)
			p.profile.Fill(filled.Index[first:], filled.Value[first:], guess)
		}
	}
	var predictions []float64
	rows.batch = filled
	err := p.mapOutputs(ctx, rows, func(m kernelgen.Mapped) error {
		predictions = append(predictions, mat.Col(nil, 0, m.Values)...)
		return nil
	})
	for i := 0; i < len(withGaps) && err == nil; i++ {
		spreads[withGaps[i]].imputed = stat.Variance(predictions[i*guesses:][:guesses], nil)
	}
	return err
}

// oneBatch is a stream of one batch.
type oneBatch struct {
	name   string
	schema dataset.Schema
	batch  *dataset.Batch
}

func (o *oneBatch) Name() string           { return o.name }
func (o *oneBatch) Schema() dataset.Schema { return o.schema }

func (o *oneBatch) Next() (*dataset.Batch, error) {
	b := o.batch
	o.batch = nil
	if b == nil {
		return nil, io.EOF
	}
	return b, nil
}
