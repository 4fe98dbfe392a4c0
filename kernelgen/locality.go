package kernelgen

import (
	"context"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/internal/locality"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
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

// arrange gives the points the order that o asks for.
func (p *Points) arrange(ctx context.Context, o Options) error {
	const leastOrdered = 8 * tiling.Side // a matrix of fewer rows has too few tiles to skip
	p.order, p.metadata.Tolerance, p.metadata.FarField, p.farReport = nil, 0, false, FarFieldReport{}
	if o.FarField.isWanted() && p.triesFarField(o.FarField, o.Tolerance) == nil {
		o.Order = OrderLocality
	}
	if o.Order == OrderAuto && p.Len() > leastOrdered && p.function().Decays() {
		sample, err := p.Matrix(ctx, sparse.Evenly(tiling.Side, p.Len()))
		if err != nil {
			return err
		}
		zeros := floats.Count(func(v float64) bool { return v <= locality.Negligible(o.Tolerance) }, sample.RawMatrix().Data)
		if 2*zeros > tiling.Side*tiling.Side {
			o.Order = OrderLocality
		}
	}
	if o.Order != OrderLocality {
		return nil
	}
	tree, err := p.loadTree(ctx)
	if err != nil {
		return err
	}
	p.order, p.metadata.Tolerance = tree.Rows, o.Tolerance
	return nil
}

// loadTree returns the points' tree, making it on first use. It is in their own order if they have one.
func (p *Points) loadTree(ctx context.Context) (*locality.Tree, error) {
	if t := p.tree.Load(); t != nil {
		return t, nil
	}
	g, err := p.loadGeometry(ctx)
	if err != nil {
		return nil, err
	}
	workingBytes := 20*int64(p.Len()) + locality.AxisRows*g.rowBytes()
	coordinateBytes := 8 * int64(p.Len()) * int64(min(len(p.factor), locality.MaxCoordinates)+2)
	unclaim, err := tall.Claim(ctx, p.space, workingBytes+2*coordinateBytes) // the tree depends on the memory that it finds
	if err != nil {
		return nil, err
	}
	defer unclaim()
	if err := p.mu.LockContext(ctx); err != nil {
		return nil, err
	}
	defer p.mu.Unlock()
	if t := p.tree.Load(); t != nil {
		return t, nil
	}
	release, err := p.space.Reserve(ctx, "ordering the rows", workingBytes)
	if err != nil {
		return nil, err
	}
	defer release()
	t, err := locality.New(ctx, locality.Points{Space: p.space, Table: &p.table, Factor: p.factor, Density: g.density}, p.order)
	p.tree.Store(t)
	return t, err
}

// forgetTree drops the tree, which no longer suits the points or is not needed.
func (p *Points) forgetTree() {
	if t := p.tree.Swap(nil); t != nil {
		t.Release()
	}
}
