// Package validate measures how well a fit predicts rows that it has not seen.
package validate

import (
	"math"

	"github.com/nysstream/nysstream/approx/learn/internal/target"
)

// Loss sums the errors of predictions, under the rows' weights.
type Loss struct {
	Rows int
	// Weight is that of all the rows, and Wrong that of the rows whose class was mistaken.
	Weight, Wrong float64
	// Squares is the sum of the squared errors, averaged over the outputs.
	Squares float64
	// Baseline is the Squares of always predicting the mean, or the Wrong of always predicting the commonest class.
	Baseline float64
}

// Add takes the outputs that were predicted for a row.
func (l *Loss) Add(t *target.Set, row int, outputs []float64) {
	w, squares, spread := t.Weights.Of(row), 0.0, 0.0
	for j, predicted := range outputs {
		y := t.At(row, j)
		squares, spread = squares+(predicted-y)*(predicted-y), spread+(t.Means[j]-y)*(t.Means[j]-y)
	}
	l.Rows, l.Weight, l.Squares = l.Rows+1, l.Weight+w, l.Squares+w*squares/float64(len(outputs))
	if t.Classes == 0 {
		l.Baseline += w * spread / float64(len(outputs))
		return
	}
	if target.Winner(outputs) != t.Class(row) {
		l.Wrong += w
	}
	if target.Winner(t.Means) != t.Class(row) {
		l.Baseline += w
	}
}

// RMSE returns the root of the mean squared error.
func (l Loss) RMSE() float64 { return math.Sqrt(l.Squares / l.Weight) }
