package reml

import (
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/internal/linalg"
)

// A spectrum describes A = P·W^½·K·W^½·P, where P projects out the trend. It gives the likelihood of every ridge.
type spectrum struct {
	*contrasts
	nodes   []float64 // the eigenvalues of A, or the nodes of a quadrature rule
	squares []float64 // of y's component along each node
	counts  []float64 // the number of eigenvalues that each node stands for
	mean    float64   // of the eigenvalues
	// least is the least ridge that K's entries allow.
	least float64

	// samples has a column of counts for each probe. It is empty if the counts are exact.
	samples linalg.Mat
	// control is each probe's error in tr A, or nil if the counts make no use of it.
	control []float64
}

// setCounts averages the probes' counts. The mean of the eigenvalues is known, so each probe's error in it serves as a
// control variate. That removes most of the sampling error when the eigenvalues lie close together.
func (s *spectrum) setCounts(samples linalg.Mat) {
	const mostDeviations = 4 // a larger mean error is rounding, in probes that all agree
	probes := float64(samples.Cols)
	s.samples = samples
	control, shares := s.perProbe(func(node float64) float64 { return node - s.mean }), make([]float64, samples.Cols)
	floats.AddConst(1/probes, shares)
	if mean, deviation := stat.MeanStdDev(control, nil); math.Abs(mean) < mostDeviations*stat.StdErr(deviation, probes) {
		floats.AddConst(-mean, control)
		floats.AddScaled(shares, -mean/floats.Dot(control, control), control)
		s.control = control
	}
	for i := range s.nodes {
		s.counts = append(s.counts, floats.Dot(samples.Row(i), shares))
	}
}

// perProbe returns each probe's estimate of tr f(A).
func (s *spectrum) perProbe(f func(node float64) float64) []float64 {
	sums := make([]float64, s.samples.Cols)
	for i, node := range s.nodes {
		linalg.Axpy(f(node), s.samples.Row(i), sums)
	}
	return sums
}

// samplingError returns the standard error of tr f(A) as the counts give it.
func (s *spectrum) samplingError(f func(node float64) float64) float64 {
	if s.samples.Cols == 0 {
		return 0
	}
	sums := s.perProbe(f)
	if s.control != nil {
		floats.AddScaled(sums, -floats.Dot(sums, s.control)/floats.Dot(s.control, s.control), s.control)
	}
	return stat.StdErr(stat.StdDev(sums, nil), float64(len(sums)))
}

func (s *spectrum) likelihood(ridge float64) (signal, logLikelihood float64) {
	var squares, logDet float64
	for i, node := range s.nodes {
		squares += s.squares[i] / (node + ridge)
		logDet += s.counts[i] * math.Log(node+ridge)
	}
	return s.profile(squares, logDet)
}

// maximise returns the best ridge, with its errors.
func (s *spectrum) maximise() (*Fit, error) {
	const (
		clearance = 1.1  // of the ridge over a negative eigenvalue
		repelled  = 2    // times that bound, within which such an eigenvalue pushes the estimate away
		atLimit   = 1.05 // times a bound, within which the likelihood is flat to rounding
	)
	least, limit := max(leastRidge*s.mean, s.least), NoNoise
	if negative := -clearance * floats.Min(s.nodes); negative > clearance*least {
		least, limit = negative, Indefinite
	}
	most := max(mostRidge*s.mean, 2*least)
	f := &Fit{Approximate: s.samples.Cols > 0, Converged: true}
	f.Ridge = math.Exp(maximum(math.Log(least), math.Log(most), func(logRidge float64) float64 {
		_, logLikelihood := s.likelihood(math.Exp(logRidge))
		return logLikelihood
	}))
	switch {
	case f.Ridge < atLimit*least, limit == Indefinite && f.Ridge < repelled*least:
		f.Limit = limit
	case atLimit*f.Ridge > most:
		f.Limit = NoSignal
	}
	f.Signal, f.LogLikelihood = s.likelihood(f.Ridge)
	f.LogLikelihoodError = s.samplingError(func(node float64) float64 { return math.Log(node + f.Ridge) }) / 2
	return f, s.findErrors(f)
}

// findErrors gives a fit the errors of the data, and that which the probes' error in the score causes.
func (s *spectrum) findErrors(f *Fit) error {
	noiseShare := func(node float64) float64 { return f.Ridge / (node + f.Ridge) }
	information := linalg.New(firstTermPlace, firstTermPlace)
	for i, node := range s.nodes {
		slopes := []float64{signalPlace: 1, ridgePlace: noiseShare(node)} // of the logarithm of this contrast's variance
		for j, slope := range slopes {
			floats.AddScaled(information.Row(j), s.counts[i]*slope/2, slopes)
		}
	}
	root, err := f.setErrors(information)
	if err != nil {
		return err
	}
	f.errors = append(f.errors, solve(root, []float64{ridgePlace: s.samplingError(noiseShare) / 2}))
	return nil
}

// isFlat reports whether all the eigenvalues are the same, so that signal and noise look alike.
func (s *spectrum) isFlat() bool {
	const rounding = 1e-6
	var squares float64
	for i, node := range s.nodes {
		squares += s.counts[i] * (node - s.mean) * (node - s.mean)
	}
	return !(math.Sqrt(squares/s.count()) > rounding*s.mean)
}

// maximum returns where f is greatest between lo and hi. It may have several peaks, so a grid finds the highest, and finer
// grids close in on it.
func maximum(lo, hi float64, f func(float64) float64) (best float64) {
	const firstPoints, laterPoints, resolution = 100, 8, 1e-8
	for points := firstPoints; ; points = laterPoints {
		spacing, greatest := (hi-lo)/float64(points), math.Inf(-1)
		for i := range points + 1 {
			x := lo + float64(i)*spacing
			if value := f(x); value > greatest {
				best, greatest = x, value
			}
		}
		if !(spacing > resolution) || math.IsInf(greatest, -1) {
			return best
		}
		lo, hi = max(lo, best-spacing), min(hi, best+spacing)
	}
}
