package learn

import (
	"context"
	"errors"
	"slices"

	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/approx/learn/internal/tune"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
)

// searchWithTrend runs the search on what the plan's trend leaves of the targets. If the job leaves the trend open, and a
// linear one predicts clearly better under the kernel that was found, it takes that trend and searches again.
func (p *Plan) searchWithTrend(ctx context.Context, r tune.Request) (tune.Result, error) {
	best, err := p.search(ctx, withoutTrend(r))
	if err != nil || !p.mayTryLinearTrend() {
		return best, err
	}
	linear, err := p.findTrend(ctx, LinearTrend)
	if _, tooWide := errors.AsType[*problem.Problem](err); tooWide { // for the rows or the memory
		return best, nil
	}
	if err != nil {
		return best, err
	}
	other, better, err := p.tryTrend(ctx, r, best, linear)
	if err != nil || !better {
		linear.release()
		return best, err
	}
	p.cleanup = append(p.cleanup, func() error { linear.release(); return nil })
	p.Trend, p.terms = LinearTrend, linear.terms
	p.targets, p.validation.judged = p.targets.WithTrend(linear.columns), other.Judged
	if p.validation.data != nil {
		p.validation.data = other.Folds[0].Data
	}
	if p.secondsLeft() < (1-p.job.policy.SearchShare)*p.job.TimeLimit.Seconds() { // the search has had its share of the time
		return best, nil
	}
	return p.search(ctx, withoutTrend(other))
}

// mayTryLinearTrend reports whether the trend is left open, and whether a linear one would have few columns for the rows.
func (p *Plan) mayTryLinearTrend() bool {
	j, columns := p.job, len(p.features)+p.targets.Trend.Len()
	isOpen := j.Auto && j.Bias && j.Trend == "" && p.labels.Task == Regress && p.choice.landmarks == 0
	return isOpen && columns <= j.policy.MostTrendColumns && p.targets.Counted >= j.policy.RowsPerTrendColumn*columns
}

// tryTrend returns the request with another trend in all its targets, and whether that predicts clearly better.
func (p *Plan) tryTrend(ctx context.Context, r tune.Request, best tune.Result, f foundTrend) (other tune.Request, better bool, err error) {
	if f.columns.Len() == r.Targets.Trend.Len() {
		return r, false, nil
	}
	other = r
	other.Targets, other.Judged = r.Targets.WithTrend(f.columns), r.Judged.WithTrend(f.columns)
	if data := r.Folds[0].Data; data != nil {
		columns, err := p.trendOf(f.terms, &data.Batch)
		if err != nil {
			return r, false, err
		}
		other = withDataTargets(other, data.Targets.WithTrend(columns))
	}
	better, err = p.predictsBetter(ctx, other, r, best)
	return other, better, err
}

// withoutTrend takes a regression's least-squares trend off the targets, so that the kernel is tuned to what is left.
func withoutTrend(r tune.Request) tune.Request {
	if r.Targets.Trend.Len() == 1 || r.Targets.Classes > 0 {
		return r
	}
	slopes := r.Targets.LeastSquares()
	r.Targets, r.Judged = r.Targets.Less(slopes), r.Judged.Less(slopes)
	if data := r.Folds[0].Data; data != nil {
		return withDataTargets(r, data.Targets.Less(slopes))
	}
	return r
}

// withDataTargets returns a request with other targets for its file of validation rows.
func withDataTargets(r tune.Request, t *target.Set) tune.Request {
	r.Folds = slices.Clone(r.Folds)
	r.Folds[0].Data = &validate.Data{Batch: r.Folds[0].Data.Batch, Targets: t}
	return r
}

// predictsBetter predicts some rows of each fold from their neighbours, under the setting that was found without that fold.
// It reports whether the trend of other is clearly better there than that of r.
func (p *Plan) predictsBetter(ctx context.Context, other, r tune.Request, best tune.Result) (bool, error) {
	rule := p.job.policy
	var gains, before, weights []float64 // of the squared error at each row
	var groups []int
	for i, setting := range best.ByFold {
		if len(r.Folds[i].Rows) == 0 || setting.Ridge == 0 {
			continue
		}
		if err := r.Matrix.Reset(ctx, setting.Options); err != nil {
			return false, err
		}
		search, err := r.Matrix.Points().Neighbours(ctx)
		if errors.Is(err, kernelgen.ErrNoNeighbours) {
			return false, nil
		}
		if err != nil {
			return false, err
		}
		rows := evenlySpacedRows(r.Folds[i].Rows, rule.RowsFor(rule.EvaluationRows/len(best.ByFold), p.targets.Outputs))
		with, err := p.neighbourLosses(ctx, search, other, i, rows, setting.Ridge)
		if err != nil {
			return false, err
		}
		without, err := p.neighbourLosses(ctx, search, r, i, rows, setting.Ridge)
		if err != nil {
			return false, err
		}
		for j, row := range rows {
			group, weight := row, with[j].Weight
			if r.Folds[i].Data == nil {
				group = r.Groups.Of(row)
			}
			gains, before = append(gains, (without[j].Squares-with[j].Squares)/weight), append(before, without[j].Squares/weight)
			weights, groups = append(weights, weight), append(groups, group)
		}
	}
	if weights == nil {
		return false, nil
	}
	gain, standardError := validate.GroupedMean(gains, weights, groups)
	return gain > rule.TrendMargin*standardError && gain > rule.LeastTrendGain*stat.Mean(before, weights), nil
}

// neighbourLosses returns the loss at each of the listed rows of a request's fold.
func (p *Plan) neighbourLosses(ctx context.Context, search *kernelgen.Neighbours, r tune.Request, fold int, rows []int, ridge float64,
) (losses []validate.Loss, err error) {
	predicted, judged := r.Folds[fold], r.Judged
	if predicted.Rows = rows; predicted.Data != nil {
		judged = predicted.Data.Targets
	}
	predict := validate.FromNeighbours(p.space, search, r.Targets, predicted, p.job.policy.EvaluationNeighbours)
	err = predict(ctx, validate.Trial{Ridges: []float64{ridge}, Bias: true, Visit: func(_, row int, outputs []float64) {
		var l validate.Loss
		l.Add(judged, row, outputs)
		losses = append(losses, l)
	}})
	return losses, err
}

func evenlySpacedRows(all []int, most int) []int {
	rows := make([]int, min(most, len(all)))
	for i := range rows {
		rows[i] = all[i*len(all)/len(rows)]
	}
	return rows
}
