package learn

import (
	"context"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/problem"
)

// A solver finds a predictor's weights. Its ridges are for rows of average weight 1.
type solver interface {
	// ridges returns those that are worth trying, in rising order.
	ridges() ([]float64, error)
	// try answers a trial of some ridges, at far less cost than solving with each.
	try(ctx context.Context, trial validate.Trial) error
	// solve gives p its points, its weights and its means to a variance. It returns predictions for rows that were left out.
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
		Unlabelled: p.labels.unlabelled, Ridge: p.Ridge, Bias: p.job.Bias, Important: p.choice.important,
	}}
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
	var err error
	if out.heldOut, err = s.solve(ctx, out, ridge); err != nil || out.heldOut.Loss.Rows == 0 {
		return out.orClose(err)
	}
	p.recordError(&out.Summary, out.heldOut.Loss)
	if out.Task == Classify {
		out.calibration = calibrate(out.heldOut)
	}
	if p.job.Calibrate && out.Task == Regress && p.targets.Outputs == 1 {
		err = p.scaleVariance(ctx, out, ridge)
	}
	return out.orClose(err)
}

// searchRidge records the best of the solver's ridges in the summary, and all that were tried.
func (p *Plan) searchRidge(ctx context.Context, s solver, summary *Summary) error {
	ridges, err := s.ridges()
	if err != nil {
		return err
	}
	losses, err := validate.Method(s.try).Losses(ctx, p.targets, ridges, p.job.Bias)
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
	if p.job.Bias || p.labels.Task == Classify || distance <= spread {
		return nil
	}
	if distance <= alwaysWarnAt*spread {
		without, err := validate.Method(s.try).Losses(ctx, p.targets, []float64{ridge}, false)
		if err != nil {
			return err
		}
		with, err := validate.Method(s.try).Losses(ctx, p.targets, []float64{ridge}, true)
		if err != nil || !(with[0].RMSE() < worthwhileGain*without[0].RMSE()) {
			return err
		}
	}
	p.warn("needs_bias", "the targets lie about %.6g from 0 and vary by only %.3g, and without an intercept "+
		"predictions are pulled towards 0: add %s", distance, spread, problem.Bias)
	return nil
}

// recordError sets the validation error, and warns if the fit has learnt nothing that chance would not explain.
func (p *Plan) recordError(summary *Summary, l validate.Loss) {
	got, baseline, n := l.RMSE(), math.Sqrt(l.Baseline/l.Weight), float64(l.Rows)
	if !isFinite(got) {
		return
	}
	// Chance lowers the squared error by about 2/n of itself, and a share of wrong classes by 1.5 standard errors.
	useless := got*got > baseline*baseline*max(0.99-2/n, 0.75)
	comparison := fmt.Sprintf("the mean: on rows left out its RMSE is %.4g, against %.4g", got, baseline)
	if summary.Task == Classify {
		got, baseline = l.Wrong/l.Weight, l.Baseline/l.Weight
		useless = got > max(baseline-1.5*math.Sqrt(baseline*(1-baseline)/n), baseline/2)
		comparison = fmt.Sprintf("the commonest class: on rows left out it gets %.1f%% wrong, against %.1f%%", 100*got, 100*baseline)
	}
	summary.ValidationError, summary.BaselineError = &got, &baseline
	if useless && baseline > 0 {
		p.warn("learnt_nothing", "the fit does no better than predicting %s; scale the features with %s, or try another %s, %s or more %s",
			comparison, problem.Scale.To("standard"), problem.Gamma, problem.Ridge, problem.Columns)
	}
}

// scaleVariance finds the signal's variance, as the factor with which 95% intervals hold 95% of the held-out rows.
func (p *Plan) scaleVariance(ctx context.Context, out *Predictor, ridge float64) error {
	const coverage, normalQuantile = 0.95, 1.959964
	variances, err := p.heldOutVariances(ctx, out, ridge)
	if err != nil {
		return err
	}
	squares := make([]float64, len(variances))
	for i, row := range out.heldOut.Rows {
		squares[i] = math.Pow(out.heldOut.Outputs(i)[0]-p.targets.At(row, 0), 2) / (variances[i] + ridge)
	}
	slices.Sort(squares)
	if signal := max(stat.Quantile(coverage, stat.Empirical, squares, nil)/(normalQuantile*normalQuantile), 1e-300); isFinite(signal) {
		out.Signal, out.Noise = signal, signal*ridge
	}
	return nil
}
