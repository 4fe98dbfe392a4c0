package dataset

import (
	"bytes"
	"cmp"
	"io"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/nysstream/nysstream/internal/problem"
)

// A kind is what a feature column holds.
type kind int

const (
	ofGaps kind = iota // so far
	ofNumbers
	ofDates
	ofWords
)

// amount is a number with a sign of money or percent. It is refused as a number rather than taken for a category.
var amount = regexp.MustCompile(`^[-−]?(?:\p{Sc} ?-?\d[\d.,]*|\d[\d.,]*[ \x{a0}]?[%\p{Sc}])$`)

func kindOf(cell []byte) kind {
	switch {
	case isNumberGap(cell):
		return ofGaps
	case isNumber(cell), isNonFinite(cell), amount.Match(cell):
		return ofNumbers
	case isDate(cell):
		return ofDates
	}
	return ofWords
}

// categoryName gives one spelling to the cells that programs write in several: gaps, truth values and numbers.
func (n notation) categoryName(cell []byte, guessed *bool) string {
	if isGap(cell) {
		return ""
	}
	const exactDigits = 15
	if v, ok := n.parse(cell); ok && len(cell) <= exactDigits && !bytes.ContainsAny(cell, "eE") {
		return formatLabel(v)
	}
	for _, word := range []string{"true", "false", "yes", "no"} {
		if strings.EqualFold(string(cell), word) {
			return word
		}
	}
	return toUTF8(cell, guessed)
}

// A profile gathers what is needed to choose the Coding of one column.
type profile struct {
	column int
	kind   kind
	forced bool // by Options.Categorical
	filled int  // cells that are no gaps

	cells    map[string]int // of words: how often each occurs
	overflow bool           // cells stopped growing for want of memory
	order    string         // of dates: from the first that only one order can read

	serial, named bool // of numbers: whole and all different in the sample, and headed like an ID
	lo, hi        float64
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
	if p.kind = kind(slices.Index(votes[:], slices.Max(votes[:]))); p.forced {
		p.kind = ofWords
	}
	if p.serial {
		slices.Sort(seen)
		p.lo, p.hi, p.serial = seen[0], seen[len(seen)-1], len(slices.Compact(seen)) == len(l.rows)
	}
	return p
}

// add takes in a cell. room is the memory left for the different words of all columns.
func (p *profile) add(cell []byte, mark byte, room *int64) {
	if p.kind == ofGaps {
		p.kind = kindOf(cell)
	}
	if !isGap(cell) {
		p.filled++
	}
	switch p.kind {
	case ofGaps, ofWords:
		const entryBytes = 160 // here, among the categories, and in the map that finds them
		if p.cells[string(cell)] == 0 {
			if p.overflow = p.overflow || *room < 0 && len(p.cells) > 1000; p.overflow {
				p.filled--
				return
			}
			*room -= entryBytes + 2*int64(len(cell))
		}
		if p.cells == nil {
			p.cells = map[string]int{}
		}
		p.cells[string(cell)]++
	case ofDates:
		if p.order != "" || len(cell) > 4 && allDigits(cell[:4]) {
			return
		}
		_, byDay := parseDate(cell, dayFirst)
		if _, byMonth := parseDate(cell, monthFirst); byDay != byMonth {
			p.order = map[bool]string{true: dayFirst, false: monthFirst}[byDay]
		}
	case ofNumbers:
		if p.serial {
			v, ok := parseNumber(cell, mark)
			p.lo, p.hi, p.serial = min(p.lo, v), max(p.hi, v), ok
		}
	}
}

func (p *profile) consecutive(rows int) bool { return p.hi-p.lo+1 == float64(rows) }

// identifies says how the column seems to tell so many rows apart and no more, or returns "".
func (p *profile) identifies(t *table, rows int) string {
	switch {
	case p.forced:
	case p.kind == ofNumbers && p.serial && p.named:
		return "seems to hold IDs"
	case p.kind == ofNumbers && p.serial && p.consecutive(rows) && rows >= 20 &&
		(t.names == nil || !axisName.MatchString(t.names[p.column])):
		return "seems to count the rows"
	case p.kind == ofWords && p.filled >= leastIdentified:
		different, blanks := 0, 0
		for cell := range p.cells {
			if !isGap([]byte(cell)) {
				different, blanks = different+1, blanks+strings.Count(cell, " ")
			}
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

// reconsider makes a column one of numbers if the sample's words have turned out to be strays.
func (p *profile) reconsider() {
	if p.kind != ofWords || p.forced {
		return
	}
	lead := 0
	for cell, n := range p.cells {
		if isNumber([]byte(cell)) {
			lead += n
		} else if !isNumberGap([]byte(cell)) {
			lead -= n
		}
	}
	if lead >= 0 {
		p.kind = ofNumbers
	}
}

func (p *profile) coding(t *table) Coding {
	switch p.kind {
	case ofDates:
		return Coding{Date: true, DateOrder: cmp.Or(t.in.DateOrder, p.order)}
	case ofWords:
		names := map[string]bool{}
		for cell := range p.cells {
			names[t.notation.categoryName([]byte(cell), new(bool))] = true
		}
		return Coding{Categories: slices.Sorted(maps.Keys(names))}
	}
	return Coding{}
}

// survey chooses the codings of a training table. If the sample shows that this takes all rows, it reads them, and
// leaves split to give them again.
func (t *table) survey(l *layout, split *splitter, plain *io.SectionReader) error {
	var profiles []*profile // of the columns that are more than plain numbers
	whole := false
	for j, r := range t.roles {
		if r < 0 {
			continue
		}
		if p := t.newProfile(l, j); p.kind != ofNumbers || p.serial {
			profiles, whole = append(profiles, p), whole || p.kind != ofNumbers || t.in.DropIdentifiers
		}
	}
	if !whole {
		return t.settle(profiles, len(l.rows))
	}
	rows, room := 0, min(t.in.Memory/4, 1<<30)
	var cells [][]byte
	var last []byte // the first cell of the last row
	err := split.preview(plain, l.start, func(text []byte) {
		for n := 0; len(text) > 0; text = text[n:] {
			if n = t.comment(text); n > 0 {
				continue
			}
			var err error
			if cells, n, err = t.delimiter.split(cells[:0], text); err != nil {
				return // the parser will tell of this, and of ragged rows
			}
			if len(cells) >= len(t.roles) && !t.isBlank(cells, text) {
				rows, last = rows+1, append(last[:0], cells[0]...)
				for _, p := range profiles {
					p.add(cells[p.column], t.notation.mark, &room)
				}
			}
		}
	})
	if err != nil {
		return err
	}
	if totalName.Match(last) && profiles[0].cells[string(last)] <= 1 {
		t.warnLater("total_row", "the last row starts with %s, and is read as data: remove it if it sums up the others",
			quote(last))
	}
	return t.settle(profiles, rows)
}

// settle gives the columns their codings, and leaves out those that are no features.
func (t *table) settle(profiles []*profile, rows int) error {
	codings := map[int]Coding{}
	var empty, words, dates []int
	mixed := slices.ContainsFunc(profiles, func(p *profile) bool { return p.kind != ofNumbers })
	left, usable := t.features, t.features
	for _, p := range profiles {
		p.reconsider()
		j, why := p.column, p.identifies(t, rows)
		switch {
		case rows > 0 && (p.kind == ofGaps || p.kind == ofWords && p.filled == 0):
			empty, t.roles[j] = append(empty, j), ignored
			left, usable = left-1, usable-1
			continue
		case why == "", p.kind == ofNumbers && left == 1:
		case t.in.DropIdentifiers:
			t.warnLater("identifier_dropped", "%s %s, and is left out", t.title(j), why)
			t.roles[j], left, usable = ignored, left-1, usable-1
			continue
		case p.kind == ofNumbers:
			// Among numbers alone, kernelgen warns of other IDs when they swamp the rest.
			if mixed || p.consecutive(rows) {
				t.identifiers = append(t.identifiers, j+1)
			}
		default:
			usable--
			t.warnLater("identifier_column", "%s %s, and so says little about other rows: leave it out with %s",
				t.title(j), why, atColumn(problem.IgnoreColumns, j))
		}
		switch {
		case p.kind == ofWords && p.overflow:
			return problem.New("out_of_memory", "%s has too many different values for the memory allowed; leave it out "+
				"with %s, or raise %s", t.title(j), atColumn(problem.IgnoreColumns, j), problem.ReadMemory)
		case p.kind == ofWords:
			words, codings[j] = append(words, j), p.coding(t)
		case p.kind == ofDates:
			dates, codings[j] = append(dates, j), p.coding(t)
		}
	}
	if usable == 0 {
		return problem.New("no_features", "no column is left as a feature, for they hold only gaps, IDs or free text; see "+
			"%s, %s and %s", problem.Delimiter, problem.Format, problem.Categorical)
	}
	t.features = 0
	for j, r := range t.roles {
		if r < 0 {
			continue
		}
		t.roles[j] = role(t.features)
		t.features++
		if len(codings) > 0 {
			t.codings = append(t.codings, codings[j])
		}
	}
	t.noteOf(words, "category_columns", "categories, with a feature for each value")
	t.noteOf(dates, "date_columns", "dates or times, counted in days")
	t.noteOf(empty, "empty_columns", "only gaps, and so left out")
	return nil
}

func (t *table) noteOf(which []int, code, what string) {
	if which != nil {
		t.remarks = append(t.remarks, func() { t.in.notice(code, "%s: %s", what, t.list(which)) })
	}
}

func (t *table) warnLater(code, format string, args ...any) {
	t.remarks = append(t.remarks, func() { t.in.warn(code, format, args...) })
}
