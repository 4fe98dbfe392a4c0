package pass

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
)

// Columns gathers C = K[:, J].
type Columns struct{ accumulator }

// NewColumns returns the accumulator of the listed columns, in that order.
func NewColumns(name string, index []int) *Columns {
	return &Columns{newAccumulator(columnsKind, spec{Label: name, Index: slices.Clone(index), Width: len(index)}, nil)}
}

// OpenFunc prepares a matrix for that many workers.
type OpenFunc func(ctx context.Context, workers int) (Block, error)

// NewOuterColumns returns the accumulator of n columns that are no part of K but cost as much, such as the kernel's
// values at landmarks that are not among the points. Computing them counts as a pass.
func NewOuterColumns(name string, n int, open OpenFunc) *Columns {
	c := &Columns{newAccumulator(columnsKind, spec{Label: name, Width: n}, nil)}
	c.t.open = open
	return c
}

// Result returns C after the pass. The caller closes it.
func (c *Columns) Result() *Tall { return c.t.sum }

var columnsKind = &kind{
	name: "columns", tall: true, result: columnsResult, feeder: newColumnFeeder, direct: newColumnCopier,
	cost: func(width int, s layout) (int64, float64) { return s.bytes(width, 2, 1), 0 },
}

func columnsResult(t *task, m int) (rows, cols int, err error) {
	if t.Width < 1 || t.open == nil && t.Width != len(t.Index) {
		return 0, 0, errors.New("no columns are listed")
	}
	return m, t.Width, checkIndex(t.Index, m)
}

func checkIndex(index []int, m int) error {
	for _, j := range index {
		if j < 0 || j >= m {
			return fmt.Errorf("there is no column %d in a matrix of size %d", j, m)
		}
	}
	return nil
}

// pick is a column of K and its place in C.
type pick struct{ column, place int }

// picks are in rising order of their columns.
type picks []pick

func newPicks(index []int) picks {
	all := make(picks, len(index))
	for place, column := range index {
		all[place] = pick{column, place}
	}
	slices.SortFunc(all, func(a, b pick) int { return cmp.Compare(a.column, b.column) })
	return all
}

func (p picks) within(lo, hi int) picks {
	find := func(column int) int {
		i, _ := slices.BinarySearchFunc(p, column, func(p pick, c int) int { return cmp.Compare(p.column, c) })
		return i
	}
	return p[find(lo):find(hi)]
}

// in returns the picks that are columns of the tile, and those that are columns of its mirror image.
func (p picks) in(t *Tile) (down, across picks) {
	if !t.onDiagonal() {
		across = p.within(t.Row, t.Row+t.Rows)
	}
	return p.within(t.Col, t.Col+t.Cols), across
}

// columnFeeder copies a wanted column from the tiles below the diagonal, and from the same row of the tiles to its left.
type columnFeeder struct {
	*task
	picks   picks
	cols    tiling.Span
	mirror  linalg.Mat   // the block's rows of C, from rows of tiles
	strips  []linalg.Mat // each worker's rows of C, once it has read them
	buffers [][]float64
}

func newColumnFeeder(t *task, s layout) feeder {
	return &columnFeeder{
		task: t, picks: newPicks(t.Index), mirror: linalg.New(s.grid.Width, t.Width),
		strips: make([]linalg.Mat, s.workers), buffers: make([][]float64, s.workers),
	}
}

func (f *columnFeeder) begin(b tiling.Block) error {
	f.cols = b.Cols
	f.mirror.Zero()
	return nil
}

func (f *columnFeeder) add(worker int, t *Tile) error {
	down, across := f.picks.in(t)
	if len(down)+len(across) == 0 || t.IsZero() {
		return nil
	}
	strip := &f.strips[worker]
	a, err := t.double()
	if err != nil {
		return err
	}
	if len(down) > 0 && strip.Rows == 0 {
		if *strip, err = tall.Read(f.sum, t.Row, t.Row+t.Rows, &f.buffers[worker]); err != nil {
			return err
		}
	}
	for i := 0; i < t.Rows && len(down) > 0; i++ {
		for _, p := range down {
			strip.Set(i, p.place, a.At(i, p.column-t.Col))
		}
	}
	for j := 0; j < t.Cols && len(across) > 0; j++ {
		for _, p := range across {
			f.mirror.Set(t.Col-f.cols.Lo+j, p.place, a.At(p.column-t.Row, j))
		}
	}
	return nil
}

func (f *columnFeeder) endStrip(worker int, rows tiling.Span) error {
	strip := f.strips[worker]
	f.strips[worker] = linalg.Mat{}
	return tall.Write(f.sum, rows.Lo, strip)
}

func (f *columnFeeder) end(b tiling.Block) error {
	return tall.Accumulate(f.sum, b.Cols.Lo, f.mirror.RowRange(0, b.Cols.Len()), &f.buffers[0])
}

// directColumns computes the rows of C that belong to each block, and nothing else of K.
type directColumns struct {
	*task
	block      Block
	strip      stripFunc // nil for a scan
	buffers    [][]float64
	views      []mat.Dense
	due, shown int // rows of a scan
}

func newDirectColumns(t *task, b Block, workers int) *directColumns {
	return &directColumns{task: t, block: b, buffers: make([][]float64, workers), views: make([]mat.Dense, workers)}
}

func (d *directColumns) fill(ctx context.Context, all tiling.Span) error {
	if d.scan != nil {
		return d.scanTo(ctx, all.Len())
	}
	return parallel.Each(ctx, len(d.buffers), tiling.Count(all.Len(), tiling.Side), func(worker, s int) error {
		return d.strip(worker, all.Piece(s, tiling.Side))
	})
}

func newColumnCopier(t *task, columns Block, s layout) (stripFunc, error) {
	d := newDirectColumns(t, columns, s.workers)
	return func(worker int, rows tiling.Span) error {
		strip := tall.View(t.sum, rows.Lo, rows.Hi, &d.buffers[worker])
		if err := d.fillStrip(worker, strip, rows.Lo); err != nil {
			return err
		}
		return tall.Write(t.sum, rows.Lo, strip)
	}, nil
}

func (d *directColumns) fillStrip(worker int, strip linalg.Mat, row int) error {
	for col := 0; col < d.Width; col += tiling.Side {
		tile := strip.ColRange(col, min(col+tiling.Side, d.Width))
		linalg.Alias(&d.views[worker], tile)
		if err := d.block.Fill(worker, &d.views[worker], row, col); err != nil {
			return err
		}
		if err := checkFinite(tile, row, col); err != nil {
			return fmt.Errorf("%s: %w", d.Label, err)
		}
	}
	return nil
}
