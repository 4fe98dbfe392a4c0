package kernelgen

import (
	"context"
	"errors"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
	"github.com/nysstream/nysstream/pass"
)

const (
	// A value within onLattice steps is on its level. In up to maxLattice features, that changes a squared distance by
	// less than 1e-10 of itself, which is a hundredth of latticeTolerance.
	onLattice, latticeTolerance = 1e-13, 1e-8
	// A value may be this far from its level, if its offset is kept.
	nearLattice = 1e-3
	maxLattice  = 1 << 14
)

var errOffLattice = errors.New("the points are not on a lattice")

// lattice is a pass.Block for points whose values are at or near 256 evenly spaced levels, as pixels and counts often
// are. A level fits in a byte, so products of bytes give the distances between levels exactly. A step is the gap from
// one level to the next, and a value's offset is its distance from the nearest level.
type lattice struct {
	points       *Points
	kernel       kernels.Kernel
	least, steps float64 // the first level, and the steps in a unit of the data
	unit         float64 // the squared distance of one step
	features     int
	stride       int       // of bytes
	bytes        []int8    // by place: each feature's level minus 128 and, in a second half, any offsets
	norms        []float64 // of the levels, squared
	offsets      offsets
	release      func()

	first   int // the number of the first column
	panels  []linalg.Integers
	workers []latticeWorker
}

type latticeWorker struct {
	rows    sparse.Rows
	strip   linalg.Integers
	span    tiling.Span // of strip
	near    [tiling.Side]int32
	scratch kernels.Scratch
}

// latticePays reports whether a lattice is faster than float64, given the share of its distances that need correcting.
// Its product skips no zeros, and its cost for a feature is the number of bits that the processor multiplies.
func (c *Computed) latticePays(corrected float64) bool {
	const float64Cost, correctionCost = 72, 10 // in bits, and in products of the same pair
	g := c.block.geometry
	return float64(len(g.index)*linalg.IntegerBits())*(1+correctionCost*corrected) < float64Cost*float64(int64(g.dense)+g.scattered)
}

// loadLattice returns the points as a lattice, or errOffLattice. The caller releases it.
func (c *Computed) loadLattice(ctx context.Context) (*lattice, error) {
	p, d := c.points, len(c.points.index)
	if c.block == nil || c.leaves != nil || c.block.geometry.kernel.Family != kernels.OfDistance {
		return nil, errOffLattice
	}
	accurate := c.info.Tolerance >= latticeTolerance && d <= maxLattice
	faster := d > fewFeatures && linalg.FastIntegers() && c.latticePays(0)
	if !accurate || !faster || slices.Min(p.factor) != slices.Max(p.factor) {
		return nil, errOffLattice
	}
	g := c.block.geometry
	l := &lattice{points: p, kernel: g.kernel, least: g.least, steps: 255 / (g.most - g.least), features: d, stride: d}
	if width := g.most - g.least; width <= 255 && width == math.Floor(width) {
		l.steps = math.Floor(l.steps) // so that whole numbers are levels
	}
	step := p.factor[0] / l.steps
	l.unit, l.workers = step*step, make([]latticeWorker, p.space.Threads())
	farthest, err := l.largest(ctx, l.farthest)
	if err != nil {
		return nil, err
	}
	if farthest > onLattice {
		if !g.kernel.Gaussian || linalg.IntegerBits() != 8 {
			return nil, errOffLattice
		}
		l.stride, l.offsets.step = 2*64*tiling.Count(d, 64), farthest/127
	}
	need := int64(p.Len()+2*(c.info.BlockColumns+len(l.workers)*tiling.Side)) * int64(l.stride+32)
	if !p.space.Fits(2 * need) {
		return nil, errOffLattice
	}
	if l.release, err = p.space.Reserve(ctx, "the points as bytes", need); err != nil {
		return nil, err
	}
	l.bytes, l.norms = make([]int8, p.Len()*l.stride), make([]float64, p.Len())
	if _, err := l.largest(ctx, l.setLevels); err != nil {
		l.release()
		return nil, err
	}
	if err := l.loadOffsets(ctx, c); err != nil {
		l.release()
		return nil, err
	}
	return l, nil
}

// largest calls f for every row, and returns its largest result.
func (l *lattice) largest(ctx context.Context, f func(place int, ids []int32, values []float64) (float64, error),
) (float64, error) {
	most := make([]float64, len(l.workers))
	err := l.points.eachStrip(ctx, func(worker int, span tiling.Span) error {
		r := &l.workers[worker].rows
		if err := l.points.table.Read(r, span, l.points.order); err != nil {
			return err
		}
		for i := range r.Len() {
			ids, values := r.Row(i)
			v, err := f(span.Lo+i, ids, values)
			if err != nil {
				return err
			}
			most[worker] = max(most[worker], v)
		}
		return nil
	})
	return slices.Max(most), err
}

// level returns the level that is nearest to v, minus 128, and the steps from it to v.
func (l *lattice) level(v float64) (level int8, offset float64) {
	x := (v - l.least) * l.steps
	n := int(x + 0.5)
	return int8(n - 128), x - float64(n)
}

// farthest returns the largest offset in a row. It is errOffLattice if that is too large, or if the row leaves
// out zeros and 0 is not a level.
func (l *lattice) farthest(_ int, ids []int32, values []float64) (most float64, err error) {
	for _, v := range values {
		if _, offset := l.level(v); !(math.Abs(offset) <= most) {
			most = max(most, math.Abs(offset))
		}
	}
	if _, zero := l.level(0); !(most <= nearLattice) || len(ids) < l.features && !(math.Abs(zero) <= onLattice) {
		err = errOffLattice
	}
	return most, err
}

func (l *lattice) row(place int) []int8 { return l.bytes[place*l.stride:][:l.stride] }

func (l *lattice) setLevels(place int, ids []int32, values []float64) (float64, error) {
	row, norm := l.row(place)[:l.features], 0
	zero, _ := l.level(0)
	for i := range row {
		row[i] = zero
	}
	for e, id := range ids {
		row[id], _ = l.level(values[e])
	}
	for _, n := range row {
		norm += int(n) * int(n)
	}
	l.norms[place] = float64(norm)
	return 0, nil
}

func (l *lattice) pack(dst *linalg.Integers, span tiling.Span, side linalg.Side) {
	dst.SetColumns(l.bytes[span.Lo*l.stride:span.Hi*l.stride], l.features, l.stride, side)
}

// Open prepares the columns [lo, hi).
func (l *lattice) Open(ctx context.Context, lo, hi, workers int) (pass.Block, error) {
	count := tiling.Count(hi-lo, tiling.Side)
	l.first, l.panels = lo, append(l.panels, make([]linalg.Integers, max(0, count-len(l.panels)))...)
	return l, parallel.Each(ctx, workers, count, func(_, i int) error {
		l.pack(&l.panels[i], tiling.Span{Lo: lo, Hi: hi}.Piece(i, tiling.Side), linalg.Right)
		return nil
	})
}

// Fill is a block.Fill: it relies on the room that the store's buffers have after each row.
func (l *lattice) Fill(worker int, dst *mat.Dense, row, col int) error {
	w, out := &l.workers[worker], linalg.FromGonum(dst)
	if span := (tiling.Span{Lo: row, Hi: row + out.Rows}); span != w.span {
		w.span = span
		l.pack(&w.strip, span, linalg.Left)
	}
	padded := linalg.Mat{Rows: out.Rows, Cols: tiling.Side, Stride: out.Stride, Data: out.Data[:cap(out.Data)]}
	linalg.MulIntegers(padded, &w.strip, &l.panels[(col-l.first)/tiling.Side], false)
	for i := range out.Rows {
		x := out.Row(i)
		linalg.Distances(x, l.norms[col:], l.norms[row+i], 0)
		if l.offsets.step > 0 {
			l.correct(x, linalg.Below(w.near[:], x, l.offsets.rows[row+i].within), row+i, col)
		}
		linalg.Affine(x, l.unit, 0)
		l.kernel.Apply(x, &w.scratch)
	}
	return nil
}

func (*lattice) Close() error { return nil }
