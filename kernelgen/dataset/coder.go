package dataset

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset/internal/cell"
)

// A coder applies the Coding of one feature column.
type coder struct {
	Coding
	first  uint64         // the index of its first feature
	places map[string]int // of the categories, from 1
	others map[string]int // likewise, by their other spellings
}

func (t *table) makeCoders(l *layout) {
	t.truths = make([]bool, len(t.roles))
	for j := range t.truths {
		t.truths[j] = !slices.ContainsFunc(l.rows, func(r record) bool {
			return truthWord(r.cell(j)) == "" && !isNumberGap(r.cell(j))
		})
	}
	first := uint64(1)
	for _, coding := range t.codings {
		c := coder{Coding: coding, first: first, places: make(map[string]int, len(coding.Categories))}
		for i, name := range coding.Categories {
			c.places[name] = i + 1
		}
		if !t.in.originalRules() {
			c.others = otherSpellings(coding)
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

// place returns the place of a cell's category, or 0 if training did not see it.
func (c *coder) place(value cell.Cell, n notation, guessed *bool) int {
	if place := c.places[string(value.Text)]; place > 0 && value.Kind != cell.Gap {
		return place
	}
	name := n.categoryName(value, guessed)
	if value.Declared() && truthValue(name) < 0 {
		return c.places[name]
	}
	return cmp.Or(c.places[name], c.others[name])
}

func (c *coder) isGap(value cell.Cell) bool {
	switch {
	case c.Categories == nil:
		return isNumberGap(value.Text)
	case c.Declared && value.Kind != cell.Gap && len(value.Text) > 0:
		return !value.Declared() && isGap(value.Text) && c.places[string(value.Text)] == 0
	}
	return isGap(value.Text)
}

// feature returns what c.dense holds for a cell of column j. What there is to say of it goes to c.rowFound.
func (t *table) feature(c *chunk, value cell.Cell, j, line int) float64 {
	coder := new(coder)
	if t.coders != nil {
		coder = &t.coders[t.roles[j]]
	}
	if !coder.Declared {
		value.Kind = cell.Untyped // as the training file's cells were
	}
	text, gap := value.Text, coder.isGap(value)
	if gap {
		c.gaps++
	}
	sight := func(kind findingKind) {
		c.rowFound.add(finding{kind, j}, sighting{line: line, count: 1, cell: toUTF8(text, &c.guessed)})
	}
	var v float64
	var err error
	switch {
	case gap && !t.gaps:
		t.refuse(c, finding{refusedGap, j}, line, t.errGap(text, j))
	case coder.Categories != nil:
		if v = float64(coder.place(value, t.notation, &c.guessed)); v == 0 {
			sight(newCategory)
		}
	case gap:
		v = math.NaN()
		sight(filledGap)
	case coder.Date:
		v, err = t.date(text, j, coder.DateOrder)
	default:
		var usual bool
		if v, usual, err = t.number(text, j, coder.Unit); !usual && err == nil {
			sight(unusualNumber)
		}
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
	if m := lateClock.FindStringSubmatch(string(cell)); m != nil && t.in.Schema != nil {
		days, _ = clockDays(append(m[1:], "", "", ""))
		return days, nil
	}
	return 0, fmt.Errorf("%s is not a date or a time; correct it", t.describeCell(cell, j))
}

// number reads a cell of a numeric column. It is usual if it is written as the column's Coding says.
func (t *table) number(text []byte, j int, unit string) (v float64, usual bool, err error) {
	v, ok := t.notation.read(text, unit)
	usual = ok && (unit != "" || isNumber(text))
	if word := truthWord(text); !ok && word != "" && t.truths[j] {
		v, ok = float64(truthValue(word)), true
	}
	if !ok && t.in.Schema != nil {
		v, ok = t.notation.readNew(text, unit)
	}
	switch {
	case !ok:
		return 0, false, t.errNotNumber(text, j, unit)
	case !inRange(v):
		return 0, false, errTooLarge(t.describeCell(text, j))
	}
	return v, usual, nil
}

func (t *table) errNotNumber(text []byte, j int, unit string) error {
	what := t.describeCell(text, j)
	a, isAmount := parseAmount(text)
	_, readable := a.value(t.notation)
	switch {
	case isNonFinite(text):
		return errNonFinite(what)
	case isAmount && !readable && twoFaced.Match(a.digits):
		return errTwoFaced(what)
	case isAmount && !readable && isNumber(a.digits):
		return t.notation.errOtherMark(what)
	case unit != "":
		return problem.New("not_a_number", "%s is unlike its column, which holds %s; correct it", what, describeUnit(unit))
	case t.in.Schema != nil:
		return problem.New("not_a_number", "%s is not a number, as the training file's were; correct it", what)
	}
	return problem.New("not_a_number", "%s is not a number; correct it, or give %s, %s or %s", what,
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
		case unusualNumber:
			v, _, _ := t.number([]byte(s.cell), f.column, "")
			t.in.notice("amount_columns", "%s on line %d is read as %g; %s has %s of that kind", quote(s.cell), s.line, v,
				t.title(f.column), counted(s.count, "cell"))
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
