// Package parquet lets package dataset read Parquet files as tables, a page of each column at a time.
package parquet

import (
	"errors"
	"fmt"
	"io"

	"github.com/parquet-go/parquet-go/format"

	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/dataset/internal/cell"
)

// Decoder is the entry for dataset.Options.Decoders.
func Decoder() dataset.Decoder {
	// The byte after the mark starts a page's header, or the footer of an empty file. It tells the file from text.
	return dataset.Decoder{Format: "parquet", Magic: "PAR1\x15", Header: true, Decode: decode}
}

func damaged(err error) error {
	return fmt.Errorf("the Parquet file is cut short or damaged (%.200s); copy or download it again", err.Error())
}

// A reader turns the columns of a file into rows of cells.
type reader struct {
	file     *io.SectionReader
	memory   int64
	metadata *format.FileMetaData
	fields   []*field
	row      *cell.Row
	rows     int64 // emitted so far
}

func decode(file *io.SectionReader, o dataset.Options, emit func([][]byte) error) error {
	f, err := openFile(file, o.Memory)
	if err != nil {
		return err
	}
	metadata := f.Metadata()
	r := &reader{file: file, memory: o.Memory, metadata: metadata, row: cell.NewRow(o.Memory, file.Size())}
	if r.fields, err = findFields(f.Root(), metadata, o); err != nil {
		return err
	}
	if metadata.NumRows == 0 {
		return nil
	}
	if err := r.emitHeader(emit); err != nil {
		return err
	}
	for i := range metadata.RowGroups {
		if err := r.emitGroup(&metadata.RowGroups[i], emit); err != nil {
			return err
		}
	}
	if r.rows != metadata.NumRows {
		return damaged(fmt.Errorf("it has %d of its %d rows", r.rows, metadata.NumRows))
	}
	return nil
}

func (r *reader) emitHeader(emit func([][]byte) error) error {
	for _, f := range r.fields {
		if f.shape == scalar || f.shape == unread {
			r.row.Add(cell.Untyped, []byte(f.name))
			continue
		}
		if err := r.findWidth(f); err != nil {
			return fmt.Errorf("the list %q: %w", f.name, err)
		}
		for k := 0; k < f.width && r.row.Err() == nil; k++ {
			r.row.Add(cell.Untyped, fmt.Appendf(nil, "%s_%d", f.name, k+1))
		}
	}
	names, err := r.row.Take()
	if err != nil {
		return err
	}
	return emit(names)
}

// findWidth takes a list's width from the first row that has values in it.
func (r *reader) findWidth(f *field) (err error) {
	for i := range r.metadata.RowGroups {
		group := &r.metadata.RowGroups[i]
		if err := r.open(group, f); err != nil {
			return err
		}
		for range group.NumRows {
			if f.width, err = f.nextLength(r.memory); err != nil || f.width > 0 {
				return err
			}
		}
	}
	f.width = 1
	return nil
}

// open puts the fields' columns at the start of a row group. Their pages share half of the memory.
func (r *reader) open(group *format.RowGroup, fields ...*field) error {
	pages := &budget{limit: r.memory / 2}
	for _, f := range r.fields {
		for _, c := range f.columns {
			c.cursor = nil
		}
	}
	for _, f := range fields {
		for _, c := range f.columns {
			if c.Index() >= len(group.Columns) {
				return damaged(errors.New("a row group lacks columns"))
			}
			var err error
			if c.cursor, err = newCursor(r.file, c.Column, &group.Columns[c.Index()].MetaData, pages); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *reader) emitGroup(group *format.RowGroup, emit func([][]byte) error) error {
	if group.NumRows <= 0 {
		return nil
	}
	if err := r.open(group, r.fields...); err != nil {
		return err
	}
	for range group.NumRows {
		r.rows++
		for _, f := range r.fields {
			if err := f.addCells(r.row, r.memory); err != nil {
				return fmt.Errorf("row %d, column %q: %w", r.rows, f.name, err)
			}
		}
		cells, err := r.row.Take()
		if err != nil {
			return err
		}
		if err := emit(cells); err != nil {
			return err
		}
	}
	return nil
}
