package exact

import (
	"context"
	"fmt"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/internal/lanczos"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
)

const (
	// distributionSteps is the fewest steps that draw a distribution, since each adds about one point to it.
	distributionSteps = 12
	// samplingShare is the error of stopping, as a share of that of sampling, below which more steps gain little.
	samplingShare = 0.2
	// dimensionSlack loosens the accuracy for the effective dimension, which converges last and is needed least exactly.
	dimensionSlack = 4
	// A Ritz value shows that K is indefinite if it is below −negativeShare times K's norm, and below −negativeNoise
	// times the noise. Less may come from the digits with which a precomputed matrix was written.
	negativeShare, negativeNoise = 1e-7, 10
)

// sum is the sum of a function over the eigenvalues, as it stands after the latest step.
type sum struct {
	f func(float64) float64
	// The error of stopping is small enough if it is below absolute, or below relative times the value.
	absolute, relative float64
	lanczos.Trace
	updates int
}

// update takes a new estimate. The two rules bracket the truth only for some functions, so the error of stopping is also
// taken to be at least the change since the last estimate, unless this one is final.
func (u *sum) update(q *lanczos.Quadrature, final bool) {
	previous := u.Value
	u.Trace = q.Trace(u.f)
	if u.updates++; u.updates > 1 && !final {
		u.Stopping = max(u.Stopping, math.Abs(u.Value-previous))
	}
}

func (u *sum) settled() bool {
	return u.updates > 1 && u.Stopping <= max(samplingShare*u.Sampling, u.Rounding, u.absolute, u.relative*math.Abs(u.Value))
}

func (u *sum) estimate() *Estimate { return &Estimate{u.Value, u.StandardError()} }

// sums are all that a search estimates. The first three are nil without a ridge, and the entropy if K is indefinite.
type sums struct {
	logDet, dimension, entropy *sum
	functions                  []*sum
}

func (u *sums) all() (all []*sum) {
	for _, one := range []*sum{u.logDet, u.dimension, u.entropy} {
		if one != nil {
			all = append(all, one)
		}
	}
	return append(all, u.functions...)
}

// findSums makes steps until the sums have settled, or the passes or the room for the basis have run out.
func (s *search) findSums(ctx context.Context, result *Spectrum) error {
	u, err := s.newSums(ctx)
	if err != nil {
		return err
	}
	for {
		if err := s.advance(ctx, s.widest); err != nil {
			return err
		}
		if s.isIndefinite() {
			u.entropy = nil
		}
		q, err := s.quadrature(ctx)
		if err != nil {
			return err
		}
		settled := !s.Distribution || s.steps >= min(distributionSteps, s.MaxPasses)
		settled = settled && !s.mayReachRidge()
		for _, one := range u.all() {
			one.update(q, s.process.Exhausted())
			settled = settled && one.settled()
		}
		result.Converged = settled || s.process.Exhausted()
		if result.Converged || !s.canStep() || s.process.Width() > s.widest {
			return s.reportSums(result, u, q)
		}
	}
}

func (s *search) newSums(ctx context.Context) (*sums, error) {
	u := new(sums)
	for _, f := range s.Functions {
		u.functions = append(u.functions, &sum{relative: s.Accuracy, f: func(x float64) float64 {
			if !s.isIndefinite() {
				x = max(x, 0)
			}
			return f(x)
		}})
	}
	if s.Ridge == 0 {
		return u, nil
	}
	// shifted returns x + ridge, and keeps that positive where only noise could say otherwise.
	shifted := func(x float64) float64 {
		if s.isIndefinite() {
			return max(x+s.Ridge, (s.leastValue()+s.Ridge)/4)
		}
		return max(x+s.Ridge, s.Ridge/4)
	}
	u.logDet = &sum{relative: s.Accuracy, f: func(x float64) float64 { return math.Log(shifted(x)) }}
	u.dimension = &sum{relative: dimensionSlack * s.Accuracy, f: func(x float64) float64 { return x / shifted(x) }}
	diagonal, err := s.engine.Source().Diagonal(ctx)
	if trace := floats.Sum(diagonal); trace > 0 {
		u.entropy = &sum{f: entropyTerm(trace, float64(s.size)), absolute: s.Accuracy} // as its exponential is wanted
	}
	return u, err
}

// entropyTerm returns a function whose sum over the eigenvalues is −Σ p·log p, where p is an eigenvalue over the trace.
// As Σ p is known to be 1, it is written to be flat at the mean eigenvalue, which takes most of the sampling error away.
func entropyTerm(trace, size float64) func(float64) float64 {
	return func(x float64) float64 {
		p := x / trace
		term := p + (math.Log(size)-1)/size
		if p > 0 {
			term -= p * math.Log(size*p)
		}
		return term
	}
}

// allNoise returns about the spectral norm of all the errors in the products. It is positive even for a matrix of zeros.
func (s *search) allNoise() float64 {
	const leastNoise = 1e-290
	return max(s.noise()+s.rounding()+lanczos.Rounding*s.ritz.Norm(), leastNoise)
}

// leastValue returns the least Ritz value. K's least eigenvalue is no larger.
func (s *search) leastValue() float64 { return s.ritz.Values[len(s.ritz.Values)-1] }

func (s *search) isIndefinite() bool {
	return s.leastValue() < -max(negativeShare*s.ritz.Norm(), negativeNoise*s.allNoise())
}

// mayReachRidge reports whether K's least eigenvalue may still turn out to be below −Ridge, which would leave no log
// determinant to estimate.
func (s *search) mayReachRidge() bool {
	const residuals = 2 // how far the least Ritz value may yet fall
	return s.Ridge > 0 && s.isIndefinite() && s.leastValue()-residuals*s.ritz.Residuals[len(s.ritz.Values)-1] <= -s.Ridge
}

// quadrature returns the estimator for the present Ritz pairs. Its Gauss–Radau rule needs a number below K's eigenvalues.
// That is 0, less the noise, until a Ritz value shows that some are negative.
func (s *search) quadrature(ctx context.Context) (*lanczos.Quadrature, error) {
	least, noise := s.leastValue(), s.allNoise()
	lowest := min(least, 0) - noise
	if !s.isIndefinite() {
		return s.process.Quadrature(ctx, s.ritz, lowest, noise)
	}
	lowest -= s.ritz.Residuals[len(s.ritz.Values)-1]
	if s.Ridge > 0 {
		if least <= -s.Ridge {
			return nil, problem.New("indefinite", "%w: it has an eigenvalue of %.4g or less, and a log determinant needs %s "+
				"to outweigh that", approx.ErrIndefinite, least, problem.SpectrumRidge)
		}
		lowest = max(lowest, (least-s.Ridge)/2) // halfway to where the logarithm ends
	}
	return s.process.Quadrature(ctx, s.ritz, lowest, noise)
}

// reportSums puts the estimates in the result, and gives their warnings.
func (s *search) reportSums(result *Spectrum, u *sums, q *lanczos.Quadrature) error {
	for i, one := range u.functions {
		if !(math.Abs(one.Value)+one.StandardError() <= math.MaxFloat64) {
			return fmt.Errorf("function %d is not finite everywhere from the least eigenvalue or 0 to the largest, %.4g",
				i+1, s.ritz.Values[0])
		}
		result.Sums = append(result.Sums, *one.estimate())
	}
	if s.Distribution {
		values, ranks := q.Distribution()
		for i, value := range values {
			result.Distribution = append(result.Distribution, Quantile{ranks[i], value})
		}
	}
	if !result.Converged {
		s.warnOfSums()
	}
	if s.Ridge == 0 {
		return nil
	}
	if s.Ridge < s.allNoise() {
		warnOfNoise(s.engine, s.Ridge, s.allNoise(), problem.SpectrumRidge)
	}
	result.LogDet, result.EffectiveDimension = u.logDet.estimate(), u.dimension.estimate()
	if u.entropy == nil {
		tall.Warn(s.space, "indefinite", "the matrix has an eigenvalue of %.4g or less, so it has no Vendi score", s.leastValue())
		return nil
	}
	score := math.Exp(u.entropy.Value)
	result.VendiScore = &Estimate{score, score * math.Expm1(u.entropy.StandardError())}
	return nil
}

func (s *search) warnOfSums() {
	cure := problem.SpectrumRidge
	switch {
	case s.steps == s.MaxPasses:
		cure = problem.SpectrumMaxPasses
	case s.widest < quadratureColumns:
		cure = problem.Memory
	}
	tall.Warn(s.space, "not_converged", "not converged: after pass %d the estimates were still changing, which their "+
		"standard errors allow for: raise %s for smaller errors", s.steps, cure)
}
