package reml

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/pass"
)

// A Process is a Gaussian process of mean 0 whose parameters are all given, and some observations of it.
type Process struct {
	// Points has a row for each observation, and Y has a column for each target. The targets are independent.
	Points, Y linalg.Mat
	// The covariance is Signal times Kernel, after each feature has been divided by its entry of Lengths. Kernel has the
	// bandwidth 1. Neighbours are found before that division, so that the likelihood is smooth in the lengths.
	Kernel  kernels.Kernel
	Signal  float64
	Lengths []float64
	// Each observation also has its entry of Noises for a variance of its own.
	Noises []float64

	// Up to DenseRows rows, the likelihood is exact if memory allows.
	DenseRows int
	Seed      uint64
}

// Marginal is a log marginal likelihood with its derivatives.
type Marginal struct {
	Value float64
	// BySignal and ByLengths are by the logarithms of those parameters, and ByNoises is by the noises themselves.
	BySignal            float64
	ByLengths, ByNoises []float64
	// Approximate says that the likelihood is Vecchia's.
	Approximate bool
}

// slopes has the derivative of each kernel by the squared distance, given that and the kernel's value. The finite
// differences of applyKernel would not do here, where the noise may be 1e-10 of the signal.
var slopes = map[string]func(squared, value float64) float64{
	"rbf": func(_, value float64) float64 { return -value / 2 },
	"matern12": func(squared, value float64) float64 {
		const sameRow = 1e-20 // the slope has a pole here, and is multiplied by 0
		if squared < sameRow {
			return 0
		}
		return -value / (2 * math.Sqrt(squared))
	},
	"matern32": func(squared, value float64) float64 { return -1.5 * value / (1 + math.Sqrt(3*squared)) },
	"matern52": func(squared, value float64) float64 {
		s := math.Sqrt(5 * squared)
		return -2.5 * value * (1 + s) / (3 + 3*s + s*s)
	},
}

// HasMarginal reports whether a Process can have the named kernel.
func HasMarginal(kernel string) bool { return slopes[kernel] != nil }

// Marginal returns the log density of the targets. Its Value is −∞ if rounding leaves the covariance singular.
func (p *Process) Marginal(ctx context.Context, space *pass.Workspace) (*Marginal, error) {
	const mostFirstRows = 1024
	rows := p.Points.Rows
	l := layout{first: rows, members: 32, neighbours: 128, seed: p.Seed}
	isTooLarge := func() bool {
		return l.first > p.DenseRows || l.first < rows && l.first > mostFirstRows || !space.Fits(p.bytes(l, space.Threads()))
	}
	for l.first > l.members+l.neighbours && isTooLarge() {
		l.first = tiling.Count(l.first, 2) // halving fills the last level, whose clusters are then compact
	}
	release, err := space.Reserve(ctx, "the likelihood", p.bytes(l, space.Threads()))
	if err != nil {
		return nil, err
	}
	defer release()
	blocks, err := l.blocks(ctx, space, p.Points, 0)
	if err != nil {
		return nil, err
	}

	// Each part takes fixed blocks, so that the sums repeat. The first block is large, and has all the threads.
	total, parts := p.newPart(), make([]*marginalPart, space.Threads())
	total.add(blocks[0], space.Threads())
	err = parallel.Each(ctx, len(parts), len(parts), func(_, i int) error {
		parts[i] = p.newPart()
		for b := 1 + i; b < len(blocks) && ctx.Err() == nil; b += len(parts) {
			parts[i].add(blocks[b], 1)
		}
		return ctx.Err()
	})
	if err != nil {
		return nil, err
	}
	sum := total.sum
	for _, part := range parts {
		sum.Value, sum.BySignal = sum.Value+part.sum.Value, sum.BySignal+part.sum.BySignal
		floats.Add(sum.ByLengths, part.sum.ByLengths)
		floats.Add(sum.ByNoises, part.sum.ByNoises)
	}
	sum.Approximate = len(blocks) > 1
	return &sum, nil
}

// bytes returns the memory for the blocks and their tree, and for the parts.
func (p *Process) bytes(l layout, threads int) int64 {
	const squares, indexBytes = 3, 48
	part := func(rows int) int { return 8 * rows * (squares*rows + 2*p.Points.Cols + 3*p.Y.Cols) }
	perRow := 8*(p.Points.Cols+threads+1) + indexBytes + 4*(l.neighbours+l.members)/l.members
	return int64(p.Points.Rows*perRow + part(l.first) + threads*part(l.neighbours+l.members))
}

// A marginalPart adds up blocks on one goroutine.
type marginalPart struct {
	*Process
	sum     Marginal
	worker  worker
	buffers struct{ z, y, covariance, slopes, whitened, solved, weights, moved []float64 }
}

func (p *Process) newPart() *marginalPart {
	sum := Marginal{ByLengths: make([]float64, p.Points.Cols), ByNoises: make([]float64, p.Points.Rows)}
	return &marginalPart{Process: p, sum: sum, worker: worker{kernel: p.Kernel}}
}

// add takes the density of a block's members given its neighbours.
func (w *marginalPart) add(b block, threads int) {
	n, first, targets := len(b.rows), len(b.rows)-b.members, float64(w.Y.Cols)
	z := w.scaledPoints(b.rows)
	inverse, kernelSlopes := w.covariance(z, b.rows)
	if !factor.Cholesky(threads, inverse) {
		w.sum.Value = math.Inf(-1)
		return
	}
	logDet := logSquaredDiagonal(inverse.Slice(first, n, first, n))
	factor.InvertLower(threads, inverse)
	whitened := linalg.Scratch(&w.buffers.whitened, n, w.Y.Cols)
	linalg.Gemm(threads, whitened, 1, inverse, linalg.N, gather(linalg.Scratch(&w.buffers.y, n, w.Y.Cols), w.Y, b.rows), linalg.N, 0)
	squares := linalg.Inner(whitened.RowRange(first, n), whitened.RowRange(first, n))
	count := targets * float64(b.members)
	w.sum.Value -= (squares + targets*logDet + count*math.Log(2*math.Pi)) / 2

	// Scaling the whole covariance changes the likelihood by (squares − count)/2. The signal has what the noises leave of that.
	weights := w.entryWeights(inverse, whitened, first, threads)
	w.sum.BySignal += (squares - count) / 2
	for i, row := range b.rows {
		w.sum.ByNoises[row] += weights.At(i, i) / 2
		w.sum.BySignal -= w.Noises[row] * weights.At(i, i) / 2
		linalg.Times(weights.Row(i)[:i], kernelSlopes.Row(i)[:i])
		clear(weights.Row(i)[i:])
	}
	w.addLengths(weights, z, threads)
}

// scaledPoints returns the listed points, divided by the lengths. About one of their own, their distances hardly cancel.
func (w *marginalPart) scaledPoints(rows []int32) linalg.Mat {
	z := gather(linalg.Scratch(&w.buffers.z, len(rows), w.Points.Cols), w.Points, rows)
	linalg.AddToRows(z, -1, w.Points.Row(int(rows[len(rows)-1])))
	for i := range z.Rows {
		floats.Div(z.Row(i), w.Lengths)
	}
	return z
}

// covariance returns the lower triangles of the rows' covariance, and of the kernel's derivative by the squared distance.
func (w *marginalPart) covariance(z linalg.Mat, rows []int32) (covariance, kernelSlopes linalg.Mat) {
	const (
		fewFeatures  = 8     // up to these, differences are about as quick as inner products, and more precise
		notSubnormal = 1e-40 // as in applyKernel
	)
	covariance, kernelSlopes = linalg.Scratch(&w.buffers.covariance, z.Rows, z.Rows), linalg.Scratch(&w.buffers.slopes, z.Rows, z.Rows)
	if z.Cols > fewFeatures {
		w.worker.measure(kernelSlopes, z)
	}
	slope := slopes[w.Kernel.Name]
	for i, row := range rows {
		squared, values := kernelSlopes.Row(i)[:i], covariance.Row(i)[:i]
		for j := 0; j < i && z.Cols <= fewFeatures; j++ {
			squared[j] = linalg.SquaredDistance(z.Row(i), z.Row(j))
		}
		copy(values, squared)
		w.Kernel.ApplyAll(values)
		linalg.Affine(values, 1, notSubnormal)
		for j, value := range values {
			squared[j] = slope(squared[j], value)
		}
		linalg.Affine(values, w.Signal, 0)
		covariance.Set(i, i, w.Signal+w.Noises[row])
	}
	return covariance, kernelSlopes
}

// entryWeights returns the lower triangle of twice the likelihood's derivative by each entry of the covariance C. That is
// C⁻¹·Y·Yᵀ·C⁻¹ − targets·C⁻¹ for the block, less the same for its first rows alone. inverse is L⁻¹, for C = L·Lᵀ.
func (w *marginalPart) entryWeights(inverse, whitened linalg.Mat, first, threads int) linalg.Mat {
	n := inverse.Rows
	weights := linalg.Scratch(&w.buffers.weights, n, n)
	weights.Zero()
	addSolved := func(rows int, sign float64) {
		solved := linalg.Scratch(&w.buffers.solved, rows, whitened.Cols)
		linalg.Gemm(threads, solved, 1, inverse.Slice(0, rows, 0, rows), linalg.T, whitened.RowRange(0, rows), linalg.N, 0)
		linalg.GemmLower(threads, weights.Slice(0, rows, 0, rows), sign, solved, linalg.N, solved, linalg.T, 1)
	}
	addSolved(n, 1)
	if first > 0 {
		addSolved(first, -1)
	}
	for lo := first; lo < n; lo += tiling.Side { // by strips, to skip the zeros above the diagonal
		hi := min(lo+tiling.Side, n)
		strip := inverse.Slice(lo, hi, 0, hi)
		linalg.GemmLower(threads, weights.Slice(0, hi, 0, hi), -float64(whitened.Cols), strip, linalg.T, strip, linalg.N, 1)
	}
	return weights
}

// addLengths adds −2·signal·Σ gᵢⱼ·(zᵢ − zⱼ)² for each feature. g is strictly lower triangular.
func (w *marginalPart) addLengths(g, z linalg.Mat, threads int) {
	moved, sums := linalg.Scratch(&w.buffers.moved, z.Rows, z.Cols), make([]float64, z.Rows)
	linalg.Gemm(threads, moved, 1, g, linalg.N, z, linalg.N, 0)
	for i := range g.Rows {
		sums[i] += floats.Sum(g.Row(i)[:i])
		linalg.Axpy(1, g.Row(i)[:i], sums[:i])
	}
	for i, sum := range sums {
		for f, v := range z.Row(i) {
			w.sum.ByLengths[f] -= 2 * w.Signal * v * (v*sum - 2*moved.At(i, f))
		}
	}
}
