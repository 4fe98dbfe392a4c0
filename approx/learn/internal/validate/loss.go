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

// Predictions are those of some rows, each by a fit that did not see it.
type Predictions struct {
	Targets *target.Set
	// Loss is over all the rows that were added. Rows lists those that were also kept.
	Loss Loss
	Rows []int
	// LeftOutTogether says that one fit left all of the rows out. Otherwise each fit left out only the row that it predicts.
	LeftOutTogether bool

	outputs   []float64 // row after row
	keepEvery int
}

// NewPredictions expects about the given number of rows, and keeps an evenly spaced selection of up to about kept.
func NewPredictions(t *target.Set, expected, kept int) *Predictions {
	return &Predictions{Targets: t, keepEvery: max(1, (expected+kept-1)/kept)}
}

// Add takes the outputs that were predicted for a row.
func (p *Predictions) Add(row int, outputs []float64) {
	if p.Loss.Rows%p.keepEvery == 0 {
		p.Rows, p.outputs = append(p.Rows, row), append(p.outputs, outputs...)
	}
	p.Loss.Add(p.Targets, row, outputs)
}

// Outputs returns what was predicted for Rows[i].
func (p *Predictions) Outputs(i int) []float64 {
	return p.outputs[i*p.Targets.Outputs:][:p.Targets.Outputs]
}
