package learn

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/kernelgen"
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

	values []float64 // the number, or the place in Classes
}

// Numbers returns the targets of a regression on y, which is not copied.
func Numbers(y []float64) *Targets { return &Targets{Task: Regress, values: y} }

// ReadTargets interprets the labels of p, which is a source's Points or a model's Training. With an empty task, words
// and a few recurring whole numbers are classes, and other numbers are targets of a regression.
func ReadTargets(p *kernelgen.Points, task Task) (*Targets, error) {
	if p == nil {
		return nil, approx.ErrNoPoints
	}
	labels := p.Labels()
	if !slices.ContainsFunc(labels, func(l string) bool { return l != "" }) {
		return nil, fmt.Errorf("%s has no labels: name their column with --label-column, or their file with --labels",
			p.Name())
	}
	for i, l := range labels {
		if l == "" {
			return nil, fmt.Errorf("%s: this row has no label: give it one, or remove it", p.Where(i))
		}
		if isMultilabel(l) {
			return nil, errMultilabel(p.Where(i), l)
		}
	}
	switch cmp.Or(task, inferTask(labels)) {
	case Classify:
		return readClasses(p, labels)
	case Regress:
		return readNumbers(p, labels)
	}
	return nil, fmt.Errorf("there is no task %q: choose %s or %s", task, Classify, Regress)
}

// label is a label as it is compared: +1, 1 and 1.0 are equal.
type label struct {
	word   string // "" for a number
	number float64
}

func parseLabel(text string) label {
	if v, err := strconv.ParseFloat(text, 64); err == nil && isFinite(v) && !strings.ContainsAny(text, "_xX") {
		return label{number: v}
	}
	return label{word: text}
}

func (a label) compare(b label) int {
	return cmp.Or(cmp.Compare(a.word, b.word), cmp.Compare(a.number, b.number))
}

func isFinite(v float64) bool { return math.Abs(v) <= math.MaxFloat64 }

func isMultilabel(text string) bool {
	if !strings.Contains(text, ",") {
		return false
	}
	for part := range strings.SplitSeq(text, ",") {
		if parseLabel(strings.TrimSpace(part)).word != "" {
			return false
		}
	}
	return true
}

func errMultilabel(where, text string) error {
	return fmt.Errorf("%s: %.40q is several labels, and multilabel rows are not supported: give each row one label, "+
		"and fit once for each question", where, text)
}

// Up to fewClasses values may be classes however uneven their sizes, and up to manyClasses if none is rare.
const fewClasses, manyClasses = 20, 1000

// inferTask judges by the numbers, unless most labels are words. So a stray NA among measurements makes no classes.
func inferTask(labels []string) Task {
	counts, numbers, whole := map[float64]int{}, 0, true
	for _, text := range labels {
		if l := parseLabel(text); l.word == "" {
			numbers, whole = numbers+1, whole && l.number == math.Trunc(l.number)
			if len(counts) <= manyClasses {
				counts[l.number]++
			}
		}
	}
	k, rarest := len(counts), numbers
	for _, n := range counts {
		rarest = min(rarest, n)
	}
	few := k <= fewClasses && 2*k <= numbers
	even := k <= manyClasses && rarest >= 5 && 10*k*rarest >= numbers
	if 2*numbers < len(labels) || k <= 2 || whole && (few || even) {
		return Classify
	}
	return Regress
}

func readNumbers(p *kernelgen.Points, labels []string) (*Targets, error) {
	y := make([]float64, len(labels))
	for i, text := range labels {
		l := parseLabel(text)
		if l.word != "" {
			return nil, fmt.Errorf("%s: the label %.40q is no number, which regression needs: correct it, "+
				"or use --task classify", p.Where(i), text)
		}
		y[i] = l.number
	}
	return Numbers(y), nil
}

func readClasses(p *kernelgen.Points, labels []string) (*Targets, error) {
	t := &Targets{Task: Classify, values: make([]float64, len(labels))}
	seen, most := map[label]bool{}, max(fewClasses, min(len(labels)/2, 100*manyClasses))
	for _, text := range labels {
		if l := parseLabel(text); !seen[l] {
			seen[l], t.Classes = true, append(t.Classes, strings.Clone(text))
		}
		if len(seen) > most {
			return nil, fmt.Errorf("%s has over %d different labels in %d rows, too many for classes: "+
				"use --task regress, or name another --label-column", p.Name(), most, len(labels))
		}
	}
	if len(seen) == 1 {
		return nil, fmt.Errorf("every row of %s has the label %.40q, and a single class leaves nothing to learn: "+
			"add rows of another class, or check where the labels come from", p.Name(), labels[0])
	}
	slices.SortFunc(t.Classes, func(a, b string) int { return parseLabel(a).compare(parseLabel(b)) })
	place := places(t.Classes)
	for i, text := range labels {
		t.values[i] = float64(place[parseLabel(text)])
	}
	return t, nil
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

// fill writes the right-hand sides of the rows from lo on: the numbers, or +1 for a row's class and −1 for the others.
func (t *Targets) fill(lo int, y linalg.Mat) {
	for i, v := range t.values[lo : lo+y.Rows] {
		switch row := y.Row(i); {
		case t.Task == Regress:
			row[0] = v
		case len(row) == 1:
			row[0] = 2*v - 1
		default:
			for j := range row {
				row[j] = -1
			}
			row[int(v)] = 1
		}
	}
}

func (t *Targets) check(m int) error {
	if len(t.values) != m {
		return fmt.Errorf("there are %d targets for %d rows", len(t.values), m)
	}
	if slices.ContainsFunc(t.values, func(v float64) bool { return !(math.Abs(v) <= 1e100) }) {
		return errors.New("a target is NaN or beyond ±1e100: correct it, or use a larger unit")
	}
	return nil
}
