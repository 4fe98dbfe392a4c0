package tune

import (
	"context"
	"math"
	"slices"
	"time"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// A fold is some rows to predict, and the rows from which to find the scales for that.
type fold struct {
	validate.Rows
	// known has the weight 0 for the unseen rows, and for all but the first of a row's twins, which tell nothing more.
	known  *target.Set
	blocks [][]int // the rows of the first blocks, once they are drawn
}

func (t *tuner) newFold(rows validate.Rows) *fold {
	f := &fold{Rows: rows, known: t.Targets.Without(rows.Unseen)}
	if t.Twins != nil {
		seen := map[int]bool{}
		f.known = f.known.Reweighted(func(row int) float64 {
			if seen[t.Twins.Of(row)] || f.known.Weights.Of(row) == 0 {
				return 0
			}
			seen[t.Twins.Of(row)] = true
			return 1
		})
	}
	f.Rows = evenlySpaced(rows, t.Policy.RowsFor(t.Policy.EvaluationRows, t.Targets.Outputs))
	return f
}

// evenlySpaced returns a fold that predicts at most the given number of its rows. The others stay unseen.
func evenlySpaced(rows validate.Rows, most int) validate.Rows {
	all := rows.Rows
	rows.Rows = make([]int, min(most, len(all)))
	for i := range rows.Rows {
		rows.Rows[i] = all[i*len(all)/len(rows.Rows)]
	}
	return rows
}

// judged returns the targets of the rows that are predicted.
func (t *tuner) judged() *target.Set {
	if data := t.folds[0].Data; data != nil {
		return data.Targets
	}
	return t.Judged
}

// An entry is a recipe in a competition, with how it has done on the folds so far.
type entry struct {
	recipe
	byFold []candidate
	// errors holds, for each of the ridge rules, the squared error at each predicted row.
	errors  [][]float64
	seconds float64 // the cost of an exact fit; 0 where that does not count
	// byFarField says that this cost is with the far field.
	byFarField bool
}

// A ridgeRule makes a ridge from a candidate's own: that times factor, but no less than least.
type ridgeRule struct{ factor, least float64 }

var ownRidge = ridgeRule{factor: 1}

// ridgeRules returns the ridges to try, in order of preference. Among many rows a tiny ridge costs many passes, so one
// that is not tiny comes first.
func (t *tuner) ridgeRules() (rules []ridgeRule) {
	if t.Ridge == 0 && t.Targets.Counted > t.Policy.CoarsenAboveRows {
		rules = append(rules, ridgeRule{1, t.Policy.QuickRidge})
	}
	for _, factor := range t.ridgeFactors() {
		rules = append(rules, ridgeRule{factor: factor})
	}
	return rules
}

// ridgeFactors returns what a candidate's own ridge is multiplied by in its trials, in order of preference.
func (t *tuner) ridgeFactors() []float64 {
	switch {
	case t.Ridge != 0:
		return []float64{1}
	case t.Subjects != nil || t.Targets.Total > 1.5*t.folds[0].known.Total:
		// The likelihood saw one row of each group at a time, and the fit will give the group more weight than that.
		return []float64{3, 1, 10}
	case t.Twins != nil: // new rows may repeat training rows too, and a small ridge gives those their own targets back
		return []float64{0.1, 1.0 / 3, 1, 3}
	case t.objective(dataset.ScaleStandard) == byLeaveOneOut: // a few neighbours would ask for more ridge than all the rows will need
		return []float64{1, 1.0 / 3}
	case t.Targets.Counted > t.Policy.CoarsenAboveRows && !t.Extrapolates: // a third of the ridge can double the passes
		return []float64{1, 3, 2.0 / 3}
	}
	return []float64{1, 3, 1.0 / 3}
}

// compareScalings lets the ways to scale the features compete, until one is left or half of the time is gone. It returns
// those that are left.
func (t *tuner) compareScalings(ctx context.Context) ([]*entry, error) {
	if err := t.drawFirstBlocks(ctx, t.folds[0]); err != nil {
		return nil, err
	}
	search, err := t.neighbours(ctx)
	if err != nil {
		return nil, err
	}
	var entries []*entry
	for _, r := range t.withShape(t.scalingRecipes(search != nil && !t.ForLandmarks && len(t.folds[0].Rows.Rows) > 0)) {
		entries = append(entries, &entry{recipe: r})
	}
	halfTime := time.Now().Add(time.Until(t.Deadline) / 2)
	for i := 0; i < len(t.folds) && len(entries) > 1 && (i == 0 || time.Now().Before(halfTime)); i++ {
		for j, e := range entries {
			if i == 0 && j > 1 && time.Now().After(halfTime) {
				entries = entries[:j]
				break
			}
			c, err := t.fit(ctx, t.folds[i], e.recipe)
			if err != nil {
				return nil, err
			}
			// Predicting from many rows takes a tree of them all, which a candidate must earn by its likelihood.
			if j > 0 && t.rowsAreMany() && e.objective == entries[0].objective && c.cost > entries[0].byFold[0].cost {
				continue
			}
			if err := t.evaluate(ctx, t.folds[i], e, c, false); err != nil {
				return nil, err
			}
		}
		entries = slices.DeleteFunc(entries, func(e *entry) bool { return e.byFold == nil })
		entries = t.dropLosers(entries)
	}
	return entries, nil
}

// compareKernels lets the kernels compete under the chosen scaling, on every fold that there is time for. It returns those
// that are left.
func (t *tuner) compareKernels(ctx context.Context, scaling *entry) ([]*entry, error) {
	entries := []*entry{{recipe: scaling.recipe}}
	for _, kernel := range t.Policy.Kernels[1:] {
		// The blocks of a shared scale keep only their Euclidean distances.
		needsColumns := kernels.Of(kernel).Family == kernels.OfManhattan && scaling.scales == oneScale
		takesNoShears := kernels.Of(kernel).Family == kernels.OfManhattan && t.Shape == Full
		if t.Given.Kernel.Name == "" && !t.ForLandmarks && !needsColumns && !takesNoShears {
			other := &entry{recipe: scaling.recipe}
			other.kernel, entries = kernel, append(entries, other)
		}
	}
	for i := 0; i < len(t.folds) && (i == 0 || !t.timeIsUp()); i++ {
		start, err := t.startOfFold(ctx, i, scaling)
		if err != nil {
			return nil, err
		}
		for j, e := range entries {
			if i == 0 && j > 0 && t.timeIsUp() {
				entries = entries[:j]
				break
			}
			if j > 0 && entries[0].seconds > t.Budget && !kernels.Of(e.kernel).FastDecay {
				e.seconds = math.Inf(1) // it would cost as much as the first
				continue
			}
			c := start.withKernel(e.kernel)
			if e.kernel != start.kernel {
				c = t.improve(ctx, c, otherKernelCalls)
			}
			if err := t.evaluate(ctx, t.folds[i], e, c, true); err != nil {
				return nil, err
			}
		}
		if i == 0 {
			if err := t.narrowAll(ctx, entries); err != nil {
				return nil, err
			}
		}
		entries = t.affordable(entries)
		if entries = t.dropLosers(entries); t.winner(entries).seconds > t.Policy.NarrowAboveSeconds {
			break // more folds would take too long
		}
	}
	return entries, nil
}

// startOfFold returns the refined candidate of the chosen scaling for a fold, and leaves its blocks in t.sample.
func (t *tuner) startOfFold(ctx context.Context, i int, scaling *entry) (c candidate, err error) {
	f := t.folds[i]
	if i < len(scaling.byFold) {
		c = scaling.byFold[i]
	} else if c, err = t.fit(ctx, f, scaling.recipe); err != nil {
		return c, err
	}
	return t.refine(ctx, f, c, t.blockCount(f, t.Policy.Blocks, 1), refineCalls)
}

// evaluate adds to an entry its candidate for a fold, and that candidate's errors at the fold's rows. Where those cannot be
// predicted, or the candidate is too costly to matter, its likelihood stands in for them.
func (t *tuner) evaluate(ctx context.Context, f *fold, e *entry, c candidate, costCounts bool) (err error) {
	var ridges []float64
	for _, rule := range t.ridgeRules() {
		ridges = append(ridges, t.setting(c, rule).Ridge)
	}
	if e.byFold = append(e.byFold, c); e.errors == nil {
		e.errors = make([][]float64, len(ridges))
	}
	var search *kernelgen.Neighbours
	if !t.ForLandmarks {
		if search, err = t.prepare(ctx, e, c, costCounts && len(e.byFold) == 1); err != nil {
			return err
		}
	}
	if search == nil || len(f.Rows.Rows) == 0 {
		guess := min(math.Exp(c.cost), 1) * stat.Mean(t.Targets.Variances, nil)
		for r := range e.errors {
			e.errors[r] = append(e.errors[r], slices.Repeat([]float64{guess}, len(f.Rows.Rows))...)
		}
		return nil
	}
	errors, err := t.squaredErrors(ctx, search, f.Rows, ridges)
	if err != nil {
		return err
	}
	if err := t.creditRecall(ctx, search, f, ridges, errors); err != nil {
		return err
	}
	for r := range errors {
		e.errors[r] = append(e.errors[r], errors[r]...)
	}
	return nil
}

// squaredErrors predicts the rows from their neighbours, and returns each one's error under each ridge.
func (t *tuner) squaredErrors(ctx context.Context, search *kernelgen.Neighbours, rows validate.Rows, ridges []float64) ([][]float64, error) {
	errors := make([][]float64, len(ridges))
	predict := validate.FromNeighbours(t.Space, search, t.Targets, rows, t.Policy.EvaluationNeighbours)
	return errors, predict(ctx, validate.Trial{Ridges: ridges, Bias: true, Visit: func(r, row int, outputs []float64) {
		var l validate.Loss
		l.Add(t.judged(), row, outputs)
		errors[r] = append(errors[r], l.Squares/l.Weight)
	}})
}

// creditRecall predicts the fold's rows that have twins once more, with those twins known, and mixes that error into
// theirs. So where new rows may repeat training rows, a kernel gets credit for recalling them.
func (t *tuner) creditRecall(ctx context.Context, search *kernelgen.Neighbours, f *fold, ridges []float64, errors [][]float64) error {
	if !t.TwinsRecur {
		return nil
	}
	var twinned validate.Rows
	var places []int
	sizes := t.Twins.Sizes()
	for place, row := range f.Rows.Rows {
		if sizes[t.Twins.Of(row)] > 1 {
			twinned.Rows, places = append(twinned.Rows, row), append(places, place)
		}
	}
	if len(places) == 0 {
		return nil
	}
	recalled, err := t.squaredErrors(ctx, search, twinned, ridges)
	if err != nil {
		return err
	}
	for r := range errors {
		for i, place := range places {
			errors[r][place] += t.Policy.RecallShare * (recalled[r][i] - errors[r][place])
		}
	}
	return nil
}

// prepare resets the matrix to a candidate, and returns its search for neighbours, unless it is over the budget.
func (t *tuner) prepare(ctx context.Context, e *entry, c candidate, findCost bool) (_ *kernelgen.Neighbours, err error) {
	if err := t.Matrix.Reset(ctx, t.setting(c, ownRidge).Options); err != nil {
		return nil, err
	}
	if findCost {
		if e.seconds, e.byFarField, err = t.exactSeconds(ctx); err != nil {
			return nil, err
		}
	}
	if e.seconds > t.Budget {
		return nil, nil
	}
	return t.neighbours(ctx)
}

// narrowAll shrinks the bandwidth of each expensive kernel that can then skip more tiles. It does so until the fit is within
// the budget, and then for as long as that saves time and costs no more error than chance could explain.
func (t *tuner) narrowAll(ctx context.Context, entries []*entry) error {
	p := t.Policy
	for _, e := range entries {
		leastError := math.Inf(1)
		for step := 0; step < p.NarrowSteps && kernels.Of(e.kernel).FastDecay && e.seconds > p.NarrowAboveSeconds && !t.timeIsUp(); step++ {
			c, next := e.byFold[0], &entry{recipe: e.recipe}
			c.scales = floats.ScaleTo(make([]float64, len(c.scales)), p.NarrowFactor, c.scales)
			if err := t.evaluate(ctx, t.folds[0], next, c, true); err != nil {
				return err
			}
			if e.seconds <= t.Budget {
				leastError = min(leastError, t.relativeError(e))
				losesTooMuch := t.relativeError(next) > p.NarrowLoss*leastError
				savesTooLittle := next.seconds > p.NarrowSaving*e.seconds && t.relativeError(next) > t.relativeError(e)
				if losesTooMuch || savesTooLittle {
					break
				}
			}
			*e = *next
		}
	}
	return nil
}
