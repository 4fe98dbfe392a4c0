package tune

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx/internal/cg"
	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/costmodel"
	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/kernelgen"
)

// evaluateAll evaluates the first candidate, and the others while there is time.
func (t *tuner) evaluateAll(ctx context.Context, candidates []candidate) (results []Result, err error) {
	for i, c := range candidates {
		if i > 0 && t.timeIsUp() {
			break
		}
		r, err := t.evaluate(ctx, c)
		if err != nil {
			return nil, err
		}
		results = append(results, r)
	}
	for i, r := range results {
		if !kernels.Of(r.candidate.kernel).FastDecay || t.ForLandmarks {
			continue
		}
		if results[i], err = t.narrow(ctx, r); err != nil {
			return nil, err
		}
	}
	return results, nil
}

// evaluate predicts some rows from their neighbours, with the given ridge or with a few around the candidate's own.
// Where that cannot be done, or the candidate is too costly to matter, its likelihood stands in for the error.
func (t *tuner) evaluate(ctx context.Context, c candidate) (r Result, err error) {
	r = Result{Options: t.options(c), Ridge: cmp.Or(t.Ridge, target.Round(c.ridge, 2)), candidate: c}
	r.RelativeError = min(math.Exp(c.cost), 1)
	if t.ForLandmarks {
		return r, nil
	}
	if err := t.Matrix.Reset(ctx, r.Options); err != nil {
		return r, err
	}
	if r.Seconds, err = t.exactSeconds(ctx); err != nil || r.Seconds > t.Budget {
		return r, err
	}
	search, err := t.neighbours(ctx)
	if search == nil {
		return r, err
	}
	ridges := []float64{t.Ridge}
	if t.Ridge == 0 {
		ridges = []float64{target.Round(max(c.ridge/3, t.Policy.LeastRidge), 2), r.Ridge, target.Round(3*c.ridge, 2)}
	}
	sameForAll := rand.New(rand.NewPCG(t.Seed, 3))
	rows := t.Targets.Sample(sameForAll, t.Policy.RowsFor(t.Policy.EvaluationRows, t.Targets.Outputs))
	losses, err := validate.FromNeighbours(t.Space, search, t.Targets, rows, t.Policy.EvaluationNeighbours).
		Losses(ctx, t.Targets, ridges, true)
	if err != nil {
		return r, err
	}
	best, err := validate.Best(losses)
	r.Ridge, r.RelativeError = ridges[best], math.Pow(losses[best].RMSE(), 2)/cmp.Or(stat.Mean(t.Targets.Variances, nil), 1)
	return r, err
}

// narrow shrinks an expensive kernel's bandwidth, so that it skips more tiles. It does so until the fit is within the
// budget, and then for as long as that saves time and costs no more error than chance could explain.
func (t *tuner) narrow(ctx context.Context, r Result) (Result, error) {
	p, leastError := t.Policy, math.Inf(1)
	for step := 0; step < p.NarrowSteps && r.Seconds > p.NarrowAboveSeconds && !t.timeIsUp(); step++ {
		c := r.candidate
		c.scales = floats.ScaleTo(make([]float64, len(c.scales)), p.NarrowFactor, c.scales)
		next, err := t.evaluate(ctx, c)
		if err != nil {
			return r, err
		}
		if r.Seconds <= t.Budget {
			leastError = min(leastError, r.RelativeError)
			losesTooMuch := next.RelativeError > p.NarrowLoss*leastError
			savesTooLittle := next.Seconds > p.NarrowSaving*r.Seconds && next.RelativeError > r.RelativeError
			if losesTooMuch || savesTooLittle {
				break
			}
		}
		r = next
	}
	return r, nil
}

// exactSeconds returns the cost of an exact fit of the matrix as it is now, with a store or without.
func (t *tuner) exactSeconds(ctx context.Context) (float64, error) {
	kept, err := t.keptShare(ctx)
	if err != nil {
		return 0, err
	}
	size := t.Matrix.Info().Size
	rates, m := costmodel.Reference(size, kept, EntryFlops(t.Matrix.Points())), float64(size)
	passFlops := 2 * m * m * kept * float64(linalg.Padded(2*t.Targets.Outputs))
	iteration := func(stored bool) float64 {
		return float64(t.Policy.TypicalPasses) * rates.Pass(0, passFlops, 32, stored)
	}
	return min(iteration(false), rates.Build()+iteration(true)) + rates.Other(m*costmodel.NeighbourFlops(cg.MostNeighbours), 0, 0), nil
}

// keptShare estimates the share of the tiles that an ordered matrix would keep, from the kernel among random rows.
func (t *tuner) keptShare(ctx context.Context) (float64, error) {
	const (
		sampled       = 512
		zerosInTiles  = 4    // a kept tile has about this many entries for each one that is not negligible
		alwaysColumns = 2000 // the tiles around the diagonal are kept however narrow the kernel is
	)
	info := t.Matrix.Info()
	rows := draw.Uniform(rand.New(rand.NewPCG(3, 3)), info.Size, min(info.Size, sampled))
	k, err := t.Matrix.Points().Matrix(ctx, rows)
	if err != nil {
		return 0, err
	}
	above := floats.Count(func(v float64) bool { return math.Abs(v) > info.Tolerance/2 }, k.RawMatrix().Data)
	offDiagonal := float64(max(0, above-len(rows))) / float64(len(rows)*len(rows))
	return min(1, zerosInTiles*offDiagonal+alwaysColumns/float64(info.Size)), nil
}

// EntryFlops is about the time of one entry of the points' kernel matrix, in operations of a matrix product.
func EntryFlops(p *kernelgen.Points) float64 {
	const rows, bytesPerFeature = 1024, 16 // sparse rows cost by the memory that they take, and not by their width
	entry := kernels.Of(p.Kernel().Name)
	distance := 2 * min(float64(p.Features()), float64(p.WorkingBytes(rows, false))/rows/bytesPerFeature)
	if entry.Family == kernels.OfManhattan {
		distance *= 3 // it is no matrix product
	}
	return entry.FormulaFlops + distance
}
