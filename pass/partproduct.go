package pass

import (
	"fmt"
	"slices"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
)

// NewPartProduct returns the accumulator of D·X in float64. The rows are divided into parts, and D is K without its
// entries between different parts. x is X and one more column, which numbers each row's part from 0.
func NewPartProduct(name string, x *Tall, parts int) *Product {
	widths := slices.Repeat([]int{x.Cols() - 1}, min(max(parts, 0), x.Rows()))
	return &Product{newAccumulator(partProductKind, spec{Label: name, Parts: widths}, x)}
}

var partProductKind = &kind{
	name: "part_product", operand: true, tall: true, feeder: newPartProductFeeder, cost: productKind.cost,
	result: func(t *task, m int) (int, int, error) {
		return m, t.Width - 1, t.costByParts(m, func(width int, s layout) (int64, float64) {
			bytes, _ := productKind.cost(width, s)
			return bytes, 4 * float64(width-1) / float64(len(t.Parts)) // as if the parts were of one size
		})
	},
}

// costByParts checks a task's parts, and gives it a cost that depends on them as well as on its width.
func (t *task) costByParts(m int, cost func(int, layout) (int64, float64)) error {
	if len(t.Parts) == 0 || len(t.Parts) > m || slices.Min(t.Parts) < 1 || slices.Max(t.Parts) >= t.Width {
		return fmt.Errorf("there must be from 1 to %d parts, each with some of the operand's columns before its last", m)
	}
	own := *t.kind
	own.cost, t.kind = cost, &own
	return nil
}

// sortedRows is up to a tile's rows of an operand, part by part.
type sortedRows struct {
	groups [][]int
	packed []linalg.Packed[float64]
}

func (t *task) sortRows(rows tiling.Span, buf, picked *[]float64) (s sortedRows, err error) {
	x, err := tall.Read(t.operand, rows.Lo, rows.Hi, buf)
	if err != nil {
		return s, err
	}
	s.groups, err = tall.ByPart(x, len(t.Parts))
	s.packed = make([]linalg.Packed[float64], len(s.groups))
	for p, group := range s.groups {
		if len(group) > 0 {
			s.packed[p].Pack(tall.Pick(x, group, t.Width-1, picked), linalg.N)
		}
	}
	return s, err
}

// addSorted adds a, whose rows are in the order of s, to the result's rows from lo on, and clears it.
func (t *task) addSorted(s sortedRows, lo int, a linalg.Mat, buf *[]float64) error {
	sum, err := tall.Read(t.sum, lo, lo+a.Rows, buf)
	if err != nil {
		return err
	}
	for i, row := range slices.Concat(s.groups...) {
		linalg.Axpy(1, a.Row(i)[:sum.Cols], sum.Row(row))
	}
	a.Zero()
	return tall.Write(t.sum, lo, sum)
}

// partProductFeeder is productFeeder for the entries of a tile whose row and column share a part.
type partProductFeeder struct {
	*task
	current tiling.Block
	block   []sortedRows // by tile column
	workers []partProductWorker
}

type partProductWorker struct {
	linalg.Multiplier[float64]
	strip           sortedRows
	own, mirror     linalg.Mat // sorted within each tile
	buffer, entries []float64
}

func newPartProductFeeder(t *task, s layout) feeder {
	f := &partProductFeeder{task: t, workers: make([]partProductWorker, s.workers)}
	for i := range f.workers {
		w, width := &f.workers[i], linalg.Padded(t.Width-1)
		w.own, w.mirror = linalg.New(min(tiling.Side, s.grid.Size), width), linalg.New(s.grid.Width, width)
	}
	return f
}

func (f *partProductFeeder) begin(b tiling.Block) (err error) {
	f.current, f.block = b, make([]sortedRows, b.TileColumns())
	for i := range f.block {
		if f.block[i], err = f.sortRows(b.Columns(i), &f.workers[0].buffer, &f.workers[0].entries); err != nil {
			return err
		}
	}
	return nil
}

func (f *partProductFeeder) add(worker int, t *Tile) (err error) {
	if t.IsZero() {
		return nil
	}
	w := &f.workers[worker]
	if w.strip.groups == nil {
		if w.strip, err = f.sortRows(tiling.Span{Lo: t.Row, Hi: t.Row + t.Rows}, &w.buffer, &w.entries); err != nil {
			return err
		}
	}
	row, col := 0, t.Col-f.current.Cols.Lo
	block := f.block[col/tiling.Side]
	for p, rows := range w.strip.groups {
		cols := block.groups[p]
		if len(rows) > 0 && len(cols) > 0 {
			a, err := w.pick(t, rows, cols)
			if err != nil {
				return err
			}
			linalg.MulDouble(&w.Multiplier, w.own.RowRange(row, row+a.Rows), 1, a, linalg.N, &block.packed[p], true)
			if !t.onDiagonal() {
				linalg.MulDouble(&w.Multiplier, w.mirror.RowRange(col, col+a.Cols), 1, a, linalg.T, &w.strip.packed[p],
					true)
			}
		}
		row, col = row+len(rows), col+len(cols)
	}
	return nil
}

func (w *partProductWorker) pick(t *Tile, rows, cols []int) (linalg.Mat, error) {
	a, err := t.double()
	picked := tileView(&w.entries, len(rows), len(cols))
	for i, row := range rows {
		from, to := a.Row(row), picked.Row(i)
		for j, col := range cols {
			to[j] = from[col]
		}
	}
	return picked, err
}

func (f *partProductFeeder) endStrip(worker int, rows tiling.Span) error {
	w := &f.workers[worker]
	strip := w.strip
	if strip.groups == nil {
		return nil
	}
	w.strip = sortedRows{}
	return f.addSorted(strip, rows.Lo, w.own.RowRange(0, rows.Len()), &w.buffer)
}

func (f *partProductFeeder) end(b tiling.Block) error {
	for i, sorted := range f.block {
		cols := b.Columns(i)
		for worker := range f.workers {
			w := &f.workers[worker]
			if err := f.addSorted(sorted, cols.Lo, w.mirror.RowRange(cols.Lo-b.Cols.Lo, cols.Hi-b.Cols.Lo),
				&w.buffer); err != nil {
				return err
			}
		}
	}
	return nil
}
