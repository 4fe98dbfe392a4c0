package kernelgen

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"reflect"
	"slices"
	"sort"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
)

// Rows is a stream of data. *dataset.Reader is one.
type Rows interface {
	// Next returns the next rows, or io.EOF after the last.
	Next() (*dataset.Batch, error)
	Name() string
	Schema() dataset.Schema
}

type matrixRows struct {
	x      mat.Matrix
	labels []string
	next   int
	batch  dataset.Batch
}

// MatrixRows streams the rows of x. labels is nil, or has one for each row. After io.EOF the stream starts again, so
// it can serve one call after another. NaN is a gap; see Options.Missing.
func MatrixRows(x mat.Matrix, labels []string) Rows {
	if isNil(x) {
		x = &mat.Dense{}
	}
	return &matrixRows{x: x, labels: labels}
}

const matrixName = "the matrix"

func (*matrixRows) Name() string { return matrixName }

func (m *matrixRows) Schema() dataset.Schema {
	_, d := m.x.Dims()
	return dataset.Schema{Format: "npy", Revision: dataset.Revision, Columns: d, Features: d}
}

func (m *matrixRows) Next() (*dataset.Batch, error) {
	n, d := m.x.Dims()
	if n == 0 {
		return nil, errors.New("the matrix is nil or has no rows")
	}
	if m.labels != nil && len(m.labels) != n {
		return nil, fmt.Errorf("the matrix has %d rows and %d labels", n, len(m.labels))
	}
	if m.next == n {
		m.next = 0
		return nil, io.EOF
	}
	b := &m.batch
	*b = dataset.Batch{
		Start: append(b.Start[:0], 0), Index: b.Index[:0], Value: b.Value[:0], Labels: b.Labels[:0], Lines: b.Lines[:0],
	}
	const batchEntries = 1 << 16 // about a megabyte
	for end := min(n, m.next+1+batchEntries/max(d, 1)); m.next < end; m.next++ {
		for j := range d {
			v := m.x.At(m.next, j)
			if v*v > math.MaxFloat64 {
				return nil, fmt.Errorf("entry (%d, %d) of the matrix is %g: its square must be a finite number",
					m.next, j, v)
			}
			if v != 0 {
				b.Index, b.Value = append(b.Index, uint64(j+1)), append(b.Value, v)
			}
		}
		b.Start, b.Lines, b.Labels = append(b.Start, len(b.Index)), append(b.Lines, m.next+1), append(b.Labels, "")
		if m.labels != nil {
			b.Labels[len(b.Labels)-1] = m.labels[m.next]
		}
	}
	return b, nil
}

// Watch returns the same rows. When this package reads them, it calls see with each batch, after checking it and before
// using it. So rows that can be read only once, as from a pipe, can serve two purposes.
func Watch(in Rows, see func(*dataset.Batch) error) Rows { return watched{in, see} }

type watched struct {
	Rows
	see func(*dataset.Batch) error
}

var errNilRows = errors.New("the Rows are nil: get them from MatrixRows or dataset.Open")

// isNil reports whether x is nil, or holds a nil pointer.
func isNil(x any) bool {
	v := reflect.ValueOf(x)
	return x == nil || v.Kind() == reflect.Pointer && v.IsNil()
}

// eachBatch calls f until the rows end. It is an error if there are none, or if missing does not allow their gaps.
func eachBatch(ctx context.Context, in Rows, missing dataset.Missing, f func(*dataset.Batch) error) error {
	if w, ok := in.(watched); ok {
		return eachBatch(ctx, w.Rows, missing, func(b *dataset.Batch) error {
			if err := w.see(b); err != nil {
				return err
			}
			return f(b)
		})
	}
	if m, ok := in.(*matrixRows); ok {
		defer func() { m.next = 0 }() // after a failure too
	}
	_, trusted := in.(*dataset.Reader)
	refuseGaps := missing != dataset.MissingMedian && (!trusted || in.Schema().Missing == dataset.MissingMedian)
	for count := 0; ; {
		if err := ctx.Err(); err != nil {
			return err
		}
		b, err := in.Next()
		switch {
		case errors.Is(err, io.EOF) && count == 0:
			return fmt.Errorf("%s has no rows: if they have been read already, open it again", in.Name())
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case !trusted:
			if b, err = checkBatch(b, count); err != nil {
				return fmt.Errorf("%s: the Batch after %d rows is malformed: %w", in.Name(), count, err)
			}
		}
		if refuseGaps && slices.ContainsFunc(b.Value, math.IsNaN) {
			return errGap(in, b)
		}
		count += b.Rows()
		if err := f(b); err != nil {
			return err
		}
	}
}

// errGap names the first gap in b.
func errGap(in Rows, b *dataset.Batch) error {
	e := slices.IndexFunc(b.Value, math.IsNaN)
	line := b.Lines[sort.SearchInts(b.Start, e+1)-1]
	where := fmt.Sprintf("%s: feature %d of line %d", in.Name(), b.Index[e], line)
	if in.Name() == matrixName {
		where = fmt.Sprintf("entry (%d, %d) of the matrix", line-1, b.Index[e]-1)
	}
	return problem.New("missing_value", "%s is NaN: fill in a finite number, or train with %s", where, problem.Missing.To("median"))
}

func badWeight(w float64) bool { return !(w >= 0 && w <= math.MaxFloat64) }

// checkBatch checks a caller's batch against the rules of dataset.Batch. It returns a copy with the labels and lines filled
// in if they were left out. before counts the rows of earlier batches.
func checkBatch(given *dataset.Batch, before int) (*dataset.Batch, error) {
	if given == nil || len(given.Start) == 0 {
		return nil, errors.New("it is nil or has no Start; return io.EOF after the last row")
	}
	b, n := *given, given.Rows()
	if len(b.Labels) == 0 {
		b.Labels = make([]string, n)
	}
	if len(b.Lines) == 0 {
		b.Lines = make([]int, n)
		for i := range b.Lines {
			b.Lines[i] = before + i + 1
		}
	}
	if len(b.Labels) != n || len(b.Lines) != n {
		return nil, fmt.Errorf("it has %d rows, %d Labels and %d Lines", n, len(b.Labels), len(b.Lines))
	}
	if len(b.Weights) > 0 && len(b.Weights) != n || slices.ContainsFunc(b.Weights, badWeight) {
		return nil, errors.New("its Weights must be none, or a finite number from 0 up for each row")
	}
	if len(b.Groups) > 0 && (len(b.Groups) != n || slices.Min(b.Groups) < 0 || slices.Max(b.Groups) > math.MaxInt32) {
		return nil, errors.New("its Groups must be none, or a number from 0 to 2³¹−1 for each row")
	}
	if len(b.Covariates)%max(n, 1) != 0 || len(b.Diagonal) > 0 && len(b.Diagonal) != n {
		return nil, errors.New("its Covariates and its Diagonal must be none, or the same number for each row")
	}
	if b.Start[0] != 0 || !slices.IsSorted(b.Start) || b.Start[n] != len(b.Index) || len(b.Index) != len(b.Value) {
		return nil, errors.New("its Start must rise from 0 to the length of both Index and Value")
	}
	for i := range n {
		for e := b.Start[i]; e < b.Start[i+1]; e++ {
			if v := b.Value[e]; v*v > math.MaxFloat64 {
				return nil, fmt.Errorf("line %d has the value %g, whose square is no finite number", b.Lines[i], v)
			}
			if e > b.Start[i] && b.Index[e] <= b.Index[e-1] {
				return nil, fmt.Errorf("the indices of line %d do not rise", b.Lines[i])
			}
		}
	}
	return &b, nil
}

// Rows streams the listed rows, or all for nil, without their labels. They have their covariates, their gaps filled and
// their derived features, but are not scaled. Map takes them as they are.
func (p *Points) Rows(index []int) Rows { return &ownRows{Points: p, index: index} }

type ownRows struct {
	*Points
	index []int
	done  int
	rows  sparse.Rows
	batch dataset.Batch
}

func (o *ownRows) Next() (*dataset.Batch, error) {
	if err := o.check(); err != nil {
		return nil, err
	}
	var next []int
	for ; len(next) < tiling.Side && o.done < o.Len() && o.index == nil; o.done++ {
		next = append(next, o.done)
	}
	if o.index != nil {
		next = o.index[:min(len(o.index), tiling.Side)]
		o.index = o.index[len(next):]
	}
	if len(next) == 0 {
		return nil, io.EOF
	}
	if err := o.table.AsStored().Gather(&o.rows, next); err != nil {
		return nil, err
	}
	b := &o.batch
	b.Start, b.Value, b.Index, b.Lines = o.rows.Start, o.rows.Value, b.Index[:0], b.Lines[:0]
	for _, id := range o.rows.ID {
		b.Index = append(b.Index, o.features.index[id])
	}
	b.Covariates = b.Covariates[:0]
	for _, row := range next {
		width := len(o.covariates) / o.Len()
		b.Lines, b.Covariates = append(b.Lines, o.line(row)), append(b.Covariates, o.covariates[row*width:][:width]...)
	}
	return b, nil
}
