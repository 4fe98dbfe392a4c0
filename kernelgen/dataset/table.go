package dataset

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset/internal/cell"
)

// A table parses delimited text.
type table struct {
	*columns
	in         *input
	coders     []coder  // by role; nil if all features are numbers
	truths     []bool   // by column: whether the sample has only truth values in it
	gaps       bool     // whether they are allowed
	remarks    []func() // the survey's notes and warnings, which follow the description of the table
	delimiter  delimiter
	notation   notation
	textFirst  bool // the first column holds text, so "#1" there is a cell
	needLabels bool
	id         int            // the column that names the rows, or −1
	diagonal   map[string]int // the columns by name, if these are new rows of a kernel with IDs
	firstRow   int            // its line
	firstHint  error          // what else the first row might be, should it fail
}

func openTable(in *input, split *splitter, sample []byte, plain *io.SectionReader) (batcher, Schema, error) {
	l, err := findLayout(in, sample)
	if err != nil {
		return nil, Schema{}, err
	}
	t := &table{
		in: in, gaps: in.allowsGaps(), delimiter: l.delimiter, textFirst: !l.numeric[0],
		needLabels: in.Schema == nil && in.LabelsFile == "",
	}
	unnamed := l.unnamedColumns()
	if t.id = l.idColumn(); t.id >= 0 {
		unnamed = append(unnamed, t.id)
	}
	if t.columns, err = assignColumns(in.settings, l.width, l.names, unnamed); err != nil {
		return nil, Schema{}, err
	}
	t.findIDs(l)
	t.findDiagonal()
	if t.notation, err = findNotation(l, t.roles); err != nil {
		return nil, Schema{}, err
	}
	in.notation = t.notation
	t.firstRow = l.rows[0].line
	if l.names == nil && in.Header == "" {
		t.firstHint = problem.New("ambiguous_header", "if the line names the columns, give %s", problem.Header.To("yes"))
	} else if l.names != nil && !l.rows[0].hasNumber() {
		t.firstHint = errors.New(`only one line can name the columns, so start a title or a line of units with "# "`)
	}
	split.skip(l.start)
	split.cut = l.delimiter.wholeRecords
	if in.Schema == nil {
		if err := t.survey(l, split, plain); err != nil {
			return nil, Schema{}, err
		}
	}
	t.makeCoders(l)
	in.notice("layout", "%s", t.describe(l))
	for _, say := range t.remarks {
		say()
	}
	rows := newPipeline(in, split, t)
	in.noticeCharset(l.guessed)
	rows.atEnd = func() { t.report(rows.found) }
	schema := t.schema(formatTable)
	if example := l.doubtfulThousands(t.notation, t.roles); example != nil && !in.converted {
		schema.Thousands = string(t.notation.other().mark)
		in.notice("thousands_assumed", "the %q in numbers such as %s is taken to group thousands", schema.Thousands, quote(example))
	}
	return rows, schema, nil
}

func (t *table) describe(l *layout) string {
	s := "a table"
	if l.width > 1 && !t.in.converted {
		s += fmt.Sprintf(" split at each %s", l.delimiter)
	}
	if l.names != nil {
		s += ", with a header"
	} else {
		s += ", without a header"
	}
	if t.notation.mark == ',' {
		s += ", with decimal commas"
	}
	if l.rows[0].width > l.width {
		s += ", with empty cells after the last column"
	}
	if len(l.titles) > 0 {
		s += fmt.Sprintf(", below %s from %s", counted(len(l.titles), "title line"), quote(l.text(l.titles[0])))
	}
	return s + ": " + t.summary()
}

func (t *table) entries(text []byte) int { return min(countLines(text)*t.features, len(text)/2) }

func (t *table) parse(c *chunk) error {
	c.dense = slices.Grow(c.dense[:0], t.features)[:t.features]
	c.labels = slices.Grow(c.labels[:0], len(t.labels))[:len(t.labels)]
	quoted := bytes.IndexByte(c.text, '"') >= 0
	for text, line := c.text, c.line; len(text) > 0; {
		n := t.comment(text)
		if n == 0 {
			var err error
			if n, err = t.parseRecord(c, text, line); err != nil {
				return &lineError{line, err}
			}
		}
		if quoted {
			line += countLines(text[:n])
		} else {
			line++
		}
		text = text[n:]
	}
	return nil
}

// comment returns the length of the comment or blank line that starts text, or 0. "#N/A,1,2" is a row.
func (t *table) comment(text []byte) int {
	if text[0] == '\n' {
		return 1
	}
	if text[0] != '#' {
		return 0
	}
	if isRemark(text) {
		return len(firstLine(text)) + 1
	}
	cells, n, err := t.delimiter.split(nil, text)
	if err != nil {
		return 0
	}
	if len(cells) < len(t.roles) || len(dropEmptyTail(cells)) > len(t.roles) || !t.textFirst && isNumber(cells[0][1:]) {
		return n
	}
	return 0
}

// isBlank reports whether the cells that start text are no row. "" is pandas's missing value in a single column.
func (t *table) isBlank(cells [][]byte, text []byte) bool {
	return len(dropEmptyTail(cells)) == 0 && (len(t.roles) > 1 || text[0] != '"')
}

// parseRecord appends the row that starts text, or tallies its faults, and returns its length.
// An error ends the reading.
func (t *table) parseRecord(c *chunk, text []byte, line int) (int, error) {
	clear(c.rowFound)
	c.gaps = 0
	n, whole := t.parseRow(c, text, line)
	if !whole {
		cells, n, err := t.delimiter.split(c.cells[:0], text)
		if c.cells = cells; err != nil {
			return 0, fmt.Errorf("in %s %w", quote(firstLine(text)), err)
		}
		if !t.isBlank(cells, text) {
			c.found.add(finding{badCell, -1}, sighting{line: line, count: 1, err: t.errRagged(text[:n], len(cells))})
		}
		return n, nil
	}
	if len(c.rowFound) > 0 {
		for f, s := range c.rowFound {
			c.found.add(f, s)
		}
	}
	if c.gaps == t.features && c.gaps > 1 {
		c.found.add(finding{onlyGaps, -1}, sighting{line: line, count: 1})
	}
	t.appendFeatures(c)
	c.endRow(joinLabels(c.labels), line)
	if t.id >= 0 && (t.in.labels != nil || t.in.covariates != nil || t.in.OnID != nil) {
		c.ids = append(c.ids, toUTF8(c.id, &c.guessed))
	}
	if t.diagonal != nil {
		c.Diagonal = append(c.Diagonal, t.ownEntry(c, text))
	}
	if t.weight >= 0 {
		c.Weights = append(c.Weights, c.weight)
	}
	if t.group >= 0 {
		c.groupNames = append(c.groupNames, c.group)
	}
	return n, nil
}

// parseRow reads the cells that start text into c, and returns their length and whether they make a row.
func (t *table) parseRow(c *chunk, text []byte, line int) (n int, whole bool) {
	d, j, empty := t.delimiter, 0, 0
	for last := false; !last; j++ {
		r := ignored
		if j < len(t.roles) {
			r = t.roles[j]
		}
		if r >= 0 && (t.coders == nil || t.coders[r].plain()) {
			n = d.skipBlanks(text, n)
			if v, end := scanNumber(text, n, t.notation.mark); end > n && d.endsCell(text[end]) && inRange(v) &&
				t.notation.mark != byte(d) {
				c.dense[r] = v
				n, last = d.advance(text, end)
				continue
			}
		}
		raw, end, err := d.cell(text, n)
		value := cell.Parse(raw)
		switch {
		case err != nil, j >= len(t.roles) && len(raw) > 0:
			return 0, false
		case r >= 0:
			c.dense[r] = t.feature(c, value, j, line)
		case r == label:
			c.labels[slices.Index(t.labels, j)], err = toUTF8(raw, &c.guessed), t.checkLabel(value, j)
		case r == weight:
			c.weight, err = t.parseWeight(value.Text, j)
		case r == group:
			c.group = t.notation.categoryName(value, &c.guessed)
		}
		if j == t.id {
			c.id = value.Text
		}
		t.refuse(c, finding{badCell, j}, line, err)
		if len(raw) == 0 {
			empty++
		}
		n, last = d.advance(text, end)
	}
	return n, j >= len(t.roles) && (empty < j || !t.isBlank(nil, text))
}

// refuse tallies the fault of a cell, if there is one.
func (t *table) refuse(c *chunk, f finding, line int, err error) {
	if err == nil {
		return
	}
	if line == t.firstRow && t.firstHint != nil && (f.kind == badCell || t.names != nil) {
		err = fmt.Errorf("%w; %w", err, t.firstHint)
	}
	c.rowFound.add(f, sighting{line: line, count: 1, err: err})
}

func (t *table) errRagged(row []byte, cells int) error {
	cure, option := "correct the row, or give %s", problem.Delimiter
	if surveyLines(row).labelled > 0 {
		cure, option = "if the file is LIBSVM, give %s", problem.Format.To(formatLIBSVM)
	} else if t.delimiter == ',' && len(t.roles) <= 2 {
		cure, option = "correct the row, or give %s if the file is one column", problem.Decimal.To("comma")
	}
	return problem.New("ragged_row", "%s has %s but the table has %s, split at each %s; "+cure, quote(firstLine(row)),
		counted(cells, "cell"), counted(len(t.roles), "column"), t.delimiter, option)
}

func (t *table) parseWeight(text []byte, j int) (float64, error) {
	if v, ok := t.notation.read(text, ""); ok && isWeight(v) {
		return v, nil
	}
	return 0, errWeight(t.describeCell(text, j))
}

func (t *table) checkLabel(value cell.Cell, j int) error {
	if t.needLabels && !value.Declared() && isInfinite(value.Text) {
		return errNonFinite("the label " + quote(value.Text) + " in " + t.title(j))
	}
	return nil
}
