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
	name: "sketch", tall: true, feeder: newSketchFeeder,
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
type sketchFeeder struct {
	*task
	cols    tiling.Span
	block   []linalg.Signs // the block's rows of Ω, by tile column
	workers []sketchWorker
}

type sketchWorker struct {
	strip                    linalg.Signs
	ready                    bool // whether strip is this strip's
	own                      linalg.Mat
	mirror                   []linalg.Mat // by tile column
	flipped, upright, buffer []float64
}

func newSketchFeeder(t *task, s layout) feeder {
	columns := tiling.Count(s.grid.Width, tiling.Side)
	f := &sketchFeeder{task: t, block: make([]linalg.Signs, columns), workers: make([]sketchWorker, s.workers)}
	for worker := range f.workers {
		w := &f.workers[worker]
		w.own = linalg.New(t.Width, tiling.Stride)
		for range columns {
			w.mirror = append(w.mirror, linalg.New(t.Width, tiling.Stride))
		}
	}
	return f
}

func (f *sketchFeeder) pack(s *linalg.Signs, rows tiling.Span) {
	s.Pack(f.Seed, rows.Lo, rows.Hi, f.Width, tiling.Stride, tiling.Stride)
}

func (f *sketchFeeder) begin(b tiling.Block) error {
	f.cols = b.Cols
	for i := range b.TileColumns() {
		f.pack(&f.block[i], b.Columns(i))
	}
	return nil
}

func (f *sketchFeeder) add(worker int, t *Tile) error {
	if t.IsZero() {
		return nil
	}
	a, err := t.double()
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

func (f *sketchFeeder) endStrip(worker int, rows tiling.Span) error {
	w := &f.workers[worker]
	if !w.ready {
		return nil
	}
	w.ready = false
	return f.flush(w, w.own, rows)
}

// flush adds a transposed part to those rows of the result, and clears it.
func (f *sketchFeeder) flush(w *sketchWorker, part linalg.Mat, rows tiling.Span) error {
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
		linalg.Add(sum.RowRange(lo, hi), 1, upright)
	}
	return tall.Write(f.sum, rows.Lo, sum)
}

func (f *sketchFeeder) end(b tiling.Block) error {
	for worker := range f.workers {
		for i := range b.TileColumns() {
			if err := f.flush(&f.workers[worker], f.workers[worker].mirror[i], b.Columns(i)); err != nil {
				return err
			}
		}
	}
	return nil
}
