package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/npy"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// operand is a file of numbers with a row for each row of K: what K multiplies, or is solved for.
type operand struct {
	rows *dataset.Reader
	// columns is its width, and firstIndex the index that the reader gives its first column.
	columns    int
	firstIndex uint64
	// isVector says that it is a .npy array of one dimension, so that the result should be one too.
	isVector bool
}

// mostOperandColumns refuses a LIBSVM file whose indices are not the columns of a dense matrix.
const mostOperandColumns = 1 << 20

// openOperand tells the file's layout from its content, since the input flags describe SOURCE. The caller closes it.
func (a *app) openOperand(ctx context.Context, in inputFlags, path string) (_ *operand, err error) {
	in = inputFlags{Options: dataset.Options{Decoders: in.Decoders, LabelColumn: "none"}}
	format, err := in.options(a)
	if err != nil {
		return nil, err
	}
	o := &operand{firstIndex: 1, isVector: isVectorFile(path)}
	if o.rows, err = dataset.Open(ctx, path, format); err != nil {
		format.LabelColumn = "" // which LIBSVM text refuses, as it has no columns
		if !isSparseText(ctx, path, format) {
			return nil, err
		}
		if o.rows, err = dataset.Open(ctx, path, format); err != nil {
			return nil, err
		}
	}
	schema := o.rows.Schema()
	for _, coding := range schema.Codings {
		if coding.Categories != nil || coding.Date {
			return nil, errors.Join(fmt.Errorf("%s has a column of words or dates, and only numbers can be multiplied: "+
				"take that column out", o.rows.Name()), o.Close())
		}
	}
	if o.columns = schema.Features; o.columns > 0 {
		return o, nil
	}
	if err := errors.Join(o.findWidth(path), o.Close()); err != nil {
		return nil, err
	}
	o.rows, err = dataset.Open(ctx, path, format)
	return o, err
}

// canReadTwice is false for a pipe.
func canReadTwice(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular()
}

// isSparseText reports whether a file is LIBSVM text.
func isSparseText(ctx context.Context, path string, format dataset.Options) bool {
	if !canReadTwice(path) {
		return false
	}
	format.OnNotice, format.OnWarning = nil, nil
	rows, err := dataset.Open(ctx, path, format)
	if err != nil {
		return false
	}
	defer rows.Close() //nolint:errcheck // it is only read
	return rows.Schema().Features == 0
}

func isVectorFile(path string) bool {
	if !canReadTwice(path) {
		return false
	}
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close() //nolint:errcheck // it is only read
	header, err := npy.ReadHeader(file)
	return err == nil && len(header.Shape) == 1
}

// findWidth reads a LIBSVM file to its end, since only its indices tell how wide it is.
func (o *operand) findWidth(path string) error {
	last := uint64(1)
	err := o.eachBatch(func(b *dataset.Batch) error {
		for _, index := range b.Index {
			o.firstIndex, last = min(o.firstIndex, index), max(last, index)
		}
		return nil
	})
	if last > mostOperandColumns {
		return fmt.Errorf("%s has the index %d, and a dense result cannot be that wide: number its columns from 1", path, last)
	}
	o.columns = int(last-o.firstIndex) + 1
	return err
}

func (o *operand) eachBatch(use func(*dataset.Batch) error) error {
	for {
		b, err := o.rows.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if err := use(b); err != nil {
			return err
		}
	}
}

// read returns the numbers, which must have the given number of rows. The caller closes the result.
func (o *operand) read(ctx context.Context, w *pass.Workspace, size int) (*pass.Tall, error) {
	m, err := tall.New(ctx, w, size, o.columns)
	if err != nil {
		return nil, err
	}
	rows, row := 0, linalg.New(1, o.columns)
	var buffer []float64
	err = o.eachBatch(func(b *dataset.Batch) error {
		for i := range min(b.Rows(), size-rows) {
			row.Zero()
			for e := b.Start[i]; e < b.Start[i+1]; e++ {
				row.Set(0, int(b.Index[e]-o.firstIndex), b.Value[e])
			}
			if err := tall.Accumulate(m, rows+i, row, &buffer); err != nil {
				return err
			}
		}
		rows += b.Rows()
		return nil
	})
	if err == nil && rows != size {
		err = fmt.Errorf("%s has %s of %s, and the matrix has %s rows: it needs one row for each of those",
			o.rows.Name(), several(rows, "row"), several(o.columns, "column"), count(size))
	}
	if err != nil {
		m.Close()
		return nil, err
	}
	return m, nil
}

// Close closes the file.
func (o *operand) Close() error { return o.rows.Close() }

// writeMatrix writes m in the format that the path names. describe sets the writer's options.
func (a *app) writeMatrix(ctx context.Context, path string, m *pass.Tall, describe func(*featureWriter)) error {
	const bufferBytes = 1 << 19
	w, err := newFeatureWriter(ctx, path, m.Cols(), bufferBytes)
	if err != nil {
		return err
	}
	describe(w)
	err = m.Each(ctx, func(_ int, panel *mat.Dense) error { return w.add(panel, make([]string, panel.RawMatrix().Rows)) })
	w.unlabelled = 0 // labels are not expected
	return w.finish(a, err)
}
