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

	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// loader takes rows into Points, and hashes their numbers and labels, not the form they came in.
type loader struct {
	*Points
	entries, values *xxh3.Hasher
	reserved        int64
	lastLine        int
	buffer          rows
	summaries       []summary // by id, once finished
	missing         dataset.Missing
	gaps            bool  // whether an entry is NaN
	identifiers     []int // as in the Schema
}

func newLoader(s *pass.Workspace, in Rows, o Options) *loader {
	a := metadata{File: in.Name(), Kernel: o.Kernel, Scale: cmp.Or(o.Scale, dataset.ScaleNone),
		FeatureScales: o.FeatureScales}
	l := &loader{Points: newPoints(s, a, new(features)), entries: xxh3.New(), values: xxh3.New()}
	schema := in.Schema()
	if schema.Features > 0 && !o.Kernel.function().Precomputed && cmp.Or(schema.Missing, o.Missing) == dataset.MissingMedian {
		l.missing = dataset.MissingMedian
	}
	return l
}

func (l *loader) add(ctx context.Context, b *dataset.Batch) error {
	l.addLabels(b)
	l.weights = append(l.weights, b.Weights...)
	if len(l.weights) > 0 && len(l.weights) != l.Len()+b.Rows() {
		return fmt.Errorf("%s: some batches have Weights and others have none", l.Name())
	}
	l.gaps = l.gaps || l.missing != "" && slices.ContainsFunc(b.Value, math.IsNaN)
	return l.addEntries(ctx, b)
}

func (l *loader) addEntries(ctx context.Context, b *dataset.Batch) error {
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
	need := 2*int64(8*len(l.starts)+8*len(l.weights)+len(l.labels)+16*len(l.metadata.LineJumps)) +
		featureBytes*int64(len(l.index))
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
	l.identifiers, schema.Identifiers, schema.Missing = schema.Identifiers, nil, l.missing
	l.metadata.Schema = schema
	if l.missing != "" {
		if err := l.fillGaps(ctx); err != nil {
			return err
		}
	}
	for _, part := range [][]byte{tall.Bytes(l.index), tall.Bytes(l.starts), l.labels, tall.Bytes(l.weights)} {
		_, _ = l.entries.Write(part)
	}
	// A store with other categories or medians would misread new rows.
	for _, c := range schema.Codings {
		_, _ = fmt.Fprintf(l.entries, "%q%t", c.Categories, c.Date)
	}
	if l.gaps {
		_, _ = fmt.Fprint(l.entries, l.metadata.Medians, l.metadata.Unused)
	}
	l.metadata.Hash = fmt.Sprintf("%016x%016x", l.entries.Sum64(), l.values.Sum64())
	l.metadata.Dimension = uint64(max(schema.Features, 1))
	for _, index := range l.index {
		l.metadata.Dimension = max(l.metadata.Dimension, index)
	}
	if l.find(0) >= 0 && len(l.index) > 1 {
		l.metadata.Dimension++
	}

	return l.fitScaling(ctx)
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
