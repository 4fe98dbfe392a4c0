package kernelgen

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
)

// Extend returns a copy of p, and a function that appends new rows of the named file to it. They are read and scaled as
// Map would, so the copy gives the kernel among new rows. It must not be used until all are added. The caller closes it.
func (p *Points) Extend(ctx context.Context, file string) (q *Points, add func(*dataset.Batch) error, err error) {
	if err := p.check(); err != nil {
		return nil, nil, err
	}
	if p.function().Precomputed {
		return nil, nil, errors.New("the new rows of a precomputed kernel do not give the kernel among themselves")
	}
	q = p.emptyCopy()
	q.features = &features{ // new rows may have features of their own
		index: slices.Clone(p.index), factor: slices.Clone(p.factor), origin: slices.Clone(p.origin),
		near: slices.Clone(p.near), far: maps.Clone(p.far),
	}
	e := &extender{Points: q, original: p, file: file}
	if err := p.table.Each(ctx, nil, func(_ int, r *sparse.Rows) error { return e.append(ctx, r) }); err != nil {
		return nil, nil, closing(err, q)
	}
	return q, func(b *dataset.Batch) error { return e.add(ctx, b) }, nil
}

type extender struct {
	*Points
	original *Points
	file     string
	reserved int64
	buffer   dataset.Batch
	rows     sparse.Rows
}

func (e *extender) add(ctx context.Context, b *dataset.Batch) error {
	b, err := e.original.prepareNew(e.file, b, &e.buffer)
	if err != nil {
		return err
	}
	e.rows.Reset()
	for i := range b.Rows() {
		for k := b.Start[i]; k < b.Start[i+1]; k++ {
			if id := e.findOrAdd(b.Index[k]); id >= 0 {
				e.rows.Add(id, b.Value[k])
			}
		}
		e.rows.EndRow()
	}
	return e.append(ctx, &e.rows)
}

// findOrAdd returns the id of an index, or −1 if it has no place in the rows of a caller's kernel.
func (e *extender) findOrAdd(index uint64) int32 {
	if id := e.find(index); id >= 0 {
		return id
	}
	first := uint64(1)
	if e.find(0) >= 0 {
		first = 0
	}
	if e.function().Family == kernels.OfVectors && (index < first || index-first >= e.metadata.Dimension) {
		return -1
	}
	e.factor, e.origin = append(e.factor, 1), append(e.origin, 0)
	return e.features.add(index)
}

func (e *extender) append(ctx context.Context, r *sparse.Rows) error {
	const step = 1 << 18 // reserved ahead, so that most batches need no reservation
	if err := e.table.Append(ctx, r); err != nil {
		return err
	}
	more := 2*8*int64(len(e.table.Starts)) + featureBytes*int64(len(e.index)) - e.reserved
	if more <= 0 {
		return nil
	}
	e.reserved += more + step
	return e.reserve(ctx, "keeping the rows of "+e.file, more+step)
}
