package exact

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/pass"
)

// The defaults of SpectrumOptions.
const (
	DefaultTop      = 10
	DefaultProbes   = 64
	DefaultAccuracy = 0.005
)

const (
	// fewestProbes is the least from which a standard error means anything.
	fewestProbes = 16
	// From largeRows on, a pass costs far more than the small matrices do, so largeProbes are worth the passes they save.
	largeRows, largeProbes = 1 << 15, 96
)

// SpectrumOptions say what to find of a spectrum. Zero fields take their defaults.
type SpectrumOptions struct {
	Form Form
	// Top is the number of leading eigenpairs. By default there are none if any sum is asked for, and otherwise ten.
	Top int
	// Residual is the goal for each of them: see Spectrum.Residuals.
	Residual float64

	// Ridge, if it is positive, asks for the log determinant, the effective dimension and the Vendi score of a Plain K.
	Ridge float64
	// Functions asks for the sum of each function over all the eigenvalues, which is tr f(K). The error of stopping is
	// known best for a smooth f. If K is positive semidefinite to within its rounding, f is given no negative number.
	Functions []func(eigenvalue float64) float64
	// Distribution asks for an estimate of where all the eigenvalues lie.
	Distribution bool
	// Probes is the number of random vectors behind those estimates. Four times as many halve the error of sampling, and
	// more also save passes. By default there are 64, or 96 from 32,768 rows on.
	Probes int
	// Accuracy ends the iteration once the error of stopping is this share of each estimate, or four times that of the
	// effective dimension. It also ends once that error is small beside the error of sampling.
	Accuracy float64

	// MaxPasses bounds the steps. The passes that measure the residuals come on top.
	MaxPasses int
	Seed      uint64
}

// Validate returns an error for options that are wrong whatever the matrix. The error is an approx.ErrOptions.
func (o SpectrumOptions) Validate() error {
	switch {
	case o.Form < Plain || o.Form > Affinities:
		return refuse("there is no form %d: choose Plain, Centred, Normalised or Affinities", o.Form)
	case o.Top < 0:
		return refuse("%s cannot be negative", problem.Top)
	case !(o.Residual >= 0 && o.Residual < 1):
		return refuse("%s is relative: give one between 0 and 1", problem.SpectrumResidual)
	case !(o.Ridge >= 0 && o.Ridge <= math.MaxFloat64):
		return refuse("%s is %g: it must be positive and finite", problem.SpectrumRidge, o.Ridge)
	case o.Ridge > 0 && o.Form != Plain:
		return refuse("%s is for K itself: for another form, pass functions of the eigenvalues", problem.SpectrumRidge)
	case slices.ContainsFunc(o.Functions, func(f func(float64) float64) bool { return f == nil }):
		return refuse("a function of the eigenvalues is nil")
	case o.Probes != 0 && o.Probes < fewestProbes:
		return refuse("%s must be at least %d, to give a standard error", problem.Probes, fewestProbes)
	case !(o.Accuracy >= 0 && o.Accuracy < 1):
		return refuse("%s is relative: give one between 0 and 1", problem.Accuracy)
	case (o.Probes != 0 || o.Accuracy != 0) && !o.estimates():
		return refuse("%s and %s belong with %s: add that, or leave them out", problem.Probes, problem.Accuracy, problem.SpectrumRidge)
	case o.MaxPasses < 0:
		return refuse("%s must be positive", problem.SpectrumMaxPasses)
	}
	return nil
}

// estimates reports whether anything is asked of all the eigenvalues.
func (o SpectrumOptions) estimates() bool {
	return o.Ridge > 0 || len(o.Functions) > 0 || o.Distribution
}

// complete checks the options against the engine's matrix, and fills in their defaults.
func (o SpectrumOptions) complete(e *pass.Engine) (SpectrumOptions, error) {
	if err := cmp.Or(checkSource(e), o.Validate()); err != nil {
		return o, err
	}
	size := e.Source().Info().Size
	if o.Top > size {
		return o, refuse("%d eigenvalues are asked for, and the matrix has %d", o.Top, size)
	}
	if o.estimates() {
		if size >= largeRows {
			o.Probes = cmp.Or(o.Probes, largeProbes)
		}
		o.Probes, o.Accuracy = cmp.Or(o.Probes, DefaultProbes), cmp.Or(o.Accuracy, DefaultAccuracy)
	} else {
		o.Top = cmp.Or(o.Top, min(DefaultTop, size))
	}
	o.Residual, o.MaxPasses = cmp.Or(o.Residual, DefaultResidual), cmp.Or(o.MaxPasses, DefaultMaxPasses)
	return o, nil
}

// Estimate is a number that was found by sampling. The true one lies within two standard errors in about 95 runs of
// 100, or more. The standard error covers the sampling, the stopping of the iteration, and the rounding of K.
type Estimate struct {
	Value         float64 `json:"value"`
	StandardError float64 `json:"standard_error"`
}

// Quantile says that the eigenvalue of this Rank, counted from 1 for the largest, is about Value.
type Quantile struct {
	Rank  float64 `json:"rank"`
	Value float64 `json:"value"`
}

// Spectrum is the outcome of FindSpectrum. What was not asked for is nil.
type Spectrum struct {
	// Values are the largest eigenvalues, in descending order. Vectors has a unit column for each, whose largest entry is
	// positive, and is the caller's to close.
	Values  []float64
	Vectors *pass.Tall
	// Residuals are ‖K·v − λ·v‖/|λ|, measured in float64 against K as its source gives it. So K has an eigenvalue within
	// that share of λ. An eigenvalue below 1e-5 of the largest is divided by that much instead.
	Residuals []float64
	// Means is set for Centred, and has the mean of K·v for each vector. A new row whose kernel values are k has the
	// entry (kᵀv − mean)/λ in that vector.
	Means []float64
	// Scales is the diagonal of D^−½, for Normalised and Affinities.
	Scales []float64

	// LogDet is log det(K + Ridge·I), and EffectiveDimension is tr K·(K + Ridge·I)⁻¹.
	LogDet, EffectiveDimension *Estimate
	// VendiScore is the exponential of the entropy of the eigenvalues of K/tr K. It is nil if some are negative.
	VendiScore *Estimate
	// Sums has an estimate for each of the Functions.
	Sums []Estimate
	// Distribution is by rising rank.
	Distribution []Quantile

	// Converged says that every goal was met. If one was not, the workspace was warned. The errors hold either way.
	Converged bool
}

// FindSpectrum runs block Lanczos, in one pass a step. The same steps give the leading eigenpairs and, by Gaussian
// quadrature, the sums over all the eigenvalues. If K + Ridge·I is found not to be positive definite, the error is an
// approx.ErrIndefinite.
func FindSpectrum(ctx context.Context, e *pass.Engine, o SpectrumOptions) (*Spectrum, error) {
	o, err := o.complete(e)
	if err != nil {
		return nil, err
	}
	s := newSearch(e, o)
	defer s.close()
	if err := s.start(ctx); err != nil {
		return nil, err
	}
	result := &Spectrum{Converged: true}
	if o.estimates() { // first, because the eigenpairs may need restarts, which end the quadrature
		if err := s.findSums(ctx, result); err != nil {
			return nil, err
		}
	}
	if o.Top > 0 {
		if err := s.findPairs(ctx, result); err != nil {
			result.Vectors.Close()
			return nil, err
		}
	}
	return result, nil
}
