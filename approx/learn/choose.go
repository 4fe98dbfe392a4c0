package learn

import (
	"cmp"
	"context"
	"math"
	"time"

	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/approx/learn/internal/tune"
	"github.com/nysstream/nysstream/internal/costmodel"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// Importance is a column's share in how far predictions move when its values are shuffled among the rows.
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
	inTime bool
}

// choose finds the kernel, the scaling, the ridge and the residual where the job leaves them open, and resets the matrix.
// A stored or precomputed matrix leaves only the residual to choose.
func (p *Plan) choose(ctx context.Context) error {
	j, started := p.job, time.Now()
	k, computed := p.engine.Source().(*kernelgen.Computed)
	if !computed || kernels.Of(k.Points().Kernel().Name).Precomputed {
		p.Residual = cmp.Or(j.Residual, j.policy.UnknownResidual)
		return nil
	}
	speed := costmodel.Flops(p.space.Threads()) / costmodel.ReferenceFlops
	searchTime := time.Duration(j.policy.SearchShare * p.secondsLeft() * float64(time.Second))
	request := tune.Request{
		Matrix: k, Space: p.space, Targets: p.targets, Policy: j.policy, Given: j.Options, Ridge: p.ridge(), Seed: j.Seed,
		Deadline: started.Add(searchTime), Budget: speed * p.secondsLeft(),
	}
	best, err := tune.Run(ctx, request)
	if err != nil {
		return err
	}
	p.choice.inTime = best.Seconds <= speed*p.secondsLeft()
	fallsBack := !p.choice.inTime && !j.Exact && !j.describesModel()
	exactTime := time.Duration(best.Seconds / speed * float64(time.Second)).Round(time.Second)
	if fallsBack {
		request.ForLandmarks, request.Deadline = true, time.Now().Add(searchTime/3)
		if best, err = tune.Run(ctx, request); err != nil {
			return err
		}
	}
	if err := p.adopt(ctx, k, best, fallsBack); err != nil {
		return err
	}
	p.ChooseSeconds = time.Since(started).Seconds()
	if !fallsBack {
		return nil
	}
	if j.Relocate != nil || j.Checkpoint != "" {
		return problem.New("out_of_time", "an exact fit would take about %s, and a fit on landmarks takes no %s, %s or %s: "+
			"raise %s, or leave those out", exactTime, problem.Store, problem.Executor, problem.Checkpoint, problem.TimeLimit)
	}
	p.choice.landmarks = p.affordableLandmarks(speed)
	p.warn("time_is_short", "time is short: an exact fit would take about %s, so this one uses %d landmarks and may "+
		"predict less well; raise %s for the exact one", exactTime, p.choice.landmarks, problem.TimeLimit)
	return nil
}

func (p *Plan) secondsLeft() float64 {
	return max(time.Until(p.job.deadline).Seconds(), p.job.policy.LeastSeconds)
}

// adopt resets the matrix to the tuner's result.
func (p *Plan) adopt(ctx context.Context, k *kernelgen.Computed, best tune.Result, forLandmarks bool) error {
	j := p.job
	p.choice.matrix = best.Options
	p.choice.matrix.Order = cmp.Or(j.Order, kernelgen.OrderNone)
	if !forLandmarks && kernels.Of(best.Options.Kernel.Name).Decays() {
		p.choice.matrix.Order = cmp.Or(j.Order, kernelgen.OrderLocality)
	}
	if err := k.Reset(ctx, p.choice.matrix); err != nil {
		return err
	}
	executor := p.engine.Executor
	p.engine = pass.NewEngine(k, p.space)
	p.engine.Executor = executor
	for _, column := range best.Important {
		p.choice.important = append(p.choice.important, Importance(column))
	}
	if forLandmarks || j.describesModel() && !j.Exact { // a model needs another ridge than K itself does
		return nil
	}
	p.Ridge = cmp.Or(j.Ridge, p.userRidge(best.Ridge))
	p.Residual = cmp.Or(j.Residual, p.residualFor(best))
	return nil
}

// residualFor returns a goal that is well below the error of the predictions. A costly fit gets a looser one.
func (p *Plan) residualFor(best tune.Result) float64 {
	rule := p.job.policy
	if best.RelativeError == 0 {
		return rule.UnknownResidual
	}
	share := min(rule.ResidualShare*max(1, best.Seconds/rule.NegligibleSeconds), rule.CostlyResidualShare)
	return target.Round(min(max(share*math.Sqrt(best.RelativeError), rule.LeastResidual), rule.MostResidual), 1)
}

// affordableLandmarks returns as many as the time and the memory allow. speed is relative to the reference machine.
func (p *Plan) affordableLandmarks(speed float64) int {
	rule, points, outputs := p.job.policy, p.points(), p.targets.Outputs
	rates := costmodel.Reference(points.Len(), 1, tune.EntryFlops(points))
	columns := min(points.Len(), rule.MostLandmarks)
	for ; columns > rule.FewestLandmarks; columns = columns * 15 / 16 {
		seconds := rates.Pass(columns, 0, 64, false) + rates.Other(landmarkFlops(points.Len(), columns, outputs), 0, 0)
		bytes := landmarkBytes(columns+outputs+1) + points.WorkingBytes(columns, false)
		if seconds < rule.LandmarkShare*speed*p.secondsLeft() && p.space.Fits(bytes) {
			break
		}
	}
	return columns
}
