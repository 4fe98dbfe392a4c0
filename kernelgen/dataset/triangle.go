package dataset

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/npy"
)

// A triangle is the layout of text that holds half of a symmetric matrix, with its diagonal.
type triangle struct {
	delimiter delimiter
	storage   storage
	header    *record // the columns' names
	rowNames  bool
	ragged    bool // so that it cannot be a table with gaps
	rows      int  // in the sample
}

// numbers returns a row's cells without its name, and without the gaps that stand for the other half.
func (t *triangle) numbers(cells [][]byte) [][]byte {
	if t.rowNames && len(cells) > 0 {
		cells = cells[1:]
	}
	for len(cells) > 0 && isGap(cells[0]) {
		cells = cells[1:]
	}
	for len(cells) > 0 && isGap(cells[len(cells)-1]) {
		cells = cells[:len(cells)-1]
	}
	return cells
}

// findTriangle returns the layout if the first rows grow from one number, or shrink, by one each. Otherwise it is nil.
func findTriangle(sample []byte, given byte) *triangle {
	const enoughRows, enoughLines = 6, 32
	end := 0
	for n := 0; n < enoughLines && end < len(sample); n++ {
		end += len(firstLine(sample[end:])) + 1
	}
	sample = sample[:end]
	for _, d := range []delimiter{'\t', ';', ',', ' '} {
		if given != 0 {
			d = delimiter(given)
		}
		if bytes.IndexByte(sample, byte(d)) < 0 {
			continue
		}
		records := sampleRecords(sample, 0, d)
		for skip := range min(2, len(records)-1) {
			for _, rowNames := range []bool{false, true} {
				t := &triangle{delimiter: d, rowNames: rowNames}
				if skip > 0 {
					t.header = &records[0]
				}
				if t.fits(records[skip:min(len(records), skip+enoughRows)]) {
					return t
				}
			}
		}
	}
	return nil
}

func (t *triangle) fits(rows []record) bool {
	first, step := len(t.numbers(rows[0].cells)), 1
	if first > 1 {
		t.storage, step = upperTriangle, -1
	}
	// Numbers name the rows only if the header agrees. Otherwise the first row might be missing.
	if t.rowNames && isNumber(rows[0].cells[0]) && (t.header == nil ||
		!slices.ContainsFunc(t.header.cells, func(name []byte) bool { return bytes.Equal(name, rows[0].cells[0]) })) {
		return false
	}
	for i, r := range rows {
		cells := t.numbers(r.cells)
		if len(cells) != first+step*i || len(cells) == 0 || !isNumber(cells[0]) {
			return false
		}
		t.ragged = t.ragged || r.width != rows[0].width
	}
	t.rows = len(rows)
	return t.rows >= 3 || t.rows == 2 && t.header == nil && (first == 1 || first == 2)
}

// openTriangle copies the numbers to a temporary file, since a whole row takes one from every line.
func openTriangle(in *input, split *splitter, t *triangle, ids []string) (batcher, Schema, error) {
	file, err := in.spoolFile()
	if err != nil {
		return nil, Schema{}, errScratch("a triangle", err)
	}
	var header []string
	if t.header != nil {
		header = new(layout).appendNames(nil, t.header.cells)
		split.skip(t.header.end)
	}
	k := &symmetric{src: file, element: npy.Type{Kind: 'f', Size: 8}, storage: t.storage, ids: ids}
	if t.storage == wholeSquare {
		k.storage = lowerTriangle
	}
	out := bufio.NewWriterSize(file, chunkBytes)
	rowNames, err := t.copyRows(in, split, out, k)
	if err != nil {
		return nil, Schema{}, err
	}
	if err := out.Flush(); err != nil {
		return nil, Schema{}, err
	}
	switch {
	case ids != nil && len(ids) != k.size:
		return nil, Schema{}, errIDCount(k.size, len(ids))
	case header != nil && len(header) != k.size && (len(header) != k.size+1 || !t.rowNames):
		return nil, Schema{}, fmt.Errorf("the triangle has %s under %s; it is cut short, or lacks its diagonal",
			counted(k.size, "row"), counted(len(header), "name"))
	case ids != nil:
		in.plink = true
	case t.rowNames:
		k.ids = rowNames
	case header != nil:
		k.ids = header
	}
	return k.open(in, formatTriangle)
}

func errIDCount(rows, ids int) error {
	return fmt.Errorf("the matrix has %s and %s; it is cut short, or the two files do not belong together",
		counted(rows, "row"), counted(ids, "ID"))
}

// copyRows writes the numbers to out, and counts the rows in k.size.
func (t *triangle) copyRows(in *input, split *splitter, out io.Writer, k *symmetric) (names []string, err error) {
	lines, first := lineReader{split: split}, 0 // the length of the first row
	marks := notation{mark: '.'}
	if in.decimal == ',' || in.decimal == 0 && t.delimiter == ';' && !bytes.Contains(split.rest, []byte{'.'}) {
		marks.mark = ','
	}
	var cells [][]byte
	var raw []byte
	for {
		text, err := lines.nextLine()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		if cells, _, err = t.delimiter.split(cells[:0], text); err != nil {
			return nil, &lineError{lines.line, err}
		}
		if isRemark(text) || len(dropEmptyTail(cells)) == 0 {
			continue
		}
		row := t.numbers(cells)
		if k.size == 0 {
			first = len(row)
		}
		want := [...]int{lowerTriangle: k.size + 1, upperTriangle: first - k.size, wholeSquare: first}[t.storage]
		if len(row) != want || want == 0 || t.storage == wholeSquare && k.size == first {
			return nil, &lineError{lines.line, fmt.Errorf("row %d of the matrix has %s and needs %d; correct it, or see "+
				"whether the file is cut short", k.size+1, counted(len(row), "number"), want)}
		}
		if k.size++; t.storage == wholeSquare {
			row = row[:k.size]
		}
		if t.rowNames {
			names = append(names, toUTF8(cells[0], new(bool)))
		}
		raw = raw[:0]
		for _, cell := range row {
			v, ok := marks.parse(cell)
			if !ok || !inRange(v) {
				return nil, &lineError{lines.line, fmt.Errorf("%s is not a finite number; correct it", quote(cell))}
			}
			raw = binary.LittleEndian.AppendUint64(raw, math.Float64bits(v))
		}
		if _, err := out.Write(raw); err != nil {
			return nil, err
		}
	}
	if k.size == 0 {
		return nil, errNoRows
	}
	if t.storage != lowerTriangle && k.size != first {
		return nil, fmt.Errorf("the matrix has %s and %s; is the file cut short?", counted(k.size, "row"),
			counted(first, "column"))
	}
	return names, nil
}
