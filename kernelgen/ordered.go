package kernelgen

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/internal/tree"
)

// ordering is the pass.Ordering of a computed kernel matrix.
type ordering struct {
	*locality
	grid  tiling.Grid
	reach float64
	near  [][]tiling.Span // for each column of tiles, the runs of its tiles that are kept
	tiles int64
}

func newOrdering(ctx context.Context, p *Points, grid tiling.Grid, tolerance float64) (*ordering, error) {
	l, err := p.locate(ctx)
	if err != nil {
		return nil, err
	}
	o := &ordering{locality: l, grid: grid, reach: l.reach(p.function(), tolerance)}
	o.near = make([][]tiling.Span, len(l.Leaves))
	err = parallel.Each(ctx, p.space.Threads(), len(o.near), func(_, j int) error {
		o.near[j] = l.Near(j, o.reach)
		return nil
	})
	runs := 0
	for _, column := range o.near {
		runs += cap(column)
		for _, run := range column {
			o.tiles += int64(run.Len())
		}
	}
	return o, cmp.Or(err, p.reserve(ctx, "the list of tiles", 16*int64(runs)))
}

func (o *ordering) Order(context.Context) ([]int32, error) { return o.order, nil }

func (o *ordering) Kept() float64 {
	n := float64(len(o.near))
	return float64(o.tiles) / (n * (n + 1) / 2)
}

func (o *ordering) Tiles(j int) (tiles [][2]int, err error) {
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

// sample returns about n tiles, spread evenly over those that are kept.
func (o *ordering) sample(n int) (tiles [][2]int) {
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

// leafPanel is a leaf as the right operand of a tile: its varying coordinates about their mean, packed.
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
// the leaf's points agree, and about the leaf's own mean little cancels.
type leafEvaluator struct {
	kernel kernels.Kernel
	share  float64 // see geometry.cancellation

	points                    linalg.Mat // the rows
	outside                   []float64  // what to add to each row's squared distances, if anything
	leaf                      *tree.Leaf // whose points those are, in a pass
	rows                      []int32
	left, norms, diff, buffer []float64
	mul                       linalg.Multiplier[float64]
	scratch                   kernels.Scratch
}

// products writes scale times the listed rows' inner products with the leaf's points, and finds the rows' squared
// norms. Both are about the leaf's mean.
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
		if linalg.Distances(x, p.Norms, e.norms[i], e.share) {
			for j, d := range x {
				if d < e.share*(e.norms[i]+p.Norms[j]) {
					p.Point(j, e.diff)
					x[j] = e.subtract(row)
				}
			}
		}
		e.kernel.Apply(x, &e.scratch)
	}
}

// subtract takes a row off e.diff, and returns the squared distance between them.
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
// while they are in the nearest cache. The leaves must be small enough that no distance has to be recomputed.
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
	*ordering
	cols    tiling.Span
	panels  []leafPanel
	workers []*leafEvaluator
}

func (t *leafTiles) open(cols tiling.Span, workers int, g *geometry, tolerance float64) {
	for len(t.workers) < workers {
		t.workers = append(t.workers, &leafEvaluator{kernel: g.kernel, share: g.cancellation(tolerance)})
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
	if err := checkTile(dst, row, col-t.cols.Lo, t.grid.Size, t.cols.Len()); err != nil {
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

// FillSingle serves package pass, which asks only for whole tiles.
func (t *leafTiles) FillSingle(worker int, dst linalg.View[float32], row, col int) bool {
	e, p := t.workers[worker], &t.panels[(col-t.cols.Lo)/tiling.Side]
	if !e.kernel.Gaussian || floats.Min(p.exponents) < -1e4 {
		return false
	}
	e.fillSingle(dst, &t.Leaves[row/tiling.Side], p, t.reach)
	return true
}

func (*leafTiles) Close() error { return nil }
