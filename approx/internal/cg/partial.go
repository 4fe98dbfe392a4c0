package cg

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// partial is the iteration of the system in which the held-out rows have the weight 0. Each pass gives K times its
// directions on those rows too, so their predictions cost nothing more.
type partial struct {
	iteration
	truth, predictions linalg.Mat // a row for each held-out row
	trend              linalg.Mat // F·T at those rows
}

func newPartial(s System, pre Preconditioner) *partial {
	s.Weights, s.Uncertainty = s.Weights.Without(s.size(), s.HeldOut), false
	p := &partial{
		iteration: iteration{system: s, preconditioner: pre, isPartial: true},
		truth:     linalg.New(len(s.HeldOut), s.Columns), predictions: linalg.New(len(s.HeldOut), s.Columns),
	}
	for i, row := range s.HeldOut {
		s.Fill(row, p.truth.RowRange(i, i+1))
	}
	return p
}

func (p *partial) start(ctx context.Context) error {
	if err := p.iteration.start(ctx); err != nil || p.system.Trend == nil {
		return err
	}
	p.trend = linalg.Product(1, p.system.Trend.Gather(p.system.HeldOut), linalg.N, p.basis, linalg.N)
	linalg.Gemm(1, p.predictions, 1, p.trend, linalg.N, p.coefficients, linalg.N, 0)
	return nil
}

func (p *partial) advance(ctx context.Context, product *pass.Tall, firstColumn int) error {
	rows, err := tall.Gather(product, p.system.HeldOut)
	if err != nil {
		return err
	}
	rows = rows.ColRange(firstColumn, firstColumn+p.p.Cols())
	m, err := p.iteration.advance(ctx, product, firstColumn)
	if err != nil {
		return err
	}
	if p.system.Trend != nil {
		linalg.Gemm(1, rows, -1, p.trend, linalg.N, m.shifts, linalg.N, 1)
	}
	linalg.Gemm(1, p.predictions, 1, rows, linalg.N, m.steps, linalg.N, 1)
	return nil
}

const (
	// Once the residual is below errorShare times the relative error of the predictions, more iterations would hardly
	// change that error.
	errorShare = 0.003
	// goalSlack lets this system stop a little short of the goal, so that it seldom costs a pass of its own.
	goalSlack = 2
)

// converged reports whether the predictions are accurate enough to judge the full system's solution by.
func (p *partial) converged(goal float64) bool {
	if p.residual <= max(goalSlack*goal, roundingFloor) {
		return true
	}
	typicalError := floats.Distance(p.predictions.Data, p.truth.Data, 2) / math.Sqrt(float64(p.truth.Rows))
	typicalTarget := floats.Norm(p.norms, 2) / math.Sqrt(floats.Sum(p.system.Weights))
	return p.residual <= errorShare*min(typicalError/typicalTarget, 1)
}
