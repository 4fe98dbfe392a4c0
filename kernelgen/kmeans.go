package kernelgen

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tiling"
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

// KMeans clusters the scaled points by Euclidean distance: k-means++ seeding, then Lloyd's iterations until nothing
// moves or their number is reached. There are fewer than k clusters if there are fewer distinct points.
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
	summaries, err := p.summarise(ctx)
	if err != nil {
		return nil, err
	}
	l := lloyd{
		points: p, geometry: newGeometry(p, squaredDistance, summaries),
		Clustering: Clustering{Assignment: make([]int, p.Len()), Distances: make([]float64, p.Len())},
	}
	if k, err = l.seed(ctx, k, rng); err != nil {
		return nil, err
	}
	previous := make([]int, p.Len())
	for i := 1; ; i++ {
		copy(previous, l.Assignment)
		centroids, err := l.means(ctx, k)
		if err != nil {
			return nil, err
		}
		l.resetDistances()
		if err := l.assign(ctx, centroids, 0); err != nil {
			return nil, closing(err, centroids)
		}
		if i >= iterations || slices.Equal(previous, l.Assignment) {
			l.Centroids = centroids
			return &l.Clustering, nil
		}
		if err := centroids.Close(); err != nil {
			return nil, err
		}
	}
}

func (p *Points) kMeansBytes(k int) int64 {
	return 40*int64(p.Len()) + 8*int64(min(k*len(p.index), sumEntries+len(p.index)))
}

type lloyd struct {
	Clustering
	points   *Points
	geometry *geometry
}

func (l *lloyd) resetDistances() {
	for i := range l.Distances {
		l.Distances[i] = math.Inf(1)
	}
}

// seed draws centres by squared distance to those before. Many centres are drawn in batches, to bound the sweeps.
func (l *lloyd) seed(ctx context.Context, k int, rng *rand.Rand) (int, error) {
	const rounds = 16
	l.resetDistances()
	drawn := 0
	for next := []int{rng.IntN(l.points.Len())}; len(next) > 0; {
		centres, err := l.points.Select(ctx, next)
		if err != nil {
			return 0, err
		}
		if err := closing(l.assign(ctx, centres, drawn), centres); err != nil {
			return 0, err
		}
		drawn += len(next)
		next = draw.Weighted(rng, l.Distances, min(k-drawn, tiling.Count(k, rounds)))
	}
	return drawn, nil
}

// assign moves each point to the nearest of the centres, numbered from first, if that is nearer than its own.
func (l *lloyd) assign(ctx context.Context, centres *Points, first int) error {
	p, g := l.points, l.geometry
	t, err := p.openCrossTiles(ctx, g, p.space.Threads(), centres)
	if err != nil {
		return err
	}
	defer t.release()
	for _, e := range t.workers {
		e.share = g.cancellation(1e-4) // points lie near their centres, and need few digits to choose
	}
	return parallel.Each(ctx, len(t.workers), tiling.Count(p.Len(), tiling.Side), func(worker, s int) error {
		e, span := t.workers[worker], tiling.Span{Hi: p.Len()}.Piece(s, tiling.Side)
		if err := e.seek(p, span); err != nil {
			return err
		}
		for c := range t.panels {
			tile := e.tile(&t.panels[c])
			for i := range tile.Rows {
				for j, d := range tile.Row(i) {
					if d < l.Distances[span.Lo+i] {
						l.Distances[span.Lo+i], l.Assignment[span.Lo+i] = d, first+c*tiling.Side+j
					}
				}
			}
		}
		return nil
	})
}

// sumEntries bounds the dense sums held at once. With many features, clusters are summed in groups.
const sumEntries = 1 << 22

// means returns the clusters' means. An empty cluster first takes the point farthest from its centre.
func (l *lloyd) means(ctx context.Context, k int) (*Points, error) {
	p, counts := l.points, l.fillEmpty(k)
	order := make([]int32, len(p.index))
	for id := range order {
		order[id] = int32(id)
	}
	slices.SortFunc(order, func(a, b int32) int { return cmp.Compare(p.index[a], p.index[b]) })

	means, group := p.emptyCopy(), min(k, max(1, sumEntries/max(1, len(order))))
	sums := linalg.New(group, len(order))
	var mean rows
	for first := 0; first < k; first += group {
		sums.Zero()
		err := p.each(ctx, func(lo int, r *rows) error {
			for i := range r.len() {
				if c := l.Assignment[lo+i] - first; c >= 0 && c < group {
					sum := sums.Row(c)
					ids, values := r.row(i)
					for e, id := range ids {
						sum[id] += values[e]
					}
				}
			}
			return nil
		})
		for c := first; c < min(first+group, k) && err == nil; c++ {
			mean.reset()
			for _, id := range order {
				if sum := sums.At(c-first, int(id)); sum != 0 {
					mean.add(id, sum/float64(counts[c]))
				}
			}
			mean.endRow()
			err = means.appendRows(ctx, &mean)
		}
		if err != nil {
			return nil, closing(err, means)
		}
	}
	return means, nil
}

func (l *lloyd) fillEmpty(k int) (counts []int) {
	counts = make([]int, k)
	for _, c := range l.Assignment {
		counts[c]++
	}
	for c := range counts {
		if counts[c] > 0 {
			continue
		}
		far := -1
		for i, d := range l.Distances {
			if counts[l.Assignment[i]] > 1 && (far < 0 || d > l.Distances[far]) {
				far = i
			}
		}
		counts[l.Assignment[far]]--
		counts[c], l.Assignment[far], l.Distances[far] = 1, c, 0
	}
	return counts
}
