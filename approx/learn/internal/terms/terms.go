// Package terms turns the covariates and the features of rows into the columns of a trend.
package terms

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx/internal/local"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// A Variable is a column of the user's, which gives a trend one term, or one for each category but the first. Its value
// in a row is a number, or the place of a category from 1. NaN is a gap, and so is the place 0.
type Variable struct {
	Name string `json:"name"`
	// Covariate is its number from 1 among a row's covariates. If that is 0, Feature is the index of its first feature.
	Covariate int    `json:"covariate,omitempty"`
	Feature   uint64 `json:"feature,omitempty"`
	// Categories is nil for a number.
	Categories []string `json:"categories,omitempty"`
	// Unseen lists the places of the categories that no row of the fit had. They count as gaps.
	Unseen []int `json:"unseen,omitempty"`
	// Median fills the gaps of a number. A gap among categories gets their average effect.
	Median float64 `json:"median,omitempty"`
}

// A Term is a column of a trend: a number or a category's indicator, minus Centre and divided by Scale.
type Term struct {
	Variable int     `json:"variable"`
	Category int     `json:"category,omitempty"` // its place from 1, or 0 for a number
	Centre   float64 `json:"centre"`
	Scale    float64 `json:"scale"`
}

// List is the terms of a trend that follow its intercept.
type List struct {
	Variables []Variable `json:"variables,omitempty"`
	Terms     []Term     `json:"terms,omitempty"`
}

// Valid reports whether a list from a file can be used on rows with the given number of covariates.
func (l List) Valid(covariates int) bool {
	for _, v := range l.Variables {
		if v.Covariate < 0 || v.Covariate > covariates {
			return false
		}
	}
	return !slices.ContainsFunc(l.Terms, func(t Term) bool {
		return t.Variable < 0 || t.Variable >= len(l.Variables) || t.Category < 0 ||
			t.Category > len(l.Variables[t.Variable].Categories) || !(t.Scale > 0)
	})
}

// Name returns what the user calls a term, such as "age" or "sex=male".
func (l List) Name(t Term) string {
	switch v := l.Variables[t.Variable]; {
	case t.Category == 0:
		return v.Name
	case v.Categories[t.Category-1] == "":
		return v.Name + "=(gap)"
	default:
		return v.Name + "=" + v.Categories[t.Category-1]
	}
}

// Read writes the value of each variable in each row of b, whose features must be complete but not scaled.
func (l List) Read(values linalg.Mat, b *dataset.Batch) {
	for i := range b.Rows() {
		indices, features := b.Index[b.Start[i]:b.Start[i+1]], b.Value[b.Start[i]:b.Start[i+1]]
		for j, v := range l.Variables {
			if v.Covariate > 0 {
				values.Set(i, j, b.Covariates[i*(len(b.Covariates)/b.Rows())+v.Covariate-1])
			} else {
				values.Set(i, j, v.among(indices, features))
			}
		}
	}
}

// among returns the variable's value among the entries of a sparse row.
func (v Variable) among(indices []uint64, features []float64) float64 {
	e, found := slices.BinarySearch(indices, v.Feature)
	switch {
	case v.Categories == nil && found:
		return features[e]
	case e < len(indices) && indices[e]-v.Feature < uint64(len(v.Categories)):
		return float64(indices[e] - v.Feature + 1)
	}
	return 0
}

// Expand returns the terms of rows, given the values of their variables.
func (l List) Expand(values linalg.Mat) linalg.Mat {
	out := linalg.New(values.Rows, len(l.Terms))
	for i := range values.Rows {
		for j, t := range l.Terms {
			out.Set(i, j, (t.of(&l.Variables[t.Variable], values.At(i, t.Variable))-t.Centre)/t.Scale)
		}
	}
	return out
}

// of returns the term before it is centred and scaled.
func (t Term) of(v *Variable, value float64) float64 {
	switch {
	case t.Category == 0 && math.IsNaN(value):
		return v.Median
	case t.Category == 0:
		return value
	case value == float64(t.Category):
		return 1
	case value >= 1 && !slices.Contains(v.Unseen, int(value)):
		return 0
	}
	return t.Centre
}

// Fit gives the variables their terms, from their values in the training rows. It returns the variables that get none,
// because they are the same in all the rows that have weight.
func (l *List) Fit(values linalg.Mat, weights local.Weights) (constant []Variable) {
	var known, knownWeights []float64
	for j := range l.Variables {
		v, before := &l.Variables[j], len(l.Terms)
		known, knownWeights = known[:0], knownWeights[:0]
		for row := range values.Rows {
			value := values.At(row, j)
			if isGap := math.IsNaN(value) || v.Categories != nil && value == 0; !isGap && weights.Of(row) > 0 {
				known, knownWeights = append(known, value), append(knownWeights, weights.Of(row))
			}
		}
		if v.Categories != nil {
			l.fitCategories(j, known, knownWeights)
		} else {
			l.fitNumber(j, known, knownWeights)
		}
		if len(l.Terms) == before {
			constant = append(constant, *v)
		}
	}
	return constant
}

// fitNumber may reorder the values.
func (l *List) fitNumber(variable int, values, weights []float64) {
	if len(values) == 0 || slices.Min(values) == slices.Max(values) {
		return
	}
	centre, scale := stat.PopMeanStdDev(values, weights)
	if !(scale > 0) { // their differences are too small to square
		return
	}
	l.Terms = append(l.Terms, Term{Variable: variable, Centre: centre, Scale: scale})
	if v := &l.Variables[variable]; v.Covariate > 0 { // the points fill the gaps of features
		slices.Sort(values)
		v.Median = (values[(len(values)-1)/2] + values[len(values)/2]) / 2
	}
}

// fitCategories compares each category with the first, as R does. The category of the gaps comes last.
func (l *List) fitCategories(variable int, places, weights []float64) {
	v := &l.Variables[variable]
	shares, total := make([]float64, len(v.Categories)+1), 0.0
	for i, place := range places {
		shares[int(place)], total = shares[int(place)]+weights[i], total+weights[i]
	}
	var seen, gaps []int
	for i, name := range v.Categories {
		switch place := i + 1; {
		case shares[place] == 0:
			v.Unseen = append(v.Unseen, place)
		case name == "":
			gaps = append(gaps, place)
		default:
			seen = append(seen, place)
		}
	}
	for i, place := range append(seen, gaps...) {
		if share := shares[place] / total; i > 0 && share < 1 {
			l.Terms = append(l.Terms, Term{variable, place, share, math.Sqrt(share * (1 - share))})
		}
	}
}

// ToUserUnits returns the matrix that turns the coefficients of the intercept and the terms into those of the user's own
// columns, which are neither centred nor scaled.
func (l List) ToUserUnits() linalg.Mat {
	m := linalg.Identity(1 + len(l.Terms))
	for j, t := range l.Terms {
		m.Set(0, j+1, -t.Centre/t.Scale)
		m.Set(j+1, j+1, 1/t.Scale)
	}
	return m
}
