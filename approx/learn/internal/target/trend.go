package target

import (
	"github.com/nysstream/nysstream/approx/internal/trend"
	"github.com/nysstream/nysstream/internal/linalg"
)

// WithTrend returns the set with other columns for its trend.
func (s *Set) WithTrend(columns trend.Columns) *Set {
	other := *s
	other.Trend = columns
	return &other
}

// TrendSums returns FᵀΩF and FᵀΩ(Y − Means). About the means the sums are small, and so is their rounding.
func (s *Set) TrendSums() (gram, cross linalg.Mat) {
	if s.Trend.Len() == 1 {
		return linalg.Shape([]float64{s.Total}, 1, 1), linalg.New(1, s.Outputs)
	}
	return s.Trend.Gram(s.Rows(), s.Weights), s.Trend.Cross(s.Rows(), s.Weights, s.Outputs, func(first int, y linalg.Mat) {
		s.Fill(first, y)
		linalg.AddToRows(y, -1, s.Means)
	})
}

// LeastSquares returns the coefficients of the trend alone, without any kernel: a column for each of Y.
func (s *Set) LeastSquares() linalg.Mat {
	gram, cross := s.TrendSums()
	basis, _ := trend.Basis(gram)
	coefficients := linalg.Product(1, basis, linalg.N, linalg.Product(1, basis, linalg.T, cross, linalg.N), linalg.N)
	linalg.Axpy(1, s.Means, coefficients.Row(0))
	return coefficients
}

// Less returns a regression's targets minus the trend with these coefficients, as a set whose trend is an intercept alone.
func (s *Set) Less(coefficients linalg.Mat) *Set {
	rest := &Set{Outputs: s.Outputs, Values: make([]float64, len(s.Values)), Weights: s.Weights, WeightUnit: s.WeightUnit}
	y := linalg.Shape(rest.Values, s.Rows(), s.Outputs)
	s.Fill(0, y)
	linalg.AddToRows(y, -1, coefficients.Row(0))
	linalg.Gemm(1, y, -1, s.Trend.Others, linalg.N, coefficients.RowRange(1, coefficients.Rows), linalg.N, 1)
	return rest.summarise()
}
