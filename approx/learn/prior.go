package learn

import (
	"context"
	"slices"

	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
)

// This file serves a job that knows its Gaussian process: the mean and the signal's variance are given, and not fitted.

// checkPrior refuses a known mean or variance beside an option that would estimate it.
func (p *Plan) checkPrior() error {
	j := p.job
	switch {
	case j.PreciseVariance && (!j.Exact || j.Calibrate):
		return refuse("%s belongs with %s, and without %s, which takes its variances from neighbours", problem.PreciseVariance,
			problem.Exact, problem.Calibrate)
	case j.Means == nil && j.SignalVariance == 0:
		return nil
	case p.labels.Task != Regress:
		return refuse("%s and %s are for a regression: add %s", problem.Means, problem.SignalVariance, problem.Task.To(string(Regress)))
	case j.Auto || j.REML || j.Calibrate || j.MetricShape != "" || j.ValidationData != "":
		return refuse("%s and %s are for a process that is known, so leave out %s, %s, %s, %s and %s", problem.Means,
			problem.SignalVariance, problem.Auto, problem.REML, problem.Calibrate, problem.MetricShape, problem.ValidationData)
	case !(j.SignalVariance >= 0 && isFinite(j.SignalVariance)):
		return refuse("%s must be positive and finite", problem.SignalVariance)
	case j.Means != nil && (len(j.Means) != p.targets.Outputs || !linalg.Finite(linalg.Shape(j.Means, 1, len(j.Means)))):
		return refuse("%s needs a finite number for each of the %d targets", problem.Means, p.targets.Outputs)
	}
	return nil
}

// subtractMeans takes the job's means off the targets.
func (p *Plan) subtractMeans(context.Context) error {
	if p.job.Means == nil {
		return nil
	}
	if p.job.Bias {
		return refuse("%s gives the mean, and a trend would fit it: leave one of them out", problem.Means)
	}
	old, values := p.targets, slices.Clone(p.targets.Values)
	linalg.AddToRows(linalg.Shape(values, old.Rows(), old.Outputs), -1, p.job.Means)
	var weights []float64
	for _, weight := range old.Weights {
		weights = append(weights, weight*old.WeightUnit)
	}
	p.targets = target.New(0, old.Outputs, values, weights)
	return nil
}

// usePrior gives the predictor the job's means for its intercepts, and the job's unit for its variances.
func (p *Plan) usePrior(out *Predictor) {
	if means := p.job.Means; means != nil {
		out.Bias, out.trend.coefficients = true, linalg.Shape(slices.Clone(means), 1, len(means))
		out.knownMean = means[0]
	}
	if signal := p.job.SignalVariance; signal != 0 {
		out.Signal, out.Noise = signal, signal*out.Ridge/p.targets.WeightUnit
	}
}
