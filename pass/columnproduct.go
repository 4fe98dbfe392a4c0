package pass

import (
	"errors"
	"fmt"
	"slices"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
)

// ColumnProduct gathers C·X for C = K[:, J], and never holds C.
type ColumnProduct struct{ accumulator }

// NewColumnProduct returns the accumulator of the listed columns times x, which has a row for each of them.
func NewColumnProduct(name string, index []int, x *Tall) *ColumnProduct {
	return &ColumnProduct{newAccumulator(columnProductKind, spec{Label: name, Index: slices.Clone(index)}, x)}
}

// NewOuterColumnProduct is NewColumnProduct for columns that are no part of K, as NewOuterColumns takes them.
func NewOuterColumnProduct(name string, open OpenFunc, x *Tall) *ColumnProduct {
	p := NewColumnProduct(name, nil, x)
	p.t.open = open
	return p
}

// InFloat64 makes the product use float64 whatever the source's tolerance, and returns p.
func (p *ColumnProduct) InFloat64() *ColumnProduct {
	p.t.Exact = true
	return p
}

// In16Bits is like Product.In8Bits. Rounding changes C and X by about 1e-4 of their norms.
func (p *ColumnProduct) In16Bits() *ColumnProduct {
	p.t.Bits = 16
	return p
}

// StoredInFloat32 rounds the result to float32, which halves its memory or scratch space, and returns p.
// X must have an even number of columns.
func (p *ColumnProduct) StoredInFloat32() *ColumnProduct {
	p.t.StoredSingle = true
	return p
}

// Result returns C·X after the pass. The caller closes it.
func (p *ColumnProduct) Result() *Tall { return p.t.sum }

var columnProductKind = &kind{
	name: "column_product", operand: true, single: true, tall: true,
	result: columnProductResult, cost: columnProductCost, feeder: newColumnProductFeeder, direct: newColumnMultiplier,
}

func columnProductResult(t *task, m int) (rows, cols int, err error) {
	if t.listed() == 0 {
		return 0, 0, errors.New("no columns are listed")
	}
	return m, t.Width, checkIndex(t.Index, m)
}

// columnProductCost counts no arithmetic for an entry of K, since the pass counts it by the entries of C.
func columnProductCost(width int, s layout) (bytes int64, flops float64) {
	operand := 8 * int64(s.listed) * int64(linalg.Padded(width))
	if s.direct {
		return operand + s.bytes(width, 0, 3), 0
	}
	return operand + s.bytes(width, 1, 1) + s.bytes(s.listed, 1, 1), 0
}

// columnMultiplier computes strips of C·X from a source that gives the columns directly, a tile of C at a time.
type columnMultiplier struct {
	multiplying
	packed []packed // X, by the tile of C that it meets
	tiles  []Tile   // by worker
}

func newColumnMultiplier(t *task, columns Block, s layout) (stripFunc, error) {
	single := s.single && !t.Exact
	c := &columnMultiplier{
		multiplying: multiplying{task: t, single: single, bits: t.integerBits(single)},
		packed:      make([]packed, tiling.Count(s.listed, tiling.Side)), tiles: columnTiles(columns, s.workers),
	}
	for i := range c.packed {
		span := tiling.Span{Hi: s.listed}.Piece(i, tiling.Side)
		x, err := tall.Read(t.operand, span.Lo, span.Hi, &c.buffer)
		if err != nil {
			return nil, err
		}
		c.packed[i].pack(&c.multiplying, x, span.Lo)
	}
	for range s.workers {
		c.workers = append(c.workers, &productWorker{own: linalg.New(min(tiling.Side, s.grid.Size), linalg.Padded(t.Width))})
	}
	return c.multiplyStrip, nil
}

func (c *columnMultiplier) multiplyStrip(worker int, rows tiling.Span) error {
	w, tile := c.workers[worker], &c.tiles[worker]
	sum := w.own.RowRange(0, rows.Len())
	sum.Zero()
	for i := range c.packed {
		tile.move(rows, tiling.Span{Hi: c.listed()}.Piece(i, tiling.Side))
		if err := c.multiply(w, sum, 1, tile, linalg.N, &c.packed[i]); err != nil {
			return fmt.Errorf("%s: %w", c.Label, err)
		}
	}
	strip := tall.View(c.sum, rows.Lo, rows.Hi, &w.buffer)
	strip.CopyFrom(sum)
	return tall.Write(c.sum, rows.Lo, strip)
}

// columnProductFeeder collects the listed columns from the tiles of K, as columnFeeder does, and multiplies them as
// soon as a strip or a block ends. It keeps them in rising order, so those of one block are adjacent.
type columnProductFeeder struct {
	*task
	picks   picks
	operand linalg.Mat // the rows of X, in the order of picks
	cols    tiling.Span
	inBlock picks      // those among cols
	mirror  linalg.Mat // the block's rows of C, from rows of tiles, transposed
	workers []columnProductWorker
}

type columnProductWorker struct {
	strip           linalg.Mat // the strip's rows of the columns inBlock, once a tile has held any
	entries, buffer []float64
}

func newColumnProductFeeder(t *task, s layout) feeder {
	return &columnProductFeeder{
		task: t, picks: newPicks(t.Index), mirror: linalg.New(s.listed, s.grid.Width),
		workers: make([]columnProductWorker, s.workers),
	}
}

func (f *columnProductFeeder) begin(b tiling.Block) (err error) {
	if f.operand.Rows == 0 {
		places := make([]int, len(f.picks))
		for i := range f.picks {
			places[i], f.picks[i].place = f.picks[i].place, i
		}
		f.operand, err = tall.Gather(f.task.operand, places)
	}
	f.cols, f.inBlock = b.Cols, f.picks.within(b.Cols.Lo, b.Cols.Hi)
	f.mirror.Zero()
	return err
}

func (f *columnProductFeeder) add(worker int, t *Tile) error {
	down, across := f.picks.in(t)
	if len(down)+len(across) == 0 || t.IsZero() {
		return nil
	}
	a, err := t.double()
	if err != nil {
		return err
	}
	for _, p := range across {
		copy(f.mirror.Row(p.place)[t.Col-f.cols.Lo:], a.Row(p.column-t.Row))
	}
	if len(down) == 0 {
		return nil
	}
	w, first := &f.workers[worker], f.inBlock[0].place
	if w.strip.Rows == 0 {
		w.strip = linalg.Scratch(&w.entries, t.Rows, len(f.inBlock))
		w.strip.Zero()
	}
	for i := range t.Rows {
		from, to := a.Row(i), w.strip.Row(i)
		for _, p := range down {
			to[p.place-first] = from[p.column-t.Col]
		}
	}
	return nil
}

func (f *columnProductFeeder) endStrip(worker int, rows tiling.Span) error {
	w := &f.workers[worker]
	strip := w.strip
	if strip.Rows == 0 {
		return nil
	}
	w.strip = linalg.Mat{}
	first := f.inBlock[0].place
	return f.addProduct(1, rows, strip, linalg.N, f.operand.RowRange(first, first+strip.Cols), &w.buffer)
}

// end adds the share of the columns from the block's first on. The others lie above the diagonal in these rows.
func (f *columnProductFeeder) end(b tiling.Block) error {
	n := len(f.picks)
	first := n - len(f.picks.within(b.Cols.Lo, f.sum.Rows()))
	mirror := f.mirror.Slice(first, n, 0, b.Cols.Len())
	return f.addProduct(len(f.workers), b.Cols, mirror, linalg.T, f.operand.RowRange(first, n), &f.workers[0].buffer)
}

// addProduct adds op(c)·x to those rows of the result.
func (f *columnProductFeeder) addProduct(threads int, rows tiling.Span, c linalg.Mat, op linalg.Trans, x linalg.Mat,
	buffer *[]float64,
) error {
	sum, err := tall.Read(f.sum, rows.Lo, rows.Hi, buffer)
	if err != nil {
		return err
	}
	linalg.Gemm(threads, sum, 1, c, op, x, linalg.N, 1)
	return tall.Write(f.sum, rows.Lo, sum)
}
