package dataset

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/nysstream/nysstream/internal/npy"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset/internal/cell"
)

// joinLabels makes one string of a row's labels, which is empty if they all are.
func joinLabels(labels []string) string {
	if !slices.ContainsFunc(labels, func(label string) bool { return label != "" }) {
		return ""
	}
	return strings.Join(labels, labelSeparator)
}

// withPoint writes a number that has a decimal comma with a point, and leaves any other cell as it is.
func withPoint(cell []byte) []byte {
	if _, ok := parseNumber(cell, ','); !ok {
		return cell
	}
	return bytes.Replace(cell, []byte{','}, []byte{'.'}, 1)
}

// labelText returns one of the cells of a line of labels. If no decimal mark is given, each cell may have either.
func (in *input) labelText(text []byte, guessed *bool) string {
	if in.decimal == 0 {
		text = withPoint(text)
	}
	return toUTF8(text, guessed)
}

// severalNames returns Schema.LabelNames for label columns with these names, some of which may be empty.
func severalNames(names []string) (several []string) {
	if len(names) < 2 {
		return nil
	}
	for k, name := range names {
		several = append(several, cmp.Or(name, fmt.Sprint("label_", k+1)))
	}
	return several
}

// A labelSource is a file of labels, or an array of them beside the data.
type labelSource struct {
	*input
	stream *stream
}

func openLabelSource(in *input) (*labelSource, error) {
	s := &labelSource{input: newInput(in.ctx, in.LabelsFile, in.settings)}
	in.closers = append(in.closers, s.close)
	var src io.Reader = os.Stdin
	var err error
	if in.LabelsFile == "-" {
		s.name = stdinName
	} else if src, err = s.openFile(in.LabelsFile); err != nil {
		return nil, problem.New("bad_labels_file", "%s: %w", problem.LabelsFile, err)
	}
	if s.stream, err = s.input.stream(src); err != nil {
		return nil, s.explain(err)
	}
	return s, nil
}

func (s *labelSource) explain(err error) error {
	if s.LabelsFile == "" { // an array beside the data
		return s.input.explain(err)
	}
	return problem.New("bad_labels_file", "%s %w", problem.LabelsFile, s.input.explain(err))
}

// labelled gives rows the labels from another file, in order.
type labelled struct {
	rows batcher
	*labelSource
	nextLabel func() (string, error)
	count     int
}

func withLabels(in *input, rows batcher, schema *Schema, file *labelSource) (batcher, error) {
	rows, names, err := file.attach(in, rows, schema.Columns)
	if err != nil {
		return nil, file.explain(err)
	}
	source := file.name
	if schema.LabelNames = severalNames(names); len(names) > 1 {
		source += fmt.Sprintf(", %d to a row", len(names))
	}
	in.notice("labels_source", "the labels come from %s", source)
	return rows, nil
}

func (l *labelled) next() (*Batch, error) {
	b, err := l.rows.next()
	if errors.Is(err, io.EOF) && l.count > 0 {
		if _, err := l.nextLabel(); err == nil {
			return nil, l.explain(fmt.Errorf("there are more labels than the %s of data; do the files belong "+
				"together?", counted(l.count, "row")))
		} else if !errors.Is(err, io.EOF) {
			return nil, l.explain(err)
		}
	}
	if err != nil {
		return nil, err
	}
	for i := range b.Labels {
		if b.Labels[i], err = l.nextLabel(); errors.Is(err, io.EOF) {
			err = fmt.Errorf("the data has more rows than these %s; do the files belong together?",
				counted(l.count, "label"))
		}
		if err != nil {
			return nil, l.explain(err)
		}
		l.count++
	}
	return b, nil
}

// attach returns the rows with their labels, and the labels' names if a row has several. columns is the data's width.
func (s *labelSource) attach(data *input, rows batcher, columns int) (_ batcher, names []string, err error) {
	head, err := s.stream.head(headBytes)
	if err != nil {
		return nil, nil, err
	}
	inOrder := &labelled{rows: rows, labelSource: s}
	if info, err := npy.ReadTextHeader(strings.NewReader(head)); err == nil && info.Type.IsText() {
		inOrder.nextLabel, err = openTextArray(s.stream)
		return inOrder, nil, err
	}
	if format := arrayFormat(head); format != "" {
		inOrder.nextLabel, names, err = openLabelArray(s.input, s.stream, format, columns)
		return inOrder, names, err
	}
	s.notation = notation{mark: cmp.Or(s.decimal, '.'), given: s.decimal != 0, sure: s.decimal != 0}
	split, err := s.newSplitter(s.stream)
	if err != nil {
		return nil, nil, err
	}
	keyed, names, err := readKeyed(data, s, split)
	if err != nil {
		return nil, nil, err
	}
	if keyed != nil {
		keyed.rows = rows
		return keyed, names, nil
	}
	lines := &labelLines{lineReader: lineReader{split: split}}
	names, err = lines.findColumns()
	inOrder.nextLabel = lines.next
	return inOrder, names, err
}

// openLabelArray returns a function that yields the labels, then io.EOF, and a name for each of a row.
func openLabelArray(in *input, s *stream, format string, columns int) (func() (string, error), []string, error) {
	m, err := openMatrix(in, s, format)
	if err != nil {
		return nil, nil, err
	}
	if m.cols != 1 && (len(m.Shape) > 2 || format == formatIDX || columns == 1 && m.cols > 8) {
		return nil, nil, fmt.Errorf("the array has shape %v, not a few labels a row; are the data and the labels "+
			"swapped?", m.Shape)
	}
	labels := make([]string, m.cols)
	return func() (string, error) {
		row, err := m.nextRow()
		for j, v := range row {
			labels[j], err = formatLabel(v), cmp.Or(err, checkElement(v, m.done, j))
		}
		return joinLabels(labels), err
	}, make([]string, m.cols), nil
}

// openTextArray is openLabelArray for an array of strings, which are bytes or UTF-32 padded with zeros.
func openTextArray(s *stream) (func() (string, error), error) {
	info, err := npy.ReadTextHeader(s)
	if err != nil {
		return nil, err
	}
	if len(info.Shape) != 1 && (len(info.Shape) != 2 || info.Shape[1] != 1) {
		return nil, fmt.Errorf("the array of strings has shape %v, not one label a row; save it after ravel()", info.Shape)
	}
	if err := cell.CheckLength(info.Type.Size); err != nil {
		return nil, err
	}
	order := utf32.LittleEndian
	if info.Type.BigEndian {
		order = utf32.BigEndian
	}
	decoder := utf32.UTF32(order, utf32.IgnoreBOM).NewDecoder()
	m, raw := &matrix{Info: info}, make([]byte, info.Type.Size)
	return func() (string, error) {
		if m.done == info.Shape[0] {
			return "", cmp.Or(m.expectEnd(s), io.EOF)
		}
		m.done++
		_, err := io.ReadFull(s, raw)
		if isShort(err) {
			return "", m.errShort()
		} else if err != nil {
			return "", err
		}
		text := raw
		if info.Type.Kind == 'U' {
			text, err = decoder.Bytes(raw)
		}
		return toUTF8(trim(bytes.TrimRight(text, "\x00")), new(bool)), err
	}, nil
}

// labelLines reads text with one label a line, or with several numbers.
type labelLines struct {
	lineReader
	started bool
	guessed bool

	delimiter delimiter
	columns   int // 0 for one label a line
}

// findColumns returns names, perhaps empty, if the first lines are a table of several numbers. It skips their header.
func (l *labelLines) findColumns() (names []string, err error) {
	sample, err := l.split.tableSample()
	if err != nil || len(sample) == 0 {
		return nil, err
	}
	d := l.split.in.findDelimiter(sample)
	records := sampleRecords(sample, 0, d)
	if len(records) == 0 || records[0].width < 2 || byte(d) == l.split.in.decimal {
		return nil, nil
	}
	isWord := func(cell []byte) bool { return !isNumber(cell) && !isNumberGap(cell) }
	first, rows := records[0], records
	names = make([]string, first.width)
	if len(records) > 1 && !first.hasNumber() && slices.ContainsFunc(first.cells, isWord) {
		rows = records[1:]
		for j, cell := range first.cells {
			names[j] = toUTF8(cell, &l.guessed)
		}
	}
	if slices.ContainsFunc(rows, func(r record) bool {
		return r.width != first.width || slices.ContainsFunc(r.cells, isWord)
	}) {
		return nil, nil
	}
	if len(rows) < len(records) {
		l.split.skip(first.end)
	}
	l.delimiter, l.columns = d, first.width
	return names, nil
}

// several returns the labels of a line that has a cell for each column.
func (l *labelLines) several(line []byte) (string, error) {
	cells, _, err := l.delimiter.split(nil, append(slices.Clip(line), '\n'))
	if err != nil || len(cells) != l.columns {
		return "", fmt.Errorf("%s does not have the %d labels of the first line; correct it", quote(line), l.columns)
	}
	labels := make([]string, len(cells))
	for j, cell := range cells {
		labels[j] = l.split.in.labelText(cell, &l.guessed)
	}
	return joinLabels(labels), nil
}

func (l *labelLines) next() (string, error) {
	in := l.split.in
	for {
		text, err := l.nextLine()
		if err != nil {
			return "", err
		}
		text = firstLine(text)
		if l.columns > 0 && len(trim(text)) > 0 {
			if text[0] == '#' && !bytes.HasPrefix(text, []byte("#N/A")) {
				continue
			}
			labels, err := l.several(text)
			if err != nil {
				err = &lineError{l.line, err}
			}
			return labels, err
		}
		if text = trim(text); len(text) == 0 {
			continue
		}
		if len(text) > 2 && text[0] == '"' && text[len(text)-1] == '"' {
			text = bytes.ReplaceAll(text[1:len(text)-1], []byte(`""`), []byte(`"`))
		}
		if bytes.IndexByte(text, 0) >= 0 {
			return "", errBinary
		}
		if isInfinite(text) {
			return "", &lineError{l.line, errNonFinite("the label " + quote(text))}
		}
		name, first := toUTF8(text, &l.guessed), !l.started
		l.started = true
		in.noticeCharset(l.guessed)
		if !first || !isLabelName(name) && !strings.EqualFold(name, "y") {
			return name, nil
		}
		// A wrong guess shows: the labels then fall one short.
		in.notice("header_assumed", "the first line, %s, is taken for a header", quote(name))
	}
}
