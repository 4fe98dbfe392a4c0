package kernelgen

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
	"github.com/nysstream/nysstream/pass"
)

// Order names an order in which a kernel matrix keeps its rows. No result depends on it, beyond the tolerance.
type Order string

// The orders.
const (
	OrderNone Order = "none" // the file's
	// OrderLocality puts near rows together. Tiles that are then within the tolerance of 0 are skipped.
	OrderLocality Order = "locality"
	// OrderAuto is OrderLocality if most of K is within the tolerance of 0, and otherwise OrderNone.
	OrderAuto Order = "auto"
)

// locality is points in the order of a tree, with the boxes and, if they fit the memory, the coordinates of its leaves.
type locality struct {
	*projection
	*tree.Index
	order    []int32 // the row at each place
	complete bool    // whether the leaves hold their points
	largest  float64 // coordinate
	release  func()
}

// negligible returns the largest entry that counts as 0: a store would round it so.
func negligible(tolerance float64) float64 { return codec.Step(tolerance) / 2 }

// reach is Kernel.Reach, with room for the rounding of the coordinates.
func (l *locality) reach(k kernels.Kernel, tolerance float64) float64 {
	return math.Pow(math.Sqrt(k.Reach(negligible(tolerance)))*(1+1e-9)+1e-13*l.largest, 2)
}

// evaluates reports whether the leaves' coordinates give the kernel to within a hundredth of the tolerance.
func (l *locality) evaluates(k kernels.Kernel, tolerance float64) bool {
	return l.complete && l.exact() && k.Family == kernels.OfDistance && 4e-15*l.largest < tolerance/100*math.Sqrt(k.Reach(1e-7))
}

// arrange gives the points the order that o asks for.
func (p *Points) arrange(ctx context.Context, o Options) error {
	p.order, p.metadata.Tolerance = nil, 0
	if o.Order == OrderAuto && p.Len() > 8*tiling.Side && p.function().Decays() {
		k, err := p.Matrix(ctx, evenly(tiling.Side, p.Len()))
		if err != nil {
			return err
		}
		zeros := floats.Count(func(v float64) bool { return v <= negligible(o.Tolerance) }, k.RawMatrix().Data)
		if 2*zeros > tiling.Side*tiling.Side {
			o.Order = OrderLocality
		}
	}
	if o.Order != OrderLocality {
		return nil
	}
	l, err := p.locate(ctx)
	if err == nil {
		p.order, p.metadata.Tolerance = l.order, o.Tolerance
	}
	return err
}

// locate returns the points' tree, making it on first use. It is in their own order if they have one.
func (p *Points) locate(ctx context.Context) (*locality, error) {
	g, err := p.loadGeometry(ctx)
	if err != nil {
		return nil, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.locality != nil {
		return p.locality, nil
	}
	release, err := p.space.Reserve(ctx, "ordering the rows", 20*int64(p.Len())+axisRows*g.rowBytes())
	if err != nil {
		return nil, err
	}
	defer release()
	l := &locality{order: p.order}
	if l.projection, err = newProjection(ctx, p, g); err != nil {
		return nil, err
	}
	var r rows
	x, err := tall.Generate(ctx, p.space, p.Len(), l.dims, func(lo int, panels []linalg.Mat) (err error) {
		for i := 0; i < panels[0].Rows && err == nil; i += tiling.Side {
			end := min(i+tiling.Side, panels[0].Rows)
			r.reset()
			if err = p.read(&r, tiling.Span{Lo: lo + i, Hi: lo + end}); err == nil {
				l.apply(&r, panels[0].RowRange(i, end), nil)
			}
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	defer x.Close()
	if l.order == nil {
		l.order, err = tree.Order(ctx, x, p.space.Threads())
	}
	if err == nil {
		err = l.makeLeaves(ctx, x)
	}
	if err != nil {
		return nil, err
	}
	p.locality = l
	return l, nil
}

// makeLeaves keeps the points in the leaves if they take no more than a third of the memory.
func (l *locality) makeLeaves(ctx context.Context, x *pass.Tall) (err error) {
	space, all := x.Workspace(), tiling.Span{Hi: x.Rows()}
	leaves := make([]tree.Leaf, tiling.Count(all.Hi, tiling.Side))
	leaf := func(i int) (tree.Leaf, error) {
		points, err := tall.Gather(x, l.rows(all.Piece(i, tiling.Side)))
		return tree.NewLeaf(points), err
	}
	varying := 0
	probes := evenly(min(32, len(leaves)), len(leaves))
	for _, i := range probes {
		probe, err := leaf(i)
		if err != nil {
			return err
		}
		varying += len(probe.Varying)
	}
	boxes := 4*int64(all.Hi) + 8*6*int64(l.dims+8)*int64(len(leaves))
	points := 8 * int64(all.Hi) * int64(varying/len(probes)+2)
	l.complete = space.Fits(boxes+points) && (space.Limit() == 0 || points < space.Limit()/3)
	if !l.complete {
		points = 0
	}
	if l.release, err = space.Reserve(ctx, "the tree of the rows", boxes+points); err != nil {
		return err
	}
	err = parallel.Each(ctx, space.Threads(), len(leaves), func(_, i int) (err error) {
		leaves[i], err = leaf(i)
		if !l.complete {
			leaves[i].Values, leaves[i].Norms = linalg.Mat{}, nil
		}
		return err
	})
	if err != nil {
		l.release()
		return err
	}
	for _, leaf := range leaves {
		l.largest = max(l.largest, -floats.Min(leaf.Lo), floats.Max(leaf.Hi))
	}
	l.Index = tree.NewIndex(leaves)
	return nil
}

// rows returns the rows at some places.
func (l *locality) rows(places tiling.Span) []int {
	rows := make([]int, places.Len())
	for i := range rows {
		rows[i] = int(l.order[places.Lo+i])
	}
	return rows
}

// forgetLocality drops the tree, which no longer suits the points or is not needed.
func (p *Points) forgetLocality() {
	if p.locality != nil {
		p.locality.release()
		p.locality = nil
	}
}
