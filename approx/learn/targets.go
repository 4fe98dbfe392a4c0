package learn

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// Task says what labels mean.
type Task string

// The tasks.
const (
	Classify Task = "classify"
	Regress  Task = "regress"
)

// Targets are what is to be learnt: a number or a class for each row. Their fields are for reading.
type Targets struct {
	Task Task
	// Classes are spelt as in their first row: the numbers in rising order, then the words.
	Classes []string
	// Names are those of several targets of a regression; nil for one.
	Names []string

	values  []float64 // the numbers row after row, or the places in Classes
	weights []float64 // nil if every row counts once
	means   []float64 // of the outputs; see prepare

	unlabelled int
	warnings   []string
	err        error
}

// Numbers returns the targets of a regression on y, which is not copied.
func Numbers(y []float64) *Targets { return &Targets{Task: Regress, values: y} }

// Columns returns the targets of a regression on each column of y, which share one solve.
func Columns(y mat.Matrix) *Targets {
	if y == nil {
		return nil
	}
	t := Numbers(linalg.FromGonum(y).Clone().Data)
	for _, cols := y.Dims(); cols > 1 && len(t.Names) < cols; {
		t.Names = append(t.Names, fmt.Sprint("label_", len(t.Names)+1))
	}
	return t
}

// Weighted returns t with each row counting as so many, on top of any weights that it has.
func (t *Targets) Weighted(weights []float64) *Targets {
	if t == nil || t.err != nil {
		return t
	}
	c := *t
	if len(weights) != t.rows() {
		c.err = fmt.Errorf("there are %d weights for %d rows", len(weights), t.rows())
		return &c
	}
	c.weights = make([]float64, len(weights))
	for i, w := range weights {
		c.weights[i] = w * t.weight(i)
		if !(w >= 0 && w <= 1e100) {
			c.err = fmt.Errorf("the weight of row %d is %g: it must be a number from 0 up", i+1, w)
		}
	}
	if c.err == nil && floats.Sum(c.weights) == 0 {
		c.err = errors.New("every row with a label has the weight 0, which leaves nothing to learn")
	}
	return &c
}

// Balanced returns t weighted so that every class counts the same, and all rows together as much as before.
func (t *Targets) Balanced() *Targets {
	if t == nil || t.err != nil {
		return t
	}
	if t.Task != Classify {
		return &Targets{err: errors.New("only classes can be balanced, and this is a regression: " +
			"leave that out, or use Options.Task=classify")}
	}
	totals, weights := make([]float64, len(t.Classes)), make([]float64, t.rows())
	for i, class := range t.values {
		totals[int(class)] += t.weight(i)
	}
	share := floats.Sum(totals) / float64(len(totals))
	for i, class := range t.values {
		if t.weight(i) > 0 {
			weights[i] = share / totals[int(class)]
		}
	}
	return t.Weighted(weights)
}

// Labels returns the targets of a classification. Rows whose label is "", "NA" or the like are left out of a fit.
func Labels(labels []string) *Targets {
	t, err := interpret(slices.Clone(labels), Classify, "the list of labels",
		func(i int) string { return fmt.Sprint("label ", i) })
	if err != nil {
		return &Targets{Task: Classify, err: err}
	}
	return t
}

// ReadTargets interprets the labels of p, which is a source's Points or a model's Training. With an empty task, words
// and a few recurring whole numbers are classes, and other numbers are targets of a regression. Rows without a label
// are left out of a fit, with a warning.
func ReadTargets(p *kernelgen.Points, task Task) (*Targets, error) {
	if p == nil {
		return nil, approx.ErrNoPoints
	}
	var t *Targets
	var err error
	if names := p.Schema().LabelNames; names != nil {
		t, err = interpretSeveral(p, task, names)
	} else {
		t, err = interpret(p.Labels(), task, p.Name(), p.Where)
	}
	if err != nil || p.Weights() == nil {
		return t, err
	}
	t = t.Weighted(p.Weights())
	return t, t.err
}

// labelSeparator stands between the labels of a row that has several.
const labelSeparator = "\x1f"

// interpretSeveral leaves out the rows that lack any of their targets.
func interpretSeveral(p *kernelgen.Points, task Task, names []string) (*Targets, error) {
	if task == Classify {
		return nil, errors.New("several targets must all be numbers: fit once for each set of classes")
	}
	labels, first := p.Labels(), make([]string, p.Len())
	values := make([]float64, 0, len(labels)*len(names))
	for i, text := range labels {
		parts := append(strings.Split(text, labelSeparator), make([]string, len(names))...)[:len(names)]
		first[i] = "0"
		for j, part := range parts {
			l := parseLabel(part)
			if isMissing(part) || slices.Contains(doubtfulLabels, part) {
				first[i] = ""
			} else if l.word != "" {
				return nil, fmt.Errorf("%s: the label %.40q in %.40q is no number, and several targets must all be: correct it, "+
					"or fit once for each set of classes", p.Where(i), part, names[j])
			}
			values = append(values, l.number)
		}
	}
	t, err := interpret(first, Regress, p.Name(), p.Where)
	if err == nil {
		t.Names, t.values = names, values
	}
	return t, err
}

// interpret may change labels. name is where they come from, and where says that of one row.
func interpret(labels []string, task Task, name string, where func(row int) string) (*Targets, error) {
	t, doubtful := &Targets{values: make([]float64, len(labels))}, blankMissing(labels)
	for i, text := range labels {
		if isMultilabel(text) {
			return nil, errMultilabel(where(i), text)
		}
		if text == "" {
			if t.weights == nil {
				t.weights = slices.Repeat([]float64{1}, len(labels))
			}
			t.weights[i], t.unlabelled = 0, t.unlabelled+1
		}
	}
	if t.unlabelled == len(labels) {
		return nil, fmt.Errorf("%s has no labels: name their column with Options.LabelColumn, "+
			"or their file with Options.LabelsFile", name)
	}
	if t.unlabelled > 0 {
		t.warnings = append(t.warnings, fmt.Sprintf("%s: this row's label is missing (empty, NA, ? or the like), so the fit "+
			"leaves it out, and %d of the %d rows in all: give them labels, or rename a class that is spelt so",
			where(slices.Index(labels, "")), t.unlabelled, len(labels)))
	}
	if doubtful >= 0 {
		t.warnings = append(t.warnings, fmt.Sprintf("%s: %q is taken for a class: if it means that the label is missing, "+
			"leave the cell empty or remove such rows", where(doubtful), labels[doubtful]))
	}
	t.Task = cmp.Or(task, inferTask(labels))
	err := fmt.Errorf("there is no task %q: choose %s or %s", task, Classify, Regress)
	switch t.Task {
	case Classify:
		err = t.readClasses(labels, name)
	case Regress:
		err = t.readNumbers(labels, where)
	}
	if err != nil {
		return nil, err
	}
	return t, nil
}

func (t *Targets) readNumbers(labels []string, where func(row int) string) error {
	for i, text := range labels {
		l := parseLabel(text)
		if l.word != "" {
			return fmt.Errorf("%s: the label %.40q is no number, which regression needs: correct it, "+
				"or use Options.Task=classify", where(i), text)
		}
		t.values[i] = l.number
	}
	return nil
}

func (t *Targets) readClasses(labels []string, name string) error {
	seen, most := map[label]bool{}, max(fewClasses, min(len(labels)/2, 100*manyClasses))
	for _, text := range labels {
		if l := parseLabel(text); text != "" && !seen[l] {
			seen[l], t.Classes = true, append(t.Classes, strings.Clone(text))
		}
		if len(seen) > most {
			return fmt.Errorf("%s has over %d different labels in %d rows, too many for classes: "+
				"use Options.Task=regress, or name another Options.LabelColumn", name, most, len(labels))
		}
	}
	if len(seen) == 1 {
		return fmt.Errorf("every row of %s has the label %.40q, and a single class leaves nothing to learn: "+
			"add rows of another class, or check where the labels come from", name, t.Classes[0])
	}
	slices.SortFunc(t.Classes, func(a, b string) int { return parseLabel(a).compare(parseLabel(b)) })
	place := places(t.Classes)
	for i, text := range labels {
		t.values[i] = float64(place[parseLabel(text)])
	}
	return nil
}

func places(classes []string) map[label]int {
	place := make(map[label]int, len(classes))
	for i, text := range classes {
		place[parseLabel(text)] = i
	}
	return place
}

// outputs returns the number of right-hand sides. Two classes share one.
func outputs(classes []string) int {
	if len(classes) <= 2 {
		return 1
	}
	return len(classes)
}

func (t *Targets) rows() int    { return len(t.values) / max(1, len(t.Names)) }
func (t *Targets) outputs() int { return max(outputs(t.Classes), len(t.Names)) }

func (t *Targets) weight(row int) float64 {
	if t.weights == nil {
		return 1
	}
	return t.weights[row]
}

// output returns entry (row, j) of the right-hand sides Y: the number, or +1 for a row's class and −1 for the others.
func (t *Targets) output(row, j int) float64 {
	switch v := t.values[row]; {
	case t.Task == Regress:
		return t.values[row*t.outputs()+j]
	case len(t.Classes) == 2:
		return 2*v - 1
	case int(v) == j:
		return 1
	}
	return -1
}

// fill writes the rows of Y from lo on.
func (t *Targets) fill(lo int, y linalg.Mat) {
	for i := range y.Rows {
		for j := range y.Cols {
			y.Set(i, j, t.output(lo+i, j))
		}
	}
}

// weighted writes the rows of Ω·[Y 1] from lo on, Ω holding the rows' weights, and returns y.
func (t *Targets) weighted(lo int, y linalg.Mat) linalg.Mat {
	t.fill(lo, y.ColRange(0, y.Cols-1))
	for i := range y.Rows {
		y.Set(i, y.Cols-1, 1)
		linalg.Affine(y.Row(i), t.weight(lo+i), 0)
	}
	return y
}

// scaleByRoots multiplies the rows from lo on by the roots of their weights.
func (t *Targets) scaleByRoots(lo int, a linalg.Mat) {
	for i := 0; i < a.Rows && t.weights != nil; i++ {
		linalg.Affine(a.Row(i), math.Sqrt(t.weights[lo+i]), 0)
	}
}

// sums returns YᵀΩ1 and 1ᵀΩ1.
func (t *Targets) sums() (sums []float64, total float64) {
	sums = make([]float64, t.outputs())
	for i := range t.rows() {
		total += t.weight(i)
		for j := range sums {
			sums[j] += t.weight(i) * t.output(i, j)
		}
	}
	return sums, total
}

// prepare checks the targets against m rows, warns of what was taken for granted, and returns a copy with its means.
func (t *Targets) prepare(w *pass.Workspace, m int) (*Targets, error) {
	switch {
	case t == nil:
		return nil, errors.New("the targets are nil: take them from Numbers, Labels or ReadTargets")
	case t.err != nil:
		return nil, t.err
	case t.rows() != m:
		return nil, fmt.Errorf("there are %d targets for %d rows", t.rows(), m)
	case slices.ContainsFunc(t.values, func(v float64) bool { return !(math.Abs(v) <= 1e100) }):
		return nil, errors.New("a target is NaN or beyond ±1e100: correct it, or use a larger unit")
	}
	for _, warning := range t.warnings {
		w.Warn(warning)
	}
	ready := *t
	sums, total := t.sums()
	ready.means, ready.warnings = floats.ScaleTo(sums, 1/total, sums), nil
	return &ready, nil
}

// counted returns how many rows have weight.
func (t *Targets) counted() int {
	return t.rows() - floats.Count(func(w float64) bool { return w == 0 }, t.weights)
}

// sample returns up to n rows that have weight, in rising order.
func (t *Targets) sample(n int) []int {
	drawn := min(t.rows(), int(float64(n)*float64(t.rows())/float64(t.counted())))
	rows := slices.DeleteFunc(draw.Uniform(rand.New(rand.NewPCG(2, 2)), t.rows(), drawn),
		func(row int) bool { return t.weight(row) == 0 })
	if len(rows) == 0 {
		rows = append(rows, floats.MaxIdx(t.weights))
	}
	slices.Sort(rows)
	return rows
}

// spreads returns each target's standard deviation, or 1 if that is 0. Classes count alike, so they get 1.
func (t *Targets) spreads() []float64 {
	spreads := t.variances()
	for j, v := range spreads {
		spreads[j] = cmp.Or(math.Sqrt(v), 1)
		if t.Task == Classify {
			spreads[j] = 1
		}
	}
	return spreads
}

// variance is the mean of the outputs' variances.
func (t *Targets) variance() float64 { return stat.Mean(t.variances(), nil) }

func (t *Targets) variances() []float64 {
	variances, total := make([]float64, t.outputs()), 0.0
	for i := range t.rows() {
		total += t.weight(i)
		for j, mean := range t.means {
			variances[j] += t.weight(i) * (t.output(i, j) - mean) * (t.output(i, j) - mean)
		}
	}
	return floats.ScaleTo(variances, 1/total, variances)
}
