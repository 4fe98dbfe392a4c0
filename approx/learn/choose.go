package learn

import (
	"cmp"
	"context"
	"math"
	"time"

	"github.com/nysstream/nysstream/approx/learn/internal/split"
	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/approx/learn/internal/tune"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/costmodel"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
)

// Importance is a column's share in how far predictions move when its values are shuffled among the rows.
// With a trend, it counts only the kernel's part of the predictions.
type Importance struct {
	Column string  `json:"column"`
	Share  float64 `json:"share"`
}

// choice is what an automatic fit has found, beside the fields of its Plan.
type choice struct {
	matrix    kernelgen.Options
	important []Importance
	// landmarks is how many to fit on, if there is no time for an exact fit. Otherwise it is 0.
	landmarks int
	// inTime says that even a whole exact fit is expected to end before the deadline.
	inTime    bool
	exactTime time.Duration // that it would take, if not
	speed     float64       // of this machine, relative to the reference one
}

// choose finds the kernel, the scaling, the ridge and the residual where an automatic job leaves them open, and resets the
// matrix. Of another job it finds only a learned scale or a metric.
// A stored or precomputed matrix leaves only the residual to choose.
func (p *Plan) choose(ctx context.Context) error {
	j, started := p.job, time.Now()
	if !j.Auto && !j.learnsCurves() && !j.tunesMetric() || p.engine == nil {
		return nil
	}
	k, computed := p.engine.Source().(*kernelgen.Computed)
	if !computed || kernels.Of(k.Points().Kernel().Name).Precomputed {
		if j.Auto {
			p.Residual = cmp.Or(j.Residual, j.policy.UnknownResidual)
		}
		return nil
	}
	if j.learnsCurves() && p.table == nil {
		return refuse("%s takes from 1 to %d features: choose another scale", problem.Scale.To(string(j.Scale)), j.policy.TableFeatures)
	}
	request, folds := p.newRequest(k)
	best, err := p.searchWithTrend(ctx, request)
	if err != nil {
		return err
	}
	p.adopt(best)
	switch {
	case len(best.ByFold) > 1 && j.REML: // which changes the settings that the folds would judge
	case len(best.ByFold) > 1:
		if err := p.validateFolds(ctx, k, folds, best); err != nil {
			return err
		}
	case len(folds) > 0 && p.validation.reserved == nil: // there was time for only one, which the result has not seen
		p.validation.reserved = &folds[0]
	}
	if err := p.reset(ctx, p.choice.matrix); err != nil {
		return err
	}
	p.ChooseSeconds = time.Since(started).Seconds()
	if p.choice.landmarks > 0 {
		p.choice.landmarks = p.affordableLandmarks()
		p.warn("time_is_short", "time is short: an exact fit would take about %s, so this one uses %d landmarks and may "+
			"predict less well; raise %s for the exact one", p.choice.exactTime, p.choice.landmarks, problem.TimeLimit)
	}
	return nil
}

// newRequest splits the rows, before anything is learnt from them. It returns the tuner's request, and its folds.
//
// Few rows are split into several folds, each with a search of its own. Of many rows, one fold is kept from the search
// altogether, and another judges its candidates.
func (p *Plan) newRequest(k *kernelgen.Computed) (r tune.Request, folds []split.Fold) {
	j, v := p.job, &p.validation
	r = tune.Request{
		Matrix: k, Space: p.space, Policy: j.policy, Table: p.table, Targets: p.targets, Judged: v.judged,
		Groups: v.scheme.Groups, Twins: v.twins, Subjects: v.subjects, Extrapolates: j.extrapolates(),
		TwinsRecur: v.twinsRecur && v.subjects == nil && v.data == nil && !j.extrapolates(),
		Given:      j.Options, Ridge: p.ridge(), OnlyCurves: !j.Auto, Seed: j.Seed, Folds: []validate.Rows{{}},
	}
	r.Given.FarField = j.farField()
	if r.Shape = tuneShapes[j.MetricShape]; j.tunesMetric() {
		r.OnlyCurves, r.AtAnyCost, r.Deadline = false, true, time.Now().Add(DefaultTimeLimit)
		r.Given.Kernel.Name = k.Points().Kernel().Name
	}
	if j.tunesMetric() || j.REML && j.Auto { // a linear scale keeps the ranges in the data's units
		r.Given.Scale = cmp.Or(j.Scale, tune.DefaultScale(j.Kernel))
	}
	if j.REML { // a coarser tolerance would bound a ridge that is not known yet
		r.Given.Tolerance = k.Info().Tolerance
	}
	hasNothingToLearn := !j.learnsCurves() && !tune.HasBandwidthToFind(j.Kernel)
	switch count := p.foldCount(); {
	case hasNothingToLearn:
		return r, nil
	case v.data != nil:
		r.Folds[0] = validate.Rows{Fold: split.Fold{Rows: everyRow(v.data.Batch.Rows())}, Data: v.data}
		return r, nil
	case count > 1:
		folds = p.folds(p.targets, j.policy.MostHeldOutRows, count)
	default:
		v.reserved = &split.Fold{Rows: p.heldOutRows(j.policy.CalibrationRows)}
		r.Targets = p.targets.Without(v.reserved.Rows)
		folds = p.folds(r.Targets, j.policy.EvaluationRows, 1)
	}
	for i, fold := range folds {
		r.Folds = append(r.Folds[:i], validate.Rows{Fold: fold})
	}
	return r, folds
}

// search runs the tuner. If no exact fit can end in time, it runs it again for a fit on landmarks.
func (p *Plan) search(ctx context.Context, r tune.Request) (tune.Result, error) {
	j := p.job
	if !j.Auto {
		return tune.Run(ctx, r)
	}
	p.choice.speed = costmodel.Flops(p.space.Threads()) / costmodel.ReferenceFlops
	searchTime := time.Duration(j.policy.SearchShare * p.secondsLeft() * float64(time.Second))
	r.Deadline, r.Budget = time.Now().Add(searchTime), p.choice.speed*p.secondsLeft()
	best, err := tune.Run(ctx, r)
	p.choice.inTime = best.Seconds <= p.choice.speed*p.secondsLeft()
	if err != nil || p.choice.inTime || j.Exact || j.describesModel() {
		return best, err
	}
	p.choice.exactTime = time.Duration(best.Seconds / p.choice.speed * float64(time.Second)).Round(time.Second)
	if j.Relocate != nil || j.Checkpoint != "" {
		return best, problem.New("out_of_time", "an exact fit would take about %s, and a fit on landmarks takes no %s, %s or %s: "+
			"raise %s, or leave those out", p.choice.exactTime, problem.Store, problem.Executor, problem.Checkpoint, problem.TimeLimit)
	}
	p.choice.landmarks = j.policy.FewestLandmarks // until it is known how much time is left
	r.ForLandmarks, r.Folds, r.Deadline = true, r.Folds[:1], time.Now().Add(searchTime/3)
	return tune.Run(ctx, r)
}

func (p *Plan) secondsLeft() float64 {
	return max(time.Until(p.job.deadline).Seconds(), p.job.policy.LeastSeconds)
}

// adopt takes the tuner's result into the plan.
func (p *Plan) adopt(best tune.Result) {
	j, c := p.job, &p.choice
	c.matrix = best.Options
	c.matrix.Order = j.order(kernelgen.OrderNone)
	if c.landmarks == 0 {
		c.matrix.FarField = j.farField()
	}
	for _, column := range best.Important {
		c.important = append(c.important, Importance(column))
	}
	if !j.Auto || c.landmarks > 0 {
		return
	}
	if kernels.Of(best.Options.Kernel.Name).Decays() {
		c.matrix.Order = cmp.Or(j.Order, kernelgen.OrderLocality)
	}
	if j.Exact || !j.describesModel() { // a model needs another ridge than K itself does
		p.Ridge, p.Residual = cmp.Or(j.Ridge, p.userRidge(best.Ridge)), cmp.Or(j.Residual, p.residualFor(best))
	}
}

// residualFor returns a goal that is well below the error of the predictions. A fit with costly passes gets a looser one.
func (p *Plan) residualFor(best tune.Result) float64 {
	rule := p.job.policy
	if best.RelativeError == 0 {
		return rule.UnknownResidual
	}
	share := min(rule.ResidualShare*max(1, best.Seconds/rule.NegligibleSeconds), rule.CostlyResidualShare)
	if best.ByFarField {
		share = rule.ResidualShare
	}
	if p.job.extrapolates() {
		share = rule.GapResidualShare
	}
	return target.Round(min(max(share*math.Sqrt(best.RelativeError), rule.LeastResidual), rule.MostResidual), 1)
}

// affordableLandmarks returns as many as the time and the memory allow.
func (p *Plan) affordableLandmarks() int {
	rule, points, outputs := p.job.policy, p.points(), p.targets.Outputs
	rates := costmodel.Reference(points.Len(), 1, tune.EntryFlops(points))
	columns := min(points.Len(), rule.MostLandmarks)
	for ; columns > rule.FewestLandmarks; columns = columns * 15 / 16 {
		seconds := rates.Pass(columns, 0, 64, false) + rates.Other(landmarkFlops(points.Len(), columns, outputs), 0, 0)
		bytes := landmarkBytes(columns+outputs+p.targets.Trend.Len()) + points.WorkingBytes(columns, false)
		if seconds < rule.LandmarkShare*p.choice.speed*p.secondsLeft() && p.space.Fits(bytes) {
			break
		}
	}
	return columns
}
