// Package local regresses a row on its nearest neighbours. That is kriging with a small neighbourhood, and it gives
// preconditioners, variances and quick estimates of the prediction error.
package local

import (
	"math"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/kernelgen"
)

// Solver holds the buffers of one goroutine.
type Solver struct {
	linalg.Regressor
	// Roots are the square roots of the weights from the last call of Weigh: the neighbours', then the row's own.
	Roots []float64
}

// Weigh multiplies the rows and columns of the neighbourhood's kernel by the roots of the weights, and returns it.
// weight gives a neighbour's weight, and own is that of the row itself.
func (s *Solver) Weigh(n kernelgen.Neighbourhood, weight func(row int) float64, own float64) linalg.Mat {
	allOnes := own == 1
	s.Roots = s.Roots[:0]
	for _, row := range n.Near {
		w := weight(row)
		s.Roots, allOnes = append(s.Roots, math.Sqrt(w)), allOnes && w == 1
	}
	s.Roots = append(s.Roots, math.Sqrt(own))
	kernel := linalg.FromGonum(n.Kernel)
	if !allOnes {
		kernel.ScaleColumns(s.Roots)
		linalg.ScaleRows(kernel, s.Roots)
	}
	return kernel
}

// Variance returns the variance of the Gaussian process at a row, given only its neighbours. The variance given all
// the rows is no larger.
func (s *Solver) Variance(n kernelgen.Neighbourhood, weight func(row int) float64, ridge float64) float64 {
	_, withNoise := s.Regress(s.Weigh(n, weight, 1), ridge)
	return max(0, withNoise-ridge)
}

// Weights are those of the rows. Nil means that every row has the weight 1.
type Weights []float64

// Of returns the weight of a row.
func (w Weights) Of(row int) float64 {
	if w == nil {
		return 1
	}
	return w[row]
}

// Without returns the weights of size rows, with 0 for those that are listed.
func (w Weights) Without(size int, rows []int) Weights {
	rest := make(Weights, size)
	for row := range rest {
		rest[row] = w.Of(row)
	}
	for _, row := range rows {
		rest[row] = 0
	}
	return rest
}

// ScaleByRoots multiplies each row of a, which holds the rows from first on, by the square root of its weight.
func (w Weights) ScaleByRoots(first int, a linalg.Mat) {
	if w == nil {
		return
	}
	for i := range a.Rows {
		linalg.Affine(a.Row(i), math.Sqrt(w[first+i]), 0)
	}
}
