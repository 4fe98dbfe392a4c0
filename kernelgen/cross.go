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
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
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

const (
	// A chunk of new rows has chunkRows of them, or as few as leastChunkRows if memory is short.
	chunkRows, leastChunkRows = 4 * tiling.Side, 8
	// New rows may be much longer than the points, so a chunk also ends at this many more entries than expected.
	chunkEntries = 1 << 17
)

// newRows is what a call of Map knows of its rows, however they are computed.
type newRows struct {
	points   *Points
	geometry *geometry
	name     string
	emit     func(Mapped) error
	dropped  bool // whether a feature had no place in the rows of a caller's kernel
}

// appendRow appends row i of b to r, with the points' ids for its features.
func (m *newRows) appendRow(r *sparse.Rows, b *dataset.Batch, i int) error {
	kernel := &m.geometry.kernel
	for e := b.Start[i]; e < b.Start[i+1]; e++ {
		id := m.points.find(b.Index[e])
		if id < 0 && kernel.Precomputed && b.Index[e] > 0 {
			return fmt.Errorf("%s:%d: there is a column %d, but a precomputed kernel needs one for each of the %d "+
				"training rows and no more", m.name, b.Lines[i], b.Index[e], len(m.points.index))
		}
		if id < 0 && kernel.Family == kernels.OfVectors {
			id = m.slotID(b.Index[e])
		}
		r.Add(id, b.Value[e])
	}
	r.EndRow()
	return nil
}

// slotID returns the id by which a caller's kernel sees a feature that the points lack, or −1.
func (m *newRows) slotID(index uint64) int32 {
	g := m.geometry
	if index < g.firstIndex || index-g.firstIndex >= uint64(len(g.slotIDs)) {
		m.dropped = true
		return -1
	}
	return g.slotIDs[index-g.firstIndex]
}

// checkFinite returns an error for the first row whose values or whose k(x, x) are not finite.
func (m *newRows) checkFinite(values linalg.Mat, self []float64, lines []int) error {
	for i := range values.Rows {
		if !linalg.Finite(values.RowRange(i, i+1)) || !(math.Abs(self[i]) <= math.MaxFloat64) {
			return errNewRowNotFinite(m.geometry.kernel, m.name, lines[i])
		}
	}
	return nil
}

// chunkMapper divides new rows into chunks, one for each worker, and computes them when all are full.
type chunkMapper struct {
	*newRows
	weights *pass.Tall
	shift   float64
	chunk   int
	workers []*mapWorker
	filling int            // the worker whose chunk takes the next row
	tree    *locality.Tree // nil unless far points are skipped; the weights are then in its order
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

func (m *chunkMapper) add(ctx context.Context, b *dataset.Batch) error {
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
		if err := m.appendRow(r, b, i); err != nil {
			return err
		}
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

func (m *chunkMapper) flush(ctx context.Context) error {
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

func (m *chunkMapper) emitChunk(w *mapWorker) error {
	values := w.out.ColRange(0, m.weights.Cols())
	if err := m.checkFinite(values, w.self, w.lines); err != nil {
		return err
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

func (m *chunkMapper) compute(ctx context.Context, w *mapWorker) error {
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

// mayBeEqual reports whether an entry is near enough to the diagonal's to be between equal rows.
func mayBeEqual(entry, diagonal float64) bool {
	const rounding = 1e-9
	return math.Abs(entry-diagonal) <= rounding*math.Abs(diagonal)
}

// shiftEqual subtracts shift from the entry between each new row and the first point equal to it.
func (w *mapWorker) shiftEqual(tile linalg.Mat, p *panel, matched []bool, shift float64) error {
	if shift == 0 {
		return nil
	}
	w.own = linalg.Grow(w.own, tile.Rows)
	if err := w.diagonal(w.own, &w.strip.split); err != nil {
		return err
	}
	for i, own := range w.own {
		for j, v := range tile.Row(i) {
			if mayBeEqual(v, own) && !matched[j] && w.distance(&w.strip.raw, i, &p.raw, j) == 0 {
				tile.Set(i, j, v-shift)
				matched[j] = true
			}
		}
	}
	return nil
}

// roughGeometry returns the points' geometry if they have one, and otherwise one that serves only to estimate memory.
func (p *Points) roughGeometry() *geometry {
	if g := p.geometry.Load(); g != nil {
		return g
	}
	entries := p.table.Entries()/int64(p.Len()) + 1 // not worth a sweep over the points: take every feature for a rare one
	return &geometry{index: p.index, rows: p.Len(), entries: entries, scattered: entries}
}

// WorkingBytes estimates the memory for evaluating the kernel between the points and n of them or, with centroids set,
// for KMeans with n clusters and the kernel at those.
func (p *Points) WorkingBytes(n int, centroids bool) int64 {
	if p.Len() == 0 || n < 0 || centroids && n == 0 {
		return 0
	}
	g := p.roughGeometry()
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
	g, _ := p.loadGeometry(ctx) // on failure, Against tries again and reports it
	q.geometry.Store(g)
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
