// Package parquet lets package dataset read Parquet files as tables, a page of each column at a time.
package parquet

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/parquet-go/parquet-go"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// Decoder is the entry for dataset.Options.Decoders.
func Decoder() dataset.Decoder {
	// The byte after the mark starts a page's header, or the footer of an empty file. It tells the file from text.
	return dataset.Decoder{Format: "parquet", Magic: "PAR1\x15", Header: true, Decode: decode}
}

func damaged(err error) error {
	return fmt.Errorf("the Parquet file is cut short or damaged (%.200s); copy or download it again", err.Error())
}

// A column is a leaf of the schema. A list makes a column of the table for each of its places.
type column struct {
	name   string
	list   bool
	width  int // of a list, as in the first row
	unread bool
	text   formatter
}

type reader struct {
	columns []column
	emit    func([][]byte) error
	rows    int64
	text    []byte
	cells   [][]byte
}

func decode(file *io.SectionReader, o dataset.Options, emit func([][]byte) error) error {
	if err := checkFooter(file, o.Memory); err != nil {
		return err
	}
	f, err := parquet.OpenFile(file, file.Size(), parquet.SkipPageIndex(true), parquet.SkipBloomFilters(true))
	if err != nil {
		return damaged(err)
	}
	r := &reader{emit: emit, columns: leaves(nil, f.Root(), o.IgnoreColumns)}
	for i, group := range f.RowGroups() {
		if group.NumRows() == 0 {
			continue
		}
		if err := checkPages(file, &f.Metadata().RowGroups[i], o.Memory); err != nil {
			return err
		}
		if err := r.readGroup(group); err != nil {
			return err
		}
	}
	if r.rows != f.NumRows() {
		return damaged(fmt.Errorf("it has %d of its %d rows", r.rows, f.NumRows()))
	}
	return nil
}

func leaves(columns []column, node *parquet.Column, ignored []string) []column {
	for _, child := range node.Columns() {
		if !child.Leaf() {
			columns = leaves(columns, child, ignored)
			continue
		}
		path := child.Path()
		c := column{name: strings.Join(path, "."), list: child.MaxRepetitionLevel() > 0, text: formatterOf(child.Type())}
		if c.list {
			c.name, c.unread = path[0], slices.Contains(ignored, path[0])
		}
		if strings.HasPrefix(c.name, "__index_level_") {
			c.name = "Unnamed: 0" // pandas's index, under the name that it has after a CSV file
		}
		columns = append(columns, c)
	}
	return columns
}

func (r *reader) readGroup(group parquet.RowGroup) error {
	rows := group.Rows()
	defer func() { _ = rows.Close() }() // nothing was written
	buffer, end := make([]parquet.Row, 1), r.rows+group.NumRows()
	for r.rows < end {
		n, err := rows.ReadRows(buffer[:min(int64(len(buffer)), end-r.rows)])
		if err != nil && !errors.Is(err, io.EOF) {
			return damaged(err)
		}
		if n == 0 {
			return damaged(errors.New("a row group lacks rows"))
		}
		for _, row := range buffer[:n] {
			if err := r.emitRow(row); err != nil {
				return err
			}
		}
		if len(buffer) == 1 {
			buffer = make([]parquet.Row, max(1, min(64, 1<<14/(1+len(buffer[0])))))
		}
	}
	return nil
}

func (r *reader) emitHeader(row parquet.Row) error {
	for _, v := range row {
		r.columns[v.Column()].width++
	}
	var names [][]byte
	for _, c := range r.columns {
		if !c.list || c.unread {
			names = append(names, []byte(c.name))
			continue
		}
		for k := range c.width {
			names = append(names, fmt.Appendf(nil, "%s_%d", c.name, k+1))
		}
	}
	return r.emit(names)
}

func (r *reader) emitRow(row parquet.Row) error {
	if r.rows == 0 {
		if err := r.emitHeader(row); err != nil {
			return err
		}
	}
	r.rows++
	r.text, r.cells = r.text[:0], r.cells[:0]
	for j := range r.columns {
		c, n := &r.columns[j], 0
		for n < len(row) && row[n].Column() == j {
			n++
		}
		switch {
		case n == 0:
			return damaged(fmt.Errorf("column %q ends before row %d", c.name, r.rows))
		case c.unread:
			r.cells = append(r.cells, nil)
		case n == 1 && row[0].IsNull():
			r.cells = append(r.cells, make([][]byte, c.width)...)
		case n != c.width:
			return problem.New("ragged_list", "row %d: the list %q has %d values, and %d in the first row; make them "+
				"equally long, or name it in %s", r.rows, c.name, n, c.width, problem.IgnoreColumns)
		default:
			for _, v := range row[:n] {
				start := len(r.text)
				if !v.IsNull() {
					r.text = c.text(r.text, v)
				}
				r.cells = append(r.cells, r.text[start:])
			}
		}
		row = row[n:]
	}
	return r.emit(r.cells)
}
