package learn

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// DefaultRestarts is the default of ClusterOptions.Restarts.
const DefaultRestarts = 10

// ClusterOptions define a clustering. Zero fields other than Clusters take their defaults.
type ClusterOptions struct {
	Clusters int
	// Rank is the most eigenpairs of the model to use: by default four for each cluster, or all with Spectral.
	Rank int
	// Spectral clusters the unit-length rows of the top eigenvectors of D^−½·K·D^−½, D holding K's row sums.
	Spectral bool
	// Restarts is how often k-means starts from new centres. The run with the least inertia is kept.
	Restarts int
	Seed     uint64
}

// Clustering is the outcome of Cluster.
type Clustering struct {
	// Assignment gives each row's cluster. They are numbered from 0 in order of their first rows.
	Assignment []int
	Sizes      []int
	// Inertia is the sum of the squared distances from the rows' features to their centres.
	Inertia float64
	// Rank is the number of the model's eigenpairs that were used.
	Rank int
}

// Cluster is kernel k-means on the model's features, or normalised spectral clustering. If fewer rows differ than
// there are to be clusters, it warns and returns fewer.
func Cluster(ctx context.Context, m *approx.Model, o ClusterOptions) (*Clustering, error) {
	s := spectrumOf(m)
	if o.Clusters < 1 || o.Clusters > s.v.Rows() {
		return nil, fmt.Errorf("%d clusters of %d rows: there must be from 1 to %[2]d", o.Clusters, s.v.Rows())
	}
	if o.Rank < 0 || o.Restarts < 0 {
		return nil, fmt.Errorf("the rank %d and the restarts %d cannot be negative", o.Rank, o.Restarts)
	}
	features, shift, rank := s.features, 0.0, 4*o.Clusters
	if o.Spectral { // δ·I is no affinity between rows
		features = func(ctx context.Context, roots []float64) (*pass.Tall, error) {
			return s.spectralFeatures(ctx, roots, o.Clusters)
		}
		shift, rank = max(0, s.delta), len(s.values)
	}
	roots, err := positiveRoots(s.values[:min(len(s.values), cmp.Or(o.Rank, rank))], shift)
	if err != nil {
		return nil, err
	}
	x, err := features(ctx, roots)
	if err != nil {
		return nil, err
	}
	defer x.Close()
	c, err := kMeans(ctx, x, o.Clusters, cmp.Or(o.Restarts, DefaultRestarts), rand.New(rand.NewPCG(o.Seed, 0)))
	if err != nil {
		return nil, err
	}
	if c.Rank = len(roots); len(c.Sizes) < o.Clusters {
		x.Workspace().Warn(fmt.Sprintf("the rows' features take only %d different values, so there are not %d clusters",
			len(c.Sizes), o.Clusters))
	}
	return c, nil
}

// features returns the first columns of V, times roots.
func (s spectrum) features(ctx context.Context, roots []float64) (*pass.Tall, error) {
	return tall.Generate(ctx, s.v.Workspace(), s.v.Rows(), len(roots), func(_ int, p []linalg.Mat) error {
		p[0].CopyFrom(p[1].ColRange(0, len(roots)))
		p[0].ScaleColumns(roots)
		return nil
	}, s.v)
}

// spectralFeatures is the embedding of Ng, Jordan and Weiss for the affinities F·Fᵀ, F being the features. Their
// normalised form is G·Gᵀ with G = D^−½·F, so its eigenvectors come from the small GᵀG. It takes three sweeps over V.
func (s spectrum) spectralFeatures(ctx context.Context, roots []float64, k int) (*pass.Tall, error) {
	space, r := s.v.Workspace(), len(roots)
	release, err := space.Reserve(ctx, fmt.Sprintf("spectral clustering at rank %d", r), 4*8*int64(r)*int64(r))
	if err != nil {
		return nil, err
	}
	defer release()
	gram, err := s.normalisedGram(ctx, roots)
	if err != nil {
		return nil, err
	}
	values, u, err := factor.Eigen(ctx, space.Threads(), gram)
	if err != nil {
		return nil, err
	}
	k = min(k, r)
	for k > 1 && values[k-1] <= 1e-12*values[0] {
		k--
	}
	values, u = values[:k], u.ColRange(0, k)
	linalg.Sqrt(values)
	linalg.Reciprocal(values)
	u.ScaleColumns(values)
	scaleRows(u, roots)
	return tall.Generate(ctx, space, s.v.Rows(), k, func(_ int, p []linalg.Mat) error {
		linalg.Gemm(space.Threads(), p[0], 1, p[1].ColRange(0, r), linalg.N, u, linalg.N, 0)
		for i := range p[0].Rows { // unit length makes the row's own degree cancel
			if norm := floats.Norm(p[0].Row(i), 2); norm > 1e-300 {
				floats.Scale(1/norm, p[0].Row(i))
			}
		}
		return nil
	}, s.v)
}

// normalisedGram returns the lower triangle of GᵀG.
func (s spectrum) normalisedGram(ctx context.Context, roots []float64) (linalg.Mat, error) {
	r, negative := len(roots), 0
	gram := linalg.New(r, r)
	total, err := columnMeans(ctx, s.v)
	if err != nil {
		return gram, err
	}
	total = total[:r]
	floats.Mul(total, roots)
	floats.Scale(float64(s.v.Rows()), total) // Fᵀ1
	var buf []float64
	err = tall.Sweep(ctx, func(_ int, p []linalg.Mat) error {
		g := scratch(&buf, p[0].Rows, r)
		for i := range g.Rows {
			row := floats.MulTo(g.Row(i), p[0].Row(i)[:r], roots)
			degree, own := linalg.Dot(row, total), linalg.Dot(row, row)
			if degree < own/2 {
				negative++
			}
			// A true degree is at least the row's own affinity. An approximate one near 0 would swamp all others.
			floats.Scale(1/math.Sqrt(max(degree, own, 1e-300)), row)
		}
		linalg.GemmLower(s.v.Workspace().Threads(), gram, 1, g, linalg.T, g, linalg.N, 1)
		return nil
	}, tall.In(s.v))
	if negative > s.v.Rows()/20 {
		s.v.Workspace().Warn(fmt.Sprintf("the affinities of %d of the %d rows to the others sum to less than 0, so spectral "+
			"clustering is unreliable: use a kernel without negative values, a wider one, or more --columns",
			negative, s.v.Rows()))
	}
	return gram, err
}
