package dataset

import (
	"io"
	"maps"
	"slices"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset/internal/cell"
)

// survey chooses the codings of a training table. If the sample shows that this takes all rows, it reads them, and
// leaves split to give them again.
func (t *table) survey(l *layout, split *splitter, plain *io.SectionReader) error {
	var profiles []*profile // of the columns that are more than plain numbers
	whole := false
	for j, r := range t.roles {
		if r < 0 {
			continue
		}
		if p := t.newProfile(l, j); p.kind != ofNumbers || p.serial || p.unit != "" {
			profiles, whole = append(profiles, p), whole || p.kind != ofNumbers || t.in.DropIdentifiers
		}
	}
	if !whole {
		return t.settle(profiles, len(l.rows))
	}
	const profileColumns = 5 // a profile of words takes the memory of this many plain columns
	if cell.CheckColumns(min(profileColumns*len(profiles), cell.MaxColumns), t.in.Memory) != nil {
		return errMemory("%d columns of more than numbers are too many", len(profiles))
	}
	rows, room := 0, wordRoom{limit: min(t.in.Memory/4, 1<<30)}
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
					p.add(cells[p.column], t.notation, &room)
				}
			}
		}
	})
	if err != nil {
		return err
	}
	if total := cell.Parse(last).Text; totalName.Match(total) && profiles[0].cells[string(last)] <= 1 {
		t.warnLater("total_row", "the last row starts with %s, and is read as data: remove it if it sums up the others",
			quote(total))
	}
	return t.settle(profiles, rows)
}

// settle gives the columns their codings, and leaves out those that are no features.
func (t *table) settle(profiles []*profile, rows int) error {
	codings := map[int]Coding{}
	var empty, words, dates []int
	amounts := map[string][]int{} // by unit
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
		case p.unit != "":
			amounts[p.unit], codings[j] = append(amounts[p.unit], j), p.coding(t)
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
	for _, unit := range slices.Sorted(maps.Keys(amounts)) {
		t.noteOf(amounts[unit], "amount_columns", describeUnit(unit))
	}
	t.noteOf(empty, "empty_columns", "only gaps, and so left out")
	return t.checkCovariates()
}

func (t *table) noteOf(which []int, code, what string) {
	if which != nil {
		t.remarks = append(t.remarks, func() { t.in.notice(code, "%s: %s", what, t.list(which)) })
	}
}

func (t *table) warnLater(code, format string, args ...any) {
	t.remarks = append(t.remarks, func() { t.in.warn(code, format, args...) })
}
