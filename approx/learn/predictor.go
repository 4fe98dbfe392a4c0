package learn

import (
	"context"
	"errors"
	"fmt"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// Summary says what a predictor does and how it was fitted.
type Summary struct {
	Task    Task     `json:"task"`
	Classes []string `json:"classes,omitempty"`
	Size    int      `json:"m"`
	Ridge   float64  `json:"ridge"`
	// Trials are those from which the ridge was chosen; nil if it was given.
	Trials []Trial `json:"ridge_trials,omitempty"`
	Bias   bool    `json:"bias"`
	// Method, Columns and Rank are the model's.
	Method  approx.Method `json:"method"`
	Columns int           `json:"columns"`
	Rank    int           `json:"rank"`
	// Convergence is nil unless the fit was exact.
	*Convergence
}

// Predictor gives a row x the outputs k(x, points)·weights + offsets. Its fields are for reading.
type Predictor struct {
	Summary

	points   *kernelgen.Points
	weights  *pass.Tall
	shift    float64
	offsets  []float64
	variance *variance // nil if there is none to give
}

// Points returns the points against which the kernel is evaluated, which p owns: the model's landmarks, or all
// training rows. Pass their Schema when opening a file of new rows.
func (p *Predictor) Points() *kernelgen.Points { return p.points }

// UseFunc gives a predictor that was loaded its caller's kernel again. Files record only its name.
func (p *Predictor) UseFunc(f func(x, y []float64) float64) {
	if p.points.UseFunc(f); p.variance != nil {
		p.variance.points.UseFunc(f)
	}
}

// Close gives back the predictor's memory and files.
func (p *Predictor) Close() (err error) {
	if v := p.variance; v != nil {
		if v.weights.Close(); v.points != nil && v.points != p.points {
			err = v.points.Close()
		}
	}
	if p.weights.Close(); p.points != nil {
		err = errors.Join(err, p.points.Close())
	}
	return err
}

// Predictions are those of a run of rows. They are good until the callback returns.
type Predictions struct {
	// Values has a row for each: the number predicted, or a score for each class. Of two classes only the second has
	// a score, and it wins above 0.
	Values *mat.Dense
	// Classes are the labels predicted; nil for a regression.
	Classes []string
	// Variances are nil unless they were asked for.
	Variances []float64
	// Labels and Lines are the rows' own.
	Labels []string
	Lines  []int
}

// Predict streams the rows, hands emit their predictions in order, and scores those that have labels.
func (p *Predictor) Predict(ctx context.Context, in kernelgen.Rows, emit func(Predictions) error) (Score, error) {
	s := newScorer(p.Classes, in.Name())
	var classes []string
	err := p.points.Map(ctx, in, p.weights, p.shift, func(m kernelgen.Mapped) error {
		values := linalg.FromGonum(m.Values)
		addToRows(values, 1, p.offsets)
		classes = classes[:0]
		for i, own := range m.Labels {
			predicted := values.At(i, 0)
			if p.Task == Classify {
				c := winner(values.Row(i))
				predicted, classes = float64(c), append(classes, p.Classes[c])
			}
			if isMultilabel(own) {
				return errMultilabel(fmt.Sprintf("%s:%d", in.Name(), m.Lines[i]), own)
			}
			s.add(predicted, own, m.Lines[i])
		}
		return emit(Predictions{Values: m.Values, Classes: classes, Labels: m.Labels, Lines: m.Lines})
	})
	if err != nil {
		return Score{}, err
	}
	return s.finish(p.weights.Workspace().Warn), nil
}

func winner(scores []float64) int {
	if len(scores) == 1 && scores[0] > 0 {
		return 1
	}
	return floats.MaxIdx(scores)
}
