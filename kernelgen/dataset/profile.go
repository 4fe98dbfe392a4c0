package dataset

import (
	"bytes"
	"cmp"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/nysstream/nysstream/kernelgen/dataset/internal/cell"
)

// A kind is what a feature column holds.
type kind int

const (
	ofGaps kind = iota // so far
	ofNumbers
	ofDates
	ofWords
)

func kindOf(text []byte) kind {
	switch {
	case isNumberGap(text):
		return ofGaps
	case isNumber(text), isNonFinite(text):
		return ofNumbers
	case isDate(text):
		return ofDates
	}
	if a, ok := parseAmount(text); ok && a.surelyNumber() && isNumber(a.digits) {
		return ofNumbers
	}
	return ofWords
}

// A profile gathers what is needed to choose the Coding of one column.
type profile struct {
	column   int
	kind     kind
	forced   bool      // by Options.Categorical
	declared cell.Kind // if the file says that the cells are strings or categories
	filled   int       // cells that are no gaps

	cells    map[string]int // of words, with their marks: how often each occurs
	bytes    int64          // that cells takes
	overflow bool           // cells stopped growing for want of memory
	agreed   agreement      // of words and times: whether they are amounts or durations after all
	notDates bool           // of declared strings
	order    string         // of dates: from the first that only one order can read

	unit          string // of numbers
	serial, named bool   // of numbers: whole and all different in the sample, and headed like an ID
	lo, hi        float64
}

// isVaried reports whether a column has too many different values for categories.
func isVaried(different, filled int) bool {
	const mostCategories = 100
	return different > mostCategories || filled >= leastIdentified && 2*different > filled
}

// leastIdentified is the number of rows below which cells may well be all different by chance.
const leastIdentified = 8

var (
	identifierName = regexp.MustCompile(`(?i:^(?:id|idx|index|key|no|nr|row|rowid|rownames?|serial)\.?$|[ _.-]id$|` +
		`^id[ _.-]|^(?:row|serial|record|case)[ _.-]?(?:no|nr|num|number)\.?$)|[a-z]I[dD]$`)
	totalName = regexp.MustCompile(`(?i)^(?:(?:grand )?totals?|sum|average|mean):?$`)
	// axisName heads a column that may rise by one a row and still mean something.
	axisName = regexp.MustCompile(`(?i)^[txyz]\d?$|^age|time|date|year|month|week|day|hour|minute|` +
		`second|step|epoch|period`)
)

// newProfile takes the column's kind from the sample: the commonest, so that a stray word is refused among numbers.
func (t *table) newProfile(l *layout, j int) *profile {
	p := &profile{column: j, forced: slices.Contains(t.categorical, j), serial: len(l.rows) >= leastIdentified}
	p.named = t.names != nil && identifierName.MatchString(t.names[j])
	var votes [ofWords + 1]int
	var seen []float64
	for _, r := range l.rows {
		if j < len(r.kinds) && (cell.Cell{Kind: r.kinds[j]}).Declared() {
			p.declared = r.kinds[j]
		}
		v, ok := parseNumber(r.cell(j), t.notation.mark)
		if p.serial = p.serial && ok && v == float64(int64(v)); p.serial {
			seen = append(seen, v)
		}
		if ok {
			votes[ofNumbers]++
		} else if k := kindOf(r.cell(j)); k != ofGaps {
			votes[k]++
		}
	}
	if p.kind = kind(slices.Index(votes[:], slices.Max(votes[:]))); p.forced || p.declared != cell.Untyped {
		p.kind = ofWords
	}
	if p.kind == ofNumbers {
		p.unit = commonUnit(l.column(j))
	}
	if p.serial {
		slices.Sort(seen)
		p.lo, p.hi, p.serial = seen[0], seen[len(seen)-1], len(slices.Compact(seen)) == len(l.rows)
	}
	return p
}

// commonUnit returns the currency that some cells of a numeric column have, or the percent sign if most have it.
func commonUnit(column [][]byte) (unit string) {
	counts := map[string]int{}
	for _, text := range column {
		if len(text) > 0 && isDigit(text[0]) && isDigit(text[len(text)-1]) {
			counts[""]++
		} else if a, ok := parseAmount(text); ok && a.surelyNumber() {
			counts[a.unit]++
			if a.unit != "" && (unit == "" || counts[a.unit] > counts[unit]) {
				unit = a.unit
			}
		}
	}
	if unit == "%" && counts[unit] < counts[""] && !slices.ContainsFunc(column, func(text []byte) bool { return string(text) == "0" }) {
		return ""
	}
	return unit
}

// add takes in a cell.
func (p *profile) add(raw []byte, n notation, room *wordRoom) {
	c := cell.Parse(raw)
	if c.Declared() {
		p.declared, p.kind = c.Kind, ofWords
	}
	if p.kind == ofGaps {
		if p.kind = kindOf(c.Text); p.kind == ofNumbers {
			p.unit = commonUnit([][]byte{c.Text})
		}
	}
	if c.Declared() || !isGap(c.Text) {
		p.filled++
	}
	switch p.kind {
	case ofGaps, ofWords:
		p.addWord(raw, room)
		p.agreed.add(c.Text, n)
		if p.declared == cell.Text && !p.notDates && !isNumberGap(c.Text) {
			p.notDates = !isDate(c.Text)
			p.addDate(c.Text)
		}
	case ofDates:
		p.addDate(c.Text)
		p.agreed.add(c.Text, n)
	case ofNumbers:
		if p.serial {
			v, ok := parseNumber(c.Text, n.mark)
			p.lo, p.hi, p.serial = min(p.lo, v), max(p.hi, v), ok
		}
	}
}

// wordRoom is the memory for the different words of all columns.
type wordRoom struct{ used, limit int64 }

func (p *profile) addWord(raw []byte, room *wordRoom) {
	const (
		entryBytes = 160               // here, among the categories, and in the map that finds them
		ownBytes   = 1000 * entryBytes // that a column may take although others have used up the room
	)
	if p.cells[string(raw)] == 0 {
		if p.overflow = p.overflow || room.used > room.limit && p.bytes > ownBytes || room.used > 2*room.limit; p.overflow {
			p.filled--
			return
		}
		size := entryBytes + 2*int64(len(raw))
		room.used, p.bytes = room.used+size, p.bytes+size
	}
	if p.cells == nil {
		p.cells = map[string]int{}
	}
	p.cells[string(raw)]++
}

func (p *profile) addDate(text []byte) {
	if p.order != "" || len(text) > 4 && allDigits(text[:4]) {
		return
	}
	_, byDay := parseDate(text, dayFirst)
	if _, byMonth := parseDate(text, monthFirst); byDay != byMonth {
		p.order = map[bool]string{true: dayFirst, false: monthFirst}[byDay]
	}
}

func (p *profile) consecutive(rows int) bool { return p.hi-p.lo+1 == float64(rows) }

// identifies returns why the column looks like an identifier, or "" if it does not. rows is the number of rows seen.
func (p *profile) identifies(t *table, rows int) string {
	switch {
	case p.forced, slices.Contains(t.covariates, p.column):
	case p.kind == ofNumbers && p.serial && p.named:
		return "seems to hold IDs"
	case p.kind == ofNumbers && p.serial && p.consecutive(rows) && rows >= 20 &&
		(t.names == nil || !axisName.MatchString(t.names[p.column])):
		return "seems to count the rows"
	case p.kind == ofWords && p.filled >= leastIdentified:
		different, blanks := 0, 0
		for raw := range p.cells {
			if c := cell.Parse([]byte(raw)); c.Declared() || !isGap(c.Text) {
				different, blanks = different+1, blanks+strings.Count(raw, " ")
			}
		}
		if p.hasMixedUnits() && 10*different > 9*p.filled {
			return "seems to hold amounts in different units"
		}
		if 2*different > p.filled && blanks >= 4*different {
			return "seems to hold free text"
		}
		if 10*different > 9*p.filled {
			return "seems to hold IDs or names"
		}
	}
	return ""
}

// reconsider changes the kind that the sample suggested, now that all cells have been seen.
func (p *profile) reconsider() {
	unit, agreed := p.agreed.result()
	switch {
	case p.forced, p.declared == cell.Category, p.kind == ofNumbers, p.kind == ofGaps:
	case p.kind == ofDates:
		if unit == durationUnit && p.agreed.notClocks {
			p.kind, p.unit = ofNumbers, unit
		}
	case p.declared == cell.Text && !p.notDates && p.agreed.count > 0:
		p.kind = ofDates
	case p.declared == cell.Text:
		// Strings of digits are codes. Others stay strings unless they are measurements, which would be useless as such.
		if agreed && (unit != "" || p.agreed.fraction) && isVaried(len(p.cells), p.filled) {
			p.kind, p.unit, p.serial = ofNumbers, unit, false
		}
	case agreed, p.mostly(isNumber):
		p.kind, p.unit = ofNumbers, unit
	}
}

// mostly reports whether at least half of a column's words pass a test.
func (p *profile) mostly(test func(text []byte) bool) bool {
	lead := 0
	for raw, n := range p.cells {
		if text := cell.Parse([]byte(raw)).Text; test(text) {
			lead += n
		} else if !isNumberGap(text) {
			lead -= n
		}
	}
	return lead >= 0
}

func (p *profile) coding(t *table) Coding {
	switch p.kind {
	case ofDates:
		return Coding{Date: true, DateOrder: cmp.Or(t.in.DateOrder, p.order)}
	case ofWords:
		return Coding{Categories: p.categories(t), Declared: p.declared != cell.Untyped}
	}
	return Coding{Unit: p.unit}
}

// categories returns the names of a column's categories in order, and warns of those that seem to be mistakes.
func (p *profile) categories(t *table) []string {
	set := map[string]bool{}
	for raw := range p.cells {
		set[t.notation.categoryName(cell.Parse([]byte(raw)), new(bool))] = true
	}
	names := slices.Sorted(maps.Keys(set))
	if onlyTruthValues(names) && p.declared == cell.Untyped && (set["true"] && set["false"] || set["yes"] && set["no"]) {
		names = slices.DeleteFunc(names, func(name string) bool { return name == "0" || name == "1" }) // see otherSpellings
	}
	seen := lookalikes{}
	for _, name := range names {
		if first := seen.add(name); first != "" {
			t.warnLater("lookalike_categories", lookalikeWarning, t.title(p.column), quote(first), quote(name))
			break
		}
	}
	if p.hasMixedUnits() {
		t.warnLater("mixed_units", "%s seems to hold amounts, but not all with one unit and decimal mark, so it is read as "+
			"categories; write them alike", t.title(p.column))
	}
	return names
}

func (p *profile) hasMixedUnits() bool {
	hasUnit := func(text []byte) bool { return isAmount(text) && !isNumber(text) && bytes.ContainsAny(text, " .,") }
	return p.kind == ofWords && !p.forced && p.declared != cell.Category &&
		isVaried(len(p.cells), p.filled) && p.mostly(hasUnit)
}
