package pass

import (
	"slices"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
)

// Norm gathers ‖K‖²_F.
type Norm struct{ accumulator }

// NewNorm returns the accumulator of ‖K‖²_F.
func NewNorm() *Norm { return &Norm{withSpec(spec{Kind: normKind, Label: "‖K‖"})} }

// Result returns ‖K‖²_F after the pass.
func (n *Norm) Result() float64 { return n.t.small.At(0, 0) }

type normFeeder struct {
	*task
	sums []float64
}

func (*normFeeder) begin(tiling.Block) error { return nil }

func (f *normFeeder) add(worker int, t *Tile) error {
	if t.IsZero() {
		return nil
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
	return &ColumnNorms{withSpec(spec{Kind: columnNormsKind, Label: "column norms"})}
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

func newColumnNormFeeder(t *task, s shape) *columnNormFeeder {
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
		if err := tall.Accumulate(f.sum, b.Cols.Lo, linalg.Shape(f.mirror.Row(w), b.Cols.Len(), 1), &f.buffers[0]); err != nil {
			return err
		}
	}
	return nil
}

// Residual gathers ‖K − V·diag(weights)·Vᵀ − shift·I‖²_F entry by entry in float64, so it is true however small it is.
type Residual struct{ accumulator }

// NewResidual returns the accumulator of that squared norm.
func NewResidual(name string, v *Tall, weights []float64, shift float64) *Residual {
	r := &Residual{withOperand(residualKind, name, v)}
	r.t.Weights, r.t.Shift = slices.Clone(weights), shift
	return r
}

// Result returns the squared norms of the residual and of K after the pass.
func (r *Residual) Result() (residual, k float64) { return r.t.small.At(0, 0), r.t.small.At(0, 1) }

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

func newResidualFeeder(t *task, s shape) *residualFeeder {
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
	if t.first {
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
	for i := 0; i < t.Rows && t.onDiagonal(); i++ {
		d.Set(i, i, d.At(i, i)+f.Shift)
	}
	linalg.Add(d, -1, a)
	f.sums[2*worker] += t.weight() * linalg.Inner(d, d)
	f.sums[2*worker+1] += t.weight() * linalg.Inner(a, a)
	return nil
}

func (f *residualFeeder) end(tiling.Block) error { return f.addShares(f.sums, 2) }
