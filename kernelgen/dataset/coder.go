package dataset

import (
	"fmt"
	"math"

	"github.com/nysstream/nysstream/internal/problem"
)

// A coder applies the Coding of one feature column.
type coder struct {
	Coding
	first  uint64         // the index of its first feature
	places map[string]int // of the categories, from 1
}

func (t *table) makeCoders() {
	first := uint64(1)
	for _, coding := range t.codings {
		c := coder{Coding: coding, first: first, places: make(map[string]int, len(coding.Categories))}
		for i, name := range coding.Categories {
			c.places[name] = i + 1
		}
		if t.in.DateOrder != "" {
			c.DateOrder = t.in.DateOrder
		}
		t.coders, first = append(t.coders, c), first+uint64(coding.Features())
	}
}

// appendFeatures appends the entries of c.dense, in which a category is its place, or 0 for none.
func (t *table) appendFeatures(c *chunk) {
	if t.coders == nil {
		c.appendDense(c.dense)
		return
	}
	for r, v := range c.dense {
		switch coder := &t.coders[r]; {
		case v == 0:
		case coder.Categories != nil:
			c.Index, c.Value = append(c.Index, coder.first+uint64(v)-1), append(c.Value, 1)
		default:
			c.Index, c.Value = append(c.Index, coder.first), append(c.Value, v)
		}
	}
}

// feature returns what c.dense holds for a cell of column j. What there is to say of it goes to c.rowFound.
func (t *table) feature(c *chunk, cell []byte, j, line int) float64 {
	var coder coder
	if t.coders != nil {
		coder = t.coders[t.roles[j]]
	}
	gap := isGap(cell) || coder.Categories == nil && isNumberGap(cell)
	if gap {
		c.gaps++
	}
	var v float64
	var err error
	switch {
	case gap && !t.gaps:
		t.refuse(c, finding{refusedGap, j}, line, t.errGap(cell, j))
	case coder.Categories != nil:
		place := coder.places[string(cell)]
		if place == 0 {
			place = coder.places[t.notation.categoryName(cell, &c.guessed)]
		}
		if v = float64(place); place == 0 {
			c.rowFound.add(finding{newCategory, j}, sighting{line: line, count: 1, cell: toUTF8(cell, &c.guessed)})
		}
	case gap:
		v = math.NaN()
		c.rowFound.add(finding{filledGap, j}, sighting{line: line, count: 1})
	case coder.Date:
		v, err = t.date(cell, j, coder.DateOrder)
	default:
		v, err = t.number(cell, j)
	}
	t.refuse(c, finding{badCell, j}, line, err)
	return v
}

// describeCell is what messages call a cell.
func (t *table) describeCell(cell []byte, j int) string {
	return quote(toUTF8(cell, new(bool))) + " in " + t.title(j)
}

func (t *table) errGap(cell []byte, j int) error {
	what := t.describeCell(cell, j) + " is a gap"
	if len(cell) == 0 {
		what = t.title(j) + " is empty"
	} else if isNonFinite(cell) {
		what = t.describeCell(cell, j) + " is not a finite number"
	}
	return t.in.errGap(what, j)
}

func (t *table) date(cell []byte, j int, order string) (float64, error) {
	days, ok, doubt := readDate(cell, order)
	switch {
	case doubt:
		return 0, problem.New("ambiguous_date", "%s can have the day or the month first; give %s or %s",
			t.describeCell(cell, j), problem.DateOrder.To(dayFirst), problem.DateOrder.To(monthFirst))
	case ok:
		return days, nil
	case isDate(cell):
		return 0, problem.New("not_a_date", "%s is not a date in the order %s; correct it, or give %s",
			t.describeCell(cell, j), order, problem.DateOrder)
	}
	return 0, fmt.Errorf("%s is not a date or a time; correct it", t.describeCell(cell, j))
}

func (t *table) number(cell []byte, j int) (float64, error) {
	v, ok := t.notation.parse(cell)
	if ok && inRange(v) {
		return v, nil
	}
	what := t.describeCell(cell, j)
	switch {
	case ok:
		return 0, errTooLarge(what)
	case isNonFinite(cell):
		return 0, errNonFinite(what)
	case twoFaced.Match(cell) && !t.notation.given:
		return 0, errTwoFaced(what)
	case isNumber(cell):
		return 0, problem.New("not_a_number", "%s is not a number when the decimal mark is %q; correct it, or give %s or %s",
			what, t.notation.mark, problem.Decimal.To("point"), problem.Decimal.To("comma"))
	case t.in.Schema != nil:
		return 0, fmt.Errorf("%s is not a number, as the training file's were; correct it", what)
	}
	return 0, problem.New("not_a_number", "%s is not a number; correct it, or give %s, %s or %s", what,
		atColumn(problem.Categorical, j), atColumn(problem.LabelColumn, j), atColumn(problem.IgnoreColumns, j))
}

// report tells what was found in a table without faults.
func (t *table) report(found tally) {
	var filled []int
	gaps := 0
	for _, f := range found.inOrder() {
		switch s := found[f]; f.kind {
		case newCategory:
			t.in.warn("new_category", "%s has a category that training did not see in %s, first %s on line %d; it counts "+
				"as none of the known ones", t.title(f.column), counted(s.count, "row"), quote(s.cell), s.line)
		case onlyGaps:
			t.in.warn("row_of_gaps", "every feature is a gap in %s, first on line %d; remove such rows unless they are data",
				counted(s.count, "row"), s.line)
		default:
			filled, gaps = append(filled, f.column), gaps+s.count
		}
	}
	if gaps > 0 {
		t.in.notice("gaps_filled", "the training rows' median fills %s: %s", counted(gaps, "gap"), t.list(filled))
	}
}
