package learn

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/internal/local"
	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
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
	weights local.Weights
	groups  []int // nil if the rows are not grouped

	unlabelled int
	warnings   []*problem.Problem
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

// Weighted returns t with each row's weight multiplied by the given one.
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
		c.weights[i] = w * t.weights.Of(i)
		if !(w >= 0 && w <= 1e100) {
			c.err = fmt.Errorf("the weight of row %d is %g: it must be a number from 0 up", i+1, w)
		}
	}
	if c.err == nil && floats.Sum(c.weights) == 0 {
		c.err = errors.New("every row with a label has the weight 0, which leaves nothing to learn")
	}
	return &c
}

// Grouped returns t with a group for each row, such as the patient whom it describes. A fit holds out the rows of a group
// together, so that its validation error is that for new groups.
func (t *Targets) Grouped(groups []int) *Targets {
	if t == nil || t.err != nil {
		return t
	}
	c := *t
	if c.groups = groups; len(groups) != t.rows() {
		c.err = fmt.Errorf("there are %d groups for %d rows", len(groups), t.rows())
	}
	return &c
}

// Balanced returns t weighted so that every class counts the same, and all rows together as much as before.
func (t *Targets) Balanced() *Targets {
	if t == nil || t.err != nil {
		return t
	}
	if t.Task != Classify {
		return &Targets{err: problem.New("wrong_task", "only classes can be balanced, and this is a regression: "+
			"leave that out, or use %s", problem.Task.To(string(Classify)))}
	}
	totals, weights := make([]float64, len(t.Classes)), make([]float64, t.rows())
	for i, class := range t.values {
		totals[int(class)] += t.weights.Of(i)
	}
	share := floats.Sum(totals) / float64(len(totals))
	for i, class := range t.values {
		if t.weights.Of(i) > 0 {
			weights[i] = share / totals[int(class)]
		}
	}
	return t.Weighted(weights)
}

// Labels returns the targets of a classification. Rows whose label is "", "NA" or the like are left out of a fit.
func Labels(labels []string) *Targets {
	t, err := interpret(slices.Clone(labels), Classify, false, "the list of labels",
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
	} else if codings := p.Schema().LabelCodings; len(codings) > 0 && codings[0].Declared && task != Regress {
		t, err = interpret(p.Labels(), cmp.Or(task, Classify), true, p.Name(), p.Where)
	} else {
		t, err = interpret(p.Labels(), task, false, p.Name(), p.Where)
	}
	if err != nil {
		return nil, err
	}
	if t.groups = p.Groups(); p.Weights() != nil {
		t = t.Weighted(p.Weights())
	}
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
	t, err := interpret(first, Regress, false, p.Name(), p.Where)
	if err != nil {
		return nil, err
	}
	t.Names, t.values = names, values
	return t, nil
}

// interpret turns labels into targets, and may overwrite them. For its messages, name says where they all come from, and
// where says that of one row.
// If the file declares the labels to be classes, only "" is missing, and they are compared letter for letter.
func interpret(labels []string, task Task, declared bool, name string, where func(row int) string) (*Targets, error) {
	t, doubtful := &Targets{values: make([]float64, len(labels))}, -1
	key := exactLabel
	if !declared {
		key, doubtful = parseLabel, blankMissing(labels)
	}
	for i, text := range labels {
		if !declared && isMultilabel(text) {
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
		return nil, problem.New("no_labels", "%s has no labels: name their column with %s, or their file with %s",
			name, problem.LabelColumn, problem.LabelsFile)
	}
	t.Task = cmp.Or(task, inferTask(labels))
	if t.unlabelled > 0 {
		cure := ""
		if t.Task == Classify {
			cure = ": give them labels, or rename a class that is spelt so"
		}
		t.warnings = append(t.warnings, problem.New("missing_label", "%s: this row's label is missing (empty, NA, ? or the like), so the fit "+
			"leaves it out, and %d of the %d rows in all%s", where(slices.Index(labels, "")), t.unlabelled, len(labels), cure))
	}
	if doubtful >= 0 {
		t.warnings = append(t.warnings, problem.New("doubtful_label", "%s: %q is taken for a class: if it means that the label is missing, "+
			"leave the cell empty or remove such rows", where(doubtful), labels[doubtful]))
	}
	err := fmt.Errorf("there is no task %q: choose %s or %s", task, Classify, Regress)
	switch t.Task {
	case Classify:
		err = t.readClasses(labels, key, name)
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
			return problem.New("wrong_task", "%s: the label %.40q is no number, which regression needs: correct it, or use %s",
				where(i), text, problem.Task.To(string(Classify)))
		}
		t.values[i] = l.number
	}
	return nil
}

func (t *Targets) readClasses(labels []string, key func(string) label, name string) error {
	seen, most := map[label]bool{}, max(fewClasses, min(len(labels)/2, 100*manyClasses))
	for _, text := range labels {
		if l := key(text); text != "" && !seen[l] {
			seen[l], t.Classes = true, append(t.Classes, strings.Clone(text))
		}
		if len(seen) > most {
			return problem.New("wrong_task", "%s has over %d different labels in %d rows, too many for classes: "+
				"use %s, or name another %s", name, most, len(labels), problem.Task.To(string(Regress)), problem.LabelColumn)
		}
	}
	if len(seen) == 1 {
		return fmt.Errorf("every row of %s has the label %.40q, and a single class leaves nothing to learn: "+
			"add rows of another class, or check where the labels come from", name, t.Classes[0])
	}
	slices.SortStableFunc(t.Classes, func(a, b string) int { return parseLabel(a).compare(parseLabel(b)) })
	place := places(t.Classes)
	for i, text := range labels {
		class, _ := placeOf(place, text) // any class will do for a row without a label
		t.values[i] = float64(class)
	}
	return nil
}

func places(classes []string) map[label]int {
	place := make(map[label]int, len(classes))
	for i, text := range classes {
		if _, taken := place[parseLabel(text)]; taken { // by another spelling of the same number
			place[exactLabel(text)] = i
		} else {
			place[parseLabel(text)] = i
		}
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

func (t *Targets) rows() int { return len(t.values) / max(1, len(t.Names)) }

// prepare checks the targets against m rows, gives their warnings, and returns them as the solvers take them.
func (t *Targets) prepare(w *pass.Workspace, m int) (*target.Set, error) {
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
		tall.Warn(w, warning.Code, "%w", warning)
	}
	return target.New(len(t.Classes), max(outputs(t.Classes), len(t.Names)), t.values, t.weights), nil
}
