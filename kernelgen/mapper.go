package kernelgen

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync/atomic"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// A Mapper is [Points.Map] for many calls with the same weights. The first call that needs the points or the weights in
// some form prepares it, as far as the memory limit allows, so that later calls cost only their own rows. Goroutines may
// call Map at once.
type Mapper struct {
	points  *Points
	weights []*pass.Tall
	shift   float64
	isKept  bool // for more than one call, so that preparing for calls of few rows pays

	mu       parallel.Mutex // is held while preparing, and never while waiting for memory
	arranged *pass.Tall     // the weights joined and in the tree's order; nil until they are needed so
	few      atomic.Pointer[fewRowMapper]
}

// NewMapper returns the mapper for weights that stand side by side, with shift as in Map. The points and the weights
// must stay open, and the weights unchanged, until the caller has closed it.
func (p *Points) NewMapper(weights []*pass.Tall, shift float64) *Mapper {
	return &Mapper{points: p, weights: slices.Clone(weights), shift: shift, isKept: true}
}

// Map streams new rows x, scales them as the points were, and passes to emit k(x, points)·weights, in order.
// It warns if their indices seem shifted by one. Rows that are empty or used up are an error.
//
// shift is taken off the kernel between x and the first point equal to it, which makes k that of K − shift·I.
//
// Under a memory limit, concurrent calls wait for each other's memory for as long as ctx lasts. A call from within another's
// callback does not wait, since it could wait for ever. A callback must not wait for a call on another goroutine.
func (p *Points) Map(ctx context.Context, in Rows, weights *pass.Tall, shift float64, emit func(Mapped) error) error {
	m := &Mapper{points: p, weights: []*pass.Tall{weights}, shift: shift}
	defer m.Close()
	return m.Map(ctx, in, emit)
}

// Close gives back what the mapper has prepared. It must not overlap with a call of Map, and does nothing for nil.
func (m *Mapper) Close() {
	if m == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.arranged.Close()
	m.arranged = nil
	m.dropFew()
}

// Map is Points.Map.
func (m *Mapper) Map(ctx context.Context, in Rows, emit func(Mapped) error) error {
	if err := m.check(in, emit); err != nil {
		return err
	}
	return tall.Call(ctx, 0, func(ctx context.Context) error {
		g, err := m.points.loadGeometry(ctx)
		if err != nil {
			return err
		}
		c := &mapCall{Mapper: m, newRows: newRows{points: m.points, geometry: g, name: in.Name(), emit: emit}}
		defer c.close()
		return c.run(ctx, in)
	})
}

func (m *Mapper) check(in Rows, emit func(Mapped) error) error {
	if m == nil || len(m.weights) == 0 {
		return errors.New("the Mapper is nil or has no weights: get one from Points.NewMapper")
	}
	p := m.points
	switch err := p.check(); {
	case err != nil:
		return err
	case isNil(in):
		return errNilRows
	case math.IsNaN(m.shift) || math.IsInf(m.shift, 0):
		return fmt.Errorf("the shift is %g: it must be a finite number", m.shift)
	}
	for _, weights := range m.weights {
		if weights.Rows() != p.Len() {
			return fmt.Errorf("there are %d rows of weights for %d points", weights.Rows(), p.Len())
		}
	}
	if got, want := in.Schema().Features, p.metadata.Schema.Features; got != 0 && want != 0 && got != want {
		return fmt.Errorf("%s has %d features and %s had %d: give the same columns", in.Name(), got, p.metadata.File, want)
	}
	if emit == nil {
		return errors.New("emit is nil: give a function to receive the results")
	}
	return nil
}

func (m *Mapper) columns() (n int) {
	for _, weights := range m.weights {
		n += weights.Cols()
	}
	return n
}

// skipsFarPoints reports whether a row is compared only with the leaves of the points' tree that are near it.
func (m *Mapper) skipsFarPoints() bool {
	return m.points.order != nil && m.points.function().Decays() && m.shift == 0
}

// WorkingBytes estimates the memory of a call with many rows.
func (m *Mapper) WorkingBytes() int64 {
	if m == nil || m.points.Len() == 0 {
		return 0
	}
	return m.chunkBytes(m.points.roughGeometry(), m.fullChunk())
}

func (m *Mapper) fullChunk() int {
	if m.skipsFarPoints() {
		return 4 * chunkRows // a leaf is packed once for each chunk, and only some of its rows are near that leaf
	}
	return chunkRows
}

// chunkBytes estimates the memory of the workers, if each takes the given number of rows at a time.
func (m *Mapper) chunkBytes(g *geometry, rows int) int64 {
	const entryBytes = 48 // an entry of a new row is held as it was read, and again when it is scaled and packed
	return int64(m.points.space.Threads()) * (g.panelBytes(rows) + g.stripBytes(1) + entryBytes*chunkEntries +
		8*int64(rows+2*tiling.Side)*int64(linalg.Padded(m.columns())))
}

// arrangedWeights returns the weights as one matrix, which is in the tree's order if far points are skipped.
func (m *Mapper) arrangedWeights(ctx context.Context) (weights *pass.Tall, err error) {
	if len(m.weights) == 1 && !m.skipsFarPoints() {
		return m.weights[0], nil
	}
	if err := m.mu.LockContext(ctx); err != nil {
		return nil, err
	}
	defer m.mu.Unlock()
	if m.arranged != nil {
		return m.arranged, nil
	}
	if weights = m.weights[0]; len(m.weights) > 1 {
		if weights, err = tall.Join(ctx, m.weights...); err != nil {
			return nil, err
		}
		if !m.skipsFarPoints() {
			m.arranged = weights
			return weights, nil
		}
		defer weights.Close()
	}
	m.arranged, err = tall.Permute(ctx, weights, m.points.order)
	return m.arranged, err
}

// mapCall is one call of Map. It holds the first rows back, until it is known whether they are few.
type mapCall struct {
	*Mapper
	newRows

	first         []*dataset.Batch
	rows, entries int
	far           *farRows // takes many rows, and maps them by the far field or in chunks; nil while the rows are few
	cleanups      []func()
}

func (c *mapCall) close() {
	for _, cleanup := range slices.Backward(c.cleanups) {
		cleanup()
	}
}

func (c *mapCall) run(ctx context.Context, in Rows) error {
	p, g := c.Mapper.points, c.geometry
	var seen indexCounts
	mayBeShifted := !g.kernel.Precomputed && (in.Schema().Features == 0 || p.Schema().Features == 0)
	err := p.eachNewBatch(ctx, in, func(b *dataset.Batch) error {
		if mayBeShifted {
			seen.add(b)
		}
		return c.add(ctx, b)
	})
	if err != nil {
		return err
	}
	if err := c.finish(ctx); err != nil {
		return err
	}
	if mayBeShifted {
		seen.warnOfShift(p, g, in)
	}
	if c.dropped {
		tall.Warn(p.space, "unseen_features", "%s has features beyond the %d of %s, and kernel %q cannot see them: remove them, "+
			"or train on rows that have them", in.Name(), g.dense, p.Name(), g.kernel.Name)
	}
	return nil
}

func (c *mapCall) add(ctx context.Context, b *dataset.Batch) error {
	c.rows, c.entries = c.rows+b.Rows(), c.entries+len(b.Index)
	if c.far == nil && c.isKept && c.rows <= c.mostFewRows() && c.entries <= chunkEntries {
		c.first = append(c.first, cloneRows(b))
		return nil
	}
	if err := c.startChunks(ctx); err != nil {
		return err
	}
	return c.far.add(ctx, b)
}

func (c *mapCall) finish(ctx context.Context) error {
	if c.far == nil {
		few, err := c.loadFew(ctx, c.geometry)
		if err != nil {
			return err
		}
		if few != nil {
			return few.mapRows(ctx, &c.newRows, c.first)
		}
	}
	if err := c.startChunks(ctx); err != nil {
		return err
	}
	if err := c.far.mapHeld(ctx); err != nil {
		return err
	}
	return c.far.flush(ctx)
}

// startChunks takes the memory for many rows, unless it has done so, and hands over the rows that were held back.
func (c *mapCall) startChunks(ctx context.Context) (err error) {
	if c.far != nil {
		return nil
	}
	chunks := &chunkMapper{newRows: &c.newRows, shift: c.shift}
	if c.skipsFarPoints() {
		if chunks.tree, err = chunks.points.loadTree(ctx); err != nil {
			return err
		}
	}
	if err := c.reserveChunks(ctx, chunks); err != nil {
		return err
	}
	if c.far, err = newFarRows(chunks); err != nil {
		return err
	}
	c.cleanups = append(c.cleanups, c.far.drop)
	for _, b := range c.first {
		if err := c.far.add(ctx, b); err != nil {
			return err
		}
	}
	return nil
}

// reserveChunks waits for memory, and gives chunks its weights and its workers.
func (c *mapCall) reserveChunks(ctx context.Context, chunks *chunkMapper) error {
	const what = "mapping new rows"
	space, g := chunks.points.space, c.geometry
	if err := tall.CheckAlone(ctx, space, what, c.chunkBytes(g, leastChunkRows)); err != nil {
		return err
	}
	chunks.chunk = c.fullChunk() // it is halved until a second call of the same size would fit too
	for chunks.chunk > leastChunkRows && tall.CheckAlone(ctx, space, what, 2*c.chunkBytes(g, chunks.chunk)) != nil {
		chunks.chunk /= 2
	}
	bytes := c.chunkBytes(g, chunks.chunk)
	arranging := tall.SweepBytes(space, g.rows, 2*c.columns()) // the weights, before and after
	release, err := tall.Claim(ctx, space, max(bytes, arranging)+tall.NestedBytes(ctx))
	if err != nil {
		return err
	}
	c.cleanups = append(c.cleanups, release)
	if chunks.weights, err = c.arrangedWeights(ctx); err != nil {
		return err
	}
	for chunks.chunk > leastChunkRows && !space.Fits(c.chunkBytes(g, chunks.chunk)) { // others have prepared something meanwhile
		chunks.chunk /= 2
	}
	if release, err = space.Reserve(ctx, what, c.chunkBytes(g, chunks.chunk)); err != nil {
		return err
	}
	c.cleanups = append(c.cleanups, release, tall.Pin(chunks.weights))
	for range space.Threads() {
		chunks.workers = append(chunks.workers, &mapWorker{evaluator: newEvaluator(g, 0)})
	}
	return nil
}

// cloneRows copies what mapping reads of a batch.
func cloneRows(b *dataset.Batch) *dataset.Batch {
	return &dataset.Batch{
		Start: slices.Clone(b.Start), Index: slices.Clone(b.Index), Value: slices.Clone(b.Value),
		Labels: slices.Clone(b.Labels), Lines: slices.Clone(b.Lines), Diagonal: slices.Clone(b.Diagonal),
	}
}
