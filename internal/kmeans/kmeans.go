// Package kmeans is k-means++ seeding and Lloyd's iteration, for rows in any form that implements [Data].
// [Dense] clusters the rows of a tall matrix.
package kmeans

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
)

// Data is rows to cluster, together with a current set of centres.
type Data interface {
	Len() int
	// Pick makes the listed rows the centres.
	Pick(ctx context.Context, rows []int) error
	// Average makes the clusters' means the centres. Cluster c has sizes[c] rows, and at least one.
	Average(ctx context.Context, assignment, sizes []int) error
	// Measure shows visit each row's squared distances to a run of the centres that begins at first, until it has seen
	// them all. It may visit different rows at the same time.
	Measure(ctx context.Context, visit func(row, first int, distances []float64)) error
}

// Result gives each row's nearest centre, and its squared distance to it.
type Result struct {
	Clusters   int
	Assignment []int
	Distances  []float64
}

func newResult(rows int) *Result {
	return &Result{Assignment: make([]int, rows), Distances: slices.Repeat([]float64{math.Inf(1)}, rows)}
}

// Inertia returns the sum of the squared distances.
func (r *Result) Inertia() float64 { return floats.Sum(r.Distances) }

// offer moves a row to a cluster, if that is nearer than its own.
func (r *Result) offer(row, cluster int, distance float64) {
	if distance < r.Distances[row] {
		r.Assignment[row], r.Distances[row] = cluster, distance
	}
}

// assign offers each row the current centres, as the clusters numbered from offset on.
func (r *Result) assign(ctx context.Context, data Data, offset int) error {
	return data.Measure(ctx, func(row, first int, distances []float64) {
		nearest := floats.MinIdx(distances)
		r.offer(row, offset+first+nearest, distances[nearest])
	})
}

// Seed is k-means++: it draws each centre by its squared distance to those before. Many centres are drawn in batches.
// There are fewer than k clusters if there are fewer distinct rows.
func Seed(ctx context.Context, data Data, k int, rng *rand.Rand) (*Result, error) {
	const batches = 16 // bounds the sweeps over the rows
	r := newResult(data.Len())
	for drawn := []int{rng.IntN(data.Len())}; len(drawn) > 0; {
		if err := data.Pick(ctx, drawn); err != nil {
			return nil, err
		}
		if err := r.assign(ctx, data, r.Clusters); err != nil {
			return nil, err
		}
		r.Clusters += len(drawn)
		drawn = draw.Weighted(rng, r.Distances, min(k-r.Clusters, tiling.Count(k, batches)))
	}
	return r, nil
}

// candidates is how many rows seedGreedily tries for each of k centres. scikit-learn tries as many.
func candidates(k int) int { return 2 + int(math.Log(float64(k))) }

// seedGreedily is Seed with a sweep for each centre, which keeps the candidate that lowers the inertia most.
func seedGreedily(ctx context.Context, data Data, k int, rng *rand.Rand) (*Result, error) {
	r, ifChosen := newResult(data.Len()), linalg.New(candidates(k), data.Len())
	for drawn := []int{rng.IntN(data.Len())}; r.Clusters < k && len(drawn) > 0; r.Clusters++ {
		if err := data.Pick(ctx, drawn); err != nil {
			return nil, err
		}
		err := data.Measure(ctx, func(row, first int, distances []float64) {
			for j, d := range distances {
				ifChosen.Set(first+j, row, min(d, r.Distances[row]))
			}
		})
		if err != nil {
			return nil, err
		}
		inertias := make([]float64, len(drawn))
		for j := range inertias {
			inertias[j] = floats.Sum(ifChosen.Row(j))
		}
		for row, d := range ifChosen.Row(floats.MinIdx(inertias)) {
			r.offer(row, r.Clusters, d)
		}
		drawn = draw.Weighted(rng, r.Distances, ifChosen.Rows)
	}
	return r, nil
}

// Iterate moves the centres to their rows' means and assigns the rows again, at least once and at most iterations
// times. It ends early when no row moves, or when the inertia hardly falls.
func (r *Result) Iterate(ctx context.Context, data Data, iterations int) error {
	const leastGain = 1e-6 // as a share of the inertia
	previous := make([]int, len(r.Assignment))
	for range max(iterations, 1) {
		before := r.Inertia()
		copy(previous, r.Assignment)
		if err := data.Average(ctx, r.Assignment, r.fillEmpty()); err != nil {
			return err
		}
		for i := range r.Distances {
			r.Distances[i] = math.Inf(1)
		}
		if err := r.assign(ctx, data, 0); err != nil {
			return err
		}
		if slices.Equal(previous, r.Assignment) || r.Inertia() >= (1-leastGain)*before {
			break
		}
	}
	return nil
}

// fillEmpty gives each empty cluster the row that is farthest from its centre, and returns the clusters' sizes.
func (r *Result) fillEmpty() (sizes []int) {
	sizes = make([]int, r.Clusters)
	for _, c := range r.Assignment {
		sizes[c]++
	}
	for c := range sizes {
		if sizes[c] > 0 {
			continue
		}
		far := -1
		for i, d := range r.Distances {
			if sizes[r.Assignment[i]] > 1 && (far < 0 || d > r.Distances[far]) {
				far = i
			}
		}
		sizes[r.Assignment[far]]--
		sizes[c], r.Assignment[far], r.Distances[far] = 1, c, 0
	}
	return sizes
}
