package approx

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// Extension maps a new row x to k(x, Points)·Weights. In a model, that is the row of V that x would have had, and
// Points are the landmarks or, after refinement, all the points. For MEKA it is a row of K·V/Values, which is near V.
type Extension struct {
	Points  *kernelgen.Points
	Weights *pass.Tall
	// Shift is what the landmarks' own entries lost in SS. It makes the map jump at the landmarks: see Model.Nystrom.
	Shift float64
}

// Close gives back the extension's memory and files. It does nothing for nil.
func (x *Extension) Close() error {
	if x == nil {
		return nil
	}
	x.Weights.Close()
	if x.Points == nil {
		return nil
	}
	return x.Points.Close()
}

// ErrNoPoints is the error for new rows given to a model of a bare matrix.
var ErrNoPoints = errors.New("the model was made from a matrix without points, so it cannot map new rows")

// Project streams new rows, and hands emit the rows of V that they would have had. It needs neither the training
// file nor the store. For features that are continuous in the row, project with the model that Nystrom returns, and
// multiply column i by √Values[i].
func (m *Model) Project(ctx context.Context, in kernelgen.Rows, emit func(kernelgen.Mapped) error) error {
	if m == nil || m.Extension == nil {
		return ErrNoPoints
	}
	return m.Extension.Points.Map(ctx, in, m.Extension.Weights, m.Extension.Shift, emit)
}

func (j *job) extend(ctx context.Context, m *Model, d *candidate) (err error) {
	x := m.Extension
	switch {
	case m.blocks != nil:
		x.Weights = m.blockWeights()
		x.Points, err = j.points.Select(ctx, nil)
		return err
	case d.through != nil:
		x.Points, err = j.points.Select(ctx, nil)
	case d.centroids != nil:
		x.Points, err = d.centroids.Select(ctx, nil)
	default:
		x.Points, err = j.points.Select(ctx, d.Landmarks)
	}
	if err != nil {
		return err
	}
	if d.shift != 0 && len(d.Landmarks) == j.m {
		// With every column there, K·V = V·Λ is the true extension, which the shifted columns are not.
		if d.weights, err = tall.Gather(d.Vectors, d.Landmarks); err != nil {
			return err
		}
		inverse, floor := make([]float64, len(d.Values)), j.noiseFloor(d.Values[0])
		for i, v := range d.Values {
			if v > floor {
				inverse[i] = 1 / v
			}
		}
		d.weights.ScaleColumns(inverse)
		x.Shift = 0
	}
	switch {
	case d.through == nil:
		x.Weights, err = tall.Join(ctx, tall.Wrap(j.space, d.weights))
	case d.weights.Rows == 0:
		x.Weights, err = tall.Join(ctx, d.through)
	default:
		x.Weights, err = tall.Times(ctx, d.through, d.weights)
	}
	return err
}

// Nystrom returns the kernel that m's map spans, as a model without a shift. With the features φ(x) = Wᵀk(P, x) and
// G = WᵀK[P,P]W, that is φ(x)ᵀG⁻¹φ(y) for training rows and new rows alike. It is continuous, and never exceeds K.
// For MEKA, G is already diagonal, and Vectors hold only the part of the training rows' features that lies within V.
// It makes no pass. The result is good while m is open, and the caller closes it.
func (m *Model) Nystrom(ctx context.Context) (*Model, error) {
	if m.check() != nil || m.Extension == nil {
		return nil, ErrNoPoints
	}
	size, rank := m.Dims()
	if m.blocks != nil {
		if err := m.needSemidefinite(); err != nil {
			return nil, err
		}
	}
	if method := m.Method.entry(); method.nystrom || method.wide || m.Columns == size || m.blocks != nil {
		same := *m
		same.Delta, same.release = 0, func() {}
		if method.wide {
			same.Values, same.Errors = slices.Clone(m.Values), Errors{}
			linalg.AffineAbove(same.Values, 1, -shiftShare(m.Extension.Points.Len(), size)*m.Delta, 0)
		}
		return &same, nil
	}
	j := &job{kernelMatrix: &kernelMatrix{space: m.Vectors.Workspace(), m: size}, owned: new(owned)}
	j.Method, j.Sampler, j.info.Noise = m.Method, m.Sampler, m.noise
	release, err := j.space.Reserve(ctx, fmt.Sprintf("features of rank %d", rank), squares*8*int64(rank)*int64(rank))
	if err != nil {
		return nil, err
	}
	defer release()
	d := &candidate{Model: *m}
	if err := j.unshift(ctx, d); err != nil {
		j.owned.free()
		return nil, err
	}
	d.Delta, d.Errors, d.release = 0, Errors{}, j.owned.free
	return &d.Model, nil
}

// unshift gives d the eigenpairs and the map of the Nyström kernel that its map spans.
func (j *job) unshift(ctx context.Context, d *candidate) error {
	q, g, err := j.unshiftedColumns(ctx, d)
	if err != nil {
		return err
	}
	if err := j.diagonalise(ctx, d, g, 0); err != nil {
		return err
	}
	d.Extension = &Extension{Points: d.Extension.Points, Weights: q}
	return tall.Transform(ctx, q, d.weights)
}

// unshiftedColumns finds an orthonormal basis Q of the map W, replaces d's vectors by K[:,P]·Q, and returns Q and
// QᵀK[P,P]Q. In that basis the entries' noise is not magnified, so it can be told from the small eigenvalues.
func (j *job) unshiftedColumns(ctx context.Context, d *candidate) (q *pass.Tall, g linalg.Mat, err error) {
	x := d.Extension
	gram, err := tall.Gram(ctx, x.Weights)
	if err != nil {
		return nil, g, err
	}
	scale := linalg.New(gram.Rows, gram.Rows) // W's columns differ in length as much as the eigenvalues do
	for i := range gram.Rows {
		scale.Set(i, i, 1/math.Sqrt(max(gram.At(i, i), 1e-300)))
	}
	if q, err = j.keep(tall.Times(ctx, x.Weights, scale)); err != nil {
		return nil, g, err
	}
	toBasis, err := j.orthonormalise(ctx, q, 0)
	if err != nil {
		return nil, g, err
	}
	if d.Vectors, err = j.keep(tall.Times(ctx, d.Vectors, j.product(scale, toBasis))); err != nil {
		return nil, g, err
	}
	if q.Rows() == j.m { // after refinement, P is all the rows
		g, err = tall.Cross(ctx, q, d.Vectors)
		return q, g, err
	}
	basis, err := tall.Dense(ctx, q)
	if err != nil {
		return nil, g, err
	}
	if d.Landmarks == nil {
		if g, err = kernelAmong(ctx, x.Points); err != nil {
			return nil, g, err
		}
		return q, linalg.Product(j.space.Threads(), basis, linalg.T, j.product(g, basis), linalg.N), nil
	}
	if err := tall.AddRows(d.Vectors, d.Landmarks, x.Shift, basis); err != nil {
		return nil, g, err
	}
	if g, err = tall.Gather(d.Vectors, d.Landmarks); err != nil {
		return nil, g, err
	}
	return q, linalg.Product(j.space.Threads(), basis, linalg.T, g, linalg.N), nil
}
