package learn

import (
	"context"
	"errors"
	"slices"
	"time"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/approx/learn/internal/tune"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/problem"
)

// searchWithTrend runs the search on what the plan's trend leaves of the targets. If the job leaves the trend open, it takes
// a linear one where that predicts clearly better.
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
	other, err := p.withTrend(r, linear)
	if err != nil {
		linear.release()
		return best, err
	}
	otherBest, better, err := p.tryTrend(ctx, tune.Tuned{Request: r, Best: best}, other)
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
	return otherBest, nil
}

// tryTrend reports whether the trend of other predicts clearly better, and returns the settings for it.
//
// Among known rows a trend seldom helps, so it must first prove itself under the kernel that was found without it. But that
// kernel has stretched to follow the trend, and hides what a narrower one would gain across a gap. So for such rows, a
// trend that explains much gets a search of its own first.
func (p *Plan) tryTrend(ctx context.Context, without tune.Tuned, other tune.Request) (best tune.Result, better bool, err error) {
	rule, with := p.job.policy, tune.Tuned{Request: other, Best: without.Best}
	if other.Targets.Trend.Len() == without.Request.Targets.Trend.Len() {
		return best, false, nil
	}
	left := func(r tune.Request) float64 { return floats.Sum(withoutTrend(r).Targets.Variances) }
	hasTime := p.secondsLeft() > (1-rule.SearchShare)*p.job.TimeLimit.Seconds() && without.Best.ByFold[0].Ridge != 0
	searchesFirst := hasTime && (p.job.extrapolates() || p.validation.data != nil) &&
		left(other) < (1-rule.LeastTrendShare)*left(without.Request)
	if searchesFirst {
		if with.Best, err = p.searchAgain(ctx, other, without.Best); err != nil {
			return best, false, err
		}
		better, err = tune.TrendPredictsBetter(ctx, with, without, rule.SimplerMargin)
		return with.Best, better, err
	}
	if better, err = tune.TrendPredictsBetter(ctx, with, without, rule.TrendMargin); err != nil || !better || !hasTime {
		return with.Best, better, err
	}
	best, err = p.searchAgain(ctx, other, without.Best)
	return best, true, err
}

// searchAgain runs the tuner for another trend. The first search has settled the solver, so its result stays if the new one
// would take too long for that.
func (p *Plan) searchAgain(ctx context.Context, r tune.Request, first tune.Result) (tune.Result, error) {
	r.Deadline = time.Now().Add(time.Duration(p.job.policy.SearchShare * p.secondsLeft() * float64(time.Second)))
	r.Budget = p.choice.speed * p.secondsLeft()
	best, err := tune.Run(ctx, withoutTrend(r))
	if err == nil && best.Seconds > max(r.Budget, first.Seconds) {
		return first, nil
	}
	return best, err
}

// mayTryLinearTrend reports whether the trend is left open, and whether a linear one would have few columns for the rows.
func (p *Plan) mayTryLinearTrend() bool {
	j, columns := p.job, len(p.features)+p.targets.Trend.Len()
	isOpen := j.Auto && j.Bias && j.Trend == "" && p.labels.Task == Regress && p.choice.landmarks == 0
	return isOpen && columns <= j.policy.MostTrendColumns && p.targets.Counted >= j.policy.RowsPerTrendColumn*columns
}

// withTrend returns the request with another trend in all its targets.
func (p *Plan) withTrend(r tune.Request, f foundTrend) (tune.Request, error) {
	r.Targets, r.Judged = r.Targets.WithTrend(f.columns), r.Judged.WithTrend(f.columns)
	data := r.Folds[0].Data
	if data == nil {
		return r, nil
	}
	columns, err := p.trendOf(f.terms, &data.Batch)
	return withDataTargets(r, data.Targets.WithTrend(columns)), err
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
