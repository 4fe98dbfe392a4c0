package learn

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"math"
	"os"

	"github.com/nysstream/nysstream/approx/internal/local"
	"github.com/nysstream/nysstream/approx/learn/internal/joint"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// posteriorRecorder fills a Posterior in while the rows are predicted.
type posteriorRecorder struct {
	*Predictor
	*Posterior
	known, own rowFile    // become Posterior.field.Known and Posterior.rows
	trendRoot  linalg.Mat // the Cholesky factor of the covariance of the trend's coefficients
}

func (r *posteriorRecorder) record(ctx context.Context, in kernelgen.Rows, emit func(Predictions) error) (score Score, err error) {
	space, points := r.outputs.Weights.Workspace(), r.Points()
	switch {
	case r.local != nil:
		weights, ridge := r.local.weights, r.Ridge
		r.field.Noise = func(row int) float64 { return ridge / weights.Of(row) }
	case r.variance != nil:
		points = r.variance.Points
	default:
		return score, ErrNoVariance
	}
	if r.trend.weights != nil {
		r.trendRoot = r.trend.covariance.Clone()
		var repairs joint.Repairs
		if err := repairs.Root(1, r.trendRoot, 0); err != nil {
			return score, err
		}
		repairs.Warn(space, "the trend's coefficients")
	}
	var keep func(*dataset.Batch) error
	if r.field.Points, keep, err = points.Extend(ctx, in.Name()); err != nil {
		return score, err
	}
	if err := errors.Join(r.known.create(ctx, space), r.own.create(ctx, space)); err != nil {
		return score, err
	}
	watched := kernelgen.Watch(in, func(b *dataset.Batch) error {
		if err := keep(b); err != nil {
			return err
		}
		if r.local != nil {
			return r.recordNeighbours(ctx, b)
		}
		return r.recordFeatures(ctx, &oneBatch{name: in.Name(), schema: points.Schema(), batch: b})
	})
	score, err = r.predictSpreads(ctx, watched, func(out Predictions, spreads []spread) error {
		for i, s := range spreads {
			r.recordRow(s, out.Values.At(i, 0), out.Variances[i])
		}
		return emit(out)
	})
	if err != nil {
		return score, err
	}
	if r.field.Known, err = r.known.finish(space); err != nil {
		return score, err
	}
	r.rows, err = r.own.finish(space)
	return score, err
}

// recordNeighbours keeps each row's nearest training rows, and the weights that kriging gives them.
func (r *posteriorRecorder) recordNeighbours(ctx context.Context, b *dataset.Batch) error {
	search, err := r.Points().Neighbours(ctx)
	if err != nil {
		return err
	}
	most, solvers := r.local.neighbours, make([]local.Solver, r.outputs.Weights.Workspace().Threads())
	for lo := 0; lo < b.Rows(); lo += chunkRows {
		rows := everyRow(min(chunkRows, b.Rows()-lo))
		for i := range rows {
			rows[i] += lo
		}
		known := linalg.New(len(rows), 2*most)
		err := search.AroundNew(ctx, validate.Pick(b, rows), most, func(n kernelgen.Neighbourhood) error {
			solver := &solvers[n.Worker]
			coefficients, _ := solver.Regress(solver.Weigh(n, r.local.weights.Of, 1), r.Ridge)
			for e, near := range n.Near {
				known.Set(n.Row, e, float64(near))
				known.Set(n.Row, most+e, coefficients[e]*solver.Roots[e])
			}
			return nil
		})
		if err != nil {
			return err
		}
		for i := range known.Rows {
			r.known.add(known.Row(i))
		}
	}
	return nil
}

// recordFeatures keeps each row's features φ, for which its variance is k(x, x) − φ·φ.
func (r *posteriorRecorder) recordFeatures(ctx context.Context, rows kernelgen.Rows) error {
	v := r.variance
	roots := make([]float64, len(v.gains))
	for i, gain := range v.gains {
		roots[i] = math.Sqrt(max(0, gain))
	}
	return v.mapFeatures(ctx, rows, func(m kernelgen.Mapped) error {
		features := linalg.FromGonum(m.Values)
		features.ScaleColumns(roots)
		for i := range features.Rows {
			r.known.add(features.Row(i))
		}
		return nil
	})
}

// recordRow splits a row's variance. The part that is the kernel's, in the target's units, is shared with the rows nearby.
// What is left comes from its gaps or from its being noisier than others, and is its own.
func (r *posteriorRecorder) recordRow(s spread, mean, variance float64) {
	shared, scale := min(variance, r.noise.Factor(s.inputs)*cmp.Or(r.Signal, 1)*s.kernel), 0.0
	if shared > 0 {
		scale = math.Sqrt(shared / s.kernel)
	}
	row := make([]float64, trendColumn+len(s.trend))
	row[meanColumn], row[varianceColumn], row[scaleColumn], row[ownDeviationColumn] = mean, variance, scale, math.Sqrt(variance-shared)
	for t, u := range s.trend {
		linalg.Axpy(scale*u, r.trendRoot.Row(t), row[trendColumn:])
	}
	r.own.add(row)
}

// A rowFile is a matrix in the scratch folder, whose number of rows is not known until the last is added.
type rowFile struct {
	file       *os.File
	out        *bufio.Writer
	rows, cols int
}

func (f *rowFile) create(ctx context.Context, space *pass.Workspace) (err error) {
	if f.file, err = tall.Scratch(ctx, space); err != nil {
		return err
	}
	f.out = bufio.NewWriterSize(f.file, 1<<16)
	return nil
}

func (f *rowFile) add(row []float64) {
	_, _ = f.out.Write(tall.Bytes(row)) // Flush returns any error again
	f.rows, f.cols = f.rows+1, len(row)
}

// finish returns the matrix, which takes the file over.
func (f *rowFile) finish(space *pass.Workspace) (*pass.Tall, error) {
	if err := f.out.Flush(); err != nil {
		return nil, tall.ScratchError(err)
	}
	file := f.file
	f.file = nil
	return tall.FromFile(space, file, 0, f.rows, f.cols), nil
}

func (f *rowFile) abandon() error {
	if f.file == nil {
		return nil
	}
	return f.file.Close()
}
