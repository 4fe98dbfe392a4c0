package learn

import (
	"fmt"
	"math"

	"github.com/nysstream/nysstream/pass"
)

// loss sums the errors of predictions for rows that the fit did not see, under the rows' weights.
type loss struct {
	rows                   int
	weight, squares, wrong float64
	baseline               float64 // squares, or wrong for classes, of predicting the mean or the commonest class
}

// add takes the outputs predicted for a row.
func (l *loss) add(t *Targets, row int, outputs []float64) {
	w, k := t.weight(row), float64(len(outputs))
	l.rows, l.weight = l.rows+1, l.weight+w
	for j, v := range outputs {
		y := t.output(row, j)
		l.squares += w * (v - y) * (v - y) / k
		if t.Task == Regress {
			l.baseline += w * (t.means[j] - y) * (t.means[j] - y) / k
		}
	}
	if t.Task == Classify && winner(outputs) != int(t.values[row]) {
		l.wrong += w
	}
	if t.Task == Classify && winner(t.means) != int(t.values[row]) {
		l.baseline += w
	}
}

func (l loss) rmse() float64 { return math.Sqrt(l.squares / l.weight) }

// heldOut is what was predicted for some rows, each by a fit without it.
type heldOut struct {
	rows    []int
	outputs []float64 // row after row
}

func (h heldOut) row(i int) []float64 {
	k := len(h.outputs) / len(h.rows)
	return h.outputs[i*k:][:k]
}

func (h heldOut) loss(t *Targets) (l loss) {
	for i, row := range h.rows {
		l.add(t, row, h.row(i))
	}
	return l
}

// judge records the fit's error, and calibrates its probabilities.
func (p *Predictor) judge(w *pass.Workspace, t *Targets, l loss) {
	p.validate(w, l)
	if t.Task == Classify && len(p.heldOut.rows) > 0 {
		p.calibration = calibrate(t, p.heldOut)
	}
}

// validate records the fit's error, and warns if it has learnt nothing that chance would not explain.
func (s *Summary) validate(w *pass.Workspace, l loss) {
	got, base, n := l.rmse(), math.Sqrt(l.baseline/l.weight), float64(l.rows)
	if !isFinite(got) {
		return
	}
	useless := got*got > base*base*max(0.99-2/n, 0.75)
	comparison := fmt.Sprintf("the mean: on rows left out its RMSE is %.4g, against %.4g", got, base)
	if s.Task == Classify {
		got, base = l.wrong/l.weight, l.baseline/l.weight
		useless = got > max(base-1.5*math.Sqrt(base*(1-base)/n), base/2)
		comparison = fmt.Sprintf("the commonest class: on rows left out it gets %.1f%% wrong, against %.1f%%", 100*got, 100*base)
	}
	s.ValidationError, s.BaselineError = &got, &base
	if useless && base > 0 {
		w.Warn("the fit does no better than predicting " + comparison + "; scale the features with Options.Scale=standard, " +
			"or try another Kernel.Gamma, Options.Ridge or more Options.Columns")
	}
}
