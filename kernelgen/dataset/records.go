package dataset

import (
	"bytes"
	"slices"

	"github.com/nysstream/nysstream/kernelgen/dataset/internal/cell"
)

// A record is a row of the sample that a table's layout is told from.
type record struct {
	cells      [][]byte    // without the empty ones at the end
	kinds      []cell.Kind // of the cells, whose marks are taken off; nil if all are untyped
	width      int         // with them
	line       int
	start, end int    // in the sample
	afterGap   bool   // an empty row comes before it
	remark     []byte // the comment just above it
}

// sampleRecords splits the sample's first records, leaving out comments and empty rows.
func sampleRecords(sample []byte, start int, d delimiter) (records []record) {
	const (
		enoughCells  = 50_000
		leastRecords = 12
	)
	r := record{line: 1 + countLines(sample[:start]), start: start}
	for total := 0; r.start < len(sample) && (total < enoughCells || len(records) < leastRecords); {
		text := sample[r.start:]
		var next record
		if isRemark(text) {
			next.remark, next.afterGap = text[:len(firstLine(text))+1], r.afterGap
			r.end = r.start + len(next.remark)
		} else {
			cells, n, err := d.split(nil, text)
			if err != nil {
				break // the parser will tell, unless it is the sample that ends here
			}
			r.kinds = unmark(cells)
			r.cells, r.width, r.end = dropEmptyTail(cells), len(cells), r.start+n
			next.afterGap = len(r.cells) == 0
			if !next.afterGap {
				records, total = append(records, r), total+len(cells)
			}
		}
		next.line, next.start = r.line+countLines(sample[r.start:r.end]), r.end
		r = next
	}
	return records
}

// unmark leaves only the cells' text, and returns their kinds if any has one.
func unmark(cells [][]byte) (kinds []cell.Kind) {
	for j, raw := range cells {
		c := cell.Parse(raw)
		if c.Kind == cell.Untyped {
			continue
		}
		if kinds == nil {
			kinds = make([]cell.Kind, len(cells))
		}
		cells[j], kinds[j] = c.Text, c.Kind
	}
	return kinds
}

func (r record) hasNumber() bool { return slices.ContainsFunc(r.cells, isNumber) }

// cell returns the j-th cell, which is empty past the last.
func (r record) cell(j int) []byte {
	if j < len(r.cells) {
		return r.cells[j]
	}
	return nil
}

// usualWidth is the commonest number of cells among the records that hold a number, or among all if none does.
func usualWidth(records []record) (width int) {
	count, words := map[int]int{}, !slices.ContainsFunc(records, record.hasNumber)
	for _, r := range records {
		if n := len(r.cells); words || r.hasNumber() {
			count[n]++
			if count[n] > count[width] || count[n] == count[width] && n > width {
				width = n
			}
		}
	}
	return width
}

// findDelimiter takes the delimiter that leaves the most text in cells that are numbers: that tells "1,5;2,5" from
// "1,5,2,5". Ties go to the one that text is less likely to hold.
func (in *input) findDelimiter(sample []byte) delimiter {
	if !in.originalRules() && isColumnOfAmounts(sample) {
		return '\t'
	}
	var (
		best      delimiter
		bestScore int
		crowded   bool // the best so far leaves several numbers in a cell
	)
	for _, d := range []delimiter{'\t', ';', '|', ',', ' '} {
		switch {
		case bytes.IndexByte(sample, byte(d)) < 0 && (d != ' ' || best != '\t'),
			d == ',' && in.decimal == ',' && bytes.IndexByte(sample, '"') < 0,
			d == ' ' && best != 0 && (!crowded || best == ';' || best == '|'): // names hold spaces, too
			continue
		}
		records := sampleRecords(sample, 0, d)
		records = records[:min(len(records), 200)]
		if usualWidth(records) < 2 {
			continue
		}
		if score, c := scoreCells(records, !in.originalRules()); score > bestScore {
			best, bestScore, crowded = d, score, c
		}
	}
	if best != 0 {
		return best
	}
	// One column, or no numbers at all: take any delimiter that the last line holds.
	last := sample[wholeLines(bytes.TrimRight(sample, "\n")):]
	if i := bytes.IndexAny(last, "\t;,|"); i >= 0 && last[i] != in.decimal {
		return delimiter(last[i])
	}
	return '\t'
}

// isColumnOfAmounts reports whether the sample is one name above cells such as 12.5 kg or $1,200, with one unit.
func isColumnOfAmounts(sample []byte) bool {
	name, rows, _ := bytes.Cut(sample, []byte{'\n'})
	if bytes.ContainsAny(name, ",;|\t ") || isAmount(name) {
		return false
	}
	var agreed agreement
	for line := range bytes.Lines(rows) {
		agreed.add(trim(line), notation{mark: '.', sure: true})
	}
	unit, ok := agreed.result()
	return ok && unit != ""
}

func scoreCells(records []record, countAmounts bool) (numeric int, crowded bool) {
	for _, r := range records {
		for _, text := range r.cells {
			words := firstWords(text, 2)
			switch {
			case isNumber(text), countAmounts && isAmount(text):
				numeric += len(text)
			case len(words) == 2 && isNumber(words[0]) && isNumber(words[1]):
				crowded = true
			}
		}
	}
	return numeric, crowded
}

// isAmount reports whether text is a number with a unit or in brackets, in either notation.
func isAmount(text []byte) bool {
	a, ok := parseAmount(text)
	return ok && isNumber(a.digits)
}
