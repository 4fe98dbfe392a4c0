// Package locality puts near rows next to each other, lists the tiles of their kernel matrix that are not zero, and
// finds their nearest neighbours. A row's place is its number in that order.
package locality

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/codec"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/internal/tree"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
	"github.com/nysstream/nysstream/pass"
)

// Points are the rows to order.
type Points struct {
	Space   *pass.Workspace
	Table   *sparse.Table
	Factor  []float64 // by id: what scales the feature
	Density []float32 // by id: the share of the rows in which the feature is not 0
}

// Tree is the order of some points, with the boxes of its leaves and, if they fit the memory, their coordinates.
type Tree struct {
	*projection
	*tree.Index
	Rows     []int32 // the row at each place
	Complete bool    // whether the leaves hold the coordinates
	Release  func()  // gives back the memory

	largest float64 // the largest size of a coordinate
}

// New returns the tree of p. order gives the row at each place; if it is nil, New finds one.
func New(ctx context.Context, p Points, order []int32) (t *Tree, err error) {
	t = &Tree{Rows: order}
	if t.projection, err = newProjection(ctx, p); err != nil {
		return nil, err
	}
	var r sparse.Rows
	x, err := tall.Generate(ctx, p.Space, p.Table.Len(), t.Dims, func(lo int, panels []linalg.Mat) error {
		for i := 0; i < panels[0].Rows; i += tiling.Side {
			end := min(i+tiling.Side, panels[0].Rows)
			if err := p.Table.Read(&r, tiling.Span{Lo: lo + i, Hi: lo + end}, nil); err != nil {
				return err
			}
			t.Project(&r, panels[0].RowRange(i, end), nil)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	defer x.Close()
	if t.Rows == nil {
		if t.Rows, err = tree.Order(ctx, x, p.Space.Threads()); err != nil {
			return nil, err
		}
	}
	if err := t.makeLeaves(ctx, x); err != nil {
		return nil, err
	}
	return t, nil
}

// leaf returns the i-th leaf of the coordinates x.
func (t *Tree) leaf(x *pass.Tall, i int) (tree.Leaf, error) {
	var rows []int
	for _, row := range t.Rows[i*tiling.Side : min((i+1)*tiling.Side, len(t.Rows))] {
		rows = append(rows, int(row))
	}
	points, err := tall.Gather(x, rows)
	return tree.NewLeaf(points), err
}

// makeLeaves keeps the coordinates in the leaves if they take no more than a third of the memory.
func (t *Tree) makeLeaves(ctx context.Context, x *pass.Tall) (err error) {
	const sampledLeaves = 32 // enough to estimate how many coordinates vary within a leaf
	space, m := x.Workspace(), int64(x.Rows())
	leaves := make([]tree.Leaf, tiling.Count(x.Rows(), tiling.Side))
	varying, sample := 0, sparse.Evenly(min(sampledLeaves, len(leaves)), len(leaves))
	for _, i := range sample {
		leaf, err := t.leaf(x, i)
		if err != nil {
			return err
		}
		varying += len(leaf.Varying)
	}
	bytes, coordinates := 4*m+8*6*int64(t.Dims+8)*int64(len(leaves)), 8*m*int64(varying/len(sample)+2)
	t.Complete = space.Fits(bytes+coordinates) && (space.Limit() == 0 || coordinates < space.Limit()/3)
	if t.Complete {
		bytes += coordinates
	}
	if t.Release, err = space.Reserve(ctx, "the tree of the rows", bytes); err != nil {
		return err
	}
	err = parallel.Each(ctx, space.Threads(), len(leaves), func(_, i int) (err error) {
		leaves[i], err = t.leaf(x, i)
		if !t.Complete {
			leaves[i].Values, leaves[i].Norms = linalg.Mat{}, nil
		}
		return err
	})
	if err != nil {
		t.Release()
		return err
	}
	for _, leaf := range leaves {
		t.largest = max(t.largest, -floats.Min(leaf.Lo), floats.Max(leaf.Hi))
	}
	t.Index = tree.NewIndex(leaves)
	return nil
}

// Negligible returns the largest entry that counts as 0, which is the largest that a store rounds to 0.
func Negligible(tolerance float64) float64 { return codec.Step(tolerance) / 2 }

// Reach returns the squared distance between coordinates beyond which the kernel is negligible.
func (t *Tree) Reach(k kernels.Kernel, tolerance float64) float64 {
	// Rounding moves a distance by less than these shares of itself and of the largest coordinate.
	const distanceRounding, coordinateRounding = 1e-9, 1e-13
	return math.Pow(math.Sqrt(k.Reach(Negligible(tolerance)))*(1+distanceRounding)+coordinateRounding*t.largest, 2)
}

// Evaluates reports whether the leaves' coordinates give the kernel to within a hundredth of the tolerance.
func (t *Tree) Evaluates(k kernels.Kernel, tolerance float64) bool {
	const (
		rounding  = 4e-15 // of a distance, as a share of the largest coordinate
		widthEnds = 1e-7  // the kernel's width is the distance at which it has fallen to this
	)
	return t.Complete && t.exact() && k.Family == kernels.OfDistance &&
		rounding*t.largest < tolerance/100*math.Sqrt(k.Reach(widthEnds))
}
