package dataset

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/nysstream/nysstream/internal/problem"
)

// A layout is where a table's header and rows are, as told from a sample.
type layout struct {
	in        *input
	sample    []byte
	delimiter delimiter
	width     int
	numeric   []bool   // the columns that mostly hold numbers
	titles    []record // skipped
	names     []string // nil without a header
	rows      []record // at least one
	start     int      // of the text to parse
	guessed   bool     // the code page
	rowNames  bool     // the first column repeats the header
}

func findLayout(in *input, sample []byte) (*layout, error) {
	l := &layout{in: in, sample: sample, delimiter: delimiter(in.delimiter)}
	if line := firstLine(sample); len(line) == len("sep=;") && bytes.HasPrefix(line, []byte("sep=")) { // for Excel
		if d, err := parseDelimiter(string(line[len(line)-1:])); err == nil && l.delimiter == 0 {
			l.delimiter = delimiter(d)
		}
		l.start = len(line) + 1
	}
	if l.delimiter == 0 {
		l.delimiter = in.findDelimiter(sample)
	}
	records := sampleRecords(sample, l.start, l.delimiter)
	if len(records) == 0 {
		return nil, l.errNoRows()
	}
	l.width = usualWidth(records)
	l.findNumericColumns(records)
	if l.rowNames = in.Precomputed && in.Header != "no" && namesItsRows(records); l.rowNames || in.named {
		return l, l.takeFirstLine(records)
	}
	first := slices.IndexFunc(records, l.looksLikeData)
	if first < 0 {
		first = min(1+slices.IndexFunc(records, func(r record) bool { return len(r.cells) >= l.width }), len(records)-1)
		if len(records) == 1 && in.Header != "no" {
			return nil, fmt.Errorf("%w, only the line %s", l.errNoRows(), quote(l.text(records[0])))
		}
	}
	if err := l.checkDecimalCommas(records, first); err != nil {
		return nil, err
	}
	header, err := l.findHeader(records, first)
	if err != nil {
		return nil, err
	}
	if header < 0 {
		l.takeNoHeader(records, first)
		return l, nil
	}
	l.titles, l.rows, l.start = records[:header], records[header+1:], records[header].end
	if len(l.rows) == 0 {
		return nil, l.errNoRows()
	}
	return l, l.takeHeader(records[header])
}

// takeFirstLine takes the first record for the header, whatever it holds.
func (l *layout) takeFirstLine(records []record) error {
	header := records[0]
	if l.rows, l.start = records[1:], header.end; len(l.rows) == 0 {
		return l.errNoRows()
	}
	if l.rowNames && header.width < l.rows[0].width {
		l.names = []string{""}
	}
	l.names = l.appendNames(l.names, header.cells)
	l.width = max(len(l.names), l.rows[0].width)
	l.names = append(l.names, make([]string, l.width-len(l.names))...)
	l.findNumericColumns(l.rows)
	return nil
}

// errNoRows blames an open quotation mark, if one hides the rows.
func (l *layout) errNoRows() error {
	for i := l.start; i < len(l.sample); {
		_, n, err := l.delimiter.split(nil, l.sample[i:])
		if err != nil {
			return &lineError{1 + countLines(l.sample[:i]), fmt.Errorf("in %s %w", quote(firstLine(l.sample[i:])), err)}
		}
		i += n
	}
	return errNoRows
}

func (l *layout) text(r record) []byte { return l.sample[r.start : r.end-1] }

// column returns the cells that the sample's rows have in column j.
func (l *layout) column(j int) [][]byte {
	cells := make([][]byte, len(l.rows))
	for i, r := range l.rows {
		cells[i] = r.cell(j)
	}
	return cells
}

func (l *layout) findNumericColumns(records []record) {
	votes := make([]int, l.width)
	for _, r := range records {
		if len(r.cells) != l.width || !r.hasNumber() {
			continue
		}
		for j, cell := range r.cells {
			if isNumber(cell) {
				votes[j]++
			} else if !isMissing(cell) && !isNumberGap(cell) {
				votes[j]--
			}
		}
	}
	l.numeric = make([]bool, l.width)
	for j, v := range votes {
		l.numeric[j] = v >= 0
	}
}

// looksLikeData leans to yes: a damaged first row must reach the parser, not pass for a title.
func (l *layout) looksLikeData(r record) bool {
	if len(r.cells) < l.width && !isNumber(r.cells[0]) {
		return false
	}
	numbers, words := 0, 0
	for j, cell := range r.cells {
		if isNumber(cell) {
			numbers++
		} else if !isMissing(cell) && (j >= l.width || l.numeric[j]) {
			words++
		}
	}
	return numbers > words || words == 0 && slices.ContainsFunc(r.cells, isMissing)
}

// checkDecimalCommas refuses two columns that are as likely one column of numbers with decimal commas.
func (l *layout) checkDecimalCommas(records []record, first int) error {
	if l.delimiter != ',' || l.width != 2 || l.in.delimiter != 0 || l.in.decimal != 0 {
		return nil
	}
	likely := first > 0 && records[first-1].width == 1
	for _, r := range records[first:] {
		if _, ok := parseNumber(l.text(r), ','); !ok {
			return nil
		}
		likely = likely || len(r.cell(1)) > 1 && r.cell(1)[0] == '0'
	}
	if !likely || slices.ContainsFunc(records[:first], func(r record) bool { return len(r.cells) == 2 }) {
		return nil
	}
	return &lineError{records[first].line, problem.New("ambiguous_number", "%s can be one number or two; give %s or %s",
		quote(l.text(records[first])), problem.Decimal.To("comma"), problem.Delimiter.To("comma"))}
}

// findHeader returns the header's place among the records, or -1. The first that looks like data is given.
func (l *layout) findHeader(records []record, first int) (int, error) {
	if l.in.Header == "no" {
		return -1, nil
	}
	// Of the lines in the block just above the data, the first that is as wide is the header: whatever lies between
	// it and the data is then refused, not skipped.
	header := -1
	for i := first - 1; i >= 0; i-- {
		n := len(records[i].cells)
		if n == l.width || i == first-1 && (n > 1 || l.hasRowNames(records[i], records[first:])) {
			header = i
		}
		if records[i].afterGap {
			break
		}
	}
	if header < 0 {
		switch r := records[first]; {
		case l.in.Header == "yes" && l.remarkNames(r) == nil, l.namesColumns(r, records[first+1:]):
			return first, nil
		case countsColumns(r.cells) >= 3 && hasFraction(records[first+1:]):
			return 0, &lineError{r.line, problem.New("ambiguous_header", "%s can be a row or the numbers of the columns; "+
				"give %s or %s", quote(l.text(r)), problem.Header.To("yes"), problem.Header.To("no"))}
		}
		return -1, nil
	}
	if r, below := records[header], records[header+1:]; l.in.Header == "" && l.recurs(r, below) {
		return -1, nil
	}
	if r := records[header]; r.hasNumber() && l.in.Header == "" && !l.namesColumns(r, records[header+1:]) {
		word := slices.IndexFunc(r.cells, func(cell []byte) bool { return !isNumber(cell) })
		return 0, &lineError{r.line, problem.New("ambiguous_header", "%s is not a number, but others in %s are; correct it, "+
			"or give %s if the line names the columns", quote(r.cells[max(word, 0)]), quote(l.text(r)), problem.Header.To("yes"))}
	}
	return header, nil
}

// recurs reports whether most of a record's cells come again in their columns, as categories do and names do not.
func (l *layout) recurs(r record, below []record) bool {
	n := 0
	for j, cell := range r.cells {
		again := func(b record) bool { return bytes.Equal(b.cell(j), cell) && !bytes.Equal(l.text(b), l.text(r)) }
		if !isMissing(cell) && !isNumber(cell) && slices.ContainsFunc(below, again) {
			n++
		}
	}
	return 2*n > len(r.cells)
}

// namesColumns reports whether a record is surely a header, although it holds numbers.
func (l *layout) namesColumns(r record, below []record) bool {
	if len(r.cells[0]) == 0 && len(r.cells) > 1 && countsColumns(r.cells) == len(r.cells)-1 {
		return true // pandas, with an index and no names
	}
	if len(r.cells[0]) == 0 && len(r.cells) > 1 && !r.hasNumber() && !slices.ContainsFunc(r.cells[1:], isMissing) &&
		!l.recurs(r, below) {
		return true // pandas, with an index and columns of words
	}
	names := make(map[string]bool, len(r.cells))
	for j, cell := range r.cells {
		name := toUTF8(cell, new(bool))
		names[name] = true
		known := isLabelName(name) || l.in.mentions(name)
		if known && !isNumber(cell) && !slices.ContainsFunc(below, func(b record) bool {
			return bytes.Equal(b.cell(j), cell)
		}) {
			return true
		}
	}
	s := l.in.Schema
	return s != nil && len(s.FeatureNames) > 0 &&
		!slices.ContainsFunc(s.FeatureNames, func(name string) bool { return !names[name] })
}

// countsColumns returns how many cells are numbers, if those run 0, 1, 2 and on, and otherwise 0.
func countsColumns(cells [][]byte) (n int) {
	for _, cell := range cells {
		if isNumber(cell) {
			if string(cell) != strconv.Itoa(n) {
				return 0
			}
			n++
		}
	}
	return n
}

func hasFraction(records []record) bool {
	return slices.ContainsFunc(records, func(r record) bool {
		return slices.ContainsFunc(r.cells, func(cell []byte) bool {
			return bytes.ContainsAny(cell, ".,") && isNumber(cell)
		})
	})
}

// hasRowNames knows R's write.table, whose header is one short because the row names have none.
func (l *layout) hasRowNames(header record, rows []record) bool {
	if header.width != l.width-1 || min(header.width, len(rows)) == 1 && l.text(header)[0] != '"' {
		return false
	}
	seen := map[string]bool{}
	for i, r := range rows {
		name := string(r.cells[0])
		if seen[name] || l.text(r)[0] != '"' && name != strconv.Itoa(i+1) && l.numeric[0] {
			return false
		}
		seen[name] = true
	}
	return true
}

func (l *layout) takeHeader(header record) error {
	if l.hasRowNames(header, l.rows) {
		l.names = []string{""}
	} else if header.width < l.width || len(header.cells) > l.rows[0].width {
		return &lineError{header.line, problem.New("ragged_row", "the header %s has %s but line %d has %s, split at each %s; "+
			"correct it, or give %s, or %s if it is a title", quote(l.text(header)), counted(len(header.cells), "name"),
			l.rows[0].line, counted(l.rows[0].width, "cell"), l.delimiter, problem.Delimiter, problem.Header.To("no"))}
	}
	header.cells[0] = bytes.TrimPrefix(header.cells[0], []byte{'#'})
	l.names = l.appendNames(l.names, header.cells)
	l.width = max(l.width, len(l.names))
	l.names = append(l.names, make([]string, l.width-len(l.names))...)
	return nil
}

func (l *layout) appendNames(names []string, cells [][]byte) []string {
	for _, cell := range cells {
		names = append(names, toUTF8(cell, &l.guessed))
	}
	return names
}

func (l *layout) takeNoHeader(records []record, first int) {
	// Only a line of words that is not as wide as the table is a title.
	if i := slices.IndexFunc(records[:first], func(r record) bool {
		return len(r.cells) == l.width || len(bytes.Trim(l.text(r), "0123456789+-.,;| \t")) == 0 &&
			bytes.ContainsAny(l.text(r), "0123456789")
	}); i >= 0 {
		first = i
	}
	// Under a column of text, a word just above is as likely a row that lost its numbers.
	if first > 0 && !l.numeric[0] && !records[first].afterGap && l.in.Header == "" {
		first--
	}
	l.titles, l.rows, l.start = records[:first], records[first:], records[first].start
	for _, r := range l.rows {
		if r.width == l.rows[0].width {
			l.width = max(l.width, len(r.cells)) // the last column may be empty in most rows
		}
	}
	if l.in.Header != "no" {
		l.names = l.appendNames(nil, l.remarkNames(l.rows[0]))
	}
}

// remarkNames returns the names in a comment above the first row, where numpy.savetxt puts its header.
func (l *layout) remarkNames(first record) [][]byte {
	if first.remark == nil {
		return nil
	}
	cells, _, err := l.delimiter.split(nil, bytes.TrimLeft(first.remark, "# "))
	if err != nil || len(cells) != l.width || l.width == 1 || slices.ContainsFunc(cells, isNumber) {
		return nil
	}
	return cells
}

// unnamedColumns returns the columns that hold no data: an index as pandas and R write it, and empty margins.
func (l *layout) unnamedColumns() (columns []int) {
	leading := true // only empty columns so far
	for j := range l.width {
		empty := !slices.ContainsFunc(l.rows, func(r record) bool { return len(r.cell(j)) > 0 })
		switch {
		case l.names == nil:
			if empty && leading {
				columns = append(columns, j)
			}
		case l.names[j] == "" && (empty || leading), strings.HasPrefix(l.names[j], "Unnamed: 0"):
			columns = append(columns, j)
		}
		leading = leading && empty
	}
	return columns
}
