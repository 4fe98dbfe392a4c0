package learn

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/kmeans"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// DefaultRestarts is the default of ClusterOptions.Restarts.
const DefaultRestarts = 10

const (
	// uncoveredShare is the share of the model's mean diagonal entry below which a row has no landmark near it.
	uncoveredShare = 0.01
	// negativeDegreeShare is the share of the rows whose degrees an approximation may make too low without harm.
	negativeDegreeShare = 0.05
	// eigenvalueRounding is the share of the largest eigenvalue below which another is only rounding.
	eigenvalueRounding = 1e-12
	// leastDivisor keeps a row of zeros from being divided by 0.
	leastDivisor = 1e-300
)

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
	size, _ := m.Dims()
	if size == 0 {
		return nil, errNoModel
	}
	if err := o.check(size); err != nil {
		return nil, err
	}
	shift, rank := 0.0, 4*o.Clusters
	if o.Spectral {
		rank = len(m.Values)
	}
	if o.Spectral && len(m.Values) < size { // δ·I says nothing of how alike two rows are, so take it off
		shift = max(0, m.Delta)
	}
	roots, err := positiveRoots(m.Values[:min(len(m.Values), cmp.Or(o.Rank, rank))], shift)
	if err != nil {
		return nil, err
	}
	if err := checkCoverage(ctx, m); err != nil {
		return nil, err
	}
	var x *pass.Tall
	if o.Spectral {
		x, err = spectralFeatures(ctx, m.Vectors, roots, o.Clusters)
	} else {
		x, err = features(ctx, m.Vectors, roots)
	}
	if err != nil {
		return nil, err
	}
	defer x.Close()
	return o.kMeans(ctx, x, len(roots))
}

func (o ClusterOptions) check(size int) error {
	if o.Clusters < 1 || o.Clusters > size {
		return fmt.Errorf("%d clusters of %d rows: there must be from 1 to %[2]d", o.Clusters, size)
	}
	if o.Rank < 0 || o.Restarts < 0 {
		return fmt.Errorf("the rank %d and the restarts %d cannot be negative", o.Rank, o.Restarts)
	}
	return nil
}

// kMeans clusters the rows of x, which were made from rank eigenpairs.
func (o ClusterOptions) kMeans(ctx context.Context, x *pass.Tall, rank int) (*Clustering, error) {
	result, err := kmeans.Dense(ctx, x, o.Clusters, cmp.Or(o.Restarts, DefaultRestarts), rand.New(rand.NewPCG(o.Seed, 0)))
	if err != nil {
		return nil, err
	}
	c := &Clustering{Assignment: result.Assignment, Inertia: result.Inertia(), Rank: rank}
	c.renumber(result.Clusters)
	if len(c.Sizes) < o.Clusters {
		tall.Warn(x.Workspace(), "too_few_distinct_rows",
			"the rows' features take only %d different values, so there are not %d clusters", len(c.Sizes), o.Clusters)
	}
	return c, nil
}

// renumber numbers the k clusters in the order of their first rows, and counts their rows.
func (c *Clustering) renumber(k int) {
	number := slices.Repeat([]int{-1}, k)
	for i, old := range c.Assignment {
		if number[old] < 0 {
			number[old], c.Sizes = len(c.Sizes), append(c.Sizes, 0)
		}
		c.Assignment[i] = number[old]
		c.Sizes[number[old]]++
	}
}

// checkCoverage warns of rows that are far from every landmark. Their features are near 0, whatever they are like.
func checkCoverage(ctx context.Context, m *approx.Model) error {
	if m.Extension != nil {
		if k := kernels.Of(m.Extension.Points.Kernel().Name); k.Family == kernels.OfProduct && !k.Precomputed {
			return nil // under an inner product, a row near the origin is right to have features near 0
		}
	}
	least, uncovered, first := uncoveredShare*floats.Norm(m.Values, 1)/float64(m.Vectors.Rows()), 0, 0
	err := tall.Sweep(ctx, func(lo int, p []linalg.Mat) error {
		for i := range p[0].Rows {
			own := 0.0
			for j, v := range p[0].Row(i) {
				own += v * v * math.Abs(m.Values[j])
			}
			if own < least {
				first, uncovered = cmp.Or(first, lo+i+1), uncovered+1
			}
		}
		return nil
	}, tall.In(m.Vectors))
	if err != nil || uncovered == 0 {
		return err
	}
	tall.Warn(m.Vectors.Workspace(), "rows_not_covered", "%d of the %d rows, from row %d on, are not covered by the "+
		"model's landmarks, so their clusters are guesses: use %s, more %s, or a wider kernel",
		uncovered, m.Vectors.Rows(), first, problem.Sampler.To("rpcholesky"), problem.Columns)
	return nil
}

// features returns the first columns of V, each multiplied by its entry of roots.
func features(ctx context.Context, v *pass.Tall, roots []float64) (*pass.Tall, error) {
	return tall.Generate(ctx, v.Workspace(), v.Rows(), len(roots), func(_ int, p []linalg.Mat) error {
		p[0].CopyFrom(p[1].ColRange(0, len(roots)))
		p[0].ScaleColumns(roots)
		return nil
	}, v)
}

// spectralFeatures is the embedding of Ng, Jordan and Weiss for the affinities F·Fᵀ, F being the features. Their
// normalised form is G·Gᵀ with G = D^−½·F, so its eigenvectors come from the small GᵀG. It takes three sweeps over V.
func spectralFeatures(ctx context.Context, v *pass.Tall, roots []float64, k int) (*pass.Tall, error) {
	space, r := v.Workspace(), len(roots)
	release, err := space.Reserve(ctx, fmt.Sprintf("spectral clustering at rank %d", r), 4*8*int64(r)*int64(r))
	if err != nil {
		return nil, err
	}
	defer release()
	gram, err := normalisedGram(ctx, v, roots)
	if err != nil {
		return nil, err
	}
	values, u, err := factor.Eigen(ctx, space.Threads(), gram)
	if err != nil {
		return nil, err
	}
	k = min(k, r)
	for k > 1 && values[k-1] <= eigenvalueRounding*values[0] {
		k--
	}
	values, u = values[:k], u.ColRange(0, k)
	linalg.Sqrt(values)
	linalg.Reciprocal(values)
	u.ScaleColumns(values)
	linalg.ScaleRows(u, roots)
	return tall.Generate(ctx, space, v.Rows(), k, func(_ int, p []linalg.Mat) error {
		linalg.Gemm(space.Threads(), p[0], 1, p[1].ColRange(0, r), linalg.N, u, linalg.N, 0)
		toUnitRows(p[0]) // which cancels the factor D^−½
		return nil
	}, v)
}

func toUnitRows(a linalg.Mat) {
	for i := range a.Rows {
		if norm := floats.Norm(a.Row(i), 2); norm > leastDivisor {
			floats.Scale(1/norm, a.Row(i))
		}
	}
}

// normalisedGram returns the lower triangle of GᵀG.
func normalisedGram(ctx context.Context, v *pass.Tall, roots []float64) (linalg.Mat, error) {
	r, negative := len(roots), 0
	gram := linalg.New(r, r)
	total, err := tall.ColumnMeans(ctx, v)
	if err != nil {
		return gram, err
	}
	total = total[:r]
	floats.Mul(total, roots)
	floats.Scale(float64(v.Rows()), total) // Fᵀ1
	var buf []float64
	err = tall.Sweep(ctx, func(_ int, p []linalg.Mat) error {
		g := linalg.Scratch(&buf, p[0].Rows, r)
		for i := range g.Rows {
			row := floats.MulTo(g.Row(i), p[0].Row(i)[:r], roots)
			degree, own := linalg.Dot(row, total), linalg.Dot(row, row)
			if degree < own/2 {
				negative++
			}
			// A true degree is at least the row's affinity to itself. Without that floor, one near 0 would dominate G.
			floats.Scale(1/math.Sqrt(max(degree, own, leastDivisor)), row)
		}
		linalg.GemmLower(v.Workspace().Threads(), gram, 1, g, linalg.T, g, linalg.N, 1)
		return nil
	}, tall.In(v))
	if float64(negative) > negativeDegreeShare*float64(v.Rows()) {
		tall.Warn(v.Workspace(), "negative_affinities", "the affinities of %d of the %d rows to the others sum to less "+
			"than 0, so spectral clustering is unreliable: use a kernel without negative values, a wider one, or more %s",
			negative, v.Rows(), problem.Columns)
	}
	return gram, err
}
