package farfield

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/pass"
)

// checkedRows is the number of rows on which the error is measured.
const checkedRows = 256

// A check holds some rows of the exact product with random signs, without the near tiles. A field's product differs from
// it by a sum of the errors in that row, whose expected square is the sum of their squares.
type check struct {
	*Partition
	rows  []int // places of targets, in rising order
	exact linalg.Mat
}

// signs is the Operand of a check.
func (p *Partition) signs(leaf int, buffer *[]float64) (linalg.Mat, error) {
	x, random := linalg.Scratch(buffer, len(p.leaves[leaf].Norms), vectorWidth), rand.NewPCG(1, uint64(leaf))
	for i := range x.Rows {
		bits := random.Uint64()
		for j := range x.Cols {
			x.Set(i, j, float64(bits>>j&1)*2-1)
		}
	}
	return x, nil
}

func (p *Partition) newCheck(ctx context.Context, space *pass.Workspace) (*check, error) {
	targets := p.rows(p.targets)
	c := &check{Partition: p, rows: draw.Uniform(rand.New(rand.NewPCG(1, 1)), targets, min(targets, checkedRows))}
	slices.Sort(c.rows)
	c.exact = linalg.New(len(c.rows), vectorWidth)
	const group = 32 // the rows that share the signs of a leaf
	err := parallel.Each(ctx, space.Threads(), tiling.Count(len(c.rows), group), func(_, i int) error {
		return c.sum(ctx, tiling.Span{Hi: len(c.rows)}.Piece(i, group))
	})
	return c, err
}

// sum computes some rows of c.exact.
func (c *check) sum(ctx context.Context, span tiling.Span) error {
	e, x := &evaluator{Partition: c.Partition}, make([]float64, c.dims)
	var buffer []float64
	for leaf := c.sources.leaves.Lo; leaf < c.sources.leaves.Hi && ctx.Err() == nil; leaf++ {
		signs, _ := c.signs(leaf, &buffer) // it cannot fail
		tile := linalg.Scratch(&e.block, span.Len(), signs.Rows)
		for i, place := range c.rows[span.Lo:span.Hi] {
			if c.isNear(place/tiling.Side, leaf) {
				clear(tile.Row(i))
				continue
			}
			c.point(int32(place), x)
			e.exactRow(tile.Row(i), x, &c.leaves[leaf])
		}
		e.addProduct(c.exact.RowRange(span.Lo, span.Hi), tile, linalg.N, signs)
	}
	return ctx.Err()
}

// errorOf returns the root mean square error of an entry.
func (c *check) errorOf(ctx context.Context, f *Field) (float64, error) {
	difference := c.exact.Clone()
	err := f.Multiply(ctx, vectorWidth, c.signs, func(leaf, _ int, product linalg.Mat, _ *[]float64) error {
		first, _ := slices.BinarySearch(c.rows, leaf*tiling.Side)
		for i := first; i < len(c.rows) && c.rows[i]/tiling.Side == leaf; i++ {
			linalg.Axpy(-1, product.Row(c.rows[i]%tiling.Side), difference.Row(i))
		}
		return nil
	})
	return math.Sqrt(linalg.Inner(difference, difference) / float64(len(difference.Data)) / float64(c.Partition.rows(c.sources))), err
}
