package validate

import (
	"context"
	"math"

	"github.com/nysstream/nysstream/approx/internal/local"
	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// A Trial asks what fits with each of some ridges predict for rows that they have not seen.
type Trial struct {
	Ridges []float64
	// Bias says whether the fits have the trend of their targets, which is at least an intercept.
	Bias bool
	// Begin is told, before the predictions of each fit, which rows that fit did not see besides the one that it predicts.
	Begin func(unseen []int)
	// Visit is given the predictions, with the place of their ridge in Ridges.
	Visit func(ridge, row int, outputs []float64)
}

// A Method answers a Trial.
type Method func(context.Context, Trial) error

// Losses returns the loss of each ridge.
func (predict Method) Losses(ctx context.Context, t *target.Set, ridges []float64, bias bool) ([]Loss, error) {
	losses := make([]Loss, len(ridges))
	return losses, predict(ctx, Trial{
		Ridges: ridges, Bias: bias, Begin: func([]int) {},
		Visit: func(ridge, row int, outputs []float64) { losses[ridge].Add(t, row, outputs) },
	})
}

// Grid returns the ridges to try: 1 and 3 times each power of ten, from lo to hi.
func Grid(lo, hi float64) (ridges []float64) {
	for exponent := int(math.Floor(math.Log10(lo))); exponent <= int(math.Ceil(math.Log10(hi))); exponent++ {
		for _, digit := range []float64{1, 3} {
			if ridge := target.Round(digit*math.Pow10(exponent), 1); ridge >= lo && ridge <= hi {
				ridges = append(ridges, ridge)
			}
		}
	}
	return ridges
}

// tie is the ratio of two errors within which the larger ridge is preferred. The error is often flat towards a ridge of
// 0, where a larger one costs nothing and conditions the system better.
const tie = 1.001

// Best returns the place of the best loss among those of rising ridges.
func Best(losses []Loss) (int, error) {
	best, least := -1, math.MaxFloat64
	for i, l := range losses {
		if l.RMSE()/tie <= least { // which is false for NaN
			best, least = i, min(least, l.RMSE())
		}
	}
	if best < 0 {
		return 0, problem.New("too_few_rows", "leaving rows out leaves too little to choose a ridge by: give one with %s",
			problem.Ridge)
	}
	return best, nil
}

// FromNeighbours returns the method that predicts each of the rows from its nearest neighbours alone. For a narrow kernel
// that is nearly the same as an exact fit. A trend comes from least squares on all the known rows. t holds the targets of the training rows.
func FromNeighbours(w *pass.Workspace, search *kernelgen.Neighbours, t *target.Set, rows Rows, neighbours int) Method {
	return func(ctx context.Context, trial Trial) error {
		release, err := w.Reserve(ctx, "choosing the ridge", 8*int64(len(rows.Rows)*len(trial.Ridges)*t.Outputs))
		if err != nil {
			return err
		}
		defer release()
		var slopes linalg.Mat
		if trial.Bias {
			slopes = t.Without(rows.Unseen).LeastSquares()
		}
		own := t.Trend
		if rows.Data != nil {
			own = rows.Data.Targets.Trend
		}
		predicted := linalg.New(len(rows.Rows), len(trial.Ridges)*t.Outputs)
		solvers := make([]local.Solver, w.Threads())
		err = rows.Neighbourhoods(ctx, search, t, neighbours, func(i int, n kernelgen.Neighbourhood) {
			solver := &solvers[n.Worker]
			kernel := solver.Weigh(n, t.Weights.Of, 1)
			near, rest := t.Trend.Gather(n.Near), make([]float64, own.Len())
			for r, ridge := range trial.Ridges {
				coefficients, _ := solver.Regress(kernel, ridge)
				linalg.Times(coefficients, solver.Roots[:len(coefficients)])
				out := predicted.Row(i)[r*t.Outputs:][:t.Outputs]
				t.Combine(out, n.Near, coefficients)
				own.Row(rows.Rows[i], rest) // the trend predicts what the neighbours leave of its own columns
				for j, c := range coefficients {
					linalg.Axpy(-c, near.Row(j), rest)
				}
				for j := range slopes.Rows {
					linalg.Axpy(rest[j], slopes.Row(j), out)
				}
			}
		})
		if err != nil {
			return err
		}
		for i, row := range rows.Rows {
			for r := range trial.Ridges {
				trial.Visit(r, row, predicted.Row(i)[r*t.Outputs:][:t.Outputs])
			}
		}
		return nil
	}
}
