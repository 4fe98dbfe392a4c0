package pass

import (
	"errors"
	"fmt"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
)

// Submatrix gathers W = K[J, J], and holds none of the other rows of those columns.
type Submatrix struct{ accumulator }

// NewSubmatrix returns the accumulator of the listed rows and columns, in that order.
func NewSubmatrix(name string, index []int) *Submatrix {
	return &Submatrix{newAccumulator(submatrixKind, spec{Label: name, Index: slices.Clone(index), Width: len(index)}, nil)}
}

// Result returns W after the pass.
func (s *Submatrix) Result() *mat.Dense { return linalg.ToGonum(s.t.small) }

var submatrixKind = &kind{
	name: "submatrix", feeder: newSubmatrixFeeder, direct: newRowPicker,
	result: func(t *task, m int) (rows, cols int, err error) {
		if t.Width < 1 || t.Width != len(t.Index) {
			return 0, 0, errors.New("no columns are listed")
		}
		return t.Width, t.Width, checkIndex(t.Index, m)
	},
	cost: func(_ int, s layout) (int64, float64) { return 8 * int64(s.listed) * int64(s.listed), 0 },
}

// submatrixFeeder collects what each block holds of W. No two tiles hold the same entry, so the workers share it.
type submatrixFeeder struct {
	*task
	picks picks
	found linalg.Mat
}

func newSubmatrixFeeder(t *task, s layout) feeder {
	return &submatrixFeeder{t, newPicks(t.Index), linalg.New(s.listed, s.listed)}
}

func (*submatrixFeeder) begin(tiling.Block) error { return nil }

func (f *submatrixFeeder) add(_ int, t *Tile) error {
	rows, cols := f.picks.within(t.Row, t.Row+t.Rows), f.picks.within(t.Col, t.Col+t.Cols)
	if len(rows) == 0 || len(cols) == 0 || t.IsZero() {
		return nil
	}
	a, err := t.double()
	if err != nil {
		return err
	}
	for _, row := range rows {
		for _, col := range cols {
			v := a.At(row.column-t.Row, col.column-t.Col)
			f.found.Set(row.place, col.place, v)
			f.found.Set(col.place, row.place, v)
		}
	}
	return nil
}

func (f *submatrixFeeder) end(tiling.Block) error {
	defer f.found.Zero()
	var buffer []float64
	for i := range f.found.Rows {
		if err := tall.Accumulate(f.sum, i, f.found.RowRange(i, i+1), &buffer); err != nil {
			return err
		}
	}
	return nil
}

// newRowPicker copies the listed rows out of the strips of a source that gives the columns directly.
func newRowPicker(t *task, columns Block, s layout) (stripFunc, error) {
	all, tiles, buffers := newPicks(t.Index), columnTiles(columns, s.workers), make([][]float64, s.workers)
	return func(worker int, rows tiling.Span) error {
		wanted, tile := all.within(rows.Lo, rows.Hi), &tiles[worker]
		if len(wanted) == 0 {
			return nil
		}
		picked := linalg.Scratch(&buffers[worker], len(wanted), t.Width)
		for i := range tiling.Count(t.Width, tiling.Side) {
			tile.move(rows, tiling.Span{Hi: t.Width}.Piece(i, tiling.Side))
			a, err := tile.double()
			if err != nil {
				return fmt.Errorf("%s: %w", t.Label, err)
			}
			for k, p := range wanted {
				copy(picked.Row(k)[tile.Col:], a.Row(p.column-rows.Lo))
			}
		}
		var buffer []float64
		for k, p := range wanted {
			if err := tall.Accumulate(t.sum, p.place, picked.RowRange(k, k+1), &buffer); err != nil {
				return err
			}
		}
		return nil
	}, nil
}
