package kernelgen

import (
	"cmp"
	"context"
	"slices"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/internal/tree"
	"github.com/nysstream/nysstream/kernelgen/internal/locality"
)

// nearRows lists, for each leaf, the new rows of a chunk that are within the kernel's reach of it.
type nearRows struct {
	leafEvaluator
	rows          [][]int32 // by leaf
	panel         leafPanel
	tile, product []float64
}

func (n *nearRows) find(p *Points, l *locality.Tree, panels []panel) {
	count := (len(panels)-1)*tiling.Side + panels[len(panels)-1].raw.Len()
	n.points = linalg.Shape(linalg.Grow(n.points.Data, count*l.Dims), count, l.Dims)
	n.outside = linalg.Grow(n.outside, count)
	for t := range panels {
		span := tiling.Span{Hi: count}.Piece(t, tiling.Side)
		l.Project(&panels[t].raw, n.points.RowRange(span.Lo, span.Hi), n.outside[span.Lo:span.Hi])
	}
	if n.rows == nil {
		n.rows = make([][]int32, len(l.Leaves))
	}
	for leaf := range n.rows {
		n.rows[leaf] = n.rows[leaf][:0]
	}
	reach := l.Reach(p.function(), p.metadata.Tolerance)
	for i := range count {
		l.Within(tree.Point(n.points.Row(i)), reach, 0, func(leaf int) { n.rows[leaf] = append(n.rows[leaf], int32(i)) })
	}
}

// computeNear multiplies each leaf's weights by its kernel with the rows that are near it.
func (m *chunkMapper) computeNear(ctx context.Context, w *mapWorker) error {
	n := &w.near
	n.kernel, n.recomputeBelow = w.kernel, w.cancellation(m.points.metadata.Tolerance)
	for leaf, rows := range n.rows {
		if len(rows) == 0 {
			continue
		}
		span := m.points.strip(leaf)
		weights, err := tall.Read(m.weights, span.Lo, span.Hi, &w.buffer)
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		w.packed.Pack(weights, linalg.N)
		n.panel.prepare(&m.tree.Leaves[leaf])
		for part := range slices.Chunk(rows, tiling.Side) {
			n.tile, n.product = linalg.Grow(n.tile, tiling.Side*tiling.Stride), linalg.Grow(n.product, len(part)*w.out.Cols)
			tile := linalg.Shape(n.tile, len(part), tiling.Stride).ColRange(0, span.Len())
			product := linalg.Shape(n.product, len(part), w.out.Cols)
			n.compute(tile, part, &n.panel)
			linalg.MulDouble(&w.mul, product, 1, tile, linalg.N, &w.packed, false)
			for i, row := range part {
				linalg.Axpy(1, product.Row(i)[:weights.Cols], w.out.Row(int(row)))
			}
		}
	}
	return nil
}
