package pass

import (
	"fmt"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
)

// Sketch gathers K·Ω for a random Ω with eight entries ±1 in each row. That finds K's leading directions as a Gaussian
// Ω does, at a cost that does not grow with its columns.
type Sketch struct{ accumulator }

// NewSketch returns the accumulator of K·Ω. Ω has the given columns, at least eight, and depends only on the seed.
func NewSketch(name string, columns int, seed uint64) *Sketch {
	return &Sketch{newAccumulator(sketchKind, spec{Label: name, Width: columns, Seed: seed}, nil)}
}

var sketchKind = &kind{
	name: "sketch", tall: true, single: linalg.SingleSigns(),
	feeder: func(t *task, s layout) feeder {
		if s.single && linalg.SingleSigns() {
			return newSketchFeeder(t, s, (*Tile).single)
		}
		return newSketchFeeder(t, s, (*Tile).double)
	},
	result: func(t *task, m int) (rows, cols int, err error) {
		if t.Width < linalg.SketchEntries || t.Width > m {
			err = fmt.Errorf("a sketch has from %d to %d columns, not %d", linalg.SketchEntries, m, t.Width)
		}
		return m, t.Width, err
	},
	cost: func(width int, s layout) (int64, float64) {
		rows := int64(tiling.Count(s.grid.Width, tiling.Side)+3)*int64(linalg.Padded(width)) + tiling.Side
		return 8 * tiling.Stride * rows * int64(s.workers), 4 * linalg.SketchEntries
	},
}

// Result returns K·Ω after the pass. The caller closes it.
func (s *Sketch) Result() *Tall { return s.t.sum }

// sketchFeeder works on (K·Ω)ᵀ, in which each entry of Ω adds a whole row of a tile.
type sketchFeeder[E linalg.Float] struct {
	*task
	entries func(*Tile) (linalg.View[E], error)
	cols    tiling.Span
	block   []linalg.Signs[E] // the block's rows of Ω, by tile column
	workers []sketchWorker[E]
}

type sketchWorker[E linalg.Float] struct {
	strip            linalg.Signs[E]
	ready            bool // whether strip is this strip's
	own              linalg.View[E]
	mirror           []linalg.View[E] // by tile column
	flipped, upright []E
	buffer           []float64
}

func newSketchFeeder[E linalg.Float](t *task, s layout, entries func(*Tile) (linalg.View[E], error)) feeder {
	columns := tiling.Count(s.grid.Width, tiling.Side)
	f := &sketchFeeder[E]{
		task: t, entries: entries, block: make([]linalg.Signs[E], columns), workers: make([]sketchWorker[E], s.workers),
	}
	part := func() linalg.View[E] {
		return linalg.Shape(linalg.Aligned[E](t.Width*tiling.Stride), t.Width, tiling.Stride)
	}
	for worker := range f.workers {
		w := &f.workers[worker]
		w.own = part()
		for range columns {
			w.mirror = append(w.mirror, part())
		}
	}
	return f
}

func (f *sketchFeeder[E]) pack(s *linalg.Signs[E], rows tiling.Span) {
	s.Pack(f.Seed, f.order, rows.Lo, rows.Hi, f.Width, tiling.Stride, tiling.Stride)
}

func (f *sketchFeeder[E]) begin(b tiling.Block) error {
	f.cols = b.Cols
	for i := range b.TileColumns() {
		f.pack(&f.block[i], b.Columns(i))
	}
	return nil
}

func (f *sketchFeeder[E]) add(worker int, t *Tile) error {
	if t.IsZero() {
		return nil
	}
	a, err := f.entries(t)
	if err != nil {
		return err
	}
	w, column := &f.workers[worker], (t.Col-f.cols.Lo)/tiling.Side
	if !w.ready {
		f.pack(&w.strip, tiling.Span{Lo: t.Row, Hi: t.Row + t.Rows})
		w.ready = true
	}
	w.strip.AddTransposed(w.mirror[column], a)
	if !t.onDiagonal() {
		flipped := tileView(&w.flipped, t.Cols, t.Rows)
		a.TransposeTo(flipped)
		f.block[column].AddTransposed(w.own, flipped)
	}
	return nil
}

func (f *sketchFeeder[E]) endStrip(worker int, rows tiling.Span) error {
	w := &f.workers[worker]
	if !w.ready {
		return nil
	}
	w.ready = false
	return f.flush(w, w.own, rows)
}

// flush adds a transposed part to those rows of the result, and clears it.
func (f *sketchFeeder[E]) flush(w *sketchWorker[E], part linalg.View[E], rows tiling.Span) error {
	const band = 32 // rows turned at a time, so that they are still in the cache when they are added
	w.upright = linalg.Grow(w.upright, band*f.Width)
	defer clear(part.Data)
	sum, err := tall.Read(f.sum, rows.Lo, rows.Hi, &w.buffer)
	if err != nil {
		return err
	}
	for lo := 0; lo < sum.Rows; lo += band {
		hi := min(lo+band, sum.Rows)
		upright := linalg.Shape(w.upright, hi-lo, f.Width)
		part.ColRange(lo, hi).TransposeTo(upright)
		linalg.Accumulate(sum.RowRange(lo, hi), upright)
	}
	return tall.Write(f.sum, rows.Lo, sum)
}

func (f *sketchFeeder[E]) end(b tiling.Block) error {
	for worker := range f.workers {
		for i := range b.TileColumns() {
			if err := f.flush(&f.workers[worker], f.workers[worker].mirror[i], b.Columns(i)); err != nil {
				return err
			}
		}
	}
	return nil
}
