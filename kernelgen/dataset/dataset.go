// Package dataset streams data files as sparse rows, and scales their features. The zero options read most files:
//
//	r, err := dataset.Open(ctx, "train.csv.gz", dataset.Options{})
//	batch, err := r.Next() // until io.EOF; then r.Close()
//
// [Open] tells LIBSVM text, tables, ARFF, NumPy and SciPy arrays and IDX files apart by content, plain, compressed or
// zipped, and a [Decoder] adds another format. [Reader.Next] hands out their rows a [Batch] at a time.
// The same numbers give the same rows in every form: LIBSVM indices are kept
// as written, and the j-th feature column of the other formats, counted from 1, has index j.
// A column of categories takes an index for each; see [Coding].
//
// A file that could be read in two ways is refused, and the error names the field of [Options] that settles it.
// To read new points as the training file was read, pass its [Schema].
package dataset

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"

	"github.com/nysstream/nysstream/internal/problem"
)

// Limits far above real data, so that a hostile or mistaken file is refused early.
const (
	maxRows     = math.MaxInt32
	maxLine     = 1 << 30 // bytes
	maxExpanded = 1 << 40 // bytes after decompression
	maxWindow   = 1 << 30 // bytes of a decompressor's history
	maxValue    = 1e150   // leaves room to add up squares
)

// A Batch is a run of rows in compressed sparse row form. Row i has the entries Start[i] to Start[i+1]-1 of Index and
// Value. Its indices rise strictly, and its values are finite and not zero. Only under [MissingMedian] is there NaN,
// for a gap.
type Batch struct {
	Start   []int
	Index   []uint64
	Value   []float64
	Labels  []string  // one a row, with numbers written plainly; "" for none; several are joined by "\x1f"
	Lines   []int     // each row's line in a text file, or its number in an array, from 1
	Weights []float64 // one a row, or empty if the rows have none
	Groups  []int     // one a row, from 0 in order of first sight, or empty without Options.GroupColumn
	// Covariates has, row after row, a value for each of Schema.Covariates: a number, or the place of a category from 1.
	// A gap is NaN, and a category that training did not see is 0.
	Covariates []float64
	// Diagonal has k(x, x) for each new row of a precomputed kernel, or NaN. It is empty unless the file has such entries,
	// or Options.DiagonalFile gives them.
	Diagonal []float64

	ids        []string // one a row, if labels may be matched by them
	groupNames []string // one a row, until they are numbered
}

// Rows returns the number of rows.
func (b *Batch) Rows() int {
	if b == nil {
		return 0
	}
	return max(len(b.Start)-1, 0)
}

func (b *Batch) reset() {
	*b = Batch{
		append(b.Start[:0], 0), b.Index[:0], b.Value[:0], b.Labels[:0], b.Lines[:0], b.Weights[:0], b.Groups[:0],
		b.Covariates[:0], b.Diagonal[:0], b.ids[:0], b.groupNames[:0],
	}
}

// endRow makes a row of the entries appended since the last one.
func (b *Batch) endRow(label string, line int) {
	b.Start = append(b.Start, len(b.Index))
	b.Labels = append(b.Labels, label)
	b.Lines = append(b.Lines, line)
}

// appendDense appends the entries of a dense row.
func (b *Batch) appendDense(row []float64) {
	index, value := b.Index, b.Value
	for j, v := range row {
		if v != 0 {
			index, value = append(index, uint64(j+1)), append(value, v)
		}
	}
	b.Index, b.Value = index, value
}

// A batcher yields the rows of one format: at least one a call, then io.EOF.
type batcher interface {
	next() (*Batch, error)
}

// A Reader reads the rows of one file in order. It is not safe for concurrent use.
type Reader struct {
	in         *input
	rows       batcher
	schema     Schema
	count      int
	withFamily bool // see tellIDs
	err        error
}

// Open opens the file at path, a folder of Parquet parts, or standard input for "-", and reads enough to know the layout.
// The context governs the Reader's whole life.
func Open(ctx context.Context, path string, opt Options) (*Reader, error) {
	if path == "-" {
		if opt.LabelsFile == "-" {
			return nil, problem.New("conflicting_options", "the data and %s cannot both come from standard input", problem.LabelsFile)
		}
		return NewReader(ctx, os.Stdin, stdinName, opt)
	}
	return newReader(ctx, path, opt, func(in *input) (io.Reader, error) {
		in.path = path
		return in.openFile(path)
	})
}

// NewReader is like [Open] for the bytes of r, which messages call name. It never closes r.
func NewReader(ctx context.Context, r io.Reader, name string, opt Options) (*Reader, error) {
	if r == nil {
		return nil, fmt.Errorf("%s: the io.Reader is nil", name)
	}
	return newReader(ctx, name, opt, func(*input) (io.Reader, error) { return r, nil })
}

func newReader(ctx context.Context, name string, opt Options, open func(*input) (io.Reader, error)) (*Reader, error) {
	set, err := opt.check()
	if err != nil {
		return nil, err
	}
	r := &Reader{in: newInput(ctx, name, set)}
	src, err := open(r.in)
	if err != nil {
		return nil, errors.Join(err, r.Close())
	}
	if err := r.start(src); err != nil {
		err = r.in.explain(err)
		_ = r.Close() // the first failure is the one to tell
		return nil, err
	}
	return r, nil
}

func (r *Reader) start(src io.Reader) (err error) {
	in, trained := r.in, r.in.Schema
	if err := in.prepareCovariates(); err != nil {
		return err
	}
	if in.LabelsFile != "" {
		if in.labels, err = openLabelSource(in); err != nil {
			return err
		}
	}
	if r.rows, r.schema, err = in.openSource(src); err != nil {
		return err
	}
	if in.ColumnNames != nil && !in.namedArray {
		return problem.New("conflicting_options", "%s is only for a dense array, such as a .npy file: leave it out", problem.ColumnNames)
	}
	r.schema.Revision = Revision
	if in.Schema != nil {
		r.schema.Revision = in.Schema.Revision
	}
	if r.schema.GroupColumn > 0 {
		r.rows = numberGroups(in, r.rows)
	}
	labelled := in
	if in.labels != nil {
		if r.rows, err = withLabels(in, r.rows, &r.schema, in.labels); err != nil {
			return err
		}
		labelled = in.labels.input
	}
	r.rows = codeLabels(labelled, r.rows, &r.schema)
	if in.DiagonalFile != "" {
		if r.rows, err = withDiagonal(in, r.rows); err != nil {
			return err
		}
	}
	return r.addCovariates(trained)
}

// openSource starts to read the file or the folder that src is.
func (in *input) openSource(src io.Reader) (batcher, Schema, error) {
	if in.isPLINKBinary() { // its first number may look like the mark of any format
		return openPLINK(in, src)
	}
	if info, err := os.Stat(in.path); err == nil && info.IsDir() {
		return openParts(in)
	}
	s, err := in.stream(src)
	if err != nil {
		return nil, Schema{}, err
	}
	return openRows(in, s)
}

// Next returns the next rows, at least one, or io.EOF after the last. The batch is valid until the next call.
// A file without rows is an error.
func (r *Reader) Next() (*Batch, error) {
	if !r.opened() {
		return nil, errNotOpened
	}
	if r.err != nil {
		return nil, r.err
	}
	b, err := r.next()
	if err != nil {
		r.err = r.in.explain(err)
	}
	return b, r.err
}

func (r *Reader) opened() bool { return r != nil && r.in != nil }

var (
	errNotOpened   = errors.New("the Reader is nil or zero: get one from Open or NewReader")
	errNoRows      = errors.New("the file has no rows of data")
	errTooManyRows = fmt.Errorf("the file has more than the limit of %d rows", maxRows)
)

func (r *Reader) next() (*Batch, error) {
	if err := r.in.ctx.Err(); err != nil {
		return nil, err
	}
	b, err := r.rows.next()
	switch {
	case errors.Is(err, io.EOF) && r.count == 0:
		return nil, errNoRows
	case err != nil:
		return nil, err
	case b.Rows() > maxRows-r.count:
		return nil, errTooManyRows
	}
	r.tellIDs(b)
	r.count += b.Rows()
	return b, nil
}

// Schema returns the layout that was found.
func (r *Reader) Schema() Schema {
	if r == nil {
		return Schema{}
	}
	return r.schema
}

// Name returns what messages call the file.
func (r *Reader) Name() string {
	if !r.opened() {
		return ""
	}
	return r.in.name
}

// Close stops the Reader's goroutines and closes the files that it opened. A goroutine that is blocked on standard
// input or on the caller's io.Reader ends when that read returns.
func (r *Reader) Close() error {
	if !r.opened() {
		return nil
	}
	r.err = fmt.Errorf("%s: %w", r.in.name, os.ErrClosed)
	return r.in.close()
}
