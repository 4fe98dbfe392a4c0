package kernelgen

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
)

const (
	// maxCoordinates is the most features that a tree takes as they are. More are projected on principalAxes.
	maxCoordinates = 128
	principalAxes  = 48
	// The axes are found from so many rows, and in so many of the densest features.
	axisRows, axisFeatures = 2048, 8192
)

// projection gives scaled rows a few dense coordinates, in which no two are farther apart than they really are.
type projection struct {
	factor []float64
	dims   int
	centre []float64 // by id, if the coordinates are the features themselves
	slot   []int32   // otherwise by id: the feature's row of axes, or −1
	axes   linalg.Mat
}

func (p *projection) exact() bool { return p.centre != nil }

func newProjection(ctx context.Context, p *Points, g *geometry) (*projection, error) {
	d := len(p.index)
	n := axisRows
	if d <= maxCoordinates {
		n = 33
	}
	var sample rows
	if err := p.gather(&sample, evenly(min(n, p.Len()), p.Len())); err != nil {
		return nil, err
	}
	if d > maxCoordinates {
		return principalProjection(ctx, p, g, &sample)
	}
	pr := &projection{factor: p.factor, dims: max(d, 1), centre: make([]float64, d)}
	values := linalg.New(d, sample.len())
	for i := range sample.len() {
		ids, x := sample.row(i)
		for e, id := range ids {
			values.Set(int(id), i, x[e])
		}
	}
	for id := range pr.centre { // the median, for an outlier would drag the mean away from all the other rows
		slices.Sort(values.Row(id))
		pr.centre[id] = values.At(id, values.Cols/2)
	}
	return pr, nil
}

// evenly returns n numbers spread over those below m.
func evenly(n, m int) []int {
	index := make([]int, n)
	for i := range index {
		index[i] = i * m / n
	}
	return index
}

// principalProjection finds orthonormal axes by a few steps of subspace iteration on the sample's covariance.
func principalProjection(ctx context.Context, p *Points, g *geometry, sample *rows) (*projection, error) {
	ids := evenly(len(p.index), len(p.index))
	slices.SortStableFunc(ids, func(a, b int) int { return cmp.Compare(g.density[b], g.density[a]) })
	pr := &projection{factor: p.factor, dims: principalAxes, slot: slices.Repeat([]int32{-1}, len(ids))}
	ids = ids[:min(len(ids), axisFeatures)]
	for slot, id := range ids {
		pr.slot[id] = int32(slot)
	}
	pr.axes = linalg.New(len(ids), pr.dims)
	rng := rand.New(rand.NewPCG(1, 1))
	for i := range pr.axes.Data {
		pr.axes.Data[i] = rng.NormFloat64()
	}
	for range 3 {
		y, mean := linalg.New(sample.len(), pr.dims), make([]float64, pr.dims)
		pr.apply(sample, y, nil)
		for i := range y.Rows {
			linalg.Axpy(1/float64(y.Rows), y.Row(i), mean)
		}
		next := linalg.New(len(ids), pr.dims)
		for i := range y.Rows {
			linalg.Axpy(-1, mean, y.Row(i))
			ids, values := sample.row(i)
			for e, id := range ids {
				if slot := pr.slot[id]; slot >= 0 {
					linalg.Axpy(values[e]*pr.factor[id], y.Row(i), next.Row(int(slot)))
				}
			}
		}
		// Were the squares to overflow, or all rows to be alike, any orthonormal axes would do.
		if scale := floats.Norm(next.Data, math.Inf(1)); scale > 1e-300 && scale < 1e300 {
			floats.Scale(1/scale, next.Data)
			pr.axes = next
		}
		qr, err := tall.Factor(ctx, tall.Wrap(p.space, pr.axes), 0, 1e-12)
		if err != nil {
			return nil, err
		}
		pr.axes = linalg.Product(1, pr.axes.ColRange(0, qr.Pending.Rows), linalg.N, qr.Pending, linalg.N)
		pr.dims = pr.axes.Cols
	}
	return pr, nil
}

// apply writes the coordinates of r's rows. outside, if not nil, gets each row's squared norm in the features that
// the points lack.
func (p *projection) apply(r *rows, out linalg.Mat, outside []float64) {
	clear(outside)
	for i := range r.len() {
		x := out.Row(i)
		clear(x)
		for id, c := range p.centre {
			x[id] = -c * p.factor[id]
		}
		ids, values := r.row(i)
		for e, id := range ids {
			switch {
			case id < 0:
				outside[i] += values[e] * values[e]
			case p.exact():
				x[id] = (values[e] - p.centre[id]) * p.factor[id]
			case p.slot[id] >= 0:
				linalg.Axpy(values[e]*p.factor[id], p.axes.Row(int(p.slot[id])), x)
			}
		}
	}
}
