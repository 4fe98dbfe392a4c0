package locality

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
)

const (
	// MaxCoordinates is the most features that a tree takes as they are. More are projected on principalAxes.
	MaxCoordinates = 128
	principalAxes  = 48
	// AxisRows rows give the axes, from their axisFeatures densest features, in axisSteps iterations.
	AxisRows, axisFeatures, axisSteps = 2048, 8192, 3
	// centreRows is the number of rows whose medians centre the features. Any typical value would do.
	centreRows = 33
)

// projection gives scaled rows a few dense coordinates. It never makes the distance between two rows larger.
type projection struct {
	factor []float64
	Dims   int
	centre []float64 // by id, if the coordinates are the features themselves
	slot   []int32   // otherwise by id: the feature's row of axes, or −1
	axes   linalg.Mat
}

func (p *projection) exact() bool { return p.centre != nil }

func newProjection(ctx context.Context, p Points) (*projection, error) {
	d := len(p.Factor)
	n := AxisRows
	if d <= MaxCoordinates {
		n = centreRows
	}
	var sample sparse.Rows
	if err := p.Table.Gather(&sample, sparse.Evenly(min(n, p.Table.Len()), p.Table.Len())); err != nil {
		return nil, err
	}
	if d > MaxCoordinates {
		return principalProjection(ctx, p, &sample)
	}
	pr := &projection{factor: p.Factor, Dims: max(d, 1), centre: make([]float64, d)}
	values := linalg.New(d, sample.Len())
	for i := range sample.Len() {
		ids, x := sample.Row(i)
		for e, id := range ids {
			values.Set(int(id), i, x[e])
		}
	}
	for id := range pr.centre { // the median, because an outlier would drag a mean away from all the other rows
		slices.Sort(values.Row(id))
		pr.centre[id] = values.At(id, values.Cols/2)
	}
	return pr, nil
}

// principalProjection finds orthonormal axes by a few steps of subspace iteration on the sample's covariance.
func principalProjection(ctx context.Context, p Points, sample *sparse.Rows) (*projection, error) {
	const smallestScale, largestScale, orthogonality = 1e-300, 1e300, 1e-12
	ids := sparse.Evenly(len(p.Factor), len(p.Factor))
	slices.SortStableFunc(ids, func(a, b int) int { return cmp.Compare(p.Density[b], p.Density[a]) })
	pr := &projection{factor: p.Factor, Dims: principalAxes, slot: slices.Repeat([]int32{-1}, len(ids))}
	ids = ids[:min(len(ids), axisFeatures)]
	for slot, id := range ids {
		pr.slot[id] = int32(slot)
	}
	pr.axes = linalg.New(len(ids), pr.Dims)
	rng := rand.New(rand.NewPCG(1, 1))
	for i := range pr.axes.Data {
		pr.axes.Data[i] = rng.NormFloat64()
	}
	for range axisSteps {
		y, mean := linalg.New(sample.Len(), pr.Dims), make([]float64, pr.Dims)
		pr.Project(sample, y, nil)
		for i := range y.Rows {
			linalg.Axpy(1/float64(y.Rows), y.Row(i), mean)
		}
		next := linalg.New(len(ids), pr.Dims)
		for i := range y.Rows {
			linalg.Axpy(-1, mean, y.Row(i))
			ids, values := sample.Row(i)
			for e, id := range ids {
				if slot := pr.slot[id]; slot >= 0 {
					linalg.Axpy(values[e]*pr.factor[id], y.Row(i), next.Row(int(slot)))
				}
			}
		}
		// If the sums overflow or all rows are alike, keep the axes as they are: any orthonormal ones will do.
		if scale := floats.Norm(next.Data, math.Inf(1)); scale > smallestScale && scale < largestScale {
			floats.Scale(1/scale, next.Data)
			pr.axes = next
		}
		qr, err := tall.Factor(ctx, tall.Wrap(p.Space, pr.axes), 0, orthogonality)
		if err != nil {
			return nil, err
		}
		pr.axes = linalg.Product(1, pr.axes.ColRange(0, qr.Pending.Rows), linalg.N, qr.Pending, linalg.N)
		pr.Dims = pr.axes.Cols
	}
	return pr, nil
}

// Project writes the coordinates of r's rows. outside, if not nil, gets each row's squared norm in the features that
// the points lack.
func (p *projection) Project(r *sparse.Rows, out linalg.Mat, outside []float64) {
	clear(outside)
	for i := range r.Len() {
		x := out.Row(i)
		clear(x)
		for id, c := range p.centre {
			x[id] = -c * p.factor[id]
		}
		ids, values := r.Row(i)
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
