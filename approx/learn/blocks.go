package learn

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/kernelgen"
)

// blockRows is the size of a block: large enough to show a kernel's shape, and small enough to factor in a millisecond.
const blockRows = 400

// A block is some rows whose marginal likelihood counts towards a kernel's.
type block struct {
	x       linalg.Mat // the features, centred; empty if only their distances are kept
	columns []int      // of the input, for each feature
	squares linalg.Mat // the squared distances, if all features share a scale
	y       linalg.Mat
}

// newBlock keeps the rows' features if each column is to get its own scale. spreads are the targets'.
func newBlock(points *kernelgen.Points, t *Targets, spreads []float64, rows []int, each bool) (block, error) {
	dense, columns, err := points.Dense(rows)
	if err != nil {
		return block{}, err
	}
	b := block{x: linalg.FromGonum(dense), columns: columns, y: linalg.New(len(rows), t.outputs())}
	linalg.AddToRows(b.x, -1, slices.Clone(b.x.Row(0)))
	for i, row := range rows {
		for j, spread := range spreads {
			b.y.Set(i, j, (t.output(row, j)-t.means[j])/spread)
		}
	}
	b.squares = linalg.New(len(rows), len(rows))
	squaredDistances(b.squares, b.x)
	if !each {
		b.x = linalg.Mat{}
	}
	return b, nil
}

func squaredDistances(out, x linalg.Mat) {
	linalg.Gemm(1, out, 1, x, linalg.N, x, linalg.T, 0)
	norms := make([]float64, x.Rows)
	for i := range norms {
		norms[i] = out.At(i, i)
	}
	for i, norm := range norms {
		linalg.Distances(out.Row(i), norms, norm, 0)
	}
	linalg.AffineAbove(out.Data, 1, 0, 0)
}

func manhattanDistances(out, x linalg.Mat) {
	var packed linalg.Packed[float64]
	packed.Pack(x, linalg.T)
	linalg.AbsDiff(new(linalg.Multiplier[float64]), out, 1, x, linalg.N, &packed, false)
}

// ofDistances turns distances into the kernel's values. They are squared, except the Laplacian's.
func ofDistances(kernel kernelgen.Kernel, x []float64) {
	if !kernel.OfSquaredDistances(x) {
		linalg.Exp(x, -kernel.Gamma)
	}
}

// scaled returns the features times their columns' scales.
func (b block) scaled(buffer *[]float64, scales []float64) linalg.Mat {
	z := linalg.Scratch(buffer, b.x.Rows, b.x.Cols)
	for i := range z.Rows {
		for f, column := range b.columns {
			z.Set(i, f, b.x.At(i, f)*scales[column])
		}
	}
	return z
}

// invert finds the inverse of k + ridge·I, and that times y. It leaves the inverse of the Cholesky factor in k.
func invert(k linalg.Mat, ridge float64, inverse, y, solved linalg.Mat) bool {
	linalg.Affine(k.Data, 1, 1e-40) // products of tiny entries would be subnormal, and slow
	linalg.AddToDiagonal(k, ridge)
	if !factor.Cholesky(1, k) {
		return false
	}
	factor.InvertLower(1, k)
	for n, lo := k.Rows, 0; lo < n; lo += 96 { // by bands of the triangle, which spares the products with its zeros
		hi := min(lo+96, n)
		band := k.Slice(lo, n, 0, hi)
		linalg.Gemm(1, inverse.Slice(lo, hi, 0, hi), 1, band.ColRange(lo, hi), linalg.T, band, linalg.N, 0)
	}
	inverse.MirrorLower()
	linalg.Gemm(1, solved, 1, inverse, linalg.N, y, linalg.N, 0)
	return true
}

// evaluation is one block's part of the likelihood, and its memory. Derivatives are by the logarithms of the scales,
// and then of the ridge.
type evaluation struct {
	fit, logDet     float64 // tr(YᵀA⁻¹Y) and log det A, for A = K + ridge·I
	byFit, byLogDet []float64
	buffers         [7][]float64
}

// add evaluates a block. With one scale, it is every feature's.
func (e *evaluation) add(b block, kernel kernelgen.Kernel, scales []float64, ridge float64) bool {
	n := b.y.Rows
	square := func(i int) linalg.Mat { return linalg.Scratch(&e.buffers[i], n, n) }
	s, k, slope, z := square(0), square(1), square(2), linalg.Mat{}
	manhattan := kernel.Name == kernelgen.Laplacian
	switch {
	case len(scales) == 1:
		floats.ScaleTo(s.Data, scales[0]*scales[0], b.squares.Data)
	case manhattan:
		z = b.scaled(&e.buffers[3], scales)
		manhattanDistances(k, z)
		ofDistances(kernel, k.Data)
		floats.ScaleTo(slope.Data, -kernel.Gamma, k.Data)
	default:
		z = b.scaled(&e.buffers[3], scales)
		squaredDistances(s, z)
	}
	if !manhattan {
		valuesAndSlopes(kernel, s, k, slope, len(scales) > 1)
	}
	inverse, solved := s, linalg.Scratch(&e.buffers[4], n, b.y.Cols)
	if !invert(k, ridge, inverse, b.y, solved) {
		return false
	}
	for i := range n {
		e.logDet -= 2 * math.Log(k.At(i, i))
	}
	e.fit += linalg.Inner(solved, b.y)
	linalg.Gemm(1, k, -1, solved, linalg.N, solved, linalg.T, 0)
	for _, part := range []struct {
		h   linalg.Mat
		sum []float64
	}{{k, e.byFit}, {inverse, e.byLogDet}} {
		part.sum[len(scales)] += ridge * part.h.Trace()
		if len(scales) == 1 {
			part.sum[0] += 2 / slopeStep * linalg.Inner(part.h, slope)
			continue
		}
		linalg.Times(part.h.Data, slope.Data)
		e.addByFeature(part.sum, b, part.h, z, manhattan)
	}
	return true
}

// slopeStep is the share by which a squared distance moves to give the slope, so that a kernel's formula stands in one place.
const slopeStep = 1e-6

// valuesAndSlopes writes the kernel of the squared distances s, which it uses up, and slopeStep times its derivative: by
// s if asked, and otherwise by the logarithm of s.
func valuesAndSlopes(kernel kernelgen.Kernel, s, k, slope linalg.Mat, byS bool) {
	copy(k.Data, s.Data)
	copy(slope.Data, s.Data)
	linalg.Affine(slope.Data, 1+slopeStep, 0)
	kernel.OfSquaredDistances(k.Data)
	kernel.OfSquaredDistances(slope.Data)
	linalg.Axpy(-1, k.Data, slope.Data)
	if byS {
		linalg.Affine(s.Data, 1, 1e-8)
		linalg.Reciprocal(s.Data)
		linalg.Times(slope.Data, s.Data)
	}
}

// addByFeature adds to sum the derivatives of ⟨h, K⟩ by the logarithms of the scales. h is already times K's slope by the
// distance, and z holds the scaled features.
func (e *evaluation) addByFeature(sum []float64, b block, h, z linalg.Mat, manhattan bool) {
	if !manhattan {
		hz := linalg.Scratch(&e.buffers[5], z.Rows, z.Cols)
		linalg.Gemm(1, hz, 1, h, linalg.N, z, linalg.N, 0)
		for i := range z.Rows {
			total := floats.Sum(h.Row(i))
			for f, v := range z.Row(i) {
				sum[b.columns[f]] += 4 / slopeStep * v * (total*v - hz.At(i, f))
			}
		}
		return
	}
	features, below := linalg.Scratch(&e.buffers[5], z.Cols, z.Rows), linalg.Scratch(&e.buffers[6], 1, z.Rows).Data
	z.TransposeTo(features)
	for f, column := range b.columns {
		least := floats.Min(features.Row(f))
		for i, v := range features.Row(f) { // h is symmetric, so each pair counts twice from its greater side
			if v > least {
				copy(below, features.Row(f))
				linalg.AffineAbove(below, -1, v, 0)
				sum[column] += 2 * linalg.Dot(below, h.Row(i))
			}
		}
	}
}

// hypothesis is a kernel, the scales of the features, and a ridge.
type hypothesis struct {
	kernel kernelgen.Kernel // for distances of about 1
	scales []float64        // one for all columns, or one for each
	ridge  float64
	cost   float64 // less the log marginal likelihood, for each row, up to a factor and a constant
}

// maximiseLikelihood improves h in about so many evaluations. The signal's variance is the best for each.
// typical is the scale at which two rows are about 1 apart.
func maximiseLikelihood(ctx context.Context, threads int, blocks []block, h hypothesis, typical float64, calls int,
) hypothesis {
	n, rows := len(h.scales), 0.0
	for _, b := range blocks {
		rows += float64(b.y.Rows)
	}
	// Each parameter is a logarithm, squashed into its range.
	bounds := func(i int) (middle, half float64) {
		if i == n {
			return math.Log(leastRidge*mostRidge) / 2, math.Log(mostRidge/leastRidge) / 2
		}
		return math.Log(typical) - 1, 7
	}
	decode := func(x []float64) (values, slopes []float64) {
		for i, v := range x {
			middle, half := bounds(i)
			t := math.Tanh((v - middle) / half)
			values, slopes = append(values, math.Exp(middle+half*t)), append(slopes, 1-t*t)
		}
		return values, slopes
	}
	start := append(slices.Clone(h.scales), h.ridge)
	for i, v := range start {
		middle, half := bounds(i)
		start[i] = middle + half*math.Atanh(min(max((math.Log(v)-middle)/half, -0.95), 0.95))
	}
	parts := make([]evaluation, threads)
	h.cost = math.Inf(1)
	minimise(start, calls, func(x, gradient []float64) float64 {
		values, slopes := decode(x)
		for w := range parts {
			parts[w] = evaluation{byFit: make([]float64, n+1), byLogDet: make([]float64, n+1), buffers: parts[w].buffers}
		}
		err := parallel.Each(ctx, threads, len(blocks), func(w, i int) error {
			if !parts[w].add(blocks[i], h.kernel, values[:n], values[n]) {
				return approx.ErrIndefinite
			}
			return nil
		})
		sum := &parts[0]
		for _, part := range parts[1:] {
			sum.fit, sum.logDet = sum.fit+part.fit, sum.logDet+part.logDet
			floats.Add(sum.byFit, part.byFit)
			floats.Add(sum.byLogDet, part.byLogDet)
		}
		clear(gradient)
		if err != nil || !(sum.fit > 0) {
			return math.MaxFloat32
		}
		cost, mean := math.Log(sum.fit/rows)+sum.logDet/rows, floats.Sum(x[:n])/float64(n)
		for i := range gradient {
			gradient[i] = (sum.byFit[i]/sum.fit + sum.byLogDet[i]/rows) * slopes[i]
			if i < n { // a weak prior keeps the scales together, which matters where rows are few
				cost, gradient[i] = cost+(x[i]-mean)*(x[i]-mean)/(4*rows), gradient[i]+(x[i]-mean)/(2*rows)
			}
		}
		if cost < h.cost {
			h.scales, h.ridge, h.cost = values[:n], values[n], cost
		}
		return cost
	})
	return h
}

// Below leastRidge, conjugate gradients take long and gain little.
const leastRidge, mostRidge = 1e-4, 20
