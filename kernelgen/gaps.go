package kernelgen

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
)

// filling holds the values that replace gaps, which are NaN in a batch. It knows features by their indices.
type filling struct {
	Medians map[uint64]float64 `json:"medians,omitempty"` // those that are not 0
	// Unused are the features that had only gaps in training, in rising order. They are left out of new rows too.
	Unused []uint64 `json:"unused,omitempty"`
}

// fill returns b without gaps, in buffer if it had to change.
func (f filling) fill(b, buffer *dataset.Batch) *dataset.Batch {
	if f.Unused == nil && !slices.ContainsFunc(b.Value, math.IsNaN) {
		return b
	}
	start, index, value := append(buffer.Start[:0], 0), buffer.Index[:0], buffer.Value[:0]
	for i := range b.Rows() {
		for e := b.Start[i]; e < b.Start[i+1]; e++ {
			v := b.Value[e]
			if math.IsNaN(v) {
				v = f.Medians[b.Index[e]]
			}
			if _, unused := slices.BinarySearch(f.Unused, b.Index[e]); v != 0 && !unused {
				index, value = append(index, b.Index[e]), append(value, v)
			}
		}
		start = append(start, len(index))
	}
	*buffer = *b
	buffer.Start, buffer.Index, buffer.Value = start, index, value
	return buffer
}

// completeNew gives new rows of the named file the form that Points.Rows has: it adds the derived features and fills the gaps.
func (p *Points) completeNew(file string, b, buffer *dataset.Batch) (*dataset.Batch, error) {
	if err := p.checkPlaces(file, b); err != nil {
		return nil, err
	}
	return p.metadata.fill(p.metadata.derive(b), buffer), nil
}

// prepareNew treats new rows as the points were, so that only the factors and the origins are still to be applied.
func (p *Points) prepareNew(file string, b, buffer *dataset.Batch) (*dataset.Batch, error) {
	b, err := p.completeNew(file, b, buffer)
	if err != nil {
		return nil, err
	}
	return p.mixed(p.ranked(b)), nil
}

func (p *Points) ranked(b *dataset.Batch) *dataset.Batch {
	if p.metadata.Ranks == nil {
		return b
	}
	ranked := *b
	ranked.Value = make([]float64, len(b.Value))
	for e, index := range b.Index {
		ranked.Value[e] = p.metadata.Ranks.Of(p.find(index), b.Value[e])
	}
	return &ranked
}

// eachNewBatch is eachBatch for rows to be compared with the points.
func (p *Points) eachNewBatch(ctx context.Context, in Rows, f func(*dataset.Batch) error) error {
	same := func(a, b dataset.Coding) bool { return a.Date == b.Date && slices.Equal(a.Categories, b.Categories) }
	if own := in.Schema().Codings; own != nil && !slices.EqualFunc(own, p.Schema().Codings, same) {
		return fmt.Errorf("%s has other categories than %s: open it with the Schema of the training points",
			in.Name(), p.Name())
	}
	var buffer dataset.Batch
	return eachBatch(ctx, in, p.Schema().Missing, func(b *dataset.Batch) error {
		switch own, isOwn := unwatched(in).(*ownRows); {
		case isOwn && own.metadata.transforms() && !own.metadata.Unranked: // a copy that keeps its entries transformed
			return f(b)
		case isOwn:
			return f(p.mixed(p.ranked(b)))
		}
		b, err := p.prepareNew(in.Name(), b, &buffer)
		if err != nil {
			return err
		}
		return f(b)
	})
}

// mostListedGaps bounds the memory of the rows that Feature.Filled lists.
const mostListedGaps = 1 << 20

// noteGaps lists the gaps of rows that are about to be added.
func (l *loader) noteGaps(b *dataset.Batch) {
	if l.missing == "" || !slices.ContainsFunc(b.Value, math.IsNaN) {
		return
	}
	if l.filled == nil {
		l.filled = map[uint64][]int32{}
	}
	for i := range b.Rows() {
		for e := b.Start[i]; e < b.Start[i+1]; e++ {
			if index := b.Index[e]; math.IsNaN(b.Value[e]) && (l.gaps < mostListedGaps || l.filled[index] == nil) {
				l.filled[index] = append(l.filled[index], int32(l.Len()+i))
				l.gaps++
			}
		}
	}
}

// complete finds the medians and the derived columns, and loads the entries again if those change them.
func (l *loader) complete(ctx context.Context) error {
	if l.missing != "" {
		if err := l.findMedians(ctx); err != nil {
			return err
		}
	}
	if err := l.chooseDerived(ctx); err != nil || l.filled == nil && l.metadata.derivedFeatures() == 0 {
		return err
	}
	old, oldIndex := l.table, l.index
	defer old.Close()
	l.features, l.table = new(features), sparse.NewTable(l.space)
	l.entries, l.values = xxh3.New(), xxh3.New()
	if l.metadata.Sphere != nil { // a coordinate that is 0 throughout must still have the sphere's factor in new rows
		for _, index := range l.metadata.sphereIndices() {
			l.features.add(index)
		}
	}
	var b, buffer dataset.Batch
	return old.Each(ctx, nil, func(_ int, r *sparse.Rows) error {
		b.Start, b.Index, b.Value = r.Start, b.Index[:0], r.Value
		for _, id := range r.ID {
			b.Index = append(b.Index, oldIndex[id])
		}
		return l.addEntries(ctx, l.metadata.fill(l.metadata.derive(&b), &buffer))
	})
}

// findMedians finds the median of each feature that is not a category, and warns of those that have only gaps.
func (l *loader) findMedians(ctx context.Context) error {
	var numeric []int
	sources := l.sourceColumns()
	for id, c := range sources {
		if c.kind.isMeasured() {
			numeric = append(numeric, id)
		}
	}
	medians, err := l.table.Medians(ctx, numeric, l.filled != nil) // without gaps they may never be used, so a sample will do
	if err != nil {
		return err
	}
	f := filling{Medians: map[uint64]float64{}}
	for i, median := range medians {
		if index := l.index[numeric[i]]; math.IsNaN(median) {
			f.Unused = append(f.Unused, index)
		} else if median != 0 {
			f.Medians[index] = median
		}
	}
	slices.Sort(f.Unused)
	if len(f.Unused) > 0 {
		tall.Warn(l.space, "empty_columns", "%s: columns with only gaps are left out: %d in all, first %s",
			l.Name(), len(f.Unused), l.describeColumn(sources[l.find(f.Unused[0])]))
	}
	l.metadata.filling = f
	return nil
}
