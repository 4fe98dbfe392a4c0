package tune

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/kernels"
)

// A contender is a list of squared errors, and a penalty for time or risk, which is added to the logarithm of their mean.
type contender struct {
	errors []float64
	price  float64
}

// leastError keeps the logarithm of an exact prediction's error finite.
const leastError = 1e-300

// weightsAndGroups describes the first n predicted rows, fold after fold.
func (t *tuner) weightsAndGroups(n int) (weights []float64, groups []int) {
	for _, f := range t.folds {
		for _, row := range f.Rows.Rows {
			group := row
			if f.Data == nil {
				group = t.Groups.Of(row)
			}
			weight := t.judged().Weights.Of(row)
			if f == t.ignored {
				weight = 0
			}
			weights, groups = append(weights, weight), append(groups, group)
		}
	}
	return weights[:n], groups[:n]
}

// behind returns how far each contender is behind the best, in standard errors of their difference. All have predicted
// the same rows, so that difference is far better known than either error.
func (t *tuner) behind(all []contender) []float64 {
	lags, scores := make([]float64, len(all)), make([]float64, len(all))
	if len(all[0].errors) == 0 {
		return lags
	}
	weights, groups := t.weightsAndGroups(len(all[0].errors))
	for i, c := range all {
		scores[i] = math.Log(stat.Mean(c.errors, weights)+leastError) + c.price
	}
	best := all[floats.MinIdx(scores)]
	for i, c := range all {
		if scores[i] == floats.Min(scores) {
			continue
		}
		_, standardError := validate.GroupedMean(floats.SubTo(make([]float64, len(weights)), c.errors, best.errors), weights, groups)
		shareToLose := -math.Expm1(floats.Min(scores) - scores[i]) // of its mean error, before it would tie with the best
		lags[i] = shareToLose * stat.Mean(c.errors, weights) / (standardError + leastError)
	}
	return lags
}

// preferred returns the first of the contenders that is at most margin standard errors behind the best.
func (t *tuner) preferred(all []contender, margin float64) int {
	return max(0, slices.IndexFunc(t.behind(all), func(lag float64) bool { return lag <= margin }))
}

// bestRidge returns the place of an entry's best ridge rule.
func (t *tuner) bestRidge(e *entry) int {
	var all []contender
	for i, rule := range t.ridgeRules() {
		all = append(all, contender{errors: e.errors[i]})
		if rule.least > e.byFold[0].ridge && !e.byFarField { // it saves about half of the passes
			all[i].price = -t.Policy.DoublingPrice
		}
	}
	return t.preferred(all, t.Policy.SimplerMargin)
}

func (t *tuner) contenders(entries []*entry) (all []contender) {
	p := t.Policy
	for _, e := range entries {
		price := p.DoublingPrice*math.Log2(max(e.seconds/p.NegligibleSeconds, 1)) + p.SlowDoublingPrice*math.Log2(max(e.seconds/p.SlowSeconds, 1))
		rule := t.bestRidge(e)
		if kernels.Of(e.kernel).Gaussian && t.ridgeUnder(t.ridgeRules()[rule], e.byFold[0]) < p.QuickRidge {
			price += p.OvershootPrice
		}
		all = append(all, contender{e.errors[rule], price})
	}
	return all
}

// relativeError returns an entry's mean squared error as a share of the targets' variance, or 1 if it has predicted no rows.
func (t *tuner) relativeError(e *entry) float64 {
	errors := e.errors[t.bestRidge(e)]
	if len(errors) == 0 {
		return 1
	}
	weights, _ := t.weightsAndGroups(len(errors))
	return stat.Mean(errors, weights) / cmp.Or(stat.Mean(t.Targets.Variances, nil), 1)
}

// affordable sorts the entries, and returns those within the budget, or else the cheapest. Those whose time is not
// negligible come in rising order of cost, so that the cheaper of two equally good ones is preferred.
func (t *tuner) affordable(entries []*entry) []*entry {
	slices.SortStableFunc(entries, func(a, b *entry) int {
		return cmp.Compare(max(a.seconds, min(t.Policy.NegligibleSeconds, t.Budget)), max(b.seconds, min(t.Policy.NegligibleSeconds, t.Budget)))
	})
	count := 1
	for count < len(entries) && entries[count].seconds <= t.Budget {
		count++
	}
	return entries[:count]
}

// dropLosers returns the entries that may still win. A few rows give no standard error to trust, and drop none.
func (t *tuner) dropLosers(entries []*entry) (rest []*entry) {
	const leastRows = 40
	all := t.contenders(entries)
	for i, lag := range t.behind(all) {
		if !(lag > t.Policy.DropMargin) || len(all[i].errors) < leastRows {
			rest = append(rest, entries[i])
		}
	}
	return rest
}

// winner returns the first entry that is nearly as good as the best, so the entries must be in order of preference.
func (t *tuner) winner(entries []*entry) *entry {
	if len(entries) == 1 {
		return entries[0]
	}
	all, margin := t.contenders(entries), t.Policy.SimplerMargin
	isMidSized := t.Targets.Counted > t.Policy.LuckyWinnerRows && !t.rowsAreMany() // with many rows, the order is that of cost
	if isMidSized && erringRows(all[0].errors) >= t.Policy.LeastErringRows {
		margin = t.Policy.NarrowMargin
	}
	return entries[t.preferred(all, margin)]
}

// erringRows returns the number of rows that the squared errors are spread over, as Kish's effective sample size.
func erringRows(errors []float64) float64 {
	return math.Pow(floats.Sum(errors)/floats.Norm(errors, 2), 2)
}
