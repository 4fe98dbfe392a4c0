package approx

import (
	"context"
	"errors"
	"fmt"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/pass"
)

const roundoff = 0x1p-53

func (j *job) product(a, b linalg.Mat) linalg.Mat {
	return linalg.Product(j.space.Threads(), a, linalg.N, b, linalg.N)
}

// loss is how far from orthonormal a basis may be.
func (j *job) loss() float64 {
	if j.info.Single() {
		return 1e-10
	}
	return 1e-12
}

// noiseFloor is the singular value below which a pass sees only noise, given K's largest eigenvalue or 0. A weaker
// direction would get a value that is all rounding, and new rows would magnify it.
func (j *job) noiseFloor(largest float64) float64 {
	m := float64(j.m)
	if j.info.Single() {
		return max(j.info.Noise, 6e-8*j.info.Scale) * math.Sqrt(m)
	}
	return max(j.info.Noise*math.Sqrt(m), 2*roundoff*m*largest)
}

// factor is tall.Factor, except that a matrix of rank 0 gets the first unit vector for its basis. So every model has
// a vector, and nothing else needs a case for none.
func (j *job) factor(ctx context.Context, a *pass.Tall, floor float64) (*tall.QR, error) {
	n := a.Cols()
	qr, err := tall.Factor(ctx, a, floor, j.loss())
	if err != nil || qr.Rank() > 0 {
		return qr, err
	}
	if err := tall.Transform(ctx, a, linalg.New(a.Cols(), 1)); err != nil {
		return nil, err
	}
	return &tall.QR{Pending: linalg.Identity(1), Map: linalg.New(n, 1), R: linalg.New(1, n)}, tall.AddAt(a, []int{0}, 1)
}

// orthonormalise replaces a by an orthonormal basis of its directions above floor, and returns the map from the one
// to the other.
func (j *job) orthonormalise(ctx context.Context, a *pass.Tall, floor float64) (linalg.Mat, error) {
	qr, err := j.factor(ctx, a, floor)
	if err != nil {
		return linalg.Mat{}, err
	}
	return qr.Map, tall.Transform(ctx, a, qr.Pending)
}

// factorProduct factors c·root, with Map starting from c. Unless W is so well conditioned that c will take a single
// round, forming the product first is both cheaper and more accurate.
func (j *job) factorProduct(ctx context.Context, c *pass.Tall, root linalg.Mat, condition float64) (*tall.QR, error) {
	direct := root.Cols == root.Rows && 10*condition*condition*roundoff <= j.loss()
	if !direct {
		if err := tall.Transform(ctx, c, root); err != nil {
			return nil, err
		}
	}
	qr, err := j.factor(ctx, c, 0)
	if err != nil {
		return nil, err
	}
	if direct {
		qr.R = j.product(qr.R, root)
	} else {
		qr.Map = j.product(root, qr.Map)
	}
	return qr, nil
}

// intersection returns W, the kernel among the landmarks.
func (j *job) intersection(ctx context.Context, c *columns) (linalg.Mat, error) {
	if c.centroids == nil {
		w, err := tall.Gather(c.matrix, c.index)
		w.MirrorLower()
		return w, err
	}
	b, err := c.centroids.Against(c.centroids)(ctx, 1)
	if err != nil {
		return linalg.Mat{}, err
	}
	n := c.centroids.Len()
	w := linalg.New(n, n)
	for i := 0; i < n; i += tiling.Side {
		for k := 0; k <= i && err == nil; k += tiling.Side {
			err = b.Fill(0, linalg.ToGonum(w.Slice(i, min(i+tiling.Side, n), k, min(k+tiling.Side, n))), i, k)
		}
	}
	w.MirrorLower()
	return w, errors.Join(err, b.Close())
}

// inverseRoot returns F with F·Fᵀ = [W]⁺ at the given rank, and the condition number of that part of W. Eigenvalues
// within the source's noise count as zero.
func (j *job) inverseRoot(ctx context.Context, w linalg.Mat, rank int) (f linalg.Mat, condition float64, err error) {
	threads, n, norm := j.space.Threads(), float64(w.Rows), linalg.SpectralNorm(w)
	floor := max(j.info.Noise*math.Sqrt(n), 2*roundoff*n*norm)
	if l := w.Clone(); rank >= w.Rows && factor.Cholesky(threads, l) {
		factor.InvertLower(threads, l)
		if least := math.Pow(linalg.SpectralNorm(l), -2); least > 2*floor {
			return l.Transposed(), norm / least, nil
		}
	}
	values, vectors, err := factor.Eigen(ctx, threads, w)
	if err != nil {
		return f, 0, err
	}
	least := values[len(values)-1]
	if err := j.needSemidefinite("the landmarks' block has the eigenvalue", least, values[0]); err != nil {
		return f, 0, err
	}
	// A negative eigenvalue too small to object to shows how noisy the entries are, as in a kernel read from text.
	for floor = max(floor, -2*least); rank > 0 && values[rank-1] <= floor; {
		rank--
	}
	if rank == 0 {
		return linalg.New(w.Rows, 1), math.Inf(1), nil
	}
	values, f, condition = values[:rank], vectors.ColRange(0, rank), values[0]/values[rank-1]
	linalg.Sqrt(values)
	linalg.Reciprocal(values)
	f.ScaleColumns(values)
	return f, condition, nil
}

// ErrIndefinite marks evidence that K is not positive semidefinite, met by a method or a sampler that needs it to be.
var ErrIndefinite = errors.New("the matrix is not positive semidefinite")

// needSemidefinite objects if value, which cannot be negative for a semidefinite K, is so beyond the noise.
func (j *job) needSemidefinite(what string, value, size float64) error {
	if value >= -max(1e-5*math.Abs(size), 2*j.info.Noise*math.Sqrt(float64(j.m))) {
		return nil
	}
	return fmt.Errorf("%w: %s %.4g. The method %s with the sampler %s relies on that: "+
		"use --method modified with uniform or adaptive columns, which needs only symmetry",
		ErrIndefinite, what, value, j.Method, j.Sampler)
}

func singularValues(ctx context.Context, a *pass.Tall) ([]float64, error) {
	gram, err := tall.Gram(ctx, a)
	if err != nil {
		return nil, err
	}
	values, err := factor.Values(ctx, a.Workspace().Threads(), gram)
	linalg.AffineAbove(values, 1, 0, 0)
	linalg.Sqrt(values)
	return values, err
}

// tailMean returns the mean of K's eigenvalues after the first k, which sum to top.
func (j *job) tailMean(top float64, k int) (float64, error) {
	if k >= j.m {
		return 0, nil
	}
	tail := j.trace - top
	if err := j.needSemidefinite("its trace less its top singular values is", tail/float64(k), top); err != nil {
		return 0, err
	}
	return max(tail, 0) / float64(j.m-k), nil
}

func (j *job) otherShift(ctx context.Context) (float64, error) {
	if j.Shift != nil {
		return *j.Shift, nil
	}
	k, _ := j.shiftSizes(j.m)
	values, err := j.topEigenvalues(ctx, k, 1e-9)
	if err != nil {
		return 0, err
	}
	return j.tailMean(floats.Sum(values), k)
}

// jointShift returns the δ that minimises the error, given the eigenvalues of QᵀKQ.
func (j *job) jointShift(values []float64) float64 {
	if len(values) == j.m {
		return 0
	}
	delta := (j.trace - floats.Sum(values)) / float64(j.m-len(values))
	if delta < 0 && -delta < 1e-6*math.Abs(values[0]) { // rounding, which must not make the model indefinite
		return 0
	}
	return delta
}

// largest keeps the rank eigenpairs of greatest magnitude, or all for 0, still in descending order.
func largest(values []float64, vectors linalg.Mat, rank int) ([]float64, linalg.Mat) {
	n := len(values)
	if rank == 0 || rank >= n {
		return values, vectors
	}
	top, bottom := 0, n // the pairs between them go
	for top+n-bottom < rank {
		if math.Abs(values[top]) >= math.Abs(values[bottom-1]) {
			top++
		} else {
			bottom--
		}
	}
	for i := range vectors.Rows {
		copy(vectors.Row(i)[top:], vectors.Row(i)[bottom:])
	}
	return append(values[:top:top], values[bottom:]...), vectors.ColRange(0, rank)
}
