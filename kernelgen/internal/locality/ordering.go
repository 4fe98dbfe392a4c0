package locality

import (
	"context"
	"fmt"
	"slices"

	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/internal/tree"
)

// Ordering is the pass.Ordering of a kernel matrix whose rows are in the order of a tree.
type Ordering struct {
	Tree  *Tree
	Reach float64 // a tile is kept if its two leaves may have points within this squared distance
	Bytes int64   // the memory that the list of tiles takes

	grid  tiling.Grid
	near  [][]tiling.Span // for each column of tiles, the runs of its tiles that are kept
	tiles int64
}

// NewOrdering lists the tiles that are kept.
func NewOrdering(ctx context.Context, t *Tree, grid tiling.Grid, reach float64, threads int) (*Ordering, error) {
	o := &Ordering{Tree: t, Reach: reach, grid: grid, near: make([][]tiling.Span, len(t.Leaves))}
	err := parallel.Each(ctx, threads, len(o.near), func(_, j int) error {
		o.near[j] = t.Near(j, reach)
		return nil
	})
	o.count()
	return o, err
}

// Only returns the same order with other tiles: for each leaf, those of the listed leaves, which rise from itself on.
func (o *Ordering) Only(leaves [][]int32) *Ordering {
	only := &Ordering{Tree: o.Tree, Reach: o.Reach, grid: o.grid, near: make([][]tiling.Span, len(leaves))}
	for j, column := range leaves {
		for _, i := range column {
			only.near[j] = tree.AppendRun(only.near[j], tiling.Span{Lo: int(i), Hi: int(i) + 1})
		}
	}
	only.count()
	return only
}

func (o *Ordering) count() {
	for _, column := range o.near {
		o.Bytes += 16 * int64(cap(column))
		for _, run := range column {
			o.tiles += int64(run.Len())
		}
	}
}

// Order returns the row at each place.
func (o *Ordering) Order(context.Context) ([]int32, error) { return o.Tree.Rows, nil }

// Kept returns the share of the tiles that are kept.
func (o *Ordering) Kept() float64 {
	n := float64(len(o.near))
	return float64(o.tiles) / (n * (n + 1) / 2)
}

// Tiles returns the corners of the tiles that block j keeps, from the top down.
func (o *Ordering) Tiles(j int) (tiles [][2]int, err error) {
	if j < 0 || j >= o.grid.Blocks() {
		return nil, fmt.Errorf("there is no block %d: the matrix has %d", j, o.grid.Blocks())
	}
	cols := o.grid.Block(j).Cols
	for col := cols.Lo; col < cols.Hi; col += tiling.Side {
		for _, run := range o.near[col/tiling.Side] {
			for i := run.Lo; i < run.Hi; i++ {
				tiles = append(tiles, [2]int{i * tiling.Side, col})
			}
		}
	}
	slices.SortStableFunc(tiles, func(a, b [2]int) int { return a[0] - b[0] })
	return tiles, nil
}

// Sample returns about n tiles, spread evenly over those that are kept.
func (o *Ordering) Sample(n int) (tiles [][2]int) {
	step, seen := max(1, o.tiles/int64(n)), int64(0)
	for j, column := range o.near {
		for _, run := range column {
			for i := run.Lo; i < run.Hi; i, seen = i+1, seen+1 {
				if seen%step == step/2 {
					tiles = append(tiles, [2]int{i * tiling.Side, j * tiling.Side})
				}
			}
		}
	}
	return tiles
}
