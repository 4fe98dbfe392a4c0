package kernelgen

import (
	"fmt"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/internal/tree"
	"github.com/nysstream/nysstream/kernelgen/internal/locality"
)

// leafPanel is a leaf as the right operand of a tile: its varying coordinates minus their mean, packed.
type leafPanel struct {
	*tree.Leaf
	packed    linalg.Packed[float64]
	centred   []float64
	exponents []float64 // −γ times the leaf's norms, for RBF
}

func (p *leafPanel) prepare(l *tree.Leaf) {
	p.Leaf, p.centred = l, linalg.Grow(p.centred, len(l.Values.Data))
	centred := linalg.Shape(p.centred, l.Values.Rows, l.Values.Cols)
	centred.CopyFrom(l.Values)
	for v, f := range l.Varying {
		linalg.Affine(centred.Row(v), 1, -l.Mean[f])
	}
	p.packed.Pack(centred, linalg.N)
}

// leafEvaluator computes the kernel between dense rows and a leaf. Its product leaves out the coordinates in which
// the leaf's points agree. Coordinates are taken from the leaf's own mean, so that distances hardly cancel.
type leafEvaluator struct {
	kernel         kernels.Kernel
	recomputeBelow float64 // see geometry.cancellation

	points                    linalg.Mat // the rows
	outside                   []float64  // what to add to each row's squared distances, if anything
	leaf                      *tree.Leaf // whose points those are, in a pass
	rows                      []int32
	left, norms, diff, buffer []float64
	mul                       linalg.Multiplier[float64]
	scratch                   kernels.Scratch
}

// products writes scale times the listed rows' inner products with the leaf's points, and finds the rows' squared
// norms. Both are measured from the leaf's mean.
func (e *leafEvaluator) products(out linalg.Mat, scale float64, rows []int32, p *leafPanel) {
	e.left, e.norms, e.diff = linalg.Grow(e.left, len(rows)*len(p.Varying)), e.norms[:0], linalg.Grow(e.diff, e.points.Cols)
	left := linalg.Shape(e.left, len(rows), len(p.Varying))
	for i, row := range rows {
		copy(e.diff, p.Mean)
		e.norms = append(e.norms, e.subtract(row))
		to := left.Row(i)
		for v, f := range p.Varying {
			to[v] = e.diff[f]
		}
	}
	linalg.MulDouble(&e.mul, out.RowRange(0, len(rows)), -scale, left, linalg.N, &p.packed, false)
}

// compute writes a row of out for each of the listed rows.
func (e *leafEvaluator) compute(out linalg.Mat, rows []int32, p *leafPanel) {
	e.products(out, 1, rows, p)
	for i, row := range rows {
		x := out.Row(i)[:len(p.Norms)]
		if linalg.Distances(x, p.Norms, e.norms[i], e.recomputeBelow) {
			for j, d := range x {
				if d < e.recomputeBelow*(e.norms[i]+p.Norms[j]) {
					p.Point(j, e.diff)
					x[j] = e.subtract(row)
				}
			}
		}
		e.kernel.Apply(x, &e.scratch)
	}
}

// subtract subtracts a row from e.diff, and returns the squared distance between them.
func (e *leafEvaluator) subtract(row int32) float64 {
	linalg.Axpy(-1, e.points.Row(int(row)), e.diff)
	if e.outside != nil {
		return linalg.Dot(e.diff, e.diff) + e.outside[row]
	}
	return linalg.Dot(e.diff, e.diff)
}

// findRows lists the points of leaf a that are within reach of the panel's box. The others' rows are zero.
func (e *leafEvaluator) findRows(a *tree.Leaf, p *leafPanel, reach float64) {
	if e.leaf != a {
		e.leaf, e.points = a, linalg.Shape(linalg.Grow(e.points.Data, len(a.Norms)*len(a.Lo)), len(a.Norms), len(a.Lo))
		for i := range e.points.Rows {
			a.Point(i, e.points.Row(i))
		}
	}
	e.rows = e.rows[:0]
	for i, gap := range a.Gaps(p.Box, (*[2][tiling.Side]float64)(&e.scratch)) {
		if gap <= reach {
			e.rows = append(e.rows, int32(i))
		}
	}
}

// fill writes the tile of leaf a and the panel.
func (e *leafEvaluator) fill(out linalg.Mat, a *tree.Leaf, p *leafPanel, reach float64) {
	e.findRows(a, p, reach)
	e.compute(out, e.rows, p)
	for i, n := out.Rows-1, len(e.rows); i >= n; i-- { // each row moves down to its place
		if n > 0 && int(e.rows[n-1]) == i {
			n--
			copy(out.Row(i), out.Row(n))
		} else {
			clear(out.Row(i))
		}
	}
}

// fillSingle is fill for RBF in float32. A few rows at a time go from their products to their entries in one step,
// while they are in the L1 cache. The leaves must be small enough that no distance has to be recomputed.
func (e *leafEvaluator) fillSingle(out linalg.View[float32], a *tree.Leaf, p *leafPanel, reach float64) {
	const batch = 8
	e.findRows(a, p, reach)
	e.buffer = linalg.Grow(e.buffer, batch*tiling.Stride)
	products, next := linalg.Shape(e.buffer, batch, tiling.Stride), 0
	for rows := range slices.Chunk(e.rows, batch) {
		e.products(products, 2*e.kernel.Gamma, rows, p)
		for i, row := range rows {
			out.RowRange(next, int(row)).Zero()
			linalg.ExpSingle(products.Row(i)[:out.Cols], p.exponents, -e.kernel.Gamma*e.norms[i], out.Row(int(row)))
			next = int(row) + 1
		}
	}
	out.RowRange(next, out.Rows).Zero()
}

// leafTiles is a pass.Block of an ordered matrix, computed from the leaves.
type leafTiles struct {
	*locality.Tree
	reach   float64
	cols    tiling.Span
	panels  []leafPanel
	workers []*leafEvaluator
}

func (t *leafTiles) open(cols tiling.Span, workers int, g *geometry, tolerance float64) {
	for len(t.workers) < workers {
		t.workers = append(t.workers, &leafEvaluator{kernel: g.kernel, recomputeBelow: g.cancellation(tolerance)})
	}
	n := tiling.Count(cols.Len(), tiling.Side)
	t.cols, t.panels = cols, append(t.panels, make([]leafPanel, max(0, n-len(t.panels)))...)
	for i := range n {
		p := &t.panels[i]
		p.prepare(&t.Leaves[cols.Lo/tiling.Side+i])
		p.exponents = append(p.exponents[:0], p.Norms...)
		linalg.Affine(p.exponents, -g.kernel.Gamma, 0)
	}
}

func (t *leafTiles) Fill(worker int, dst *mat.Dense, row, col int) error {
	if err := checkTile(dst, row, col-t.cols.Lo, len(t.Rows), t.cols.Len()); err != nil {
		return err
	}
	out, a, p := linalg.FromGonum(dst), &t.Leaves[row/tiling.Side], &t.panels[(col-t.cols.Lo)/tiling.Side]
	if row%tiling.Side+col%tiling.Side != 0 || out.Rows != len(a.Norms) || out.Cols != len(p.Norms) ||
		uint(worker) >= uint(len(t.workers)) {
		return fmt.Errorf("an ordered matrix gives its %d workers whole tiles, at multiples of %d",
			len(t.workers), tiling.Side)
	}
	t.workers[worker].fill(out, a, p, t.reach)
	return nil
}

// leastExponent bounds −γ times a squared norm in a leaf. Beyond it, the exponent's sum would cancel too much.
const leastExponent = -1e4

// FillSingle writes a whole tile in float32 for package pass, or reports that it cannot.
func (t *leafTiles) FillSingle(worker int, dst linalg.View[float32], row, col int) bool {
	e, p := t.workers[worker], &t.panels[(col-t.cols.Lo)/tiling.Side]
	if !e.kernel.Gaussian || floats.Min(p.exponents) < leastExponent {
		return false
	}
	e.fillSingle(dst, &t.Leaves[row/tiling.Side], p, t.reach)
	return true
}

func (*leafTiles) Close() error { return nil }
