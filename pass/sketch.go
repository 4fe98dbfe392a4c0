package pass

import (
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
)

// Sketch gathers K·Ω for a random Ω with eight entries ±1 in each row. That finds K's leading directions as a Gaussian
// Ω does, at a cost that does not grow with its columns.
type Sketch struct{ accumulator }

// NewSketch returns the accumulator of K·Ω. Ω has the given columns, at least eight, and depends only on the seed.
func NewSketch(name string, columns int, seed uint64) *Sketch {
	return &Sketch{withSpec(spec{Kind: sketchKind, Label: name, Width: columns, Seed: seed})}
}

// Result returns K·Ω after the pass. The caller closes it.
func (s *Sketch) Result() *Tall { return s.t.sum }

// sketchFeeder works on (K·Ω)ᵀ, in which each entry of Ω adds a whole row of a tile.
type sketchFeeder struct {
	*task
	cols  tiling.Span
	block []linalg.Signs // the block's rows of Ω, by tile column
	hands []sketchHand
}

type sketchHand struct {
	strip                    linalg.Signs
	ready                    bool // whether strip is this strip's
	own                      linalg.Mat
	mirror                   []linalg.Mat // by tile column
	flipped, upright, buffer []float64
}

func newSketchFeeder(t *task, s shape) *sketchFeeder {
	columns := tiling.Count(s.grid.Width, tiling.Side)
	f := &sketchFeeder{task: t, block: make([]linalg.Signs, columns), hands: make([]sketchHand, s.workers)}
	for w := range f.hands {
		h := &f.hands[w]
		h.own = linalg.New(t.Width, tiling.Stride)
		for range columns {
			h.mirror = append(h.mirror, linalg.New(t.Width, tiling.Stride))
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
	h, column := &f.hands[worker], (t.Col-f.cols.Lo)/tiling.Side
	if t.first {
		h.ready = false
	}
	if !t.IsZero() {
		a, err := t.double()
		if err != nil {
			return err
		}
		if !h.ready {
			f.pack(&h.strip, tiling.Span{Lo: t.Row, Hi: t.Row + t.Rows})
			h.ready = true
		}
		h.strip.AddTransposed(h.mirror[column], a)
		if !t.onDiagonal() {
			flipped := tileView(&h.flipped, t.Cols, t.Rows)
			a.TransposeTo(flipped)
			f.block[column].AddTransposed(h.own, flipped)
		}
	}
	if t.last && h.ready {
		return f.flush(h, h.own, tiling.Span{Lo: t.Row, Hi: t.Row + t.Rows})
	}
	return nil
}

// flush adds a transposed part to those rows of the result, and clears it.
func (f *sketchFeeder) flush(h *sketchHand, part linalg.Mat, rows tiling.Span) error {
	const band = 32 // rows turned at a time, so that they are still in the cache when they are added
	h.upright = linalg.Grow(h.upright, band*f.Width)
	defer clear(part.Data)
	sum, err := tall.Read(f.sum, rows.Lo, rows.Hi, &h.buffer)
	if err != nil {
		return err
	}
	for lo := 0; lo < sum.Rows; lo += band {
		hi := min(lo+band, sum.Rows)
		upright := linalg.Shape(h.upright, hi-lo, f.Width)
		part.ColRange(lo, hi).TransposeTo(upright)
		linalg.Add(sum.RowRange(lo, hi), 1, upright)
	}
	return tall.Write(f.sum, rows.Lo, sum)
}

func (f *sketchFeeder) end(b tiling.Block) error {
	for w := range f.hands {
		for i := range b.TileColumns() {
			if err := f.flush(&f.hands[w], f.hands[w].mirror[i], b.Columns(i)); err != nil {
				return err
			}
		}
	}
	return nil
}
