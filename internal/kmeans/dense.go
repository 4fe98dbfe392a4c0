package kmeans

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/pass"
)

const (
	// restartRows is about the most rows on which restarts compete. Only the winner goes on to all of them.
	restartRows = 100_000
	// maxIterations is scikit-learn's limit. The iteration nearly always ends sooner.
	maxIterations = 300
)

// Dense returns the best of several clusterings of the rows of x. It centres x first, so that distances from inner
// products do not cancel.
func Dense(ctx context.Context, x *pass.Tall, k, restarts int, rng *rand.Rand) (*Result, error) {
	space, sampled := x.Workspace(), min(x.Rows(), max(restartRows, 10*k))
	numbers := 3*int64(x.Rows()) + int64(candidates(k)+6)*int64(sampled) +
		int64(space.Threads()+3)*int64(k)*int64(x.Cols()+tiling.Side)
	release, err := space.Reserve(ctx, fmt.Sprintf("k-means with %d clusters", k), 8*numbers)
	if err != nil {
		return nil, err
	}
	defer release()
	if err := tall.Centre(ctx, x); err != nil {
		return nil, err
	}
	sample, all := &denseRows{x: x}, &denseRows{x: x}
	if sampled < x.Rows() {
		if sample.x, err = sampleRows(ctx, x, sampled, rng); err != nil {
			return nil, err
		}
		defer sample.x.Close()
	}
	defer space.Report("k-means", 1, 1)
	least := math.Inf(1)
	for i := range restarts {
		space.Report("k-means", int64(i), int64(restarts+1))
		r, err := seedGreedily(ctx, sample, k, rng)
		if err != nil {
			return nil, err
		}
		if err := r.Iterate(ctx, sample, maxIterations); err != nil {
			return nil, err
		}
		if i == 0 || r.Inertia() < least {
			all.centres, least = sample.centres, r.Inertia()
		}
	}
	r := newResult(x.Rows())
	r.Clusters = all.centres.Rows
	if err := r.assign(ctx, all, 0); err != nil {
		return nil, err
	}
	return r, r.Iterate(ctx, all, maxIterations)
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

// denseRows is the Data of a tall matrix.
type denseRows struct {
	x       *pass.Tall
	centres linalg.Mat
}

func (d *denseRows) Len() int { return d.x.Rows() }

func (d *denseRows) Pick(_ context.Context, rows []int) (err error) {
	d.centres, err = tall.Gather(d.x, rows)
	return err
}

func (d *denseRows) Average(ctx context.Context, assignment, sizes []int) error {
	d.centres = linalg.New(len(sizes), d.x.Cols())
	return tall.Sweep(ctx, func(lo int, p []linalg.Mat) error {
		for i, c := range assignment[lo : lo+p[0].Rows] {
			linalg.Axpy(1/float64(sizes[c]), p[0].Row(i), d.centres.Row(c))
		}
		return nil
	}, tall.In(d.x))
}

func (d *denseRows) Measure(ctx context.Context, visit func(row, first int, distances []float64)) error {
	const rounding = 1e-13 // a squared distance below this share of the row's squared norm is between equal rows
	norms, buffers := make([]float64, d.centres.Rows), make([][]float64, d.x.Workspace().Threads())
	for j := range norms {
		norms[j] = linalg.Dot(d.centres.Row(j), d.centres.Row(j))
	}
	return tall.Sweep(ctx, func(lo int, p []linalg.Mat) error {
		return parallel.Each(ctx, len(buffers), tiling.Count(p[0].Rows, tiling.Side), func(worker, chunk int) error {
			span := tiling.Span{Hi: p[0].Rows}.Piece(chunk, tiling.Side)
			rows, products := p[0].RowRange(span.Lo, span.Hi), linalg.Scratch(&buffers[worker], span.Len(), len(norms))
			linalg.Gemm(1, products, 1, rows, linalg.N, d.centres, linalg.T, 0)
			for i := range rows.Rows {
				own, distances := linalg.Dot(rows.Row(i), rows.Row(i)), products.Row(i)
				someCancel := linalg.Distances(distances, norms, own, rounding)
				for j := 0; someCancel && j < len(distances); j++ {
					if distances[j] < rounding*own {
						distances[j] = 0
					}
				}
				visit(lo+span.Lo+i, 0, distances)
			}
			return nil
		})
	}, tall.In(d.x))
}
