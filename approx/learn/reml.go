package learn

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/internal/cg"
	"github.com/nysstream/nysstream/approx/learn/internal/reml"
	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/approx/learn/internal/tune"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
)

// Variances are the REML estimates for the covariance SignalVariance·K + NoiseVariance/weight. Their standard errors come
// from the expected information, and include the error of any random probes.
type Variances struct {
	SignalVariance Estimate `json:"signal_variance"`
	NoiseVariance  Estimate `json:"noise_variance"`
	// Heritability is the kernel's share in the variance of a row that has the mean diagonal entry and the mean weight.
	Heritability Estimate `json:"heritability"`
	// LogLikelihood is that of the orthonormal contrasts that the trend does not enter. Its standard error is the probes'.
	LogLikelihood Estimate   `json:"log_likelihood"`
	Likelihood    Likelihood `json:"likelihood"`

	// Sill and Nugget are set for a kernel of distances. They are the sum of the two variances, and the noise's.
	Sill   *Estimate `json:"sill,omitempty"`
	Nugget *Estimate `json:"nugget,omitempty"`
	// Range is the distance, in the data's own units, that such a kernel takes as 1. If that depends on the direction, Axes
	// lists the principal ones, and Range is that on the globe or else the longest. A range that was given has the standard
	// error 0. There is none after a scaling that is not linear, or for more than kernelgen.MaxMetricColumns columns.
	Range *Estimate   `json:"range,omitempty"`
	Axes  []RangeAxis `json:"axes,omitempty"`
}

// Likelihood says how a likelihood was computed.
type Likelihood string

// The likelihoods.
const (
	ExactLikelihood     Likelihood = "exact"
	ProbedLikelihood    Likelihood = "probes"     // by block Lanczos, with random probes for the log determinant
	NeighbourLikelihood Likelihood = "neighbours" // Vecchia's approximation
)

// checkREML refuses options and targets that REML cannot honour.
func (p *Plan) checkREML() error {
	switch {
	case !p.job.REML:
		return nil
	case p.job.Ridge != 0:
		return refuse("%s finds the ridge from the variances, so leave %s out", problem.REML, problem.Ridge)
	case p.engine == nil:
		return refuse("%s needs the matrix itself, which a model does not keep: name the data file or its store", problem.REML)
	case p.labels.Task != Regress:
		return refuse("%s needs numbers for labels: give cases and controls as two numbers, with %s",
			problem.REML, problem.Task.To(string(Regress)))
	case p.targets.Outputs > 1:
		return refuse("%s estimates the variances of one target, and there are %d: fit each by itself, with %s",
			problem.REML, p.targets.Outputs, problem.LabelColumn)
	}
	return nil
}

// planREML estimates the variances from the rows' neighbours if the kernel allows it, and resets the matrix to the range
// that it finds. Otherwise it leaves them to the passes of Run.
func (p *Plan) planREML(ctx context.Context) error {
	if !p.job.REML {
		return nil
	}
	p.Ridge = 0 // an automatic fit has found one by other means
	rule, kernel, info := p.job.policy, kernels.Of(p.points().Kernel().Name), p.engine.Source().Info()
	shape, hasNeighbours := p.remlShape(), kernel.Decays() && !info.Indefinite && len(p.features) <= rule.RangeFeatures
	if shape != reml.Fixed && !hasNeighbours {
		p.warn("range_not_fitted", "%s fits the bandwidth for at most %d features, and there are %d: give one with %s, or add %s",
			problem.REML, rule.RangeFeatures, len(p.features), problem.Gamma, problem.Auto)
	}
	if keepsRange := shape == reml.Fixed || !hasNeighbours; keepsRange && p.job.fitsRange() && isComputed(p.engine) && kernel.Tunable {
		if err := p.reset(ctx, p.matrixOptions()); err != nil { // for the order, which Input has left to the plan
			return err
		}
	}
	if !hasNeighbours {
		return nil
	}
	if shape == reml.Fixed {
		if suits, err := p.suitsSpectrum(ctx); suits || err != nil {
			return err
		}
	}
	return p.estimateFromNeighbours(ctx, shape)
}

// suitsSpectrum reports whether a given kernel of distances is better served by its spectrum than by neighbours. That is so
// for few rows, and for a wide kernel of many features, where a row's neighbours do not hide the other rows from it.
func (p *Plan) suitsSpectrum(ctx context.Context) (bool, error) {
	if p.spectrumOptions().IsDense(p.space, p.targets.Counted) {
		return true, nil
	}
	if len(p.features) <= p.job.policy.MapFeatures {
		return false, nil
	}
	choice, err := cg.Choose(ctx, p.engine, cg.Request{})
	return !choice.Narrow, err
}

// remlShape returns how much of the metric the likelihood is to fit.
func (p *Plan) remlShape() reml.Shape {
	j, points := p.job, p.points()
	hasSphere := slices.ContainsFunc(p.features, func(f kernelgen.Feature) bool { return f.Kind == kernelgen.SphereFeature })
	// The likelihood keeps the shape that an automatic fit has chosen.
	hasChosenMetric := j.Auto && j.Metric == nil && points.Metric() != nil
	hasChosenScales := j.Auto && j.FeatureScales == nil && points.FeatureScales() != nil
	switch {
	case !isComputed(p.engine) || !tune.HasBandwidthToFind(j.Kernel) || !kernels.Of(points.Kernel().Name).Tunable || j.Model != nil:
		return reml.Fixed
	case j.MetricShape == FullMetric, hasChosenMetric:
		return reml.Full
	case j.MetricShape == DiagonalMetric, hasChosenScales && len(points.FeatureScales()) <= j.policy.MostMetricColumns:
		return reml.Diagonal
	case j.MetricShape == "" && hasSphere && j.FeatureScales == nil && j.Metric == nil: // no other column is in kilometres
		return reml.Diagonal
	}
	return reml.Shared
}

func (p *Plan) spectrumOptions() reml.SpectrumOptions {
	return reml.SpectrumOptions{Seed: p.job.Seed, DenseRows: p.job.policy.DenseSpectrumRows}
}

// needsSpectrum reports whether Run has yet to estimate the variances.
func (p *Plan) needsSpectrum() bool { return p.job.REML && p.variances == nil && !p.isTrial }

// remlData returns the targets and the trend. The caller releases their memory.
func (p *Plan) remlData(ctx context.Context) (d reml.Data, release func(), err error) {
	d = reml.Data{Y: p.targets.Values, Weights: p.targets.Weights}
	if !p.job.Bias {
		return d, func() {}, nil
	}
	rows, columns := p.targets.Rows(), p.targets.Trend.Len()
	if release, err = p.space.Reserve(ctx, "the trend of the likelihood", 8*int64(rows)*int64(columns)); err != nil {
		return d, nil, err
	}
	d.Trend = linalg.New(rows, columns)
	p.targets.Trend.Fill(0, d.Trend)
	return d, release, nil
}

// estimateFromSpectrum is the step of Run that finds the variances and the ridge, if planning has not.
func (p *Plan) estimateFromSpectrum(ctx context.Context) error {
	if !p.needsSpectrum() {
		return nil
	}
	data, release, err := p.remlData(ctx)
	if err != nil {
		return err
	}
	defer release()
	fit, err := reml.BySpectrum(ctx, p.engine, data, p.spectrumOptions())
	if err != nil {
		return err
	}
	diagonal, err := p.engine.Source().Diagonal(ctx)
	if err != nil {
		return err
	}
	counts := make([]float64, len(diagonal))
	for row := range counts {
		counts[row] = min(math.Ceil(p.targets.Weights.Of(row)), 1)
	}
	p.adoptVariances(fit, ProbedLikelihood, stat.Mean(diagonal, counts))
	p.describeRanges(fit, p.points().ColumnMap(), nil)
	return nil
}

// adoptVariances takes the ridge from a fit, and warns of what is doubtful in it. diagonal is the mean of K's.
func (p *Plan) adoptVariances(fit *reml.Fit, approximation Likelihood, diagonal float64) {
	const ridgeDigits = 6
	noise := func(at reml.Parameters) float64 { return at.Signal * at.Ridge * p.targets.WeightUnit }
	v := &Variances{
		SignalVariance: estimate(fit, func(at reml.Parameters) float64 { return at.Signal }),
		NoiseVariance:  estimate(fit, noise),
		Heritability:   estimate(fit, func(at reml.Parameters) float64 { return diagonal / (diagonal + at.Ridge) }),
		LogLikelihood:  Estimate{fit.LogLikelihood, fit.LogLikelihoodError},
		Likelihood:     ExactLikelihood,
	}
	if fit.Approximate {
		v.Likelihood = approximation
	}
	if kernels.Of(p.points().Kernel().Name).Decays() {
		v.Sill, v.Nugget = new(estimate(fit, func(at reml.Parameters) float64 { return at.Signal + noise(at) })), new(v.NoiseVariance)
	}
	p.variances, p.Ridge = v, target.Round(fit.Ridge*p.targets.WeightUnit, ridgeDigits)
	p.warnOfLimit(fit)
	if !fit.Converged {
		p.warnOfUnfinishedREML(approximation)
	}
}

func estimate(fit *reml.Fit, of func(reml.Parameters) float64) Estimate {
	value, standardError := fit.Estimate(of)
	return Estimate{value, standardError}
}

func (p *Plan) warnOfLimit(fit *reml.Fit) {
	const caution = "; at such a limit the standard errors are only a rough guide"
	const vagueShare = 0.25 // with a larger standard error, any share is within two of them
	if share := p.variances.Heritability; share.StandardError > vagueShare {
		p.warn("vague_variances", "the signal's share of the variance is %.2f ± %.2g, so these rows hardly tell it from the noise: "+
			"add rows, and especially ones that are near or related to others", share.Value, share.StandardError)
		return
	}
	switch fit.Limit {
	case reml.NoSignal:
		p.warn("variance_at_limit", "the signal's variance is as good as 0, so the kernel explains none of the targets' variation"+caution)
	case reml.NoNoise:
		p.warn("variance_at_limit", "the noise's variance is as good as 0, so the fit passes through its rows"+caution)
	case reml.Indefinite:
		p.warn("variance_at_limit", "the matrix's negative eigenvalues keep the ridge from falling much below %.3g, so the "+
			"heritability may be higher than its standard error suggests: make a semidefinite matrix, as by imputing missing genotypes", p.Ridge)
	case reml.NoLimit:
	}
}

func (p *Plan) warnOfUnfinishedREML(approximation Likelihood) {
	const start = "not converged: the REML estimates were still changing"
	switch {
	case approximation == ProbedLikelihood:
		p.warn("not_converged", start+" when the basis was full, which their standard errors allow for; if memory is short, raise %s",
			problem.Memory)
	case p.job.Auto && p.secondsLeft() <= p.job.policy.LeastSeconds:
		p.warn("not_converged", start+" when time ran out: raise %s", problem.TimeLimit)
	default:
		p.warn("not_converged", start+", as they do where the rows say little of the range: fit fewer ranges with %s, or give one with %s",
			problem.MetricShape, problem.Alpha)
	}
}

// useVariances puts the predictor's variances, and the standard errors of its trend, in the units that REML has found.
func (p *Plan) useVariances(out *Predictor) {
	if out.Variances = p.variances; p.variances == nil {
		return
	}
	out.Signal, out.Noise = out.SignalVariance.Value, out.NoiseVariance.Value/p.targets.WeightUnit
	out.describeTrend([]float64{out.Signal})
}

// forecastSpectrum returns the passes that REML is expected to make.
func (p *Plan) forecastSpectrum() approx.Forecast {
	const eigenFlops, basisFlops = 10, 8 // for the order cubed, and for each row and pair of the basis's columns
	info, counted := p.engine.Source().Info(), float64(p.targets.Counted)
	f := approx.Forecast{Method: "reml", Repeats: 1}
	if p.spectrumOptions().IsDense(p.space, p.targets.Counted) {
		f.Passes, f.OtherFlops = []approx.PassForecast{{Name: "K for REML"}}, eigenFlops*counted*counted*counted
		f.LeastMemory = tall.Total(p.space, reml.DenseBytes(p.targets.Counted))
		f.FullMemory = f.LeastMemory
		return f
	}
	m, steps := float64(info.Size), p.job.policy.TypicalREMLPasses
	f.Passes = slices.Repeat([]approx.PassForecast{{Name: "K·Q for REML", Flops: 2 * m * m * info.Kept() * reml.Width}}, steps)
	f.Columns, f.OtherFlops = reml.Width, basisFlops*m*math.Pow(float64(steps*reml.Width), 2)
	f.LeastMemory = tall.Total(p.space, reml.Bytes(p.engine))
	f.FullMemory = f.LeastMemory + 8*int64(info.Size)*int64((steps+2)*reml.Width)
	return f
}
