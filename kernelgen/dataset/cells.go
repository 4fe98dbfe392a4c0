package dataset

import (
	"bytes"
	"errors"
)

// A delimiter separates the cells of a table. A space stands for any run of blanks.
// The text given to its methods ends in '\n'.
type delimiter byte

var errOpenQuote = errors.New("a quotation mark is never closed; close or remove it")

func (d delimiter) String() string {
	if name, ok := delimiterNames[byte(d)]; ok {
		return name
	}
	return quote([]byte{byte(d)})
}

func (d delimiter) endsCell(c byte) bool { return c == byte(d) || c == '\n' || d == ' ' && c == '\t' }

// skipBlanks passes the padding at text[i:].
func (d delimiter) skipBlanks(text []byte, i int) int {
	for text[i] == ' ' || text[i] == '\t' && d != '\t' {
		i++
	}
	return i
}

// advance passes the end of a cell at text[i], and reports whether it ends the record too.
func (d delimiter) advance(text []byte, i int) (next int, last bool) {
	if d == ' ' {
		if i = d.skipBlanks(text, i); text[i] != '\n' {
			return i, false
		}
	}
	return i + 1, text[i] == '\n'
}

// cell returns the cell at text[i:] without padding or quotes, and where it ends.
func (d delimiter) cell(text []byte, i int) (cell []byte, end int, err error) {
	start := d.skipBlanks(text, i)
	end = start
	if text[start] == '"' {
		if end = closingQuote(text, start); end < 0 {
			return nil, len(text), errOpenQuote
		}
		cell = text[start+1 : end]
		end++
		if d != ' ' {
			end = d.skipBlanks(text, end)
		}
		if d.endsCell(text[end]) {
			if bytes.IndexByte(cell, '"') >= 0 {
				cell = bytes.ReplaceAll(cell, []byte(`""`), []byte(`"`))
			}
			return trim(cell), end, nil
		}
		// What closed the quote opens another cell, and whole rows may lie between them.
		if bytes.IndexByte(cell, '\n') >= 0 {
			return nil, end, errOpenQuote
		}
	}
	for !d.endsCell(text[end]) {
		end++
	}
	return trim(text[start:end]), end, nil
}

func closingQuote(text []byte, open int) int {
	for i := open + 1; i < len(text); i++ {
		if text[i] == '"' {
			if text[i+1] != '"' {
				return i
			}
			i++
		}
	}
	return -1
}

// split appends the cells of the first record of text, and returns its length.
func (d delimiter) split(cells [][]byte, text []byte) (_ [][]byte, n int, err error) {
	for last := false; !last; {
		var cell []byte
		if cell, n, err = d.cell(text, n); err != nil {
			return cells, n, err
		}
		cells = append(cells, cell)
		n, last = d.advance(text, n)
	}
	return cells, n, nil
}

// recordLength is split without the cells.
func (d delimiter) recordLength(text []byte) (n int, err error) {
	for last := false; !last; {
		if _, n, err = d.cell(text, n); err != nil {
			return n, err
		}
		n, last = d.advance(text, n)
	}
	return n, nil
}

// wholeRecords is a splitter's cut for tables, whose quoted cells may hold line breaks.
func (d delimiter) wholeRecords(text []byte) int {
	text = text[:wholeLines(text)]
	for i := 0; ; {
		q := bytes.IndexByte(text[i:], '"')
		if q < 0 {
			return len(text)
		}
		i += wholeLines(text[i : i+q])
		if isRemark(text[i:]) {
			i += len(firstLine(text[i:])) + 1
			continue
		}
		n, err := d.recordLength(text[i:])
		if err != nil {
			if i+n == len(text) {
				return i // the quote may yet be closed
			}
			return len(text) // the parser will tell
		}
		i += n
	}
}

func firstLine(text []byte) []byte {
	line, _, _ := bytes.Cut(text, []byte{'\n'})
	return line
}

// isRemark reports whether text starts with a line that can only be a comment. "#N/A" and "#1" can be cells.
func isRemark(text []byte) bool {
	return text[0] == '#' && (text[1] == ' ' || text[1] == '\n' || text[1] == '#' && text[2] == ' ')
}

// dropEmptyTail removes the empty cells that spreadsheets pad rows with.
func dropEmptyTail(cells [][]byte) [][]byte {
	for len(cells) > 0 && len(cells[len(cells)-1]) == 0 {
		cells = cells[:len(cells)-1]
	}
	return cells
}
