package tune

import (
	"context"

	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx/learn/internal/validate"
)

// Tuned is a request, and the settings to predict its folds with.
type Tuned struct {
	Request Request
	Best    Result
}

// TrendPredictsBetter compares two requests that differ only in their trend, on some rows of each fold. It reports whether
// one has the lower error by margin standard errors, and by the policy's LeastTrendGain. It resets the matrix.
func TrendPredictsBetter(ctx context.Context, one, other Tuned, margin float64) (bool, error) {
	tuners, results := []*tuner{{Request: one.Request}, {Request: other.Request}}, []Result{one.Best, other.Best}
	t, both := tuners[0], make([]contender, len(tuners))
	folds := min(len(one.Best.ByFold), len(other.Best.ByFold))
	for i := range folds {
		most := t.Policy.RowsFor(t.Policy.EvaluationRows/folds, t.Targets.Outputs)
		if len(t.Folds[i].Rows) == 0 || one.Best.ByFold[i].Ridge == 0 {
			continue
		}
		for j, side := range tuners {
			rows := evenlySpaced(side.Folds[i], most)
			side.folds = append(side.folds, &fold{Rows: rows})
			errors, err := side.errorsUnder(ctx, results[j].ByFold[i], rows)
			if err != nil || errors == nil {
				return false, err
			}
			both[j].errors = append(both[j].errors, errors...)
		}
	}
	if t.folds == nil {
		return false, nil
	}
	weights, _ := t.weightsAndGroups(len(both[0].errors))
	gainsEnough := stat.Mean(both[0].errors, weights) < (1-t.Policy.LeastTrendGain)*stat.Mean(both[1].errors, weights)
	return gainsEnough && t.behind(both)[1] > margin, nil
}

// errorsUnder returns the squared error at each of the rows under a setting, or nil if its kernel has no neighbours.
func (t *tuner) errorsUnder(ctx context.Context, s Setting, rows validate.Rows) ([]float64, error) {
	if err := t.Matrix.Reset(ctx, s.Options); err != nil {
		return nil, err
	}
	search, err := t.neighbours(ctx)
	if search == nil {
		return nil, err
	}
	errors, err := t.squaredErrors(ctx, search, rows, []float64{s.Ridge})
	return errors[0], err
}
