package kernelgen

import (
	"context"
	"errors"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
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

// lattice holds points whose values are at or near 256 evenly spaced levels, as pixels and counts often
// are. A level fits in a byte, so products of bytes give the distances between levels exactly. A step is the gap from
// one level to the next, and a value's offset is its distance from the nearest level.
type lattice struct {
	points       *Points
	kernel       kernels.Kernel
	least, steps float64 // the first level, and the steps in a unit of the data
	unit         float64 // the squared distance of one step
	features     int
	offsetStep   float64 // of an offset's byte, in steps of the lattice; 0 for points that are on it
	levels               // of all the points, by place
	release      func()
}

// levels are some points on a lattice.
type levels struct {
	stride  int
	bytes   []int8      // for each point, its features' levels minus 128 and, in a second half, any offsets
	norms   []float64   // of the levels, squared
	offsets []offsetRow // nil for points that are on the lattice
	// ownNorms are the squared norms of the scaled points themselves. They are nil for a kernel of distances.
	ownNorms []float64
}

func (l levels) row(i int) []int8 { return l.bytes[i*l.stride:][:l.stride] }

// within views a run of the points.
func (l levels) within(span tiling.Span) levels {
	l.bytes, l.norms = l.bytes[span.Lo*l.stride:span.Hi*l.stride], l.norms[span.Lo:span.Hi]
	if l.offsets != nil {
		l.offsets = l.offsets[span.Lo:span.Hi]
	}
	if l.ownNorms != nil {
		l.ownNorms = l.ownNorms[span.Lo:span.Hi]
	}
	return l
}

// gather copies the listed points.
func (l levels) gather(index []int) levels {
	picked := levels{stride: l.stride, bytes: make([]int8, 0, len(index)*l.stride)}
	for _, i := range index {
		picked.bytes, picked.norms = append(picked.bytes, l.row(i)...), append(picked.norms, l.norms[i])
		if l.offsets != nil {
			picked.offsets = append(picked.offsets, l.offsets[i])
		}
		if l.ownNorms != nil {
			picked.ownNorms = append(picked.ownNorms, l.ownNorms[i])
		}
	}
	return picked
}

// latticePays reports whether a lattice is faster than float64, given the share of its distances that need correcting.
// Its product skips no zeros, and its cost for a feature is the number of bits that the processor multiplies.
func (c *Computed) latticePays(corrected float64) bool {
	const float64Cost, correctionCost = 72, 10 // in bits, and in products of the same pair
	g := c.block.geometry
	return float64(len(g.index)*linalg.IntegerBits())*(1+correctionCost*corrected) < float64Cost*float64(int64(g.dense)+g.scattered)
}

// loadLattice returns the points as a lattice, or errOffLattice. fits says whether it may take that many bytes. The
// caller releases it.
func (c *Computed) loadLattice(ctx context.Context, fits func(bytes int64) bool) (*lattice, error) {
	p, d := c.points, len(c.points.index)
	if c.block == nil || c.leaves != nil {
		return nil, errOffLattice
	}
	if k := c.block.geometry.kernel; k.Family != kernels.OfDistance && !k.OfFingerprints {
		return nil, errOffLattice
	}
	accurate := c.info.Tolerance >= latticeTolerance && d <= maxLattice
	faster := d > fewFeatures && linalg.FastIntegers() && c.latticePays(0)
	if !accurate || !faster || !fits(int64(p.Len())*int64(d)) || slices.Min(p.factor) != slices.Max(p.factor) {
		return nil, errOffLattice
	}
	g := c.block.geometry
	l := &lattice{points: p, kernel: g.kernel, least: g.least, steps: 255 / (g.most - g.least), features: d}
	l.stride = d
	if width := g.most - g.least; width <= 255 && width == math.Floor(width) {
		l.steps = math.Floor(l.steps) // so that whole numbers are levels
	}
	step := p.factor[0] / l.steps
	l.unit = step * step
	farthest, err := l.largest(ctx, l.farthest)
	if err != nil {
		return nil, err
	}
	if farthest > onLattice {
		if !g.kernel.Gaussian || linalg.IntegerBits() != 8 {
			return nil, errOffLattice
		}
		l.stride, l.offsetStep = 2*64*tiling.Count(d, 64), farthest/127
	}
	need := int64(p.Len()+2*(c.info.BlockColumns+p.space.Threads()*tiling.Side)) * int64(l.stride+32)
	if !fits(need) {
		return nil, errOffLattice
	}
	if l.release, err = p.space.Reserve(ctx, "the points as bytes", need); err != nil {
		return nil, err
	}
	l.bytes, l.norms = make([]int8, p.Len()*l.stride), make([]float64, p.Len())
	if g.kernel.OfFingerprints {
		l.ownNorms = make([]float64, p.Len())
	}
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
	threads := l.points.space.Threads()
	buffers, most := make([]sparse.Rows, threads), make([]float64, threads)
	err := l.points.eachStrip(ctx, func(worker int, span tiling.Span) error {
		r := &buffers[worker]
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
	if factor := l.points.factor[0]; l.ownNorms != nil {
		l.ownNorms[place] = factor * factor * linalg.Dot(values, values)
	}
	return 0, nil
}
