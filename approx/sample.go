package approx

import (
	"context"
	"slices"

	"github.com/nysstream/nysstream/internal/draw"
)

// sample chooses the landmarks for K − shift·I.
func (j *job) sample(ctx context.Context, shift float64) (l landmarks, err error) {
	if j.Landmarks != nil {
		return landmarks{index: slices.Clone(j.Landmarks)}, nil
	}
	switch j.Sampler {
	case Uniform:
		l.index = draw.Uniform(j.rng, j.m, j.Columns)
	case Adaptive, NearOptimal:
		l.index, err = j.adaptive(ctx, shift)
	case DPP:
		l.index, err = j.determinantal(ctx)
	case RPCholesky:
		l.index, err = j.pivotedCholesky(ctx)
	default:
		if l, err = j.centroids(ctx); l.centroids != nil {
			return l, err
		}
	}
	if err != nil {
		return l, err
	}
	// A sampler stops short when the columns so far explain all of K.
	l.index = append(l.index, j.others(l.index, j.Columns-len(l.index))...)
	slices.Sort(l.index)
	return l, nil
}

// others draws n columns uniformly from those not taken.
func (j *job) others(taken []int, n int) []int {
	if n == 0 {
		return nil
	}
	skip := make(map[int]bool, len(taken))
	for _, i := range taken {
		skip[i] = true
	}
	return slices.DeleteFunc(draw.Uniform(j.rng, j.m, len(taken)+n), func(i int) bool { return skip[i] })[:n]
}

// centroids is the sampler of Zhang, Tsang and Kwok, ICML 2008. It reads the points and not K, so it makes no pass.
func (j *job) centroids(ctx context.Context) (landmarks, error) {
	const iterations = 10
	clusters, err := j.points.KMeans(ctx, j.Columns, iterations, j.rng)
	if err != nil {
		return landmarks{}, err
	}
	j.owned.points = append(j.owned.points, clusters.Centroids)
	if j.Sampler == KMeans {
		return landmarks{centroids: clusters.Centroids}, nil
	}
	nearest := slices.Repeat([]int{-1}, clusters.Centroids.Len())
	for i, c := range clusters.Assignment {
		if nearest[c] < 0 || clusters.Distances[i] < clusters.Distances[nearest[c]] {
			nearest[c] = i
		}
	}
	return landmarks{index: slices.DeleteFunc(nearest, func(i int) bool { return i < 0 })}, nil
}
