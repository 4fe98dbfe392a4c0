package learn

import (
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/stat"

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
func (p *Predictor) judge(w *pass.Workspace, t *Targets, l loss, h heldOut) {
	p.validate(w, l)
	p.heldOut, p.heldTargets = h, t
	if t.Task == Classify && len(h.rows) > 0 {
		p.calibration = calibrate(t, h)
	}
}

// HeldOut returns some training rows' own numbers or places in Classes, and what a fit without each predicted for
// it. Of several targets it gives the first. Both are nil for a predictor that was loaded.
func (p *Predictor) HeldOut() (truth, predicted []float64) {
	for i, row := range p.heldOut.rows {
		if p.Task == Classify {
			truth, predicted = append(truth, p.heldTargets.values[row]), append(predicted,
				float64(winner(p.heldOut.row(i))))
		} else {
			truth, predicted = append(truth, p.heldTargets.output(row, 0)), append(predicted, p.heldOut.row(i)[0])
		}
	}
	return truth, predicted
}

// calibrateVariance finds the signal's variance: the factor with which 95% intervals hold 95% of the held-out rows.
// variances are theirs, in the kernel's units.
func (p *Predictor) calibrateVariance(variances []float64) {
	t, squares := p.heldTargets, make([]float64, len(variances))
	if t.Task != Regress || t.outputs() > 1 || len(variances) == 0 {
		return
	}
	_, total := t.sums()
	noise := p.Ridge * float64(t.counted()) / total // of a row of average weight
	for i, v := range variances {
		squares[i] = math.Pow(p.heldOut.row(i)[0]-t.output(p.heldOut.rows[i], 0), 2) / (v + noise)
	}
	slices.Sort(squares)
	const normal = 1.959964 * 1.959964
	if signal := max(stat.Quantile(0.95, stat.Empirical, squares, nil)/normal, 1e-300); isFinite(signal) {
		p.Signal, p.Noise = signal, signal*noise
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
		comparison = fmt.Sprintf("the commonest class: on rows left out it gets %.1f%% wrong, against %.1f%%",
			100*got, 100*base)
	}
	s.ValidationError, s.BaselineError = &got, &base
	if useless && base > 0 {
		w.Warn("the fit does no better than predicting " + comparison +
			"; scale the features with Options.Scale=standard, " +
			"or try another Kernel.Gamma, Options.Ridge or more Options.Columns")
	}
}
