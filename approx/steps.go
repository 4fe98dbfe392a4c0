package approx

import (
	"context"
	"errors"
	"math"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

const roundoff = 0x1p-53

func (j *job) product(a, b linalg.Mat) linalg.Mat {
	return linalg.Product(j.space.Threads(), a, linalg.N, b, linalg.N)
}

// loss is how far from orthonormal a basis may be. Orthonormalising in float32 would be faster, but would leave VᵀV
// wrong in its fourth digit, and a model's solves and its error rely on VᵀV = I.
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

// factorInPlace replaces a by an orthonormal basis Q of its directions above floor.
func (j *job) factorInPlace(ctx context.Context, a *pass.Tall, floor float64) (tall.QR, error) {
	qr, err := j.factor(ctx, a, floor)
	if err != nil {
		return tall.QR{}, err
	}
	return *qr, tall.Transform(ctx, a, qr.Pending)
}

// orthonormalise is factorInPlace that returns only the map from a to its basis.
func (j *job) orthonormalise(ctx context.Context, a *pass.Tall, floor float64) (linalg.Mat, error) {
	qr, err := j.factorInPlace(ctx, a, floor)
	return qr.Map, err
}

// ErrIndefinite marks evidence that K is not positive semidefinite, met by a method or a sampler that needs it to be.
var ErrIndefinite = errors.New("the matrix is not positive semidefinite")

// needSemidefinite objects if value, which cannot be negative for a semidefinite K, is so beyond the noise.
func (j *job) needSemidefinite(what string, value, size float64) error {
	if value >= -max(1e-5*math.Abs(size), 2*j.info.Noise*math.Sqrt(float64(j.m))) {
		return nil
	}
	return problem.New("indefinite", "%w: %s %.4g. The method %s with the sampler %s relies on that: "+
		"use %s with uniform or adaptive columns, which needs only symmetry",
		ErrIndefinite, what, value, j.Method, j.Sampler, problem.Method.To(string(Modified)))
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

// inverseAbove returns the reciprocals of the values whose magnitude is above floor, and 0 for the others.
func inverseAbove(values []float64, floor float64) []float64 {
	inverse := make([]float64, len(values))
	for i, v := range values {
		if math.Abs(v) > floor {
			inverse[i] = 1 / v
		}
	}
	return inverse
}
