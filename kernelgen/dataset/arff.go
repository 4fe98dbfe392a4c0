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
	"github.com/nysstream/nysstream/kernelgen/dataset/internal/cell"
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
	attributes []attribute
	values     []arffValue // of a row
	row        *cell.Row
}

// An attribute is a column as the header declares it.
type attribute struct {
	name    []byte
	kind    cell.Kind
	absent  []byte      // what a sparse row means by leaving a value out
	pattern *dateFormat // nil for the standard's ISO dates, and for other types
}

// An arffValue is a word of the file. Only a question mark without quotes is a gap.
type arffValue struct {
	text   []byte
	quoted bool
}

func openARFF(in *input, s *stream) (batcher, Schema, error) {
	split, err := in.newSplitter(s)
	if err != nil {
		return nil, Schema{}, err
	}
	a := &arff{in: in, lineReader: lineReader{split: split}, row: cell.NewRow(in.Memory, 0)}
	split.table = true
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
		case bytes.EqualFold(m[1], []byte("data")) && a.attributes == nil:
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
	name, rest, err := nextARFFValue(text, " \t{")
	if err != nil {
		return err
	}
	at := attribute{name: bytes.Clone(name.text)}
	switch kind := strings.ToLower(string(rest)); {
	case strings.HasPrefix(kind, "{"):
		values, _, err := splitARFFValues(nil, rest[1:], betweenValues)
		if err != nil {
			return err
		}
		if len(values) == 1 { // Weka takes spaces for commas too
			if spaced, _, err := splitARFFValues(nil, rest[1:], " "+betweenValues); err == nil {
				values = spaced
			}
		}
		at.absent = bytes.Clone(values[0].text)
		// 0 and 1 are one feature already, and as two they would fill every sparse row.
		if slices.ContainsFunc(values, func(v arffValue) bool { return string(v.text) != "0" && string(v.text) != "1" }) {
			at.kind = cell.Category
		}
	case strings.HasPrefix(kind, "numeric"), strings.HasPrefix(kind, "real"), strings.HasPrefix(kind, "integer"):
		at.absent = []byte("0")
	case strings.HasPrefix(kind, "date"):
		if at.pattern, err = a.datePattern(rest[len("date"):]); err != nil {
			return err
		}
	case strings.HasPrefix(kind, "string"):
		at.kind = cell.Text
	default:
		return fmt.Errorf("the attribute %s has the type %s; only numeric, nominal, string and date can be read",
			quote(name.text), quote(rest))
	}
	a.attributes = append(a.attributes, at)
	return nil
}

// datePattern reads what follows the type "date". It returns nil if the dates are to be told from their text.
func (a *arff) datePattern(text []byte) (*dateFormat, error) {
	if a.in.originalRules() { // only the first letter of the first pattern counts
		if pattern := bytes.TrimLeft(bytes.ToLower(text), " \t'\""); a.in.DateOrder == "" && len(pattern) > 0 {
			a.in.DateOrder = map[byte]string{'d': dayFirst, 'm': monthFirst}[pattern[0]]
		}
		return nil, nil
	}
	pattern, _, err := nextARFFValue(text, "%")
	if err != nil || len(pattern.text) == 0 {
		return nil, err
	}
	return newDateFormat(string(pattern.text))
}

// emitRows keeps each row on its line, for the table's messages.
func (a *arff) emitRows(emit func([][]byte) error) error {
	var names [][]byte
	for _, at := range a.attributes {
		names = append(names, at.name)
	}
	if err := emit(names); err != nil {
		return err
	}
	for line := 2; ; line++ {
		text, err := a.nextStatement()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		a.row.Grow(len(text))
		cells, err := a.parseRow(text)
		if err != nil {
			return &lineError{a.line, err}
		}
		for ; line < a.line; line++ {
			_ = emit(nil) // the next call fails too
		}
		if err := emit(cells); err != nil {
			return err
		}
	}
}

func (a *arff) parseRow(text []byte) (cells [][]byte, err error) {
	var rest []byte
	if text[0] == '{' {
		rest, err = a.parseSparse(text)
	} else if a.values, rest, err = splitARFFValues(a.values[:0], text, betweenValues); len(a.values) < len(a.attributes) {
		// Weka takes spaces for commas too. That comes second, since other programs leave "New York" without quotes.
		a.values, rest, err = splitARFFValues(a.values[:0], text, " "+betweenValues)
	}
	switch {
	case err != nil:
		return nil, err
	case len(rest) > 0 && rest[0] != '%':
		return nil, problem.New("ragged_row", "%s goes on after its values; if that is a weight in braces, make it an "+
			"attribute and give %s", quote(text), problem.WeightColumn)
	case len(a.values) != len(a.attributes):
		return nil, fmt.Errorf("%s has %s but the file declares %s; correct the row", quote(text),
			counted(len(a.values), "value"), counted(len(a.attributes), "attribute"))
	}
	for j, v := range a.values {
		if err := a.addCell(&a.attributes[j], v); err != nil {
			return nil, err
		}
	}
	return a.row.Take()
}

func (a *arff) addCell(at *attribute, v arffValue) error {
	switch {
	case string(v.text) == "?" && !v.quoted:
		a.row.Add(cell.Gap, v.text)
	case at.pattern == nil || isGap(v.text):
		a.row.Add(at.kind, v.text)
	default:
		if moment, ok := at.pattern.parse(string(v.text)); ok {
			a.row.Time(moment)
		} else if isDate(v.text) && allDigits(v.text[:4]) { // ISO dates can be read in only one way
			a.row.Add(cell.Untyped, v.text)
		} else {
			return fmt.Errorf("%s does not fit the pattern %s of the attribute %s; correct one of them", quote(v.text),
				quote(at.pattern.source), quote(at.name))
		}
	}
	return nil
}

// parseSparse reads "{index value, ...}", and returns what follows it.
func (a *arff) parseSparse(text []byte) (rest []byte, err error) {
	a.values, rest = a.values[:0], trim(text[1:])
	for _, at := range a.attributes {
		a.values = append(a.values, arffValue{at.absent, true})
	}
	for least := 0; len(rest) > 0 && rest[0] != '}'; rest = trim(bytes.TrimPrefix(rest, []byte{','})) {
		var index arffValue
		if index, rest, err = nextARFFValue(rest, " \t,}"); err != nil {
			return nil, err
		}
		j, err := strconv.Atoi(string(index.text))
		if err != nil || j < least || j >= len(a.values) {
			return nil, fmt.Errorf("the index %s is out of place: they rise from 0 to %d; correct the row",
				quote(index.text), len(a.values)-1)
		}
		ends := " \t,}"
		if a.attributes[j].kind != cell.Untyped || a.attributes[j].absent == nil { // words and dates may hold spaces
			ends = ",}"
		}
		if a.values[j], rest, err = nextARFFValue(rest, ends); err != nil {
			return nil, err
		}
		least = j + 1
	}
	if len(rest) == 0 {
		return nil, fmt.Errorf("%s has no closing brace; is the file cut short?", quote(text))
	}
	return trim(rest[1:]), nil
}

// betweenValues are the characters that end a value without quotes.
const betweenValues = ",\t{}%"

// splitARFFValues appends at least one value, and returns what follows the last.
func splitARFFValues(values []arffValue, text []byte, ends string) (_ []arffValue, rest []byte, err error) {
	for {
		var value arffValue
		if value, text, err = nextARFFValue(text, ends); err != nil {
			return nil, nil, err
		}
		values = append(values, value)
		if len(text) == 0 || strings.IndexByte("{}%", text[0]) >= 0 {
			return values, text, nil
		}
		text = bytes.TrimPrefix(text, []byte{','})
	}
}

// nextARFFValue splits off a value that is quoted, or that runs up to one of ends. Both parts are trimmed.
func nextARFFValue(text []byte, ends string) (value arffValue, rest []byte, err error) {
	if text = trim(text); len(text) == 0 || text[0] != '\'' && text[0] != '"' {
		n := bytes.IndexAny(text, ends)
		if n < 0 {
			n = len(text)
		}
		return arffValue{text: trim(text[:n])}, trim(text[n:]), nil
	}
	value.quoted = true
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
		value.text = append(value.text, c)
	}
	return arffValue{}, nil, errOpenQuote
}
