package pass

import (
	"errors"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
)

// PartCore gathers XᵀKX for a block-diagonal X, in the arithmetic of a Core as wide as one of its blocks.
type PartCore struct {
	accumulator
	mirrored linalg.Mat // the result of the pass for which Result has added the transpose
}

// NewPartCore returns the accumulator of XᵀKX. The last column of x numbers each row's part from 0. Part p has
// widths[p] columns of X to itself, after those of the parts before it, and its rows of x start with their entries there.
func NewPartCore(name string, x *Tall, widths []int) *PartCore {
	return &PartCore{accumulator: newAccumulator(partCoreKind, spec{Label: name, Parts: slices.Clone(widths)}, x)}
}

var partCoreKind = &kind{
	name: "part_core", operand: true, single: true, feeder: newPartCoreFeeder, cost: normCost,
	result: func(t *task, m int) (int, int, error) {
		return t.rank(), t.rank(), t.costByParts(m, func(width int, s layout) (int64, float64) {
			return partCoreBytes(len(t.Parts), width, s), 2 * float64(t.rank()) / float64(len(t.Parts))
		})
	},
}

// Result returns the exactly symmetric XᵀKX after the pass.
func (c *PartCore) Result() *mat.Dense {
	half := c.t.small
	if half.Rows > 0 && (c.mirrored.Rows == 0 || &c.mirrored.Data[0] != &half.Data[0]) {
		linalg.AddTranspose(half)
		c.mirrored = half
	}
	return linalg.ToGonum(half)
}

// PartBytes is WorkingBytes for the accumulators over the given number of parts, of at most that width each.
func (e *Engine) PartBytes(parts, width int) int64 {
	s := layout{grid: e.Source().Info().grid(), workers: e.Workers()}
	return max(partCoreBytes(parts, width+1, s), e.WorkingBytes(width+1))
}

func partCoreBytes(parts, width int, s layout) int64 {
	rank := parts * linalg.Padded(width)
	held := int64(s.workers) * int64(heldRows(parts, s)) * int64(s.grid.Width+width)
	return s.bytes(rank, s.workers, 1) + s.bytes(width, 1, 2) + 8*(held+2*int64(width)*int64(rank))
}

// heldRows is how many rows of a block a worker collects, so that each part has enough for an efficient product.
func heldRows(parts int, s layout) int { return min(tiling.Side*min((parts+1)/2, 8), s.grid.Size) }

// rank returns the width of a block-diagonal operand.
func (t *task) rank() (sum int) {
	for _, width := range t.Parts {
		sum += width
	}
	return sum
}

// partCoreFeeder splits K into L + Lᵀ as coreFeeder does, and sums XᵀLᵀX. A part's rows are scattered, so each worker
// holds several strips before it multiplies them, part by part.
type partCoreFeeder[E linalg.Float] struct {
	*task
	precision multiplying // only for packing
	entries   func(*Tile) (linalg.View[E], error)
	multiply  func(w *productWorker, c linalg.Mat, a linalg.View[E]) // adds aᵀ·w.strip

	cols    tiling.Span
	workers []*partCoreWorker[E]
}

type partCoreWorker[E linalg.Float] struct {
	productWorker
	l      linalg.View[E] // rows of the block
	x      linalg.Mat     // the same rows of the operand
	held   int            // of those, before the strip at work
	mirror []linalg.Mat   // for each part, this worker's share of the block's rows of LᵀX
	tile   []E
}

func newPartCoreFeeder(t *task, s layout) feeder {
	if s.single {
		return partCoreIn(t, s, (*Tile).single, func(w *productWorker, c linalg.Mat, a linalg.View[float32]) {
			linalg.MulSingle(&w.single, c, w.strip.scale, a, linalg.T, &w.strip.single, true)
		})
	}
	return partCoreIn(t, s, (*Tile).double, func(w *productWorker, c, a linalg.Mat) {
		linalg.MulDouble(&w.double, c, 1, a, linalg.T, &w.strip.double, true)
	})
}

func partCoreIn[E linalg.Float](t *task, s layout, entries func(*Tile) (linalg.View[E], error),
	multiply func(*productWorker, linalg.Mat, linalg.View[E]),
) feeder {
	f := &partCoreFeeder[E]{task: t, precision: multiplying{single: s.single}, entries: entries, multiply: multiply}
	rows := heldRows(len(t.Parts), s)
	for range s.workers {
		w := &partCoreWorker[E]{l: linalg.Shape(make([]E, rows*s.grid.Width), rows, s.grid.Width),
			x: linalg.New(rows, t.Width)}
		for _, width := range t.Parts {
			w.mirror = append(w.mirror, linalg.New(s.grid.Width, linalg.Padded(width)))
		}
		f.workers = append(f.workers, w)
	}
	return f
}

func (f *partCoreFeeder[E]) begin(b tiling.Block) error {
	f.cols = b.Cols
	return nil
}

func (f *partCoreFeeder[E]) add(worker int, t *Tile) error {
	if t.IsZero() {
		return nil
	}
	w := f.workers[worker]
	if w.held+t.Rows > w.l.Rows {
		if err := f.flush(w); err != nil {
			return err
		}
	}
	a, err := f.entries(t)
	w.added = true
	l := w.l.Slice(w.held, w.held+t.Rows, t.Col-f.cols.Lo, t.Col-f.cols.Lo+t.Cols)
	l.CopyFrom(a)
	for i := 0; i < t.Rows && t.onDiagonal(); i++ {
		l.Set(i, i, l.At(i, i)/2)
		clear(l.Row(i)[i+1:])
	}
	return err
}

func (f *partCoreFeeder[E]) endStrip(worker int, rows tiling.Span) error {
	w := f.workers[worker]
	if !w.added {
		return nil
	}
	x, err := tall.Read(f.operand, rows.Lo, rows.Hi, &w.buffer)
	w.x.RowRange(w.held, w.held+rows.Len()).CopyFrom(x)
	w.held, w.added = w.held+rows.Len(), false
	return err
}

// flush multiplies the rows that w holds, and clears them.
func (f *partCoreFeeder[E]) flush(w *partCoreWorker[E]) error {
	groups, err := tall.ByPart(w.x.RowRange(0, w.held), len(f.Parts))
	for p, group := range groups {
		for rows := range slices.Chunk(group, tiling.Side) {
			w.strip.pack(&f.precision, tall.Pick(w.x, rows, f.Parts[p], &w.buffer), 0)
			for lo := 0; lo < f.cols.Len(); lo += tiling.Side {
				a := tileView(&w.tile, len(rows), min(tiling.Side, f.cols.Len()-lo))
				for i, row := range rows {
					clear(w.l.Row(row)[lo:][:copy(a.Row(i), w.l.Row(row)[lo:])])
				}
				f.multiply(&w.productWorker, w.mirror[p].RowRange(lo, lo+a.Cols), a)
			}
		}
	}
	w.held = 0
	return err
}

func (f *partCoreFeeder[E]) end(b tiling.Block) error {
	errs := make([]error, len(f.workers))
	parallel.Do(len(f.workers), func(i int) { errs[i] = f.flush(f.workers[i]) })
	x, err := tall.Read(f.operand, b.Cols.Lo, b.Cols.Hi, &f.workers[0].buffer)
	if err := errors.Join(append(errs, err)...); err != nil {
		return err
	}
	groups, err := tall.ByPart(x, len(f.Parts))
	if err != nil {
		return err
	}
	var buf, picked, drained []float64
	first := 0
	for p, group := range groups {
		for rows := range slices.Chunk(group, tiling.Side) {
			sum, err := tall.Read(f.sum, first, first+f.Parts[p], &buf)
			if err != nil {
				return err
			}
			left := tall.Pick(x, rows, f.Parts[p], &picked)
			linalg.Gemm(len(f.workers), sum, 1, left, linalg.T, f.drain(rows, &drained), linalg.N, 1)
			if err := tall.Write(f.sum, first, sum); err != nil {
				return err
			}
		}
		first += f.Parts[p]
	}
	return nil
}

// drain adds up the workers' shares of the listed rows in a fixed order, and clears them for the next block.
func (f *partCoreFeeder[E]) drain(rows []int, buf *[]float64) linalg.Mat {
	sum := linalg.Scratch(buf, len(rows), f.sum.Cols())
	sum.Zero()
	for _, w := range f.workers {
		first := 0
		for p, share := range w.mirror {
			for i, row := range rows {
				linalg.Axpy(1, share.Row(row)[:f.Parts[p]], sum.Row(i)[first:])
				clear(share.Row(row))
			}
			first += f.Parts[p]
		}
	}
	return sum
}
