package cg

import (
	"context"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx/internal/local"
	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// A trial shows which preconditioner suits a matrix. It holds the variance that is left of a typical row, with the
// ridge added, given its nearest neighbours, the landmarks of a small model, and those of a large model. The less is
// left, the better the preconditioner. All three are 0 if the trial could not be made.
type trial struct{ neighbours, smallModel, largeModel float64 }

const (
	// smallModelColumns is the size of a model that is cheap enough to use beside the neighbours.
	smallModelColumns = 300
	// The trial looks at up to mostTrialRows rows, each with trialNeighbours neighbours. It needs fewestTrialRows.
	fewestTrialRows, mostTrialRows, trialNeighbours = 8, 128, 32
	// trialJitter lets the landmarks' kernel be factored although it is singular to rounding.
	trialJitter = 1e-6
)

// newTrial takes a fraction of a second, and makes no pass. columns is the size of the large model.
func newTrial(ctx context.Context, e *pass.Engine, search *kernelgen.Neighbours, columns int, ridge float64) (trial, error) {
	source, _ := e.Source().(withPoints) // no other has a search
	w, points := e.Workspace(), source.Points()
	tried := min(mostTrialRows, points.Len()-columns)
	if tried < fewestTrialRows {
		return trial{}, nil
	}
	release, err := w.Reserve(ctx, "choosing the preconditioner", 8*int64(columns+tried)*int64(columns+tried))
	if err != nil {
		return trial{}, err
	}
	defer release()
	rows := draw.Uniform(rand.New(rand.NewPCG(1, 1)), points.Len(), columns+tried) // the landmarks, then the tried rows
	kernel, err := points.Matrix(ctx, rows)
	if err != nil {
		return trial{}, err
	}
	l := linalg.FromGonum(kernel)
	linalg.AddToDiagonal(l, trialJitter)
	if !factor.Cholesky(w.Threads(), l) {
		return trial{}, nil
	}
	// In a row of the Cholesky factor, the entries after the first n make up the variance that n landmarks leave.
	leftBy := func(n int) float64 {
		logs := 0.0
		for i := columns; i < l.Rows; i++ {
			logs += math.Log(linalg.Dot(l.Row(i)[n:], l.Row(i)[n:]) + ridge)
		}
		return math.Exp(logs / float64(tried))
	}
	solvers, logs := make([]local.Solver, w.Threads()), make([]float64, w.Threads())
	err = search.Around(ctx, rows[columns:], trialNeighbours, func(n kernelgen.Neighbourhood) error {
		logs[n.Worker] += math.Log(solvers[n.Worker].Variance(n, local.Weights(nil).Of, ridge) + ridge)
		return nil
	})
	return trial{math.Exp(floats.Sum(logs) / float64(tried)), leftBy(min(columns, smallModelColumns)), leftBy(columns)}, err
}
