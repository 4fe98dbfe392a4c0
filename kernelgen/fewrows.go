package kernelgen

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/internal/tree"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/internal/locality"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
	"github.com/nysstream/nysstream/pass"
)

// Many new rows are packed as the columns of tiles, and the points are read past them. For a few rows that reading would
// be all the cost. So here the roles are exchanged: the points stay packed, and the new rows are read past them.
//
// The points come in strips of a tile's side. A strip is held as a packed panel, or as a leaf of the tree. The new rows
// come in groups, each of which takes the place that the evaluator otherwise has for a strip of points.

const (
	// A call's rows are few up to fewRows. They are mapped groupRows at a time, and one group needs no other goroutine.
	fewRows, groupRows = 1024, 32
	// Weights of more than narrowColumns are applied faster by a matrix product, once there is more than one group.
	narrowColumns = 16
	// What is prepared must leave 1/freeMemoryShare of the limit free. Without a limit it takes at most mostPreparedBytes.
	freeMemoryShare, mostPreparedBytes = 4, 2 << 30
)

// fewRowMapper is what a Mapper prepares for calls of few rows.
type fewRowMapper struct {
	points   *Points
	geometry *geometry
	shift    float64

	tree   *locality.Tree // nil unless far points are skipped
	reach  float64
	panels []panel // nil if the tree's leaves give the kernel
	// weights has each strip's weights transposed, so that an output is one inner product with a row of the kernel.
	weights []float64
	columns int

	workers sync.Pool
	release func()
}

// packedPoints are all the points as the columns of tiles, in their order if they have one. Mappers share them.
type packedPoints struct {
	geometry *geometry
	panels   []panel
	release  func()
}

func (p *Points) forgetPacked() {
	if packed := p.packed.Swap(nil); packed != nil {
		packed.release()
	}
}

// mostFewRows returns the number of rows up to which a call uses the prepared points.
func (m *Mapper) mostFewRows() int {
	if m.columns() > narrowColumns || m.points.farChoice() == FarFieldOn {
		return groupRows
	}
	return fewRows
}

// dropFew needs m.mu.
func (m *Mapper) dropFew() {
	if f := m.few.Swap(nil); f != nil {
		f.release()
	}
}

// loadFew returns the mapper for few rows, preparing it on first use. It is nil if the rows must go the way of many.
func (m *Mapper) loadFew(ctx context.Context, g *geometry) (f *fewRowMapper, err error) {
	if f := m.few.Load(); f != nil && f.geometry == g {
		return f, nil
	}
	p := m.points
	if g.kernel.Precomputed { // it has no points to prepare
		return nil, nil
	}
	if m.shift != 0 && p.order != nil { // the shift belongs to the first equal point in the file, which the order would hide
		return nil, nil
	}
	f = &fewRowMapper{points: p, geometry: g, shift: m.shift, columns: m.columns()}
	if m.skipsFarPoints() {
		if f.tree, err = p.loadTree(ctx); err != nil {
			return nil, err
		}
		f.reach = f.tree.Reach(g.kernel, p.metadata.Tolerance)
	}
	f, err = m.prepareFew(ctx, f)
	if _, short := errors.AsType[*pass.MemoryError](err); short {
		return nil, nil
	}
	return f, err
}

const preparedPoints = "the points prepared for single rows"

// prepareFew fills f in, unless it is too large. If another call has been quicker, it returns that one's.
func (m *Mapper) prepareFew(ctx context.Context, f *fewRowMapper) (*fewRowMapper, error) {
	p, g := m.points, f.geometry
	needsPanels := f.tree == nil || !f.tree.Evaluates(g.kernel, p.metadata.Tolerance)
	bytes := f.weightBytes()
	if packed := p.packed.Load(); needsPanels && (packed == nil || packed.geometry != g) {
		bytes += g.packedBytes()
	}
	if p.space.Limit() == 0 && bytes > mostPreparedBytes {
		return nil, nil
	}
	if err := tall.CheckAlone(ctx, p.space, preparedPoints, bytes+p.space.Limit()/freeMemoryShare); err != nil {
		return nil, err
	}
	release, err := tall.Claim(ctx, p.space, bytes)
	if err != nil {
		return nil, err
	}
	defer release()
	if err := m.mu.LockContext(ctx); err != nil {
		return nil, err
	}
	defer m.mu.Unlock()
	if other := m.few.Load(); other != nil && other.geometry == g {
		return other, nil
	}
	m.dropFew()
	// The weights come first, since the panels outlast this mapper, and would be wasted if the weights then did not fit.
	if f.release, err = p.space.Reserve(ctx, preparedPoints, f.weightBytes()); err != nil {
		return nil, err
	}
	if needsPanels {
		if f.panels, err = p.loadPacked(ctx, g); err != nil {
			f.release()
			return nil, err
		}
	}
	if err := f.transpose(ctx, m.weights); err != nil {
		f.release()
		return nil, err
	}
	m.few.Store(f)
	return f, nil
}

// weightBytes includes the place of each row, which is needed while the weights are read.
func (f *fewRowMapper) weightBytes() int64 { return int64(f.points.Len()) * int64(8*f.columns+4) }

// packedBytes estimates the memory of packedPoints.
func (g *geometry) packedBytes() int64 {
	const rowBytes = 64 // its norms, and where its entries start in each tier
	return int64(tiling.Count(g.rows, tiling.Side))*g.panelBytes(min(g.rows, tiling.Side)) + rowBytes*int64(g.rows)
}

// loadPacked returns the points' panels, making them on first use.
func (p *Points) loadPacked(ctx context.Context, g *geometry) ([]panel, error) {
	if err := p.mu.LockContext(ctx); err != nil {
		return nil, err
	}
	defer p.mu.Unlock()
	if packed := p.packed.Load(); packed != nil && packed.geometry == g {
		return packed.panels, nil
	}
	p.forgetPacked()
	release, err := p.space.Reserve(ctx, preparedPoints, g.packedBytes())
	if err != nil {
		return nil, err
	}
	panels := make([]panel, tiling.Count(p.Len(), tiling.Side))
	err = p.eachStrip(ctx, func(_ int, span tiling.Span) error {
		own := &panels[span.Lo/tiling.Side]
		if err := p.table.Read(&own.raw, span, p.order); err != nil {
			return err
		}
		own.prepare(g)
		return nil
	})
	if err != nil {
		release()
		return nil, err
	}
	p.packed.Store(&packedPoints{g, panels, release})
	return panels, nil
}

// stripWeights returns a row for each output, and a column for each point of a strip.
func (f *fewRowMapper) stripWeights(strip int) linalg.Mat {
	span := f.points.strip(strip)
	return linalg.Shape(f.weights[span.Lo*f.columns:], f.columns, span.Len())
}

// transpose fills f.weights. It reads the parts in their own order, since they may be on disk.
func (f *fewRowMapper) transpose(ctx context.Context, parts []*pass.Tall) error {
	p, places := f.points, tall.Invert(f.points.order)
	f.weights = linalg.Aligned[float64](p.Len() * f.columns)
	defer tall.Pin(parts...)()
	buffers := make([][]float64, p.space.Threads())
	return p.eachStrip(ctx, func(worker int, span tiling.Span) error {
		first := 0
		for _, part := range parts {
			rows, err := tall.Read(part, span.Lo, span.Hi, &buffers[worker])
			if err != nil {
				return err
			}
			for i := range rows.Rows {
				place := span.Lo + i
				if p.order != nil {
					place = int(places[place])
				}
				to := f.stripWeights(place / tiling.Side)
				for j, weight := range rows.Row(i) {
					to.Set(first+j, place%tiling.Side, weight)
				}
			}
			first += rows.Cols
		}
		return nil
	})
}

// mapRows emits the results for the batches, which have at most fewRows rows in all.
func (f *fewRowMapper) mapRows(ctx context.Context, rows *newRows, batches []*dataset.Batch) error {
	if choice := f.points.farChoice(); choice.isWanted() { // report that the far field is not used
		if err := f.points.doWithout(choice, errFewRows); err != nil {
			return err
		}
	}
	var labels []string
	var lines []int
	all := sparse.Rows{Start: []int{0}}
	for _, b := range batches {
		labels, lines = append(labels, b.Labels...), append(lines, b.Lines...)
		all.ID, all.Value = slices.Grow(all.ID, len(b.Index)), slices.Grow(all.Value, len(b.Index))
		for i := range b.Rows() {
			if err := rows.appendRow(&all, b, i); err != nil {
				return err
			}
		}
	}
	values, self := linalg.New(len(lines), f.columns), make([]float64, len(lines))
	if err := f.compute(ctx, values, self, &all); err != nil {
		return err
	}
	if err := rows.checkFinite(values, self, lines); err != nil {
		return err
	}
	return rows.emit(Mapped{Values: linalg.ToGonum(values), Self: self, Labels: labels, Lines: lines})
}

// compute claims its workers' small buffers only while it runs, so a caller's slow callback keeps no other call waiting.
func (f *fewRowMapper) compute(ctx context.Context, values linalg.Mat, self []float64, rows *sparse.Rows) error {
	const workerBytes = 64 << 10
	g, all, height := f.geometry, tiling.Span{Hi: rows.Len()}, min(rows.Len(), groupRows)
	if f.tree != nil { // each row has its own near leaves
		height = 1
	}
	workers := min(f.points.space.Threads(), tiling.Count(all.Hi, groupRows))
	release, err := tall.Claim(ctx, f.points.space, int64(workers)*(workerBytes+int64(height)*(g.rowBytes()+8*tiling.Stride)))
	if err != nil {
		return err
	}
	defer release()
	return parallel.Each(ctx, workers, tiling.Count(all.Hi, height), func(_, i int) error {
		w, isReused := f.workers.Get().(*fewRowWorker)
		if !isReused {
			w = &fewRowWorker{fewRowMapper: f, evaluator: newEvaluator(g, 0)}
		}
		defer f.workers.Put(w)
		span, strip := all.Piece(i, height), &w.evaluator.strip.raw
		strip.Reset()
		for row := span.Lo; row < span.Hi; row++ {
			ids, entries := rows.Row(row)
			strip.ID, strip.Value = append(strip.ID, ids...), append(strip.Value, entries...)
			strip.EndRow()
		}
		return w.mapGroup(ctx, values.RowRange(span.Lo, span.Hi), self[span.Lo:span.Hi])
	})
}

// fewRowWorker is the scratch of one goroutine. The new rows are its evaluator's strip.
type fewRowWorker struct {
	*fewRowMapper
	evaluator *evaluator

	strips        []int // of the points, those that the rows are compared with
	tile          []float64
	matched       [groupRows]bool // whether a row has had its shift
	x, difference []float64       // the row's coordinates in the tree, and those of a point less them
	outside       [1]float64      // its squared norm in the features that the points lack
}

// mapGroup adds the kernel between the group's rows and the points, times the weights, to values.
func (w *fewRowWorker) mapGroup(ctx context.Context, values linalg.Mat, self []float64) error {
	const stripsPerCheck = 64 // of ctx, whose lock concurrent calls may share
	e := w.evaluator
	e.strip.prepare(w.geometry)
	if err := e.diagonal(self, &e.strip.split); err != nil {
		return err
	}
	w.findStrips()
	clear(w.matched[:])
	tile := linalg.Scratch(&w.tile, values.Rows, tiling.Stride).ColRange(0, tiling.Side)
	for n, s := range w.strips {
		if n%stripsPerCheck == 0 && ctx.Err() != nil {
			return ctx.Err()
		}
		if w.panels == nil {
			w.leafKernel(tile.Row(0), &w.tree.Leaves[s])
		} else if err := w.panelKernel(tile, &w.panels[s], self); err != nil {
			return err
		}
		weights := w.stripWeights(s)
		for j := range weights.Rows {
			for i := range values.Rows {
				values.Row(i)[j] += linalg.Dot(weights.Row(j), tile.Row(i))
			}
		}
	}
	return nil
}

func (w *fewRowWorker) findStrips() {
	if w.tree == nil { // every row needs all the strips, so the list is made once
		for s := len(w.strips); s < len(w.panels); s++ {
			w.strips = append(w.strips, s)
		}
		return
	}
	w.strips = w.strips[:0]
	w.tree.Project(&w.evaluator.strip.raw, linalg.Scratch(&w.x, 1, w.tree.Dims), w.outside[:])
	w.tree.Within(tree.Point(w.x), w.reach, 0, func(leaf int) { w.strips = append(w.strips, leaf) })
}

// panelKernel writes the kernel between the rows and a panel of points, less the shift.
func (w *fewRowWorker) panelKernel(tile linalg.Mat, p *panel, self []float64) error {
	e := w.evaluator
	if err := e.compute(tile, p); err != nil || w.shift == 0 {
		return err
	}
	for i, own := range self {
		for j, v := range tile.Row(i)[:p.raw.Len()] {
			if !w.matched[i] && mayBeEqual(v, own) && e.distance(&p.raw, j, &e.strip.raw, i) == 0 {
				tile.Set(i, j, v-w.shift)
				w.matched[i] = true
			}
		}
	}
	return nil
}

// leafKernel writes the kernel between the one row and the points of a leaf, in one sweep over their coordinates.
//
// With d for the leaf's mean less the row, the squared distance to a point y is ‖d‖² + ‖y − mean‖² − 2·(d·mean − d·y).
// The two inner products can be far larger than their difference, which loses digits. So their size is added to the
// difference, and twice to the norm. That leaves the distance unchanged, and lets Distances see when it must be recomputed.
func (w *fewRowWorker) leafKernel(row []float64, leaf *tree.Leaf) {
	row = row[:len(leaf.Norms)]
	d := w.fromRow(leaf.Mean)
	var product, size float64
	for _, f := range leaf.Varying {
		product, size = product+d[f]*leaf.Mean[f], size+math.Abs(d[f]*leaf.Mean[f])
	}
	norm := linalg.Dot(d, d) + w.outside[0] + 2*size
	clear(row)
	linalg.Affine(row, 1, size+product)
	for v, f := range leaf.Varying {
		linalg.Axpy(-d[f], leaf.Values.Row(v), row)
	}
	if share := w.geometry.cancellation(w.points.metadata.Tolerance); linalg.Distances(row, leaf.Norms, norm, share) {
		for j, distance := range row {
			if distance < share*(norm+leaf.Norms[j]) {
				leaf.Point(j, w.difference)
				d = w.fromRow(w.difference)
				row[j] = linalg.Dot(d, d) + w.outside[0]
			}
		}
	}
	w.geometry.kernel.Apply(row, &w.evaluator.scratch)
}

// fromRow returns y less the row's coordinates, in w.difference, which y may be.
func (w *fewRowWorker) fromRow(y []float64) []float64 {
	w.difference = append(w.difference[:0], y...)
	linalg.Axpy(-1, w.x, w.difference)
	return w.difference
}
