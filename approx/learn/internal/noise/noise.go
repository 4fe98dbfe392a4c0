// Package noise models how the size of a regression's errors changes from row to row.
//
// The logarithm of that size is a sum of broken lines, each in one input. Inputs are added one at a time, for as long as
// the validation rows give clear evidence for them. So errors that are alike everywhere get no terms at all.
package noise

import (
	"maps"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"
)

// A Term is a broken line through the points (Knots[i], Logs[i]). It is level beyond its ends.
type Term struct {
	// Input says what the line is a function of. Its meaning is the caller's.
	Input int64     `json:"input"`
	Knots []float64 `json:"knots"`
	Logs  []float64 `json:"logs"`
}

// A Model is a sum of terms. The empty one says that errors are alike everywhere.
type Model []Term

// Valid reports whether a model that was read from a file can be evaluated.
func (m Model) Valid() bool {
	return !slices.ContainsFunc(m, func(t Term) bool { return len(t.Knots) < 2 || len(t.Knots) != len(t.Logs) })
}

// Factor returns what a row's variance is multiplied by. inputs holds the row's input to each term, or NaN for a gap.
func (m Model) Factor(inputs []float64) float64 {
	sum := 0.0
	for i, t := range m {
		sum += t.at(inputs[i])
	}
	return math.Exp(2 * sum)
}

// Divide divides every factor of a model that has terms.
func (m Model) Divide(divisor float64) { floats.AddConst(-math.Log(divisor)/2, m[0].Logs) }

// locate returns the knot at or below v, and how far v is on the way to the next one.
func (t Term) locate(v float64) (knot int, share float64) {
	knot, _ = slices.BinarySearch(t.Knots, v)
	knot = min(max(knot, 1), len(t.Knots)-1) - 1
	return knot, min(max((v-t.Knots[knot])/(t.Knots[knot+1]-t.Knots[knot]), 0), 1)
}

func (t Term) at(v float64) float64 {
	if math.IsNaN(v) {
		return stat.Mean(t.Logs, nil)
	}
	knot, share := t.locate(v)
	return (1-share)*t.Logs[knot] + share*t.Logs[knot+1]
}

const (
	mostTerms, numKnots = 4, 4
	// leastRows is the fewest validation rows from which a model is fitted.
	leastRows = 80
	// largestSize caps a row's error, as a multiple of the mean one, so that a few outliers cannot make a term.
	largestSize = 6
	// precision is that of the prior which keeps each knot's logarithm near 0.
	precision = 1
)

// Fit returns the model of the errors, given the value of each input at their rows. independent is the number of
// independent errors among them, which is fewer where rows come in groups.
func Fit(errors []float64, inputs map[int64][]float64, independent float64) (m Model) {
	sizes := make([]float64, len(errors)) // relative to what the model so far expects
	for i, e := range errors {
		sizes[i] = math.Abs(e)
	}
	for len(m) < mostTerms && len(errors) >= leastRows && floats.Sum(sizes) > 0 {
		floats.Scale(1/stat.Mean(sizes, nil), sizes)
		capped := make([]float64, len(sizes))
		for i, size := range sizes {
			capped[i] = min(size, largestSize)
		}
		floats.Scale(1/stat.Mean(capped, nil), capped)
		// Twice the gain in log likelihood, over the sizes' variance, is about χ² for an input that does not matter.
		toChiSquare := 2 / stat.Variance(capped, nil) * independent / float64(len(errors))
		best, mostEvidence := Term{}, 0.0
		for _, input := range slices.Sorted(maps.Keys(inputs)) {
			term, gain := fitTerm(input, inputs[input], capped)
			byChance := 2*math.Log(float64(len(inputs))) + 3*float64(len(term.Knots))
			if evidence := toChiSquare*gain - byChance; evidence > mostEvidence {
				best, mostEvidence = term, evidence
			}
		}
		if mostEvidence == 0 {
			break
		}
		m = append(m, best)
		for i, v := range inputs[best.Input] {
			sizes[i] *= math.Exp(-best.at(v))
		}
	}
	return m
}

// fitTerm returns the line that best explains the sizes, and its gain in log likelihood. The likelihood is that of the
// Laplace distribution, which outliers disturb less than the normal one.
func fitTerm(input int64, values, sizes []float64) (t Term, gain float64) {
	const sweeps, edge = 8, 0.02 // the outer knots lie a little inside the extremes, where there are still rows
	t.Input = input
	sorted := slices.Sorted(slices.Values(values))
	for k := range numKnots {
		t.Knots = append(t.Knots, stat.Quantile(edge+(1-2*edge)*float64(k)/(numKnots-1), stat.Empirical, sorted, nil))
	}
	if t.Knots = slices.Compact(t.Knots); len(t.Knots) < 2 {
		return t, 0
	}
	t.Logs = make([]float64, len(t.Knots))
	for range sweeps { // of Newton's method, with each knot's curvature taken apart from the others'
		slopes, curvatures := make([]float64, len(t.Knots)), slices.Repeat([]float64{precision}, len(t.Knots))
		for i, v := range values {
			knot, share := t.locate(v)
			relative := sizes[i] * math.Exp(-t.at(v))
			for k, part := range [2]float64{1 - share, share} {
				slopes[knot+k] += part * (relative - 1)
				curvatures[knot+k] += part * max(relative, 1)
			}
		}
		for k := range t.Logs {
			t.Logs[k] += (slopes[k] - precision*t.Logs[k]) / curvatures[k]
		}
	}
	for i, v := range values {
		gain += sizes[i] - sizes[i]*math.Exp(-t.at(v)) - t.at(v)
	}
	return t, gain
}
