package kernelgen

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// filling says what becomes of gaps, which are NaN in a batch. It goes by the features' indices.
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

// adopt returns new rows as the points' own are read: with their gaps filled, and ranked if the scaling asks for that.
func (p *Points) adopt(b, buffer *dataset.Batch) *dataset.Batch {
	b = p.metadata.fill(b, buffer)
	if p.metadata.Ranks == nil {
		return b
	}
	ranked := *b
	ranked.Value = make([]float64, len(b.Value))
	for e, index := range b.Index {
		ranked.Value[e] = p.metadata.rank(p.find(index), b.Value[e])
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
		return f(p.adopt(b, &buffer))
	})
}

// fillGaps finds the medians, and loads the entries again if they had gaps.
func (l *loader) fillGaps(ctx context.Context) error {
	if err := l.findMedians(ctx); err != nil || !l.gaps {
		return err
	}
	old := &Points{features: l.features, starts: l.starts, ids: l.ids, values: l.Points.values}
	defer old.Close() //nolint:errcheck // it has no file of its own
	l.features, l.starts = new(features), []int64{0}
	l.ids, l.Points.values = spool{space: l.space}, spool{space: l.space}
	l.entries, l.values = xxh3.New(), xxh3.New()
	var b, buffer dataset.Batch
	return old.each(ctx, func(_ int, r *rows) error {
		b.Start, b.Index, b.Value = r.start, b.Index[:0], r.value
		for _, id := range r.id {
			b.Index = append(b.Index, old.index[id])
		}
		return l.addEntries(ctx, l.metadata.fill(&b, &buffer))
	})
}

// findMedians sweeps the rows for as many features at a time as the memory allows.
func (l *loader) findMedians(ctx context.Context) error {
	var numeric []int32
	sources := l.sourceColumns()
	for id, c := range sources {
		if !c.category {
			numeric = append(numeric, int32(id))
		}
	}
	n := l.Len()
	if !l.gaps { // the medians may never be used, so a large file gets those of evenly spaced rows
		n = min(n, max(1<<12, 1<<22/max(len(numeric), 1)))
	}
	width := max(1, min(len(numeric), 1<<24/n))
	for width > 1 && !l.space.Fits(2*8*int64(width*n)) {
		width /= 2
	}
	release, err := l.space.Reserve(ctx, "finding the medians of "+l.Name(), 8*int64(width*n))
	if err != nil {
		return err
	}
	defer release()
	f, columns := filling{Medians: map[uint64]float64{}}, make([]float64, width*n)
	for group := range slices.Chunk(numeric, width) {
		if err := l.readColumns(ctx, columns, group, n); err != nil {
			return err
		}
		for k, id := range group {
			if known := slices.DeleteFunc(columns[k*n:][:n], math.IsNaN); len(known) == 0 {
				f.Unused = append(f.Unused, l.index[id])
			} else if v := median(known); v != 0 {
				f.Medians[l.index[id]] = v
			}
		}
	}
	slices.Sort(f.Unused)
	if len(f.Unused) > 0 {
		name, _ := l.describeColumn(sources[l.find(f.Unused[0])])
		l.space.Warn(fmt.Sprintf("%s: columns with only gaps are left out: %d in all, first %s",
			l.Name(), len(f.Unused), name))
	}
	l.metadata.filling = f
	return nil
}

// readColumns overwrites columns with n evenly spaced rows of each of the features, one feature after another.
func (p *Points) readColumns(ctx context.Context, columns []float64, ids []int32, n int) error {
	clear(columns)
	place := make([]int, len(p.index)) // from 1
	for k, id := range ids {
		place[id] = k + 1
	}
	take := func(lo int, r *rows) error {
		for i := range r.len() {
			ids, values := r.row(i)
			for e, id := range ids {
				if k := place[id]; k > 0 {
					columns[(k-1)*n+lo+i] = values[e]
				}
			}
		}
		return ctx.Err()
	}
	if n == p.Len() {
		return p.each(ctx, take)
	}
	var r rows
	for i := range n {
		row := int(int64(i) * int64(p.Len()) / int64(n))
		r.reset()
		if err := p.read(&r, tiling.Span{Lo: row, Hi: row + 1}); err != nil {
			return err
		}
		if err := take(i, &r); err != nil {
			return err
		}
	}
	return nil
}

// median reorders x, by Hoare's selection, which takes a fraction of the time of a sort.
func median(x []float64) float64 {
	k, rng := len(x)/2, rand.NewPCG(1, 1)
	for lo, hi := 0, len(x)-1; lo < hi; {
		pivot, i, j := x[lo+int(rng.Uint64()%uint64(hi-lo+1))], lo, hi
		for i <= j {
			for x[i] < pivot {
				i++
			}
			for x[j] > pivot {
				j--
			}
			if i <= j {
				x[i], x[j], i, j = x[j], x[i], i+1, j-1
			}
		}
		if j < k {
			lo = i
		}
		if k < i {
			hi = j
		}
	}
	if len(x)%2 == 1 {
		return x[k]
	}
	return (slices.Max(x[:k]) + x[k]) / 2
}
