package kernelgen

import (
	"context"
	"errors"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/pass"
)

// latticeTiles is a pass.Block: the kernel between all the points of a lattice and some of them. Its entries keep the
// tolerance but are not exact, so they serve a store and the products in float32.
type latticeTiles struct {
	*lattice
	columns levels
	first   int // the number of the first column
	panels  []linalg.Integers
	workers []latticeWorker
}

type latticeWorker struct {
	strip    linalg.Integers
	span     tiling.Span // of strip
	near     [tiling.Side]int32
	scratch  kernels.Scratch
	products []float64
}

// load prepares the columns, of which the first has the given number.
func (t *latticeTiles) load(ctx context.Context, columns levels, first, workers int) error {
	all := tiling.Span{Hi: len(columns.norms)}
	count := tiling.Count(all.Hi, tiling.Side)
	t.columns, t.first = columns, first
	t.panels = append(t.panels, make([]linalg.Integers, max(0, count-len(t.panels)))...)
	t.workers = append(t.workers, make([]latticeWorker, max(0, workers-len(t.workers)))...)
	return parallel.Each(ctx, workers, count, func(_, i int) error {
		t.panels[i].SetColumns(columns.within(all.Piece(i, tiling.Side)).bytes, t.features, t.stride, linalg.Right)
		return nil
	})
}

// Open prepares the columns [lo, hi).
func (t *latticeTiles) Open(ctx context.Context, lo, hi, workers int) (pass.Block, error) {
	return t, t.load(ctx, t.within(tiling.Span{Lo: lo, Hi: hi}), lo, workers)
}

// Fill is a block.Fill: it relies on the room that the store's buffers have after each row.
func (t *latticeTiles) Fill(worker int, dst *mat.Dense, row, col int) error {
	w, out := &t.workers[worker], linalg.FromGonum(dst)
	t.multiply(w, linalg.Mat{Rows: out.Rows, Cols: tiling.Side, Stride: out.Stride, Data: out.Data[:cap(out.Data)]}, row, col)
	for i := range out.Rows {
		t.distances(w, out.Row(i), row+i, col)
		t.apply(w, out.Row(i), row+i, col)
	}
	return nil
}

var zeroRow [tiling.Side]float64

func (t *latticeTiles) fillSingle(worker int, dst linalg.View[float32], row, col int) {
	w := &t.workers[worker]
	products := linalg.Scratch(&w.products, dst.Rows, tiling.Stride)
	t.multiply(w, products, row, col)
	for i := range dst.Rows {
		x := products.Row(i)[:dst.Cols]
		t.distances(w, x, row+i, col)
		if t.kernel.Gaussian {
			linalg.Affine(x, -t.kernel.Gamma, 0)
			linalg.ExpSingle(x, zeroRow[:], 0, dst.Row(i))
			continue
		}
		t.apply(w, x, row+i, col)
		linalg.Narrow(x, dst.Row(i))
	}
}

// multiply writes the inner products of the levels for the tile at (row, col).
func (t *latticeTiles) multiply(w *latticeWorker, out linalg.Mat, row, col int) {
	if span := (tiling.Span{Lo: row, Hi: row + out.Rows}); span != w.span {
		w.span = span
		w.strip.SetColumns(t.within(span).bytes, t.features, t.stride, linalg.Left)
	}
	linalg.MulIntegers(out, &w.strip, &t.panels[(col-t.first)/tiling.Side], false)
}

// distances turns a row's inner products with the columns from col on into squared distances.
func (t *latticeTiles) distances(w *latticeWorker, x []float64, row, col int) {
	columns := t.columns.within(tiling.Span{Lo: col - t.first, Hi: col - t.first + len(x)})
	linalg.Distances(x, columns.norms, t.norms[row], 0)
	if t.offsets != nil {
		t.correct(x, linalg.Below(w.near[:], x, t.offsets[row].within), row, columns)
	}
	linalg.Affine(x, t.unit, 0)
}

// apply turns a row's squared distances to the columns from col on into the kernel's values.
func (t *latticeTiles) apply(w *latticeWorker, x []float64, row, col int) {
	if !t.kernel.OfFingerprints {
		t.kernel.Apply(x, &w.scratch)
		return
	}
	norm, norms := t.ownNorms[row], t.columns.ownNorms[col-t.first:][:len(x)]
	linalg.Affine(x, -0.5, norm/2) // ⟨x,y⟩ = (‖x‖² + ‖y‖² − ‖x−y‖²)/2
	linalg.Axpy(0.5, norms, x)
	kernels.DivideByUnion(x, norms, norm, &w.scratch)
}

func (*latticeTiles) Close() error { return nil }

const (
	// latticeColumns is how many columns repay the three sweeps over the points that make a lattice.
	latticeColumns = 2000
	// A lattice for passes stays in memory beside a job that has not planned for it, so it may take only this share.
	latticeShare = 8
)

// lazyLattice is the lattice that serves a matrix's products in float32, once one of them asks.
type lazyLattice struct {
	matrix  *Computed
	sought  bool
	lattice *lattice
}

// get returns the lattice, or nil if there is none. The first call decides.
func (z *lazyLattice) get(ctx context.Context) (*lattice, error) {
	if z.sought {
		return z.lattice, nil
	}
	p := z.matrix.points
	l, err := z.matrix.loadLattice(ctx, func(bytes int64) bool {
		return p.space.Limit() == 0 || bytes <= p.space.Limit()/latticeShare && tall.HasRoom(p.space, bytes)
	})
	if err != nil && !errors.Is(err, errOffLattice) {
		return nil, err
	}
	if l != nil {
		p.releases = append(p.releases, l.release)
	}
	z.lattice, z.sought = l, true
	return l, nil
}

// dualTiles gives exact tiles in float64, and tiles in float32 from a lattice if the points are on one.
type dualTiles struct {
	*tiles
	lazy *lazyLattice
	// index lists the columns. If it is nil, they are those of the block that is open.
	index []int
	quick latticeTiles
}

// PrepareSingle serves package pass, which calls it before it asks for tiles in float32.
func (d *dualTiles) PrepareSingle(ctx context.Context) error {
	// A lattice holds the points in the matrix's order, which listed columns do not follow.
	if d.index != nil && (len(d.index) < latticeColumns || d.points.order != nil) || d.points.Len() < 2*latticeColumns {
		return nil
	}
	l, err := d.lazy.get(ctx)
	if l == nil {
		return err
	}
	d.quick.lattice = l
	if d.index != nil {
		return d.quick.load(ctx, l.gather(d.index), 0, len(d.workers))
	}
	return d.quick.load(ctx, l.within(tiling.Span{Lo: d.first, Hi: d.first + d.columns}), d.first, len(d.workers))
}

// FillSingle serves package pass, which asks only for whole tiles.
func (d *dualTiles) FillSingle(worker int, dst linalg.View[float32], row, col int) bool {
	if d.quick.lattice == nil {
		return d.tiles.FillSingle(worker, dst, row, col)
	}
	d.quick.fillSingle(worker, dst, row, col)
	return true
}
