package kernelgen

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
	"github.com/nysstream/nysstream/pass"
)

// loader takes rows into Points, and hashes their numbers and labels. The file's format does not enter the hash.
type loader struct {
	*Points
	curves                  []Curve
	entries, values         *xxh3.Hasher
	reserved                int64
	lastLine                int
	buffer                  sparse.Rows
	summaries               []sparse.Summary // by id, once finished
	missing                 dataset.Missing
	gaps                    int      // listed in filled
	gapIndicators, calendar bool     // as in Options
	lonLat                  []string // likewise
	identifiers             []int    // as in the Schema
}

func newLoader(s *pass.Workspace, in Rows, o Options) *loader {
	a := metadata{File: in.Name(), Kernel: o.Kernel, Scale: cmp.Or(o.Scale, dataset.ScaleNone), FeatureScales: o.FeatureScales}
	l := &loader{Points: newPoints(s, a, new(features)), entries: xxh3.New(), values: xxh3.New()}
	l.gapIndicators, l.calendar = o.GapIndicators, o.Calendar
	l.curves, l.lonLat, l.metadata.Metric = o.Curves, o.LonLat, o.Metric
	schema := in.Schema()
	fills := cmp.Or(schema.Missing, o.Missing) == dataset.MissingMedian
	if fills && schema.Features > 0 && !o.Kernel.function().Precomputed {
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
	for _, group := range b.Groups {
		l.groups = append(l.groups, int32(group))
	}
	if len(l.groups) > 0 && len(l.groups) != l.Len()+b.Rows() {
		return fmt.Errorf("%s: some batches have Groups and others have none", l.Name())
	}
	l.covariates = append(l.covariates, b.Covariates...)
	l.noteGaps(b)
	return l.addEntries(ctx, b)
}

func (l *loader) addEntries(ctx context.Context, b *dataset.Batch) error {
	r := &l.buffer
	r.Start, r.Value, r.ID = b.Start, b.Value, slices.Grow(r.ID[:0], len(b.Index))[:len(b.Index)]
	for e, index := range b.Index {
		if r.ID[e] = l.find(index); r.ID[e] < 0 {
			r.ID[e] = l.features.add(index)
		}
	}
	_, _ = l.entries.Write(tall.Bytes(r.ID)) // writing to a hash cannot fail
	_, _ = l.values.Write(tall.Bytes(r.Value))
	if err := l.table.Append(ctx, r); err != nil {
		return err
	}
	// These tables grow by appending, so for a moment they are there twice.
	const step = 1 << 20 // reserved ahead, so that most batches need no reservation
	need := 2*int64(8*len(l.table.Starts)+8*len(l.weights)+4*len(l.groups)+4*l.gaps+len(l.labels)+16*len(l.metadata.LineJumps)) +
		2*8*int64(len(l.covariates)) + featureBytes*int64(len(l.index))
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

// load passes all the batches of in to add, fills the gaps, and fits the scaling and the kernel's defaults.
func (l *loader) load(ctx context.Context, in Rows, add func(context.Context, *dataset.Batch) error) error {
	if l.lonLat != nil {
		if err := l.findSphere(in.Schema()); err != nil {
			return err
		}
	}
	err := eachBatch(ctx, in, l.missing, func(b *dataset.Batch) error {
		if err := l.checkPlaces(l.Name(), b); err != nil {
			return err
		}
		return add(ctx, b)
	})
	if err != nil {
		return err
	}
	schema := in.Schema()
	l.identifiers, schema.Identifiers, schema.Missing = schema.Identifiers, nil, l.missing
	l.metadata.Schema = schema
	if err := checkCovariates(l.covariates, l.Len(), schema.Covariates); err != nil {
		return fmt.Errorf("%s: %w", l.Name(), err)
	}
	if err := l.complete(ctx); err != nil {
		return err
	}
	for _, part := range [][]byte{tall.Bytes(l.index), tall.Bytes(l.table.Starts), l.labels, tall.Bytes(l.weights), tall.Bytes(l.groups)} {
		_, _ = l.entries.Write(part)
	}
	// A store with other categories or medians would misread new rows.
	for _, c := range schema.Codings {
		_, _ = fmt.Fprintf(l.entries, "%q%t%s", c.Categories, c.Date, c.Unit)
	}
	_, _ = l.entries.Write(tall.Bytes(l.covariates))
	for _, c := range schema.Covariates {
		_, _ = fmt.Fprint(l.entries, c)
	}
	if l.filled != nil {
		_, _ = fmt.Fprint(l.entries, l.metadata.Medians, l.metadata.Unused)
	}
	l.metadata.Hash = fmt.Sprintf("%016x%016x", l.entries.Sum64(), l.values.Sum64())
	l.metadata.Dimension = uint64(max(schema.Features+l.metadata.derivedFeatures(), 1))
	for _, index := range l.index {
		l.metadata.Dimension = max(l.metadata.Dimension, index)
	}
	if l.find(0) >= 0 && len(l.index) > 1 {
		l.metadata.Dimension++
	}
	l.addScaledZeros()
	return l.fitScaling(ctx)
}

// addScaledZeros gives an id to each feature that is 0 throughout, if FeatureScales alone scale the columns. A feature
// without an id has the factor 1 in new rows, whatever its scale.
func (l *loader) addScaledZeros() {
	m := &l.metadata
	isOnlyScaling := m.Scale == dataset.ScaleNone && m.Metric == nil && m.Sphere == nil
	if !isOnlyScaling || m.FeatureScales == nil || len(m.FeatureScales) != l.columnCount() || l.find(0) >= 0 {
		return
	}
	for index := range m.Dimension - uint64(m.derivedFeatures()) {
		if l.find(index+1) < 0 {
			l.features.add(index + 1)
		}
	}
}

// closing returns err, joined with any error from closing c.
func closing(err error, c io.Closer) error { return errors.Join(err, c.Close()) }
