package dataset

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
)

// A finding is something about a column's cells that is told once, with a count.
type finding struct {
	kind   findingKind
	column int // −1 for whole rows
}

type findingKind int

const (
	badCell findingKind = iota
	refusedGap
	filledGap
	newCategory
	unusualNumber // in brackets, with a sign of money that training lacked, or a truth value
	onlyGaps      // in a row
)

func (f finding) isFault() bool { return f.kind <= refusedGap }

// A sighting is the first case of a finding, and the number of all.
type sighting struct {
	line, count int
	err         error  // of a fault
	cell        string // of a new category, or of an unusual number
}

type tally map[finding]sighting

// add counts a sighting that comes after those that t has.
func (t tally) add(f finding, s sighting) {
	if first, ok := t[f]; ok {
		first.count += s.count
		s = first
	}
	t[f] = s
}

// inOrder returns the findings by their first lines.
func (t tally) inOrder() []finding {
	return slices.SortedFunc(maps.Keys(t), func(a, b finding) int {
		return cmp.Or(t[a].line-t[b].line, a.column-b.column)
	})
}

// firstFault returns the error of the first fault, or nil.
func (t tally) firstFault() error {
	for _, f := range t.inOrder() {
		if f.isFault() {
			return t[f].err
		}
	}
	return nil
}

// err lists the faults, and then last, which ended the reading. It is nil if there is none of either.
func (t tally) err(last error) error {
	const most = 20
	var faults []error
	for _, f := range t.inOrder() {
		switch s := t[f]; {
		case !f.isFault():
		case s.count > 1:
			faults = append(faults, &lineError{s.line, fmt.Errorf("%w (the first of %d such rows)", s.err, s.count)})
		default:
			faults = append(faults, &lineError{s.line, s.err})
		}
	}
	n := len(faults)
	if n > most {
		faults = append(faults[:most], fmt.Errorf("and %d more", n-most))
	}
	if last != nil {
		faults, n = append(faults, last), n+1
	}
	if n <= 1 {
		return errors.Join(faults...)
	}
	list := fmt.Errorf("there are %d problems:", n) //nolint:revive,staticcheck // the list follows
	for _, fault := range faults {
		list = fmt.Errorf("%w\n  %w", list, fault)
	}
	return list
}
