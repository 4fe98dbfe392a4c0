package dataset

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
)

// A table parses delimited text.
type table struct {
	*columns
	delimiter  delimiter
	notation   notation
	textFirst  bool // the first column holds text, so "#1" there is a cell
	needLabels bool
	firstRow   int    // its line
	firstHint  string // what else the first row might be, should it fail
}

func openTable(in *input, split *splitter, sample []byte) (batcher, Schema, error) {
	l, err := findLayout(in, sample)
	if err != nil {
		return nil, Schema{}, err
	}
	t := &table{delimiter: l.delimiter, textFirst: !l.numeric[0], needLabels: in.Schema == nil && in.LabelsFile == ""}
	if t.columns, err = assignColumns(in.settings, l.width, l.names, l.unnamedColumns()); err != nil {
		return nil, Schema{}, err
	}
	if t.notation, err = findNotation(l, t.roles, in.decimal); err != nil {
		return nil, Schema{}, err
	}
	t.firstRow = l.rows[0].line
	if l.names == nil && in.Header == "" {
		t.firstHint = "; if the line names the columns, give Options.Header=yes"
	} else if l.names != nil && !l.rows[0].hasNumber() {
		t.firstHint = `; only one line can name the columns, so start a title or a line of units with "# "`
	}
	in.notice(t.describe(l))
	split.skip(l.start)
	split.cut = l.delimiter.wholeRecords
	rows := newPipeline(in, split, t)
	rows.guessed = l.guessed
	if l.guessed {
		in.notice(guessedCharset)
	}
	return rows, t.schema(formatTable), nil
}

func (t *table) describe(l *layout) string {
	s := "a table"
	if l.width > 1 {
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
	quoted := bytes.IndexByte(c.text, '"') >= 0
	for text, line := c.text, c.line; len(text) > 0; {
		n := t.comment(text)
		if n == 0 {
			var err error
			if n, err = t.parseRow(c, text, line); err != nil {
				if n, err = t.diagnose(text, line, err); err != nil {
					return &lineError{line, err}
				}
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

var errRagged = errors.New("ragged row")

// parseRow appends the row that starts text, and returns its length.
func (t *table) parseRow(c *chunk, text []byte, line int) (n int, err error) {
	d, name, j := t.delimiter, "", 0
	for last := false; !last; j++ {
		r := ignored
		if j < len(t.roles) {
			r = t.roles[j]
		}
		if r >= 0 {
			n = d.skipBlanks(text, n)
			if v, end := scanNumber(text, n, t.notation.mark); end > n && d.endsCell(text[end]) && inRange(v) &&
				t.notation.mark != byte(d) {
				c.dense[r] = v
				n, last = d.advance(text, end)
				continue
			}
		}
		var cell []byte
		switch cell, n, err = d.cell(text, n); {
		case err != nil:
		case r >= 0:
			c.dense[r], err = t.feature(cell, j)
		case r == label:
			name, err = t.label(cell, j, &c.guessed)
		case j >= len(t.roles) && len(cell) > 0:
			err = errRagged
		}
		if err != nil {
			return 0, err
		}
		n, last = d.advance(text, n)
	}
	if j < len(t.roles) {
		return 0, errRagged
	}
	c.appendDense(c.dense)
	c.endRow(name, line)
	return n, nil
}

// diagnose looks again at a row that failed. It returns the length of an empty one, and otherwise the likeliest cause.
func (t *table) diagnose(text []byte, line int, cause error) (int, error) {
	cells, n, err := t.delimiter.split(nil, text)
	row := quote(firstLine(text))
	switch filled := len(dropEmptyTail(cells)); {
	case err != nil:
		return 0, fmt.Errorf("in %s %w", row, err)
	case filled == 0 && (len(t.roles) > 1 || text[0] != '"'): // "" is pandas's missing value in a single column
		return n, nil
	case len(cells) < len(t.roles) || filled > len(t.roles):
		cure := "correct the row, or give Options.Delimiter"
		if surveyLines(text[:n]).labelled > 0 {
			cure = "if the file is LIBSVM, give Options.Format=libsvm"
		} else if t.delimiter == ',' && len(t.roles) <= 2 {
			cure = "correct the row, or give Options.Decimal=comma if the file is one column"
		}
		return 0, fmt.Errorf("%s has %s but the table has %s, split at each %s; %s", row, counted(len(cells), "cell"),
			counted(len(t.roles), "column"), t.delimiter, cure)
	case line == t.firstRow:
		return 0, fmt.Errorf("%w%s", cause, t.firstHint)
	}
	return 0, cause
}

func (t *table) feature(cell []byte, j int) (float64, error) {
	v, ok := t.notation.parse(cell)
	if ok && inRange(v) {
		return v, nil
	}
	if len(cell) == 0 {
		return 0, fmt.Errorf("%s is empty; fill in the value, or drop the column with Options.IgnoreColumns=%d",
			t.title(j), j+1)
	}
	what := quote(toUTF8(cell, new(bool))) + " in " + t.title(j)
	switch {
	case ok:
		return 0, errTooLarge(what)
	case isNonFinite(cell):
		return 0, errNonFinite(what)
	case isMissing(cell):
		return 0, fmt.Errorf("%s is not a number; fill in the value, or drop the column with Options.IgnoreColumns=%d",
			what, j+1)
	case twoFaced.Match(cell) && !t.notation.given:
		return 0, fmt.Errorf("%s can be a fraction or a number of thousands; give Options.Decimal=point "+
			"or Options.Decimal=comma", what)
	case isNumber(cell):
		return 0, fmt.Errorf("%s is not a number when the decimal mark is %q; correct it, or give Options.Decimal=point "+
			"or Options.Decimal=comma", what, t.notation.mark)
	}
	return 0, fmt.Errorf("%s is not a number; correct it, or give Options.LabelColumn=%d or Options.IgnoreColumns=%[2]d",
		what, j+1)
}

// label returns a label as written, but a number with a decimal point, so that "3,5" is not taken for two labels.
func (t *table) label(cell []byte, j int, guessed *bool) (string, error) {
	if t.needLabels && len(cell) == 0 {
		return "", fmt.Errorf("the label in %s is empty; fill it in or remove the row", t.title(j))
	}
	if t.needLabels && isNonFinite(cell) {
		return "", errNonFinite("the label " + quote(cell) + " in " + t.title(j))
	}
	if t.notation.mark == '.' && bytes.IndexByte(cell, '.') < 0 && !t.notation.given {
		return toUTF8(cell, guessed), nil
	}
	if _, ok := parseNumber(cell, t.notation.mark); ok {
		return string(bytes.Replace(cell, []byte{','}, []byte{'.'}, 1)), nil
	}
	if v, ok := t.notation.parse(cell); ok { // thousands are grouped
		return formatLabel(v), nil
	}
	return toUTF8(cell, guessed), nil
}
