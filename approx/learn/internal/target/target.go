// Package target holds what a fit is to learn, as the right-hand sides Y of its system and the weights of the rows.
package target

import (
	"math"
	"math/rand/v2"
	"slices"
	"strconv"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx/internal/local"
	"github.com/nysstream/nysstream/approx/internal/trend"
	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/linalg"
)

// Set is the targets of all rows. Its fields are for reading.
type Set struct {
	// Classes is the number of classes, or 0 for a regression.
	Classes int
	// Outputs is the number of columns of Y. Two classes share one.
	Outputs int
	// Values holds the number of each row's class, or its Outputs numbers.
	Values []float64
	// Weights have the mean 1 over the rows that have any, so that no choice depends on the unit in which they came.
	// WeightUnit is their mean as they came. The user's ridge is WeightUnit times the fit's own.
	Weights    local.Weights
	WeightUnit float64
	// Trend is F, for a fit that has a trend.
	Trend trend.Columns

	// Counted is the number of rows whose weight is not 0, and Total is the sum of the weights.
	Counted int
	Total   float64
	// Means and Variances are those of the columns of Y, under the weights.
	Means, Variances []float64
}

// New returns the set of the given values, which it does not copy. weights may be nil.
func New(classes, outputs int, values, weights []float64) *Set {
	s := &Set{Classes: classes, Outputs: outputs, Values: values, WeightUnit: 1}
	if weights != nil {
		counted := floats.Count(func(w float64) bool { return w > 0 }, weights)
		s.WeightUnit = Round(floats.Sum(weights)/float64(counted), 6)
		s.Weights = make([]float64, len(weights))
		for row, w := range weights {
			s.Weights[row] = w / s.WeightUnit
		}
	}
	return s.summarise()
}

// Round returns v with the given number of significant digits, as a person would type it.
func Round(v float64, digits int) float64 {
	v, _ = strconv.ParseFloat(strconv.FormatFloat(v, 'g', digits, 64), 64) // it parses whatever it formats
	return v
}

func (s *Set) summarise() *Set {
	s.Counted, s.Total, s.Means, s.Variances = 0, 0, make([]float64, s.Outputs), make([]float64, s.Outputs)
	sums := make([]float64, max(s.Classes, s.Outputs)) // the weight of each class, or the sum of each target
	for row := range s.Rows() {
		w := s.Weights.Of(row)
		if w > 0 {
			s.Counted, s.Total = s.Counted+1, s.Total+w
		}
		if s.Classes > 0 {
			sums[s.Class(row)] += w
		} else {
			linalg.Axpy(w, s.Values[row*s.Outputs:][:s.Outputs], sums)
		}
	}
	if s.Classes > 0 {
		for j, weight := range sums[s.Classes-s.Outputs:] {
			s.Means[j] = 2*weight/s.Total - 1
			s.Variances[j] = 1 - s.Means[j]*s.Means[j]
		}
		return s
	}
	floats.ScaleTo(s.Means, 1/s.Total, sums)
	for row := range s.Rows() {
		for j, mean := range s.Means {
			s.Variances[j] += s.Weights.Of(row) * (s.At(row, j) - mean) * (s.At(row, j) - mean) / s.Total
		}
	}
	return s
}

// Rows returns the number of rows.
func (s *Set) Rows() int {
	if s.Classes > 0 {
		return len(s.Values)
	}
	return len(s.Values) / s.Outputs
}

// Class returns the number of a row's class.
func (s *Set) Class(row int) int { return int(s.Values[row]) }

// At returns entry (row, j) of Y: a number, or +1 for the row's own class and −1 for the others.
func (s *Set) At(row, j int) float64 {
	switch {
	case s.Classes == 0:
		return s.Values[row*s.Outputs+j]
	case s.Classes == 2:
		return 2*s.Values[row] - 1
	case s.Class(row) == j:
		return 1
	}
	return -1
}

// Fill writes the rows of Y from first on.
func (s *Set) Fill(first int, y linalg.Mat) {
	for i := range y.Rows {
		for j := range y.Cols {
			y.Set(i, j, s.At(first+i, j))
		}
	}
}

// Winner returns the class with the highest score. Of two classes only the second has a score, and it wins above 0.
func Winner(scores []float64) int {
	if len(scores) == 1 && scores[0] > 0 {
		return 1
	}
	return floats.MaxIdx(scores)
}

// Spread returns the standard deviation of column j, by which a search divides it. Classes all count alike, and get 1.
func (s *Set) Spread(j int) float64 {
	if s.Classes > 0 || s.Variances[j] == 0 {
		return 1
	}
	return math.Sqrt(s.Variances[j])
}

// Sample returns about n rows that have weight, and at least one, in rising order.
func (s *Set) Sample(rng *rand.Rand, n int) []int {
	drawn := min(s.Rows(), int(float64(n)*float64(s.Rows())/float64(s.Counted)))
	rows := slices.DeleteFunc(draw.Uniform(rng, s.Rows(), drawn), func(row int) bool { return s.Weights.Of(row) == 0 })
	if len(rows) == 0 && s.Weights != nil {
		return []int{floats.MaxIdx(s.Weights)}
	}
	slices.Sort(rows)
	return rows
}

// Pick returns the set of the listed rows.
func (s *Set) Pick(rows []int) *Set {
	part, width := &Set{Classes: s.Classes, Outputs: s.Outputs, WeightUnit: s.WeightUnit}, len(s.Values)/s.Rows()
	part.Trend = s.Trend.Pick(rows)
	for _, row := range rows {
		part.Values = append(part.Values, s.Values[row*width:][:width]...)
		if s.Weights != nil {
			part.Weights = append(part.Weights, s.Weights[row])
		}
	}
	return part.summarise()
}

// Combine sets out to the combination of the listed rows of Y.
func (s *Set) Combine(out []float64, rows []int, coefficients []float64) {
	clear(out)
	if s.Classes > 2 { // a row of Y is −1 but for one entry, so this takes one step a row however many classes there are
		floats.AddConst(-floats.Sum(coefficients), out)
		for i, row := range rows {
			out[s.Class(row)] += 2 * coefficients[i]
		}
		return
	}
	for i, row := range rows {
		for j := range out {
			out[j] += coefficients[i] * s.At(row, j)
		}
	}
}

// Reweighted returns the set with each row's weight multiplied by its factor.
func (s *Set) Reweighted(factor func(row int) float64) *Set {
	other := &Set{Classes: s.Classes, Outputs: s.Outputs, Values: s.Values, WeightUnit: s.WeightUnit, Trend: s.Trend}
	other.Weights = make([]float64, s.Rows())
	for row := range other.Weights {
		other.Weights[row] = s.Weights.Of(row) * factor(row)
	}
	return other.summarise()
}

// Without returns the set with the weight 0 for the listed rows.
func (s *Set) Without(rows []int) *Set {
	if len(rows) == 0 {
		return s
	}
	other := &Set{Classes: s.Classes, Outputs: s.Outputs, Values: s.Values, WeightUnit: s.WeightUnit, Trend: s.Trend}
	other.Weights = s.Weights.Without(s.Rows(), rows)
	return other.summarise()
}

// Shares returns each class's share of the weight, or nil for a regression.
func (s *Set) Shares() (shares []float64) {
	if s.Classes == 2 {
		shares = append(shares, (1-s.Means[0])/2)
	}
	for j := 0; s.Classes > 0 && j < s.Outputs; j++ {
		shares = append(shares, (1+s.Means[j])/2)
	}
	return shares
}
