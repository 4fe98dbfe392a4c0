package tune

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn/internal/lbfgs"
	"github.com/nysstream/nysstream/approx/learn/internal/policy"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/parallel"
)

// A term is a number and its derivatives: by the logarithm of each scale, by that of the ridge, and then by each shear.
type term struct {
	value    float64
	gradient []float64
}

// An objective is what the scales and the ridge minimise on the blocks.
type objective int

const (
	// byLikelihood is the negative log marginal likelihood of a Gaussian process. It makes the most of few rows.
	byLikelihood objective = iota
	// byLeaveOneOut is the squared error of predicting each row from the rest of its block. It does not assume that the
	// noise is the same everywhere. For classes it is not, and the likelihood would rather be sure of the easy rows.
	byLeaveOneOut
)

// likelihood sums, over some blocks, the two terms of an objective for the covariance A = K + ridge·I. It is for one
// goroutine.
type likelihood struct {
	squares term // tr(YᵀA⁻¹Y), or the sum of the squared leave-one-out errors
	logDet  term // log det A, or 0

	kernel    kernels.Kernel
	objective objective
	shears    []shear
	buffers   struct{ distances, values, slopes, features, solved, errors, product, row []float64 }
}

func (l *likelihood) reset(kernel string, o objective, parameters int) {
	l.squares, l.logDet = term{gradient: make([]float64, parameters)}, term{gradient: make([]float64, parameters)}
	l.kernel, l.objective = UnitKernel(kernel), o
}

// add evaluates a block, and reports whether its A is positive definite. A single scale is that of every column.
func (l *likelihood) add(b block, scales []float64, ridge float64) bool {
	n, family := b.y.Rows, l.kernel.Family
	distances := linalg.Scratch(&l.buffers.distances, n, n)
	var scaled, features linalg.Mat
	if len(scales) == 1 {
		floats.ScaleTo(distances.Data, math.Pow(scales[0], power(family)), b.distances.Data)
	} else {
		scaled = b.scaled(&l.buffers.features, scales)
		features = b.sheared(scaled, l.shears)
		measure(family, distances, features)
	}
	values, slopes := l.valuesAndSlopes(distances, len(scales) > 1)
	inverse, solved := distances, linalg.Scratch(&l.buffers.solved, n, b.y.Cols)
	logDet, ok := invert(values, ridge, inverse)
	if !ok {
		return false
	}
	linalg.Gemm(1, solved, 1, inverse, linalg.N, b.y, linalg.N, 0)
	// The derivative of each term is ⟨H, dA⟩, for a symmetric matrix H. addGradient overwrites that.
	addGradient := func(sum *term, h linalg.Mat) {
		sum.gradient[len(scales)] += ridge * h.Trace()
		if len(scales) == 1 {
			sum.gradient[0] += power(family) / slopeStep * linalg.Inner(h, slopes)
			return
		}
		linalg.Times(h.Data, slopes.Data)
		switch {
		case family == kernels.OfManhattan:
			l.addManhattanGradient(sum.gradient, b.columns, h, features)
		case l.shears != nil:
			l.addShearedGradient(sum.gradient, b, h, scaled, features)
		default:
			l.addEuclideanGradient(sum.gradient, b.columns, h, features)
		}
	}
	if l.objective == byLeaveOneOut {
		l.squares.value += l.leaveOneOut(values, inverse, solved)
		addGradient(&l.squares, values)
		return true
	}
	l.squares.value, l.logDet.value = l.squares.value+linalg.Inner(solved, b.y), l.logDet.value+logDet
	linalg.Gemm(1, values, -1, solved, linalg.N, solved, linalg.T, 0)
	addGradient(&l.squares, values)
	addGradient(&l.logDet, inverse)
	return true
}

// leaveOneOut returns the sum of the squared leave-one-out errors, and writes its H. It overwrites the inverse.
//
// With B = A⁻¹Y and d for the diagonal of A⁻¹, the errors are R = B/d. Then H = 2·A⁻¹·diag(ΣR²/d)·A⁻¹ − V·Bᵀ − B·Vᵀ,
// where V = A⁻¹·(R/d).
func (l *likelihood) leaveOneOut(h, inverse, solved linalg.Mat) (squares float64) {
	scaled, roots := linalg.Scratch(&l.buffers.errors, solved.Rows, solved.Cols), make([]float64, solved.Rows)
	for i := range solved.Rows {
		d := inverse.At(i, i)
		own := linalg.Dot(solved.Row(i), solved.Row(i)) / (d * d)
		floats.ScaleTo(scaled.Row(i), 1/(d*d), solved.Row(i))
		squares, roots[i] = squares+own, math.Sqrt(2*own/d)
	}
	v := linalg.Scratch(&l.buffers.product, solved.Rows, solved.Cols)
	linalg.Gemm(1, v, 1, inverse, linalg.N, scaled, linalg.N, 0)
	inverse.ScaleColumns(roots)
	linalg.GemmLower(1, h, 1, inverse, linalg.N, inverse, linalg.T, 0)
	linalg.GemmLower(1, h, -1, v, linalg.N, solved, linalg.T, 1)
	linalg.GemmLower(1, h, -1, solved, linalg.N, v, linalg.T, 1)
	h.MirrorLower()
	return squares
}

// slopeStep is the relative change of a distance from which a kernel's slope is taken. With a finite difference, a
// kernel needs no formula for its derivative.
const slopeStep = 1e-6

// valuesAndSlopes returns the kernel at the distances, which it overwrites, and slopeStep times its derivative. That is
// by the distance if byDistance is set, and otherwise by the distance's logarithm.
func (l *likelihood) valuesAndSlopes(distances linalg.Mat, byDistance bool) (values, slopes linalg.Mat) {
	const leastDistance = 1e-8 // keeps the slope finite between equal rows, where it is multiplied by 0
	values = linalg.Scratch(&l.buffers.values, distances.Rows, distances.Cols)
	slopes = linalg.Scratch(&l.buffers.slopes, distances.Rows, distances.Cols)
	copy(values.Data, distances.Data)
	floats.ScaleTo(slopes.Data, 1+slopeStep, distances.Data)
	l.kernel.ApplyAll(values.Data)
	l.kernel.ApplyAll(slopes.Data)
	linalg.Axpy(-1, values.Data, slopes.Data)
	if byDistance {
		linalg.Affine(distances.Data, 1, leastDistance)
		linalg.Reciprocal(distances.Data)
		linalg.Times(slopes.Data, distances.Data)
	}
	return values, slopes
}

// addEuclideanGradient adds 2·Σ h[i][j]·(z[i][f] − z[j][f])² to the gradient of each feature's column.
func (l *likelihood) addEuclideanGradient(gradient []float64, columns []int, h, z linalg.Mat) {
	hz := linalg.Scratch(&l.buffers.product, z.Rows, z.Cols)
	linalg.Gemm(1, hz, 1, h, linalg.N, z, linalg.N, 0)
	for i := range z.Rows {
		total := floats.Sum(h.Row(i))
		for f, v := range z.Row(i) {
			gradient[columns[f]] += 4 / slopeStep * v * (total*v - hz.At(i, f))
		}
	}
}

// addManhattanGradient adds Σ h[i][j]·|z[i][f] − z[j][f]| to the gradient of each feature's column. h is symmetric, so
// each pair is counted twice from its greater side.
func (l *likelihood) addManhattanGradient(gradient []float64, columns []int, h, z linalg.Mat) {
	features, excess := linalg.Scratch(&l.buffers.product, z.Cols, z.Rows), linalg.Scratch(&l.buffers.row, 1, z.Rows).Data
	z.TransposeTo(features)
	for f, column := range columns {
		least := floats.Min(features.Row(f))
		for i, v := range features.Row(f) {
			if v > least {
				copy(excess, features.Row(f))
				linalg.AffineAbove(excess, -1, v, 0)
				gradient[column] += 2 / slopeStep * linalg.Dot(excess, h.Row(i))
			}
		}
	}
}

// invert writes the inverse of k + ridge·I, and returns its log determinant. It overwrites k.
func invert(k linalg.Mat, ridge float64, inverse linalg.Mat) (logDet float64, ok bool) {
	const notSubnormal, bandRows = 1e-40, 96
	linalg.Affine(k.Data, 1, notSubnormal) // products of tinier entries would be subnormal, and very slow
	linalg.AddToDiagonal(k, ridge)
	if !factor.Cholesky(1, k) {
		return 0, false
	}
	for i := range k.Rows {
		logDet += 2 * math.Log(k.At(i, i))
	}
	factor.InvertLower(1, k)
	for lo := 0; lo < k.Rows; lo += bandRows { // by bands of the triangle, which spares the products with its zeros
		hi := min(lo+bandRows, k.Rows)
		band := k.Slice(lo, k.Rows, 0, hi)
		linalg.Gemm(1, inverse.Slice(lo, hi, 0, hi), 1, band.ColRange(lo, hi), linalg.T, band, linalg.N, 0)
	}
	inverse.MirrorLower()
	return logDet, true
}

// A logRange maps every real number smoothly to a logarithm within half of middle, so that the search needs no bounds.
type logRange struct{ middle, half float64 }

// decode returns the value for x, and the derivative of its logarithm by x.
func (r logRange) decode(x float64) (value, slope float64) {
	t := math.Tanh((x - r.middle) / r.half)
	return math.Exp(r.middle + r.half*t), 1 - t*t
}

func (r logRange) encode(value float64) float64 {
	const edge = 0.95 // nearer the ends the slope is too small for the search to leave them
	return r.middle + r.half*math.Atanh(min(max((math.Log(value)-r.middle)/r.half, -edge), edge))
}

// scaleVariance is the prior variance of a log scale about the mean of them all. It matters where rows are few.
const scaleVariance = 4

// maximiseLikelihood improves c in about maxCalls evaluations. The signal's variance is always the best for the rest.
func (s sample) maximiseLikelihood(ctx context.Context, threads int, p *policy.Policy, c candidate, maxCalls int) candidate {
	n, rows := len(c.scales), 0.0
	for _, b := range s.blocks {
		rows += float64(b.y.Rows)
	}
	ranges := slices.Repeat([]logRange{{math.Log(s.typicalScale) - 1, 7}}, n)
	ranges = append(ranges, logRange{math.Log(p.LeastRidge*p.MostRidge) / 2, math.Log(p.MostRidge/p.LeastRidge) / 2})
	start := append(slices.Clone(c.scales), c.ridge)
	for i, value := range start {
		start[i] = ranges[i].encode(value)
	}
	for _, s := range c.shears {
		start = append(start, s.amount)
	}
	workers := make([]likelihood, threads)
	c.cost = math.Inf(1)
	// The cost is twice the negative log likelihood over the rows. A slope below a half in the latter is not worth following.
	lbfgs.Minimise(start, maxCalls, 1/rows, func(x, gradient []float64) float64 {
		values, slopes, trial := make([]float64, n+1), slices.Repeat([]float64{1}, len(x)), c
		for i, r := range ranges {
			values[i], slopes[i] = r.decode(x[i])
		}
		trial.scales, trial.ridge, trial.shears = values[:n], values[n], slices.Clone(c.shears)
		for i := range trial.shears {
			trial.shears[i].amount = x[n+1+i]
		}
		squares, logDet, err := s.evaluate(ctx, workers, trial)
		clear(gradient)
		if err != nil || !(squares.value > 0) {
			return math.MaxFloat32
		}
		cost, mean := math.Log(squares.value/rows)+logDet.value/rows, floats.Sum(x[:n])/float64(n)
		for i := range gradient {
			gradient[i] = (squares.gradient[i]/squares.value + logDet.gradient[i]/rows) * slopes[i]
		}
		for i, logScale := range x[:n] {
			cost += (logScale - mean) * (logScale - mean) / (scaleVariance * rows)
			gradient[i] += 2 * (logScale - mean) / (scaleVariance * rows)
		}
		for i, amount := range x[n+1:] {
			cost += amount * amount / (shearVariance * rows)
			gradient[n+1+i] += 2 * amount / (shearVariance * rows)
		}
		if cost < c.cost {
			c, c.cost = trial, cost
		}
		return cost
	})
	return c
}

// evaluate sums the likelihood's terms over the blocks. Each worker takes the same blocks every time, so that rounding
// does not depend on their timing.
func (s sample) evaluate(ctx context.Context, workers []likelihood, c candidate) (squares, logDet term, err error) {
	err = parallel.Each(ctx, len(workers), len(workers), func(_, w int) error {
		workers[w].reset(c.kernel, c.objective, len(c.scales)+1+len(c.shears))
		workers[w].shears = c.shears
		for i := w; i < len(s.blocks) && ctx.Err() == nil; i += len(workers) {
			if !workers[w].add(s.blocks[i], c.scales, c.ridge) {
				return approx.ErrIndefinite
			}
		}
		return ctx.Err()
	})
	if err != nil {
		return squares, logDet, err
	}
	squares, logDet = workers[0].squares, workers[0].logDet
	for _, w := range workers[1:] {
		squares.value, logDet.value = squares.value+w.squares.value, logDet.value+w.logDet.value
		floats.Add(squares.gradient, w.squares.gradient)
		floats.Add(logDet.gradient, w.logDet.gradient)
	}
	return squares, logDet, nil
}
