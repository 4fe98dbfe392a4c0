package kernelgen

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/zeebo/xxh3"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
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

// MatrixRows streams the rows of x, once. labels is nil, or has one for each row.
func MatrixRows(x mat.Matrix, labels []string) Rows { return &matrixRows{x: x, labels: labels} }

func (*matrixRows) Name() string { return "the matrix" }

func (m *matrixRows) Schema() dataset.Schema {
	_, d := m.x.Dims()
	return dataset.Schema{Format: "npy", Columns: d, Features: d}
}

func (m *matrixRows) Next() (*dataset.Batch, error) {
	n, d := m.x.Dims()
	if m.labels != nil && len(m.labels) != n {
		return nil, fmt.Errorf("the matrix has %d rows and %d labels", n, len(m.labels))
	}
	if m.next == n {
		return nil, io.EOF
	}
	b := &m.batch
	*b = dataset.Batch{
		Start: append(b.Start[:0], 0), Index: b.Index[:0], Value: b.Value[:0], Labels: b.Labels[:0], Lines: b.Lines[:0],
	}
	for end := min(n, m.next+1+(1<<16)/max(d, 1)); m.next < end; m.next++ {
		for j := range d {
			v := m.x.At(m.next, j)
			if !(v*v <= math.MaxFloat64) {
				return nil, fmt.Errorf("entry (%d, %d) of the matrix is %g: its square must be a finite number", m.next, j, v)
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

// eachBatch calls f until the rows end.
func eachBatch(ctx context.Context, in Rows, f func(*dataset.Batch) error) error {
	for {
		if err := ctx.Err(); err != nil {
			return err
		}
		b, err := in.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = f(b)
		}
		if err != nil {
			return err
		}
	}
}

// loader takes rows into Points, and hashes their numbers and labels, not the form they came in.
type loader struct {
	*Points
	entries, values *xxh3.Hasher
	reserved        int64
	lastLine        int
	buffer          rows
}

func newLoader(s *pass.Workspace, in Rows, o Options) *loader {
	a := metadata{File: in.Name(), Kernel: o.Kernel, Scale: cmp.Or(o.Scale, dataset.ScaleNone)}
	return &loader{Points: newPoints(s, a, new(features)), entries: xxh3.New(), values: xxh3.New()}
}

func (l *loader) add(ctx context.Context, b *dataset.Batch) error {
	l.addLabels(b)
	r := &l.buffer
	r.start, r.value, r.id = b.Start, b.Value, slices.Grow(r.id[:0], len(b.Index))[:len(b.Index)]
	for e, index := range b.Index {
		if r.id[e] = l.find(index); r.id[e] < 0 {
			r.id[e] = l.features.add(index)
		}
	}
	_, _ = l.entries.Write(tall.Bytes(r.id)) // a hash takes anything
	_, _ = l.values.Write(tall.Bytes(r.value))
	if err := l.appendRows(ctx, r); err != nil {
		return err
	}
	// These tables grow by appending, so for a moment they are there twice.
	const step = 1 << 20
	need := 2*int64(8*len(l.starts)+len(l.labels)+16*len(l.metadata.LineJumps)) + featureBytes*int64(len(l.index))
	if more := need - l.reserved; more > 0 {
		l.reserved += more + step
		what := fmt.Sprintf("%s, after %d rows and %d features,", l.metadata.File, l.Len(), len(l.index))
		return l.reserve(ctx, what, more+step)
	}
	return nil
}

func (l *loader) addLabels(b *dataset.Batch) {
	for i, label := range b.Labels {
		l.labels = append(binary.AppendUvarint(l.labels, uint64(len(label))), label...)
		if b.Lines[i] != l.lastLine+1 {
			l.metadata.LineJumps = append(l.metadata.LineJumps, [2]int{l.Len() + i, b.Lines[i]})
		}
		l.lastLine = b.Lines[i]
	}
}

// finish fits the scaling and the kernel's defaults.
func (l *loader) finish(ctx context.Context, schema dataset.Schema) error {
	if l.Len() == 0 {
		return fmt.Errorf("%s has no rows", l.metadata.File)
	}
	for _, part := range [][]byte{tall.Bytes(l.index), tall.Bytes(l.starts), l.labels} {
		_, _ = l.entries.Write(part)
	}
	l.metadata.Hash = fmt.Sprintf("%016x%016x", l.entries.Sum64(), l.values.Sum64())
	l.metadata.Schema, l.metadata.Dimension = schema, uint64(max(schema.Features, 1))
	for _, index := range l.index {
		l.metadata.Dimension = max(l.metadata.Dimension, index)
	}
	if l.find(0) >= 0 && len(l.index) > 1 {
		l.metadata.Dimension++
	}

	summaries, err := l.summarise(ctx)
	if err != nil {
		return err
	}
	l.factor, l.origin = make([]float64, len(l.index)), make([]float64, len(l.index))
	spread := 0.0
	for id, s := range summaries {
		if !(s.Variance <= 1e300) {
			return fmt.Errorf("%s: feature %d reaches %g, too large to square and sum: divide it by a constant",
				l.metadata.File, l.index[id], max(-s.Min, s.Max))
		}
		l.factor[id], l.origin[id] = l.metadata.Scale.Fit(s.Summary)
		spread += s.Variance * l.factor[id] * l.factor[id]
	}
	l.metadata.Kernel = l.metadata.Kernel.withDefaults(float64(l.metadata.Dimension), spread)
	l.spread, l.geometry = spread, newGeometry(l.Points, l.metadata.Kernel, summaries)
	return nil
}

// summary adds the number of rows in which a feature is not zero.
type summary struct {
	dataset.Summary
	count int
}

// summarise describes each feature. Sums are taken about its first value, so a large mean does not cancel.
func (p *Points) summarise(ctx context.Context) ([]summary, error) {
	type sums struct {
		first, lo, hi, sum, squares float64
		count                       int
	}
	all := make([]sums, len(p.index))
	err := p.each(ctx, func(_ int, r *rows) error {
		for e, id := range r.id {
			s, v := &all[id], r.value[e]
			if s.count == 0 {
				s.first, s.lo, s.hi = v, v, v
			}
			if v < s.lo {
				s.lo = v
			} else if v > s.hi {
				s.hi = v
			}
			v -= s.first
			s.sum, s.squares, s.count = s.sum+v, s.squares+v*v, s.count+1
		}
		return nil
	})
	summaries, m := make([]summary, len(all)), float64(p.Len())
	for id, s := range all {
		if s.count == 0 {
			continue
		}
		n := float64(s.count)
		mean := s.first + s.sum/n // of the entries that are not zero
		variance := max(0, s.squares-s.sum*(s.sum/n)) / m
		if s.count < p.Len() {
			s.lo, s.hi, variance = min(s.lo, 0), max(s.hi, 0), variance+mean*mean*(n/m)*(1-n/m)
		}
		summaries[id] = summary{dataset.Summary{Min: s.lo, Max: s.hi, Mean: mean * (n / m), Variance: variance}, s.count}
	}
	return summaries, err
}

// closing returns err, after closing what it has made useless.
func closing(err error, c io.Closer) error { return errors.Join(err, c.Close()) }
