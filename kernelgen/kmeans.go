package kernelgen

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/kmeans"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
)

// squaredDistance has no formula, so the tiles that it gives hold the squared distances themselves.
var squaredDistance = kernels.Kernel{Entry: kernels.Entry{Family: kernels.OfDistance}}

// Clustering is the outcome of k-means.
type Clustering struct {
	// Centroids has a row for each cluster. The caller closes it.
	Centroids *Points
	// Assignment gives each point's nearest centroid, and Distances the squared distance to it.
	Assignment []int
	Distances  []float64
}

// KMeans clusters the scaled points by Euclidean distance: k-means++ seeding, then Lloyd's iterations until they no
// longer help or their number is reached. There are fewer than k clusters if there are fewer distinct points.
func (p *Points) KMeans(ctx context.Context, k, iterations int, rng *rand.Rand) (*Clustering, error) {
	if err := p.check(); err != nil {
		return nil, err
	}
	if rng == nil {
		return nil, errors.New("k-means needs a source of random numbers, and rng is nil")
	}
	if p.function().Precomputed {
		return nil, fmt.Errorf("k-means needs points, and %s is a precomputed kernel", p.metadata.File)
	}
	if k < 1 || k > p.Len() {
		return nil, fmt.Errorf("%d clusters of %d points: there must be from 1 to %d", k, p.Len(), p.Len())
	}
	release, err := p.space.Reserve(ctx, "k-means", p.kMeansBytes(k))
	if err != nil {
		return nil, err
	}
	defer release()
	summaries, err := p.table.Summarise(ctx, len(p.index))
	if err != nil {
		return nil, err
	}
	data := &kMeansData{Points: p, geometry: newGeometry(p, squaredDistance, summaries)}
	result, err := kmeans.Seed(ctx, data, k, rng)
	if err != nil {
		return nil, closing(err, data.centres)
	}
	if err := result.Iterate(ctx, data, iterations); err != nil {
		return nil, closing(err, data.centres)
	}
	return &Clustering{Centroids: data.centres, Assignment: result.Assignment, Distances: result.Distances}, nil
}

// maxSums bounds the dense sums held at once. With many features, clusters are summed in groups.
const maxSums = 1 << 22

func (p *Points) kMeansBytes(k int) int64 {
	return 40*int64(p.Len()) + 8*int64(min(k*len(p.index), maxSums+len(p.index)))
}

// kMeansData is the kmeans.Data of points. Its centres are points too, so they stay sparse.
type kMeansData struct {
	*Points
	geometry *geometry
	centres  *Points
}

func (d *kMeansData) Pick(ctx context.Context, rows []int) (err error) {
	if err := d.centres.Close(); err != nil {
		return err
	}
	d.centres, err = d.Select(ctx, rows)
	return err
}

func (d *kMeansData) Measure(ctx context.Context, visit func(row, first int, distances []float64)) error {
	const tolerance = 1e-4 // a few digits are enough to choose the nearest centre
	t, err := d.openCrossTiles(ctx, d.geometry, d.space.Threads(), d.centres)
	if err != nil {
		return err
	}
	defer t.release()
	return d.eachStrip(ctx, func(worker int, span tiling.Span) error {
		e := t.workers[worker]
		e.recomputeBelow = e.cancellation(tolerance)
		if err := e.seek(d.Points, span); err != nil {
			return err
		}
		for c := range t.panels {
			tile, err := e.tile(&t.panels[c])
			if err != nil {
				return err
			}
			for i := range tile.Rows {
				visit(span.Lo+i, c*tiling.Side, tile.Row(i))
			}
		}
		return nil
	})
}

func (d *kMeansData) Average(ctx context.Context, assignment, sizes []int) error {
	if err := d.centres.Close(); err != nil {
		return err
	}
	d.centres = d.emptyCopy()
	ids := sparse.Evenly(len(d.index), len(d.index)) // a row lists its features by rising index
	slices.SortFunc(ids, func(a, b int) int { return cmp.Compare(d.index[a], d.index[b]) })

	group := min(len(sizes), max(1, maxSums/max(1, len(ids))))
	sums := linalg.New(group, len(ids))
	var mean sparse.Rows
	for first := 0; first < len(sizes); first += group {
		if err := d.sum(ctx, sums, assignment, first); err != nil {
			return err
		}
		for c := first; c < min(first+group, len(sizes)); c++ {
			mean.Reset()
			for _, id := range ids {
				if sum := sums.At(c-first, id); sum != 0 {
					mean.Add(int32(id), sum/float64(sizes[c]))
				}
			}
			mean.EndRow()
			if err := d.centres.table.Append(ctx, &mean); err != nil {
				return err
			}
		}
	}
	return nil
}

// sum overwrites row c of sums with the sum of the points in the cluster first+c.
func (d *kMeansData) sum(ctx context.Context, sums linalg.Mat, assignment []int, first int) error {
	sums.Zero()
	return d.table.Each(ctx, nil, func(lo int, r *sparse.Rows) error {
		for i := range r.Len() {
			if c := assignment[lo+i] - first; c >= 0 && c < sums.Rows {
				sum := sums.Row(c)
				ids, values := r.Row(i)
				for e, id := range ids {
					sum[id] += values[e]
				}
			}
		}
		return nil
	})
}
