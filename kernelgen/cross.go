package kernelgen

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/internal/locality"
	"github.com/nysstream/nysstream/pass"
)

// Against returns the way to open the matrix k(p, z), for pass.NewOuterColumns. z comes from p.Select or p.KMeans.
func (p *Points) Against(z *Points) pass.OpenFunc {
	return func(ctx context.Context, workers int) (pass.Block, error) {
		if err := cmp.Or(p.checkOpen(0, 0, workers), z.check()); err != nil {
			return nil, err
		}
		if z.features != p.features {
			return nil, errors.New("the landmarks were not drawn from these points")
		}
		g, err := p.loadGeometry(ctx)
		if err != nil {
			return nil, err
		}
		return p.openCrossTiles(ctx, g, workers, z)
	}
}

// Mapped is a run of new rows after Points.Map. It is valid until the callback returns.
type Mapped struct {
	Values *mat.Dense // k(x, points)·weights, a row for each x
	Self   []float64  // k(x, x); nil for a precomputed kernel, unless the rows have their Batch.Diagonal
	Labels []string
	Lines  []int
}

// Map streams new rows x, scales them as the points were, and passes to emit k(x, points)·weights, in order.
// It warns if their indices seem shifted by one. Rows that are empty or used up are an error.
//
// shift is taken off the kernel between x and the first point equal to it, which makes k that of K − shift·I.
func (p *Points) Map(ctx context.Context, in Rows, weights *pass.Tall, shift float64, emit func(Mapped) error) error {
	switch err := p.check(); {
	case err != nil:
		return err
	case isNil(in):
		return errNilRows
	case weights.Rows() != p.Len():
		return fmt.Errorf("there are %d rows of weights for %d points", weights.Rows(), p.Len())
	case math.IsNaN(shift) || math.IsInf(shift, 0):
		return fmt.Errorf("the shift is %g: it must be a finite number", shift)
	}
	if got, want := in.Schema().Features, p.metadata.Schema.Features; got != 0 && want != 0 && got != want {
		return fmt.Errorf("%s has %d features and %s had %d: give the same columns", in.Name(), got, p.metadata.File, want)
	}
	if emit == nil {
		return errors.New("emit is nil: give a function to receive the results")
	}
	g, err := p.loadGeometry(ctx)
	if err != nil {
		return err
	}
	m := &mapper{points: p, name: in.Name(), weights: weights, shift: shift, emit: emit, chunk: chunkRows}
	if p.order != nil && p.function().Decays() && shift == 0 {
		if m.tree, err = p.loadTree(ctx); err != nil {
			return err
		}
		if m.weights, err = tall.Permute(ctx, weights, p.order); err != nil {
			return err
		}
		defer m.weights.Close()
		m.chunk *= 4 // a leaf is packed once for each chunk, and only some of its rows are near that leaf
	}
	need := func() int64 {
		return int64(p.space.Threads()) * (g.panelBytes(m.chunk) + g.stripBytes(1) + 48*chunkEntries +
			8*int64(m.chunk+2*tiling.Side)*int64(linalg.Padded(weights.Cols())))
	}
	for m.chunk > leastChunkRows && !p.space.Fits(2*need()) {
		m.chunk /= 2
	}
	release, err := p.space.Reserve(ctx, "mapping new rows", need())
	if err != nil {
		return err
	}
	defer release()
	defer tall.Pin(m.weights)()
	for range p.space.Threads() {
		m.workers = append(m.workers, &mapWorker{evaluator: newEvaluator(g, 0)})
	}
	far, err := newFarRows(m)
	if err != nil {
		return err
	}
	defer far.drop()
	var seen indexCounts
	err = p.eachNewBatch(ctx, in, func(b *dataset.Batch) error {
		seen.add(b)
		return far.add(ctx, b)
	})
	if err != nil {
		return err
	}
	if err := far.mapHeld(ctx); err != nil {
		return err
	}
	seen.warnOfShift(p, g, in)
	if m.dropped {
		tall.Warn(p.space, "unseen_features", "%s has features beyond the %d of %s, and kernel %q cannot see them: remove them, "+
			"or train on rows that have them", in.Name(), g.dense, p.Name(), g.kernel.Name)
	}
	return m.flush(ctx)
}

const (
	// A chunk of new rows has chunkRows of them, or as few as leastChunkRows if memory is short.
	chunkRows, leastChunkRows = 4 * tiling.Side, 8
	// New rows may be much longer than the points, so a chunk also ends at this many more entries than expected.
	chunkEntries = 1 << 17
)

// mapper divides new rows into chunks, one for each worker, and computes them when all are full.
type mapper struct {
	points  *Points
	name    string
	weights *pass.Tall
	shift   float64
	emit    func(Mapped) error
	chunk   int
	workers []*mapWorker
	filling int            // the worker whose chunk takes the next row
	tree    *locality.Tree // nil unless far points are skipped; the weights are then in its order
	dropped bool           // whether a feature had no place in the rows of a caller's kernel
}

type mapWorker struct {
	*evaluator
	panels  []panel
	labels  []string
	lines   []int
	given   []float64 // k(x, x), as far as the rows have said
	entries int

	packed            linalg.Packed[float64]
	out               linalg.Mat
	self, own, buffer []float64
	matched           []bool
	near              nearRows
}

func (m *mapper) add(ctx context.Context, b *dataset.Batch) error {
	precomputed := m.points.function().Precomputed
	for i := range b.Rows() {
		w := m.workers[m.filling]
		n := len(w.lines)
		if n/tiling.Side == len(w.panels) {
			w.panels = append(w.panels, panel{})
		}
		r := &w.panels[n/tiling.Side].raw
		if n%tiling.Side == 0 {
			r.Reset()
		}
		for e := b.Start[i]; e < b.Start[i+1]; e++ {
			id := m.points.find(b.Index[e])
			if id < 0 && precomputed && b.Index[e] > 0 {
				return fmt.Errorf("%s:%d: there is a column %d, but a precomputed kernel needs one for each of the %d "+
					"training rows and no more", m.name, b.Lines[i], b.Index[e], len(m.points.index))
			}
			if id < 0 && w.kernel.Family == kernels.OfVectors {
				id = m.slotID(w.geometry, b.Index[e])
			}
			r.Add(id, b.Value[e])
		}
		r.EndRow()
		w.labels, w.lines = append(w.labels, b.Labels[i]), append(w.lines, b.Lines[i])
		if len(b.Diagonal) > 0 && !math.IsNaN(b.Diagonal[i]) {
			w.given = append(w.given, b.Diagonal[i])
		}
		w.entries += b.Start[i+1] - b.Start[i]
		if n+1 < m.chunk && w.entries < chunkEntries+m.chunk*int(w.geometry.entries) {
			continue
		}
		m.filling++
		if m.filling == len(m.workers) {
			if err := m.flush(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// slotID returns the id by which a caller's kernel sees a feature that the points lack, or −1.
func (m *mapper) slotID(g *geometry, index uint64) int32 {
	if index < g.firstIndex || index-g.firstIndex >= uint64(len(g.slotIDs)) {
		m.dropped = true
		return -1
	}
	return g.slotIDs[index-g.firstIndex]
}

func (m *mapper) flush(ctx context.Context) error {
	err := parallel.Each(ctx, len(m.workers), len(m.workers), func(_, i int) error { return m.compute(ctx, m.workers[i]) })
	if err != nil {
		return err
	}
	for _, w := range m.workers {
		if len(w.lines) == 0 {
			break
		}
		if err := m.emitChunk(w); err != nil {
			return err
		}
		w.labels, w.lines, w.given, w.entries = w.labels[:0], w.lines[:0], w.given[:0], 0
	}
	m.filling = 0
	return nil
}

func (m *mapper) emitChunk(w *mapWorker) error {
	values := w.out.ColRange(0, m.weights.Cols())
	for i := range values.Rows {
		if !linalg.Finite(values.RowRange(i, i+1)) || !(math.Abs(w.self[i]) <= math.MaxFloat64) {
			return errNewRowNotFinite(w.kernel, m.name, w.lines[i])
		}
	}
	mapped := Mapped{Values: linalg.ToGonum(values), Self: w.self, Labels: w.labels, Lines: w.lines}
	if w.kernel.Precomputed {
		mapped.Self = w.given
	}
	if len(mapped.Self) < len(w.lines) {
		mapped.Self = nil
	}
	return m.emit(mapped)
}

func (m *mapper) compute(ctx context.Context, w *mapWorker) error {
	n, width := len(w.lines), linalg.Padded(m.weights.Cols())
	if n == 0 {
		return nil
	}
	w.out, w.self = linalg.Shape(linalg.Grow(w.out.Data, n*width), n, width), linalg.Grow(w.self, n)
	w.matched = append(w.matched[:0], make([]bool, n)...)
	panels := w.panels[:tiling.Count(n, tiling.Side)]
	for t := range panels {
		panels[t].prepare(w.geometry)
		if err := w.diagonal(w.self[t*tiling.Side:][:panels[t].raw.Len()], &panels[t].split); err != nil {
			return err
		}
	}
	w.out.Zero()
	if m.tree != nil {
		w.order = m.tree.Rows
		w.near.find(m.points, m.tree, panels)
		if m.tree.Evaluates(w.kernel, m.points.metadata.Tolerance) {
			return m.computeNear(ctx, w)
		}
	}
	for s := range tiling.Count(m.points.Len(), tiling.Side) {
		if m.tree != nil && len(w.near.rows[s]) == 0 {
			continue
		}
		span := m.points.strip(s)
		weights, err := tall.Read(m.weights, span.Lo, span.Hi, &w.buffer)
		if err = errors.Join(err, ctx.Err(), w.seek(m.points, span)); err != nil {
			return err
		}
		w.packed.Pack(weights, linalg.N)
		for t := range panels {
			lo := t * tiling.Side
			inPanel := func(row int32) bool { return int(row)/tiling.Side == t }
			if m.tree != nil && !slices.ContainsFunc(w.near.rows[s], inPanel) {
				continue
			}
			tile, err := w.tile(&panels[t])
			if err != nil {
				return err
			}
			if err := w.shiftEqual(tile, &panels[t], w.matched[lo:], m.shift); err != nil {
				return err
			}
			linalg.MulDouble(&w.mul, w.out.RowRange(lo, lo+tile.Cols), 1, tile, linalg.T, &w.packed, true)
		}
	}
	return nil
}

// shiftEqual subtracts shift from the entry between each new row and the first point equal to it.
func (w *mapWorker) shiftEqual(tile linalg.Mat, p *panel, matched []bool, shift float64) error {
	const rounding = 1e-9 // an entry farther than this from the diagonal's cannot be between equal rows
	if shift == 0 {
		return nil
	}
	w.own = linalg.Grow(w.own, tile.Rows)
	if err := w.diagonal(w.own, &w.strip.split); err != nil {
		return err
	}
	for i, own := range w.own {
		for j, v := range tile.Row(i) {
			if math.Abs(v-own) <= rounding*math.Abs(own) && !matched[j] && w.distance(&w.strip.raw, i, &p.raw, j) == 0 {
				tile.Set(i, j, v-shift)
				matched[j] = true
			}
		}
	}
	return nil
}

// WorkingBytes estimates the memory for evaluating the kernel between the points and n of them or, with centroids set,
// for KMeans with n clusters and the kernel at those.
func (p *Points) WorkingBytes(n int, centroids bool) int64 {
	if p.Len() == 0 || n < 0 || centroids && n == 0 {
		return 0
	}
	p.mu.Lock()
	g := p.geometry
	p.mu.Unlock()
	if g == nil { // not worth a sweep over the points: take every feature for a rare one
		entries := p.table.Entries()/int64(p.Len()) + 1
		g = &geometry{index: p.index, rows: p.Len(), entries: entries, scattered: entries}
	}
	if centroids {
		return p.kMeansBytes(n) + g.ofMeans(n).panelBytes(n) + g.stripBytes(p.space.Threads())
	}
	return g.panelBytes(n) + g.stripBytes(p.space.Threads())
}

// Matrix returns the kernel among the listed rows, or among all for nil. They should be few: it is outside the budget.
func (p *Points) Matrix(ctx context.Context, rows []int) (k *mat.Dense, err error) {
	q, err := p.Select(ctx, rows)
	if err != nil {
		return nil, err
	}
	defer func() { err = closing(err, q) }()
	q.geometry, _ = p.loadGeometry(ctx) // on failure, Against tries again and reports it
	b, err := q.Against(q)(ctx, p.space.Threads())
	if err != nil {
		return nil, err
	}
	w := linalg.New(q.Len(), q.Len())
	err = q.eachStrip(ctx, func(worker int, rows tiling.Span) error {
		for t := range rows.Lo/tiling.Side + 1 {
			cols := q.strip(t)
			if err := b.Fill(worker, linalg.ToGonum(w.Slice(rows.Lo, rows.Hi, cols.Lo, cols.Hi)), rows.Lo, cols.Lo); err != nil {
				return err
			}
		}
		return nil
	})
	w.MirrorLower()
	return linalg.ToGonum(w), closing(err, b)
}
