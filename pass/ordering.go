package pass

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/nysstream/nysstream/block"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
)

// Ordering says how a source's blocks differ from K: its rows and columns are in an order that brings near rows
// together, and the tiles that are then zero are left out.
//
// The engine hides the order from the built-in accumulators, as a source does in Diagonal and OpenColumns. Only
// Block.Fill and a Tile count rows in it.
type Ordering interface {
	// Order returns the row of K at each place. The caller must not change it.
	Order(ctx context.Context) ([]int32, error)
	// Tiles lists the first entries of the tiles of block j that may not be zero, by row and then by column.
	Tiles(j int) ([][2]int, error)
	// Kept returns the share of all tiles that those are.
	Kept() float64
}

// Kept returns the share of the tiles that a pass has to visit. With a far field, it is the cost of a product in that unit.
func (i Info) Kept() float64 {
	if i.Far != nil {
		return i.Far.Share()
	}
	if i.Ordering == nil {
		return 1
	}
	return i.Ordering.Kept()
}

// block returns block j with the tiles that are kept.
func (i Info) block(j int) (tiling.Block, error) {
	b := i.grid().Block(j)
	if i.Ordering == nil {
		return b, nil
	}
	tiles, err := i.Ordering.Tiles(j)
	if err != nil {
		return b, err
	}
	b, ok := b.Keep(tiles)
	if !ok {
		return b, fmt.Errorf("the source lists tiles that are not those of block %d in rising order", j)
	}
	return b, nil
}

// reorder puts the operands in the source's order. restore undoes that, and after a pass that succeeded, puts the
// results in the caller's order.
func (p *Plan) reorder(ctx context.Context) (restore func(succeeded bool) error, err error) {
	tasks := slices.DeleteFunc(slices.Clone(p.tasks), func(t *task) bool { return p.direct(t) != nil })
	ordering, nothing := p.source.Info().Ordering, func(bool) error { return nil }
	if ordering == nil || len(tasks) == 0 {
		return nothing, nil
	}
	order, err := ordering.Order(ctx)
	if err != nil {
		return nothing, err
	}
	places := tall.Invert(order)
	if len(places) != p.grid.Size {
		return nothing, errors.New("the source's order is no permutation of its rows")
	}
	originals := make([]task, len(tasks))
	for i, t := range tasks {
		originals[i] = *t
	}
	restore = func(succeeded bool) (err error) {
		for i, t := range tasks {
			if t.operand != originals[i].operand {
				t.operand.Close()
			}
			t.operand, t.Index = originals[i].operand, originals[i].Index
			if ordered := t.sum; succeeded && err == nil && t.kind.tall {
				t.sum, err = tall.Permute(ctx, ordered, places)
				ordered.Close()
			}
		}
		return err
	}
	for _, t := range tasks {
		t.Index = slices.Clone(t.Index)
		for j, row := range t.Index {
			t.Index[j] = int(places[row])
		}
		if t.kind.operand && t.kind.direct == nil {
			if t.operand, err = tall.Permute(ctx, t.operand, order); err != nil {
				return restore, err
			}
		}
	}
	return restore, nil
}

// OrderFile is the attachment in which a sparse store keeps the row of K at each place, as little-endian int32.
const OrderFile = "order.i32"

// storeOrdering is that of a sparse store.
type storeOrdering struct {
	store *block.Store
	mu    sync.Mutex
	order []int32 // once read
}

func (o *storeOrdering) Order(ctx context.Context) ([]int32, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.order != nil {
		return o.order, nil
	}
	m := o.store.Manifest()
	order := make([]int32, m.Size)
	for i := range order {
		order[i] = int32(i)
	}
	if _, ordered := m.Attachments[OrderFile]; ordered {
		if err := readAttachment(ctx, o.store, OrderFile, tall.Bytes(order)); err != nil {
			return nil, err
		}
	}
	o.order = order
	return order, nil
}

func (o *storeOrdering) Tiles(j int) ([][2]int, error) { return o.store.Tiles(j) }

func (o *storeOrdering) Kept() float64 {
	m := o.store.Manifest()
	return float64(m.Tiles) / float64(Info{Size: m.Size, BlockColumns: m.BlockColumns}.grid().Tiles())
}

func readAttachment(ctx context.Context, s *block.Store, name string, into []byte) error {
	f, err := s.OpenAttachment(ctx, name)
	if err != nil {
		return err
	}
	if _, err = io.ReadFull(io.NewSectionReader(f, 0, int64(len(into))), into); err != nil {
		err = fmt.Errorf("%s: %w", f.Name(), err)
	}
	return errors.Join(err, f.Close())
}
