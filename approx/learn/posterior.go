package learn

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx/learn/internal/joint"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// A Posterior is the joint distribution of a predictor's values at some new rows. Each row has the mean and the variance
// that PredictVariance gives it. So the trend's uncertainty is included, and the noise of an observation is not.
type Posterior struct {
	field joint.Field
	// rows has, for each new row, the columns listed below. The row's value is mean + scale·field + ownDeviation·z +
	// trend·z′, for a standard normal number z of its own, and a vector z′ of them that all rows share.
	rows     *pass.Tall
	isScalar bool // whether the predictor is a regression of one target
	sizes    joint.Sizes
}

// The columns of Posterior.rows. The trend takes all from its own on.
const (
	meanColumn = iota
	varianceColumn
	scaleColumn
	ownDeviationColumn
	trendColumn
)

// PredictJointly is PredictVariance, and also returns the rows' Posterior, which the caller closes. That keeps the rows, in
// the scratch folder if they are many. A precomputed kernel has none, since its new rows do not say how alike they are.
func (p *Predictor) PredictJointly(ctx context.Context, in kernelgen.Rows, emit func(Predictions) error) (*Posterior, Score, error) {
	if err := p.check(in, emit); err != nil {
		return nil, Score{}, err
	}
	r := &posteriorRecorder{Predictor: p, Posterior: &Posterior{sizes: joint.DefaultSizes}}
	r.isScalar = p.Task == Regress && p.outputs.Weights.Cols() == 1
	var score Score
	err := p.withVariances(ctx, func(ctx context.Context) (err error) {
		score, err = r.record(ctx, in, emit)
		return err
	})
	if err != nil {
		return nil, Score{}, errors.Join(err, r.Posterior.Close(), r.known.abandon(), r.own.abandon())
	}
	return r.Posterior, score, nil
}

// Len returns the number of rows.
func (q *Posterior) Len() int {
	if q == nil || q.rows == nil {
		return 0
	}
	return q.rows.Rows()
}

// Close gives back the posterior's memory and files.
func (q *Posterior) Close() error {
	if q == nil {
		return nil
	}
	q.rows.Close()
	q.field.Known.Close()
	q.rows = nil
	return q.field.Points.Close()
}

var errNoPosterior = errors.New("the posterior is nil or closed: take one from PredictJointly")

// Covariance returns the covariance of the rows. It is the same for each output. It is refused if it does not fit the
// memory, or has more than 32,768 rows where the memory has no bound.
func (q *Posterior) Covariance(ctx context.Context) (*mat.Dense, error) {
	const mostUnboundedRows = 1 << 15
	n := q.Len()
	if n == 0 {
		return nil, errNoPosterior
	}
	space, bytes := q.rows.Workspace(), q.field.CovarianceBytes(n)
	if !space.Fits(bytes) || space.Limit() == 0 && n > mostUnboundedRows {
		const mebibyte = 1 << 20
		return nil, problem.New("covariance_too_large", "the covariance of %d rows needs %d MiB of memory: raise %s, give fewer "+
			"rows, or take %s, which serve any number", n, tall.Total(space, bytes)/mebibyte+1, problem.Memory, problem.Draws)
	}
	release, err := space.Reserve(ctx, "the covariance", bytes)
	if err != nil {
		return nil, err
	}
	defer release()
	c, err := q.field.Covariance(ctx, everyRow(n))
	if err != nil {
		return nil, err
	}
	rows, err := tall.Dense(ctx, q.rows)
	if err != nil {
		return nil, err
	}
	scales, trend := mat.Col(nil, scaleColumn, linalg.ToGonum(rows)), rows.ColRange(trendColumn, rows.Cols)
	c.ScaleColumns(scales)
	linalg.ScaleRows(c, scales)
	if trend.Cols > 0 {
		linalg.GemmLower(space.Threads(), c, 1, trend, linalg.N, trend, linalg.T, 1)
	}
	c.MirrorLower()
	for i := range n {
		c.Set(i, i, rows.At(i, varianceColumn))
	}
	return linalg.ToGonum(c), nil
}

// Draws returns conditional simulations of a regression of one target: a row for each new row, and a column for each draw.
// The same seed gives the same draws. The caller closes them.
//
// Up to about a thousand rows are drawn from their Covariance itself. More are drawn block by block, each given the
// nearest rows that were drawn before it. The time and the scratch space then grow in proportion to the rows.
func (q *Posterior) Draws(ctx context.Context, count int, seed uint64) (*pass.Tall, error) {
	const mostDraws = 1 << 30
	switch {
	case q.Len() == 0:
		return nil, errNoPosterior
	case !q.isScalar:
		return nil, problem.New("wrong_task", "%s need a regression of one target: fit each target by itself", problem.Draws)
	case count < 1 || count > mostDraws:
		return nil, fmt.Errorf("%d draws were asked for: there must be from 1 to %d", count, mostDraws)
	}
	rng := rand.New(rand.NewPCG(seed, 24))
	draws, err := q.field.Simulate(ctx, count, rng, q.sizes)
	if err != nil {
		return nil, err
	}
	shared := linalg.New(q.rows.Cols()-trendColumn, count)
	for i := range shared.Data {
		shared.Data[i] = rng.NormFloat64()
	}
	err = tall.Sweep(ctx, func(_ int, panels []linalg.Mat) error {
		values, rows := panels[0], panels[1]
		for i := range values.Rows {
			row, own := values.Row(i), rows.Row(i)
			linalg.Affine(row, own[scaleColumn], own[meanColumn])
			for j := 0; j < count && own[ownDeviationColumn] > 0; j++ {
				row[j] += own[ownDeviationColumn] * rng.NormFloat64()
			}
			for t, weight := range own[trendColumn:] {
				linalg.Axpy(weight, shared.Row(t), row)
			}
		}
		return nil
	}, tall.InOut(draws), tall.In(q.rows))
	if err != nil {
		draws.Close()
		return nil, err
	}
	return draws, nil
}
