package pass

import (
	"fmt"
	"slices"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
)

// Norm gathers ‖K‖²_F.
type Norm struct{ accumulator }

// NewNorm returns the accumulator of ‖K‖²_F.
func NewNorm() *Norm { return &Norm{newAccumulator(normKind, spec{Label: "‖K‖"}, nil)} }

var normKind = &kind{
	name: "norm", cost: normCost,
	result: func(*task, int) (int, int, error) { return 1, 1, nil },
	feeder: func(t *task, s layout) feeder { return &normFeeder{t, make([]float64, s.workers)} },
}

func normCost(_ int, s layout) (int64, float64) {
	return 8 * int64(s.workers+1) * int64(s.grid.Width), 2
}

// endStrip serves the feeders that keep nothing for a strip.
func (*task) endStrip(int, tiling.Span) error { return nil }

// Result returns ‖K‖²_F after the pass.
func (n *Norm) Result() float64 { return n.t.scalar(0) }

type normFeeder struct {
	*task
	sums []float64
}

func (*normFeeder) begin(tiling.Block) error { return nil }

func (f *normFeeder) add(worker int, t *Tile) error {
	if t.IsZero() {
		return nil
	}
	if t.hasSingle && !t.hasDouble { // these are the entries that the pass's products saw
		a, err := t.single()
		f.sums[worker] += t.weight() * linalg.SquaredNormSingle(a)
		return err
	}
	a, err := t.double()
	f.sums[worker] += t.weight() * linalg.Inner(a, a)
	return err
}

func (f *normFeeder) end(tiling.Block) error { return f.addShares(f.sums, 1) }

// addShares adds each worker's n numbers to a result of one row, and clears them.
func (t *task) addShares(shares []float64, n int) error {
	defer clear(shares)
	var buf []float64
	for share := range slices.Chunk(shares, n) {
		if err := tall.Accumulate(t.sum, 0, linalg.Shape(share, 1, n), &buf); err != nil {
			return err
		}
	}
	return nil
}

// ColumnNorms gathers the squared norm of each column of K.
type ColumnNorms struct{ accumulator }

// NewColumnNorms returns the accumulator of the columns' squared norms.
func NewColumnNorms() *ColumnNorms {
	return &ColumnNorms{newAccumulator(columnNormsKind, spec{Label: "column norms"}, nil)}
}

var columnNormsKind = &kind{
	name: "column_norms", tall: true, cost: normCost, feeder: newColumnNormFeeder,
	result: func(_ *task, m int) (int, int, error) { return m, 1, nil },
}

// Result returns the squared norms after the pass, as one column. The caller closes it.
func (c *ColumnNorms) Result() *Tall { return c.t.sum }

type columnNormFeeder struct {
	*task
	cols    tiling.Span
	mirror  linalg.Mat // a row for each worker
	scratch linalg.Mat
	buffers [][]float64
}

func newColumnNormFeeder(t *task, s layout) feeder {
	return &columnNormFeeder{
		task: t, mirror: linalg.New(s.workers, s.grid.Width), scratch: linalg.New(s.workers, 2*tiling.Side),
		buffers: make([][]float64, s.workers),
	}
}

func (f *columnNormFeeder) begin(b tiling.Block) error {
	f.cols = b.Cols
	f.mirror.Zero()
	return nil
}

func (f *columnNormFeeder) add(worker int, t *Tile) error {
	if t.IsZero() {
		return nil
	}
	a, err := t.double()
	if err != nil {
		return err
	}
	squares, rows := f.scratch.Row(worker)[:t.Cols], f.scratch.Row(worker)[tiling.Side:]
	for i := range t.Rows {
		rows[i] = linalg.Dot(a.Row(i), a.Row(i))
		if !t.onDiagonal() {
			copy(squares, a.Row(i))
			linalg.Times(squares, squares)
			linalg.Axpy(1, squares, f.mirror.Row(worker)[t.Col-f.cols.Lo:])
		}
	}
	return tall.Accumulate(f.sum, t.Row, linalg.Shape(rows, t.Rows, 1), &f.buffers[worker])
}

func (f *columnNormFeeder) end(b tiling.Block) error {
	for w := range f.mirror.Rows {
		if err := tall.Accumulate(f.sum, b.Cols.Lo, linalg.Shape(f.mirror.Row(w), b.Cols.Len(), 1),
			&f.buffers[0]); err != nil {
			return err
		}
	}
	return nil
}

// Residual gathers ‖K − V·diag(weights)·Vᵀ − shift·I‖²_F entry by entry in float64, so it is true however small it is.
type Residual struct{ accumulator }

// NewResidual returns the accumulator of that squared norm.
func NewResidual(name string, v *Tall, weights []float64, shift float64) *Residual {
	return &Residual{newAccumulator(residualKind, spec{Label: name, Weights: slices.Clone(weights), Shift: shift}, v)}
}

var residualKind = &kind{
	name: "residual", operand: true, zeros: true, feeder: newResidualFeeder,
	result: func(t *task, _ int) (rows, cols int, err error) {
		if len(t.Weights) != t.Width {
			err = fmt.Errorf("%d values for %d vectors", len(t.Weights), t.Width)
		}
		return 1, 2, err
	},
	cost: func(width int, s layout) (int64, float64) {
		return s.bytes(width, 3, 1) + int64(s.workers)*8*tiling.Side*tiling.Stride, 2 * float64(width)
	},
}

// Result returns the squared norms of the residual and of K after the pass.
func (r *Residual) Result() (residual, k float64) { return r.t.scalar(0), r.t.scalar(1) }

type residualFeeder struct {
	*task
	cols    tiling.Span
	block   []linalg.Packed[float64] // the block's rows of V·diag(weights), transposed, by tile column
	workers []residualWorker
	sums    []float64
	scaled  linalg.Mat
}

type residualWorker struct {
	linalg.Multiplier[float64]
	strip              linalg.Mat
	buffer, difference []float64
}

func newResidualFeeder(t *task, s layout) feeder {
	return &residualFeeder{
		task: t, block: make([]linalg.Packed[float64], tiling.Count(s.grid.Width, tiling.Side)),
		workers: make([]residualWorker, s.workers), sums: make([]float64, 2*s.workers),
		scaled: linalg.New(min(s.grid.Width, tiling.Side), t.Width),
	}
}

func (f *residualFeeder) begin(b tiling.Block) error {
	f.cols = b.Cols
	for i := range b.TileColumns() {
		v, err := tall.Read(f.operand, b.Columns(i).Lo, b.Columns(i).Hi, &f.workers[0].buffer)
		if err != nil {
			return err
		}
		scaled := f.scaled.RowRange(0, v.Rows)
		scaled.CopyFrom(v)
		scaled.ScaleColumns(f.Weights)
		f.block[i].Pack(scaled, linalg.T)
	}
	return nil
}

func (f *residualFeeder) add(worker int, t *Tile) (err error) {
	w := &f.workers[worker]
	if w.strip.Rows == 0 {
		if w.strip, err = tall.Read(f.operand, t.Row, t.Row+t.Rows, &w.buffer); err != nil {
			return err
		}
	}
	a, err := t.double()
	if err != nil {
		return err
	}
	padded := tileView(&w.difference, t.Rows, linalg.Padded(t.Cols))
	linalg.MulDouble(&w.Multiplier, padded, 1, w.strip, linalg.N, &f.block[(t.Col-f.cols.Lo)/tiling.Side], false)
	d := padded.ColRange(0, t.Cols)
	if t.onDiagonal() {
		linalg.AddToDiagonal(d, f.Shift)
	}
	linalg.Add(d, -1, a)
	f.sums[2*worker] += t.weight() * linalg.Inner(d, d)
	f.sums[2*worker+1] += t.weight() * linalg.Inner(a, a)
	return nil
}

func (f *residualFeeder) endStrip(worker int, _ tiling.Span) error {
	f.workers[worker].strip = linalg.Mat{}
	return nil
}

func (f *residualFeeder) end(tiling.Block) error { return f.addShares(f.sums, 2) }
