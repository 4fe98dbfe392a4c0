package dataset

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/nysstream/nysstream/internal/problem"
)

// isARFF looks past the comments. A head that has nothing else is taken for ARFF if they run to many lines.
func isARFF(head string) bool {
	if strings.HasPrefix(head, "%%MatrixMarket") {
		return false
	}
	lines := 0
	for line := range strings.Lines(strings.TrimPrefix(head, byteOrderMark)) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '%' {
			return strings.EqualFold(line[:min(len(line), len("@relation"))], "@relation")
		}
		lines += min(len(line), 1)
	}
	return len(head) == headBytes && lines > 100
}

// An arff reads Weka's format: a line for each attribute, and then dense or sparse rows.
type arff struct {
	in *input
	lineReader
	names  [][]byte
	absent [][]byte // what a sparse row means by leaving a value out
	cells  [][]byte
}

func openARFF(in *input, s *stream) (batcher, Schema, error) {
	split, err := in.newSplitter(s)
	if err != nil {
		return nil, Schema{}, err
	}
	a := &arff{in: in, lineReader: lineReader{split: split}}
	if err := a.readHeader(); err != nil {
		return nil, Schema{}, err
	}
	in.named = true
	return openCells(in, a.emitRows)
}

// nextStatement returns the next line that is no comment.
func (a *arff) nextStatement() ([]byte, error) {
	for {
		text, err := a.nextLine()
		if text = trim(text); err != nil || len(text) > 0 && text[0] != '%' {
			return text, err
		}
	}
}

var arffKeyword = regexp.MustCompile(`(?i)^@(relation|attribute|data)\b\s*`)

func (a *arff) readHeader() error {
	const attributeBytes = 512 // its name, role and profile, here and in the table
	for room := a.in.Memory; ; {
		text, err := a.nextStatement()
		if errors.Is(err, io.EOF) {
			return errors.New("the ARFF file ends before its @data line; copy or download it again")
		} else if err != nil {
			return err
		}
		switch m := arffKeyword.FindSubmatch(text); {
		case m == nil:
			err = fmt.Errorf("%s is not @relation, @attribute or @data; correct it", quote(text))
		case bytes.EqualFold(m[1], []byte("attribute")):
			err = a.addAttribute(text[len(m[0]):])
		case bytes.EqualFold(m[1], []byte("data")) && a.names == nil:
			err = errors.New("no @attribute comes before @data; declare the columns")
		case bytes.EqualFold(m[1], []byte("data")):
			return nil
		}
		if room -= attributeBytes + int64(len(text)); room < 0 {
			err = errMemory("the attributes are too many")
		}
		if err != nil {
			return &lineError{a.line, err}
		}
	}
}

func (a *arff) addAttribute(text []byte) error {
	name, rest, err := arffValue(text, " \t{")
	if err != nil {
		return err
	}
	var absent []byte
	switch kind := strings.ToLower(string(rest)); {
	case strings.HasPrefix(kind, "{"):
		values, _, err := arffValues(nil, rest[1:])
		if err != nil {
			return err
		}
		absent = values[0]
		// 0 and 1 are one feature already, and as two they would fill every sparse row.
		if slices.ContainsFunc(values, func(v []byte) bool { return isNumber(v) && string(v) != "0" && string(v) != "1" }) {
			a.in.nominal = append(a.in.nominal, len(a.names))
		}
	case strings.HasPrefix(kind, "numeric"), strings.HasPrefix(kind, "real"), strings.HasPrefix(kind, "integer"):
		absent = []byte("0")
	case strings.HasPrefix(kind, "date"):
		if pattern := strings.TrimLeft(kind[len("date"):], " \t'\""); a.in.DateOrder == "" && pattern != "" {
			a.in.DateOrder = map[byte]string{'d': dayFirst, 'm': monthFirst}[pattern[0]]
		}
	case !strings.HasPrefix(kind, "string"):
		return fmt.Errorf("the attribute %s has the type %s; only numeric, nominal, string and date can be read",
			quote(name), quote(rest))
	}
	a.names, a.absent = append(a.names, bytes.Clone(name)), append(a.absent, bytes.Clone(absent))
	return nil
}

// emitRows keeps each row on its line, for the table's messages.
func (a *arff) emitRows(emit func([][]byte) error) error {
	err := emit(a.names)
	for line := 2; err == nil; line++ {
		var text []byte
		if text, err = a.nextStatement(); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if err := a.parseRow(text); err != nil {
			return &lineError{a.line, err}
		}
		for ; line < a.line; line++ {
			_ = emit(nil) // the next call fails too
		}
		err = emit(a.cells)
	}
	return err
}

func (a *arff) parseRow(text []byte) (err error) {
	var rest []byte
	if text[0] == '{' {
		rest, err = a.parseSparse(text)
	} else {
		a.cells, rest, err = arffValues(a.cells[:0], text)
	}
	switch {
	case err != nil:
		return err
	case len(rest) > 0 && rest[0] != '%':
		return problem.New("ragged_row", "%s goes on after its values; if that is a weight in braces, make it an attribute "+
			"and give %s", quote(text), problem.WeightColumn)
	case len(a.cells) != len(a.names):
		return fmt.Errorf("%s has %s but the file declares %s; correct the row", quote(text),
			counted(len(a.cells), "value"), counted(len(a.names), "attribute"))
	}
	return nil
}

// parseSparse reads "{index value, ...}", and returns what follows it.
func (a *arff) parseSparse(text []byte) (rest []byte, err error) {
	a.cells, rest = append(a.cells[:0], a.absent...), trim(text[1:])
	for least := 0; len(rest) > 0 && rest[0] != '}'; rest = trim(bytes.TrimPrefix(rest, []byte{','})) {
		var index []byte
		if index, rest, err = arffValue(rest, " \t,}"); err != nil {
			return nil, err
		}
		j, err := strconv.Atoi(string(index))
		if err != nil || j < least || j >= len(a.cells) {
			return nil, fmt.Errorf("the index %s is out of place: they rise from 0 to %d; correct the row",
				quote(index), len(a.cells)-1)
		}
		if a.cells[j], rest, err = arffValue(rest, ",}"); err != nil {
			return nil, err
		}
		least = j + 1
	}
	if len(rest) == 0 {
		return nil, fmt.Errorf("%s has no closing brace; is the file cut short?", quote(text))
	}
	return trim(rest[1:]), nil
}

// arffValues appends the values between commas or tabs, at least one, and returns what follows them.
func arffValues(values [][]byte, text []byte) (_ [][]byte, rest []byte, err error) {
	for {
		var value []byte
		if value, text, err = arffValue(text, ",\t{}%"); err != nil {
			return nil, nil, err
		}
		values = append(values, value)
		if len(text) == 0 || strings.IndexByte("{}%", text[0]) >= 0 {
			return values, text, nil
		}
		text = bytes.TrimPrefix(text, []byte{','})
	}
}

// arffValue splits off a value that is quoted, or that runs up to one of ends. Both parts are trimmed.
func arffValue(text []byte, ends string) (value, rest []byte, err error) {
	if text = trim(text); len(text) == 0 || text[0] != '\'' && text[0] != '"' {
		n := bytes.IndexAny(text, ends)
		if n < 0 {
			n = len(text)
		}
		return trim(text[:n]), trim(text[n:]), nil
	}
	for i := 1; i < len(text); i++ {
		c := text[i]
		if c == text[0] {
			return value, trim(text[i+1:]), nil
		}
		if c == '\\' && i+1 < len(text) {
			i++
			if c = text[i]; c == 'n' || c == 'r' || c == 't' {
				c = ' '
			}
		}
		value = append(value, c)
	}
	return nil, nil, errOpenQuote
}
