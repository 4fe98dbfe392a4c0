package learn

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"strings"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx/learn/internal/tune"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// A solver finds a predictor's weights. Its ridges are for rows of average weight 1.
type solver interface {
	// ridges returns those that are worth trying, in rising order.
	ridges() ([]float64, error)
	// try answers a trial of some ridges, at far less cost than solving with each.
	try(ctx context.Context, trial validate.Trial) error
	// solve gives p its points, its weights, its trend and its means to a variance. If the plan leaves the
	// validation to it, it returns predictions for rows that it held out.
	solve(ctx context.Context, p *Predictor, ridge float64) (*validate.Predictions, error)
	close()
}

// Trial is a ridge that was tried, and the root mean square of its residuals on rows left out.
type Trial struct {
	Ridge float64 `json:"ridge"`
	RMSE  float64 `json:"leave_one_out_rmse"`
}

// finish is the part of a fit that is the same for every solver.
func (p *Plan) finish(ctx context.Context, s solver) (*Predictor, error) {
	out := &Predictor{Summary: Summary{
		Task: p.labels.Task, Classes: p.labels.Classes, Targets: p.labels.Names, Size: p.targets.Rows(),
		Unlabelled: p.labels.unlabelled, Ridge: p.Ridge, Bias: p.job.Bias, Trend: p.Trend, Important: p.choice.important,
	}, profile: p.profile, trend: fittedTrend{terms: p.terms}}
	if p.model != nil {
		out.Method, out.Columns, out.Rank = p.model.Method, p.model.Columns, len(p.model.Values)
	}
	if p.Ridge == 0 {
		if err := p.searchRidge(ctx, s, &out.Summary); err != nil {
			return nil, err
		}
	}
	ridge := out.Ridge / p.targets.WeightUnit
	if err := p.checkBias(ctx, s, ridge); err != nil {
		return nil, err
	}
	held, err := s.solve(ctx, out, ridge)
	if err != nil || p.isTrial {
		return out.orClose(err)
	}
	out.describeTrend(out.trend.signalVariances(p.targets.Counted))
	p.useVariances(out)
	p.usePrior(out)
	err = p.judge(ctx, out, cmp.Or(p.validation.done, held), ridge)
	if out.variance != nil {
		out.variance.leftOut = nil // it refers to the solver
	}
	return out.orClose(err)
}

// judge gives the predictor its validation error, its probabilities and the scale of its variances.
func (p *Plan) judge(ctx context.Context, out *Predictor, held *validate.Predictions, ridge float64) (err error) {
	if p.validation.data != nil {
		if held, err = p.predictValidationData(ctx, out); err != nil {
			return err
		}
	}
	if out.heldOut = held; held.Loss.Rows == 0 {
		return nil
	}
	if out.Task == Classify {
		out.calibration = calibrate(held)
	}
	p.recordError(out)
	if err := p.measureReach(ctx, out); err != nil {
		return err
	}
	if p.job.Calibrate && out.Task == Regress && p.targets.Outputs == 1 {
		return p.scaleVariance(ctx, out, ridge)
	}
	return nil
}

// searchRidge records the best of the solver's ridges in the summary, and all that were tried.
func (p *Plan) searchRidge(ctx context.Context, s solver, summary *Summary) error {
	ridges, err := s.ridges()
	if err != nil {
		return err
	}
	losses, err := validate.Method(s.try).Losses(ctx, p.validation.judged, ridges, p.job.Bias)
	if err != nil {
		return err
	}
	best, err := validate.Best(losses)
	if err != nil {
		return err
	}
	summary.Ridge = p.userRidge(ridges[best])
	for i, l := range losses {
		if isFinite(l.RMSE()) {
			summary.Trials = append(summary.Trials, Trial{p.userRidge(ridges[i]), l.RMSE()})
		}
	}
	return nil
}

// checkBias warns of a fit without a bias whose targets lie far from 0, because away from the training rows its
// predictions fall to 0.
func (p *Plan) checkBias(ctx context.Context, s solver, ridge float64) error {
	const alwaysWarnAt, worthwhileGain = 10, 0.9 // standard deviations, and a ratio of errors
	distance, spread := floats.Norm(p.targets.Means, math.Inf(1)), math.Sqrt(stat.Mean(p.targets.Variances, nil))
	if p.job.Bias || p.job.Means != nil || p.isTrial || p.labels.Task == Classify || distance <= spread {
		return nil
	}
	if distance <= alwaysWarnAt*spread {
		if p.byFactor { // which has no cheap trial
			return nil
		}
		without, err := validate.Method(s.try).Losses(ctx, p.validation.judged, []float64{ridge}, false)
		if err != nil {
			return err
		}
		with, err := validate.Method(s.try).Losses(ctx, p.validation.judged, []float64{ridge}, true)
		if err != nil || !(with[0].RMSE() < worthwhileGain*without[0].RMSE()) {
			return err
		}
	}
	p.warn("needs_bias", "the targets lie about %.6g from 0 and vary by only %.3g, and without an intercept "+
		"predictions are pulled towards 0: add %s", distance, spread, problem.Bias)
	return nil
}

// recordError sets the validation error, and warns if the fit has learnt nothing that chance would not explain.
func (p *Plan) recordError(out *Predictor) {
	held, v := out.heldOut, p.validation
	l, n := held.Loss, float64(held.Loss.Rows)
	if v.scheme.Groups != nil && v.data == nil {
		n = float64(held.Independent())
	}
	got, baseline := l.RMSE(), math.Sqrt(l.Baseline/l.Weight)
	if !isFinite(got) {
		return
	}
	_, standardError := held.Mean(func(i int) float64 { return held.LossAt(i).Squares })
	standardError /= max(2*got, math.SmallestNonzeroFloat64) // from that of the square to that of the root
	// Chance lowers the squared error by about 2/n of itself, and a share of wrong classes by 1.5 standard errors.
	useless := got*got > baseline*baseline*max(0.99-2/n, 0.75)
	comparison := fmt.Sprintf("the mean: on rows left out its RMSE is %.4g, against %.4g", got, baseline)
	if out.Task == Classify {
		got, baseline = l.Wrong/l.Weight, l.Baseline/l.Weight
		_, standardError = held.Mean(func(i int) float64 { return held.LossAt(i).Wrong })
		var beatsShares bool
		out.LogLoss, beatsShares = out.calibration.logLoss(held)
		// Leaving a row out moves the mean away from it. A calibration can profit from that, and the scores cannot.
		beatsShares = beatsShares && held.BeatsMeans()
		useless = !beatsShares && got > max(baseline-1.5*math.Sqrt(baseline*(1-baseline)/n), baseline/2)
		comparison = fmt.Sprintf("the commonest class: on rows left out it gets %.1f%% wrong, against %.1f%%", 100*got, 100*baseline)
	}
	out.ValidationError, out.BaselineError = &got, &baseline
	out.Validation = &Validation{
		Estimate: Estimate{got, standardError}, Split: cmp.Or(p.job.Validation, RandomRows), Rows: l.Rows,
		Groups: v.subjects.Count(), Twins: len(v.twins) - v.twins.Count(),
	}
	if v.data != nil {
		out.Validation.Split = OtherFile
	}
	if useless && baseline > 0 {
		p.warnOfUselessFit(out, comparison)
	}
}

// warnOfUselessFit suggests only what has not been tried, and what applies to the kernel and the solver.
func (p *Plan) warnOfUselessFit(out *Predictor, comparison string) {
	kernel, fromFile := kernels.Of(out.Points().Kernel().Name), false
	if p.engine != nil {
		fromFile = !kernel.Precomputed && (p.job.Relocate != nil || !isStored(p.engine))
	}
	searchedBandwidth := (p.job.Auto || p.job.fitsRange()) && fromFile && tune.HasBandwidthToFind(p.job.Kernel)
	takesScale := tune.DefaultScale(out.Points().Kernel()) != dataset.ScaleNone
	var cures []any
	for _, c := range []struct {
		helps  bool
		option problem.Option
	}{
		{takesScale && out.Points().Scale() == dataset.ScaleNone && !p.job.Auto, problem.Scale.To("standard")},
		{kernel.Takes(kernels.Bandwidth) && !searchedBandwidth, problem.Gamma},
		{p.job.Ridge != 0, problem.Ridge},
		{p.Solver != OnMatrix && p.choice.landmarks == 0, problem.Columns},
		{fromFile && !p.job.Auto, problem.Auto},
	} {
		if c.helps {
			cures = append(cures, c.option)
		}
	}
	advice := "the columns may say too little about the label, so check them or add rows"
	if len(cures) > 0 {
		advice = "these may help: %s" + strings.Repeat(", %s", len(cures)-1)
	}
	p.warn("learnt_nothing", "the fit does no better than predicting %s; "+advice, append([]any{comparison}, cures...)...)
}

func isStored(e *pass.Engine) bool {
	_, stored := e.Source().(*kernelgen.Stored)
	return stored
}
