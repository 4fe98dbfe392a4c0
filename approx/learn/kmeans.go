package learn

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

const (
	// restartRows is about the most rows on which restarts compete. Only the winner goes on to all of them.
	restartRows   = 100_000
	maxIterations = 300
	// Lloyd's iteration ends when a step lowers the inertia by less than this share.
	leastGain = 1e-6
)

// kMeans clusters the rows of x, which it centres so that distances from inner products do not cancel.
func kMeans(ctx context.Context, x *pass.Tall, k, restarts int, rng *rand.Rand) (*Clustering, error) {
	space, sampled := x.Workspace(), min(x.Rows(), max(restartRows, 10*k))
	bytes := 8 * (int64(x.Rows()) + int64(candidates(k)+6)*int64(sampled) +
		int64(space.Threads()+3)*int64(k)*int64(x.Cols()+chunkRows))
	release, err := space.Reserve(ctx, fmt.Sprintf("k-means with %d clusters", k), bytes)
	if err != nil {
		return nil, err
	}
	defer release()
	if err := tall.Centre(ctx, x); err != nil {
		return nil, err
	}
	sample := x
	if sampled < x.Rows() {
		if sample, err = sampleRows(ctx, x, sampled, rng); err != nil {
			return nil, err
		}
		defer sample.Close()
	}
	c := &Clustering{Assignment: make([]int, x.Rows()), Inertia: math.Inf(1)}
	var best linalg.Mat
	for i := range restarts {
		space.Report("k-means", int64(i), int64(restarts+1))
		centres, err := seedCentres(ctx, sample, k, rng)
		if err != nil {
			return nil, err
		}
		inertia, err := lloyd(ctx, sample, centres, c.Assignment)
		if err != nil {
			return nil, err
		}
		if i == 0 || inertia < c.Inertia {
			best, c.Inertia = centres, inertia
		}
	}
	if c.Inertia, err = lloyd(ctx, x, best, c.Assignment); err != nil {
		return nil, err
	}
	space.Report("k-means", 1, 1)
	c.renumber(k)
	return c, nil
}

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

func sampleRows(ctx context.Context, x *pass.Tall, n int, rng *rand.Rand) (*pass.Tall, error) {
	index := draw.Uniform(rng, x.Rows(), n)
	slices.Sort(index)
	return tall.Generate(ctx, x.Workspace(), n, x.Cols(), func(lo int, p []linalg.Mat) error {
		rows, err := tall.Gather(x, index[lo:lo+p[0].Rows])
		p[0].CopyFrom(rows)
		return err
	})
}

// eachDistance shows visit every row of x with its squared distances to the centres. Workers call it at the same time.
func eachDistance(ctx context.Context, x *pass.Tall, centres linalg.Mat,
	visit func(worker, i int, row, distances []float64),
) error {
	norms, buffers := make([]float64, centres.Rows), make([][]float64, x.Workspace().Threads())
	for j := range norms {
		norms[j] = linalg.Dot(centres.Row(j), centres.Row(j))
	}
	return tall.Sweep(ctx, func(lo int, p []linalg.Mat) error {
		return parallel.Each(ctx, len(buffers), (p[0].Rows+chunkRows-1)/chunkRows, func(worker, chunk int) error {
			first := chunk * chunkRows
			rows := p[0].RowRange(first, min(first+chunkRows, p[0].Rows))
			products := linalg.Scratch(&buffers[worker], rows.Rows, centres.Rows)
			linalg.Gemm(1, products, -2, rows, linalg.N, centres, linalg.T, 0)
			for i := range rows.Rows {
				row, distances := rows.Row(i), products.Row(i)
				own := linalg.Dot(row, row)
				for j, norm := range norms {
					distances[j] += own + norm
					if distances[j] < 1e-13*own { // rounding: the rows are the same
						distances[j] = 0
					}
				}
				visit(worker, lo+first+i, row, distances)
			}
			return nil
		})
	}, tall.In(x))
}

func candidates(k int) int { return 2 + int(math.Log(float64(k))) }

// seedCentres is greedy k-means++: each centre is the best of a few rows drawn by squared distance to those before.
// It returns fewer than k if every row is one of them.
func seedCentres(ctx context.Context, x *pass.Tall, k int, rng *rand.Rand) (linalg.Mat, error) {
	centres, found := linalg.New(k, x.Cols()), 0
	nearest, ifChosen := slices.Repeat([]float64{math.Inf(1)}, x.Rows()), linalg.New(candidates(k), x.Rows())
	for drawn := []int{rng.IntN(x.Rows())}; found < k && len(drawn) > 0; found++ {
		rows, err := tall.Gather(x, drawn)
		if err != nil {
			return centres, err
		}
		err = eachDistance(ctx, x, rows, func(_, i int, _, distances []float64) {
			for j, d := range distances {
				ifChosen.Set(j, i, min(d, nearest[i]))
			}
		})
		if err != nil {
			return centres, err
		}
		inertias := make([]float64, len(drawn))
		for j := range inertias {
			inertias[j] = floats.Sum(ifChosen.Row(j))
		}
		best := floats.MinIdx(inertias)
		copy(centres.Row(found), rows.Row(best))
		copy(nearest, ifChosen.Row(best))
		drawn = draw.Weighted(rng, nearest, ifChosen.Rows)
	}
	return centres.RowRange(0, found), nil
}

// tally is what one worker gathers in a step of Lloyd's iteration.
type tally struct {
	sums              linalg.Mat
	counts            []float64
	inertia, farthest float64
	farRow            []float64
}

func (t *tally) merge(other *tally) {
	linalg.Add(t.sums, 1, other.sums)
	floats.Add(t.counts, other.counts)
	t.inertia += other.inertia
	if other.farthest > t.farthest {
		t.farthest, t.farRow = other.farthest, other.farRow
	}
}

// assign gives each row its nearest centre.
func assign(ctx context.Context, x *pass.Tall, centres linalg.Mat, assignment []int) (*tally, error) {
	tallies := make([]*tally, x.Workspace().Threads())
	for w := range tallies {
		tallies[w] = &tally{sums: linalg.New(centres.Rows, x.Cols()), counts: make([]float64, centres.Rows)}
	}
	err := eachDistance(ctx, x, centres, func(worker, i int, row, distances []float64) {
		t, c := tallies[worker], floats.MinIdx(distances)
		assignment[i] = c
		linalg.Axpy(1, row, t.sums.Row(c))
		t.counts[c]++
		t.inertia += distances[c]
		if distances[c] > t.farthest {
			t.farthest, t.farRow = distances[c], append(t.farRow[:0], row...)
		}
	})
	for _, t := range tallies[1:] {
		tallies[0].merge(t)
	}
	return tallies[0], err
}

// lloyd moves the centres to their rows' means until that no longer helps, and returns the inertia.
func lloyd(ctx context.Context, x *pass.Tall, centres linalg.Mat, assignment []int) (float64, error) {
	for i, before := 1, math.Inf(1); ; i++ {
		t, err := assign(ctx, x, centres, assignment)
		if err != nil || i == maxIterations || t.inertia >= (1-leastGain)*before {
			return t.inertia, err
		}
		before = t.inertia
		for c, n := range t.counts {
			if n > 0 {
				floats.ScaleTo(centres.Row(c), 1/n, t.sums.Row(c))
			} else { // an empty cluster takes the row that is worst served
				copy(centres.Row(c), t.farRow)
				t.farRow = nil
			}
		}
	}
}
