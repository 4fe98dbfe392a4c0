package approx

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"

	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// Sampler names a way to choose the columns.
type Sampler string

// The samplers.
const (
	Uniform     Sampler = "uniform"
	Adaptive    Sampler = "adaptive"     // a third uniformly, then two rounds by squared residual norms
	NearOptimal Sampler = "near-optimal" // dual-set sparsification of a randomised SVD, then those two rounds
	KMeans      Sampler = "kmeans"       // centroids, which are no columns of K
	KMeansSnap  Sampler = "kmeans-snap"  // the points nearest to the centroids
	DPP         Sampler = "dpp"          // a k-DPP, by a swap chain
	RPCholesky  Sampler = "rpcholesky"   // randomly pivoted Cholesky, in blocks
)

// sampler is all that the package knows of one sampler.
type sampler struct {
	name    Sampler
	summary string
	// draw chooses landmarks for K − shift·I. It may stop short, when those so far explain all of K.
	draw  func(j *job, ctx context.Context, shift float64) (landmarks, error)
	widen func(*job, *widths)

	semidefinite bool // it relies on K being positive semidefinite
	readsAll     bool // it reads all of K, and not only some columns
	clusters     bool // it reads the points, and makes no pass
}

var samplers = []sampler{
	{name: Uniform, summary: "no pass: at random", draw: (*job).uniform},
	{
		name: Adaptive, summary: "4 passes: a third at random, the rest by their residuals",
		draw: (*job).adaptive, widen: widenForRounds, readsAll: true,
	},
	{
		name: NearOptimal, summary: "6 passes: adaptive, starting from a randomised SVD",
		draw: (*job).nearOptimal, widen: widenForRounds, readsAll: true,
	},
	{name: KMeans, summary: "no pass: the centroids of k-means", draw: (*job).centroids, clusters: true},
	{name: KMeansSnap, summary: "no pass: the rows nearest to those", draw: (*job).snapped, clusters: true},
	{
		name: DPP, summary: "3 passes: a diverse set, by a determinantal point process",
		draw: (*job).determinantal, widen: widenForPool, semidefinite: true,
	},
	{
		name: RPCholesky, summary: "a few passes: randomly pivoted Cholesky",
		draw: (*job).pivotedCholesky, widen: widenForPivots, semidefinite: true,
	},
}

// Samplers lists the samplers.
func Samplers() (names []Sampler) {
	for _, s := range samplers {
		names = append(names, s.name)
	}
	return names
}

// Summary describes the sampler in a line, or returns "" for a name that is none.
func (s Sampler) Summary() string { return s.entry().summary }

func (s Sampler) entry() sampler {
	if i := slices.Index(Samplers(), s); i >= 0 {
		return samplers[i]
	}
	return sampler{}
}

func widenForRounds(j *job, w *widths) { w.raise(widths{tall: 3 * j.Columns / 2}) }

// landmarks are columns of K, or else centroids.
type landmarks struct {
	index     []int
	centroids *kernelgen.Points
}

// sample chooses the landmarks for K − shift·I.
func (j *job) sample(ctx context.Context, shift float64) (landmarks, error) {
	if j.Landmarks != nil {
		return landmarks{index: slices.Clone(j.Landmarks)}, nil
	}
	drawing := *j
	drawing.Columns = j.drawn()
	l, err := j.Sampler.entry().draw(&drawing, ctx, shift)
	j.ledger = drawing.ledger
	if err != nil || l.centroids != nil {
		return l, err
	}
	l.index = append(l.index, j.others(l.index, j.Columns-len(l.index))...)
	slices.Sort(l.index)
	return l, nil
}

// drawn returns how many of the landmarks the sampler chooses. One that holds their columns would undo the savings of
// a wide method, so it chooses only as many as the rank.
func (j *job) drawn() int {
	if holdsColumns := j.Sampler.entry().widen != nil; holdsColumns && j.method.wide {
		return j.Rank
	}
	return j.Columns
}

func (j *job) uniform(context.Context, float64) (landmarks, error) {
	return landmarks{index: draw.Uniform(j.rng, j.m, j.Columns)}, nil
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

const kMeansIterations = 10

// centroids is the sampler of Zhang, Tsang and Kwok, ICML 2008.
func (j *job) centroids(ctx context.Context, _ float64) (landmarks, error) {
	clusters, err := j.points.KMeans(ctx, j.Columns, kMeansIterations, j.rng)
	if err != nil {
		return landmarks{}, err
	}
	j.owned.points = append(j.owned.points, clusters.Centroids)
	return landmarks{centroids: clusters.Centroids}, nil
}

func (j *job) snapped(ctx context.Context, _ float64) (landmarks, error) {
	clusters, err := j.points.KMeans(ctx, j.Columns, kMeansIterations, j.rng)
	if err != nil {
		return landmarks{}, err
	}
	nearest := slices.Repeat([]int{-1}, clusters.Centroids.Len())
	for i, c := range clusters.Assignment {
		if nearest[c] < 0 || clusters.Distances[i] < clusters.Distances[nearest[c]] {
			nearest[c] = i
		}
	}
	return landmarks{index: slices.DeleteFunc(nearest, func(i int) bool { return i < 0 })}, clusters.Centroids.Close()
}

// ChooseLandmarks returns the points that the first draw of Run would use with these options, and makes no model.
// The caller closes them.
func ChooseLandmarks(ctx context.Context, e *pass.Engine, o Options) (*kernelgen.Points, error) {
	s, release, err := inspect(ctx, e)
	if err != nil {
		return nil, err
	}
	defer release()
	j, err := s.newJob(e, o)
	if err != nil || j.points == nil {
		return nil, cmp.Or(err, ErrNoPoints)
	}
	defer j.owned.free()
	j.rng = rand.New(rand.NewPCG(j.Seed, 0))
	l, err := j.sample(ctx, 0)
	if err != nil {
		return nil, err
	}
	return cmp.Or(l.centroids, j.points).Select(ctx, l.index)
}
