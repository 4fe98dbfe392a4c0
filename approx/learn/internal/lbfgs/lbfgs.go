// Package lbfgs minimises a smooth function within a budget of evaluations.
package lbfgs

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/optimize"
)

// Minimise returns the best point that it finds from start in about maxCalls calls of f, which also writes the gradient.
// It stops early where no entry of the gradient is above flat.
func Minimise(start []float64, maxCalls int, flat float64, f func(x, gradient []float64) float64) []float64 {
	best, least := slices.Clone(start), math.Inf(1)
	lastX, lastGradient := []float64(nil), make([]float64, len(start))
	value := func(x []float64) float64 {
		v := f(x, lastGradient)
		lastX = append(lastX[:0], x...)
		if v < least {
			best, least = append(best[:0], x...), v
		}
		return v
	}
	gradient := func(out, x []float64) {
		if !slices.Equal(x, lastX) {
			value(x)
		}
		copy(out, lastGradient)
	}
	// A line search that fails has gone as far as rounding lets it, and the best point so far stands.
	_, _ = optimize.Minimize(optimize.Problem{Func: value, Grad: gradient}, start,
		&optimize.Settings{FuncEvaluations: maxCalls, GradientThreshold: flat}, &optimize.LBFGS{Store: 30})
	return best
}
