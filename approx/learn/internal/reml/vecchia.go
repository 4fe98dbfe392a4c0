package reml

import (
	"context"
	"errors"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/pass"
)

// vecchia is the restricted likelihood under Vecchia's approximation, with its score and its information. One sweep over
// the blocks gives all three: see Guinness, "Gaussian process learning via Fisher scoring of Vecchia's approximation", 2021.
type vecchia struct {
	*contrasts
	space   *pass.Workspace
	x       linalg.Mat // the points
	data    linalg.Mat // Z: the trend's basis, and then y
	noises  []float64  // of each row, at the ridge 1
	terms   []term
	blocks  []block
	workers []worker
}

// sums are those over some blocks, for the covariance V at the signal 1.
type sums struct {
	logDet   float64
	products linalg.Mat // ZᵀV⁻¹Z
	// These have an entry or a row for each parameter. A row of productSlopes holds a square matrix whose symmetric part
	// is the derivative of products.
	logDetSlopes  []float64
	productSlopes linalg.Mat
	information   linalg.Mat
}

func newSums(columns, parameters int) sums {
	return sums{
		products: linalg.New(columns, columns), logDetSlopes: make([]float64, parameters),
		productSlopes: linalg.New(parameters, columns*columns), information: linalg.New(parameters, parameters),
	}
}

func (s *sums) add(other sums) {
	s.logDet += other.logDet
	floats.Add(s.logDetSlopes, other.logDetSlopes)
	floats.Add(s.products.Data, other.products.Data)
	floats.Add(s.productSlopes.Data, other.productSlopes.Data)
	floats.Add(s.information.Data, other.information.Data)
}

// A point is some parameters with their best signal, and what the likelihood is there.
type point struct {
	Parameters
	logLikelihood float64
	score         []float64
	information   linalg.Mat
}

var errSingular = errors.New("the covariance of some neighbouring rows is singular")

// evaluate returns the likelihood at p, and its score and information if slopes are wanted. Where rounding leaves no
// likelihood, its logarithm is −∞.
func (v *vecchia) evaluate(ctx context.Context, p Parameters, slopes bool) (point, error) {
	parameters := 0
	if slopes {
		parameters = firstTermPlace + len(v.terms)
	}
	for i := range v.workers {
		v.workers[i].sums = newSums(v.data.Cols, parameters)
	}
	err := parallel.Each(ctx, len(v.workers), len(v.blocks), func(worker, i int) error {
		return v.workers[worker].addBlock(ctx, v, v.blocks[i], p)
	})
	if errors.Is(err, errSingular) {
		return point{Parameters: p, logLikelihood: math.Inf(-1)}, nil
	}
	if err != nil {
		return point{}, err
	}
	total := v.workers[0].sums
	for _, w := range v.workers[1:] {
		total.add(w.sums)
	}
	return v.restrict(p, total), nil
}

// restrict estimates the trend by generalised least squares, and takes it out of the likelihood.
func (v *vecchia) restrict(p Parameters, s sums) point {
	columns := v.basis.Cols
	root, ok := inverseRoot(s.products.Slice(0, columns, 0, columns))
	combination := append(solve(root, s.products.Row(columns)[:columns]), -1) // of Z's columns, which gives the residual
	squares := -floats.Dot(combination, s.products.Row(columns))
	if !ok || !(squares > 0) {
		return point{Parameters: p, logLikelihood: math.Inf(-1)}
	}
	at := point{Parameters: p, information: s.information}
	at.Signal, at.logLikelihood = v.profile(squares, s.logDet-logSquaredDiagonal(root))

	// byProducts is the derivative of −2·log likelihood by the entries of ZᵀV⁻¹Z.
	byProducts := linalg.New(columns+1, columns+1)
	linalg.Gemm(1, byProducts.Slice(0, columns, 0, columns), 1, root, linalg.T, root, linalg.N, 0)
	for i, c := range combination {
		floats.AddScaled(byProducts.Row(i), c/at.Signal, combination)
	}
	for j, slope := range s.logDetSlopes {
		at.score = append(at.score, -(slope+floats.Dot(byProducts.Data, s.productSlopes.Row(j)))/2)
	}
	return at
}

// A worker adds up blocks on one goroutine.
type worker struct {
	sums
	kernel     kernels.Kernel
	packed     linalg.Packed[float64]
	multiplier linalg.Multiplier[float64]
	buffers    struct {
		x, z, data, whitened, values, kernelSlopes, slope, halves, changes, moves, norms, padded, left, right []float64
	}
}

// workerSquares is about the number of a block's square matrices that a worker holds, beside those for each parameter.
const workerSquares = 5

func (w *worker) addBlock(ctx context.Context, v *vecchia, b block, p Parameters) error {
	n, first := len(b.rows), len(b.rows)-b.members
	z, covariance := w.coordinates(v.x, b.rows, p.Metric), linalg.Scratch(&w.buffers.values, n, n)
	w.measure(covariance, z)
	kernelSlopes := w.applyKernel(covariance, len(w.logDetSlopes) > firstTermPlace)
	for i, row := range b.rows {
		covariance.Row(i)[i] += p.Ridge * v.noises[row]
	}
	if !factor.Cholesky(1, covariance) {
		return errSingular
	}
	w.logDet += b.weight * logSquaredDiagonal(covariance.Slice(first, n, first, n))
	inverse := covariance // L⁻¹, for the covariance L·Lᵀ
	factor.InvertLower(1, inverse)
	whitened := linalg.Scratch(&w.buffers.whitened, n, v.data.Cols)
	linalg.Gemm(1, whitened, 1, inverse, linalg.N, gather(linalg.Scratch(&w.buffers.data, n, v.data.Cols), v.data, b.rows), linalg.N, 0)
	linalg.Gemm(1, w.products, b.weight, whitened.RowRange(first, n), linalg.T, whitened.RowRange(first, n), linalg.N, 1)
	if len(w.logDetSlopes) == 0 {
		return nil
	}
	changes := w.changes(v, b, p.Ridge, z, kernelSlopes, inverse)
	w.addScore(b, changes, whitened)
	if first == 0 && v.basis.Cols > 0 {
		// The first block spans the whole region, and so pays for the trend. Its information is the restricted one.
		trend, err := orthonormal(ctx, v.space, whitened.ColRange(0, v.basis.Cols).Clone())
		if err != nil {
			return err
		}
		for j := range w.logDetSlopes {
			projectBothSides(changes.RowRange(j*n, (j+1)*n), trend)
		}
	}
	w.addInformation(b, changes)
	return nil
}

// coordinates returns the listed points under a metric. About one of their own, their distances hardly cancel.
func (w *worker) coordinates(all linalg.Mat, rows []int32, metric linalg.Mat) linalg.Mat {
	x, z := gather(linalg.Scratch(&w.buffers.x, len(rows), all.Cols), all, rows), linalg.Scratch(&w.buffers.z, len(rows), all.Cols)
	linalg.AddToRows(x, -1, all.Row(int(rows[len(rows)-1])))
	linalg.Gemm(1, z, 1, x, linalg.N, metric, linalg.T, 0)
	return z
}

// applyKernel replaces measures by the kernel's values. If asked, it returns the kernel's derivatives by the measures.
// They are finite differences, so that a kernel needs no formula for them.
func (w *worker) applyKernel(measures linalg.Mat, wantSlopes bool) (slopes linalg.Mat) {
	const (
		step         = 1e-6  // relative to the measure
		leastMeasure = 1e-14 // keeps the slope finite between equal rows, where it is multiplied by 0
		notSubnormal = 1e-40 // products of tinier entries would be subnormal, and very slow
	)
	if wantSlopes {
		slopes = linalg.Scratch(&w.buffers.kernelSlopes, measures.Rows, measures.Cols)
		floats.ScaleTo(slopes.Data, 1+step, measures.Data)
		w.kernel.ApplyAll(slopes.Data)
		perStep := linalg.Scratch(&w.buffers.slope, measures.Rows, measures.Cols).Data
		copy(perStep, measures.Data)
		linalg.Affine(perStep, step, step*leastMeasure)
		linalg.Reciprocal(perStep)
		w.kernel.ApplyAll(measures.Data)
		linalg.Axpy(-1, measures.Data, slopes.Data)
		linalg.Times(slopes.Data, perStep)
		linalg.Affine(slopes.Data, 1, notSubnormal)
	} else {
		w.kernel.ApplyAll(measures.Data)
	}
	linalg.Affine(measures.Data, 1, notSubnormal)
	return slopes
}

// changes returns the members' rows of L⁻¹·dV·L⁻ᵀ, for one parameter after another.
func (w *worker) changes(v *vecchia, b block, ridge float64, z, kernelSlopes, inverse linalg.Mat) linalg.Mat {
	n, g := len(b.rows), b.members
	own, halves := inverse.RowRange(n-g, n), linalg.Scratch(&w.buffers.halves, len(w.logDetSlopes)*g, n)
	for i := range g {
		for j, row := range b.rows {
			halves.Set(ridgePlace*g+i, j, own.At(i, j)*ridge*v.noises[row])
		}
	}
	for j, t := range v.terms {
		slope, place := linalg.Scratch(&w.buffers.slope, n, n), firstTermPlace+j
		factor := w.measureSlope(slope, z, t)
		linalg.Times(slope.Data, kernelSlopes.Data)
		linalg.Gemm(1, halves.RowRange(place*g, (place+1)*g), factor, own, linalg.N, slope, linalg.N, 0)
	}
	changes := linalg.Scratch(&w.buffers.changes, halves.Rows, n)
	linalg.Gemm(1, changes.RowRange(g, halves.Rows), 1, halves.RowRange(g, halves.Rows), linalg.N, inverse, linalg.T, 0)
	for i := range g { // the signal's dV is V itself
		clear(changes.Row(i))
		changes.Set(i, n-g+i, 1)
	}
	return changes
}

// lowerPart zeroes what lies right of the diagonal in the members' rows, and multiplies the diagonal by a factor.
func lowerPart(changes linalg.Mat, members int, factor float64) {
	for i := range changes.Rows {
		row, own := changes.Row(i), changes.Cols-members+i%members
		row[own] *= factor
		clear(row[own+1:])
	}
}

// addScore uses d(L⁻¹) = −Φ·L⁻¹, where Φ is the lower part of L⁻¹·dV·L⁻ᵀ with half of its diagonal.
func (w *worker) addScore(b block, changes, whitened linalg.Mat) {
	n, g := len(b.rows), b.members
	phi, moves := linalg.Scratch(&w.buffers.halves, changes.Rows, n), linalg.Scratch(&w.buffers.moves, changes.Rows, whitened.Cols)
	phi.CopyFrom(changes)
	lowerPart(phi, g, 0.5)
	linalg.Gemm(1, moves, -1, phi, linalg.N, whitened, linalg.N, 0)
	for j := range w.logDetSlopes {
		w.logDetSlopes[j] += b.weight * changes.Slice(j*g, (j+1)*g, n-g, n).Trace()
		linalg.Gemm(1, linalg.Shape(w.productSlopes.Row(j), whitened.Cols, whitened.Cols), 2*b.weight,
			whitened.RowRange(n-g, n), linalg.T, moves.RowRange(j*g, (j+1)*g), linalg.N, 1)
	}
}

// addInformation adds ½·tr(V⁻¹·dV·V⁻¹·dV′) for the block, less the same for its neighbours alone. It overwrites the changes.
func (w *worker) addInformation(b block, changes linalg.Mat) {
	lowerPart(changes, b.members, math.Sqrt(0.5))
	byParameter := linalg.Shape(changes.Data, w.information.Rows, b.members*changes.Cols)
	for j := range byParameter.Rows {
		for k := range j + 1 {
			w.information.Row(j)[k] += b.weight * linalg.Dot(byParameter.Row(j), byParameter.Row(k))
			w.information.Set(k, j, w.information.At(j, k))
		}
	}
}
