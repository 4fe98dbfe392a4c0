package approx

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// Model is K ≈ V·diag(Values)·Vᵀ + Delta·(I − V·Vᵀ), where V is m×r and orthonormal. Its fields are for reading.
type Model struct {
	Vectors *pass.Tall // V
	Values  []float64  // descending
	Delta   float64

	Method  Method
	Sampler Sampler // empty if the landmarks were given
	Columns int
	// Landmarks are the columns used; nil if they were centroids.
	Landmarks []int
	Errors    Errors
	// SourceID is the Info.ID of the matrix.
	SourceID string

	// Extension reaches new rows. It is nil if the source had no points.
	Extension *Extension
	// Training has the labels of the m rows and where they stood, and none of their features. It is nil when Extension is.
	Training *kernelgen.Points
}

// Extension gives a new row x the row of V that it would have had: k(x, Points)·Weights, through Points.Map with Shift.
// Points are the landmarks or, after refinement, all the points.
type Extension struct {
	Points  *kernelgen.Points
	Weights *pass.Tall
	Shift   float64
}

// newModel takes what it needs from the draft.
func (j *job) newModel(ctx context.Context, d *draft) (*Model, error) {
	m := &Model{
		Vectors: d.vectors, Values: d.values, Delta: d.delta, Method: j.Method, Sampler: j.Sampler,
		Columns: j.Columns, Landmarks: d.index, Errors: d.errors, SourceID: j.info.ID,
	}
	d.owned.matrices = slices.DeleteFunc(d.owned.matrices, func(t *pass.Tall) bool { return t == d.vectors })
	if j.Landmarks != nil {
		m.Sampler = ""
	}
	if d.centroids != nil {
		m.Columns = d.centroids.Len()
	}
	if j.points == nil {
		return m, nil
	}
	m.Extension, m.Training = &Extension{Shift: d.shift}, j.points.LabelsOnly()
	if err := j.extend(ctx, m.Extension, d); err != nil {
		return nil, errors.Join(err, m.Close())
	}
	return m, nil
}

func (j *job) extend(ctx context.Context, x *Extension, d *draft) (err error) {
	switch {
	case d.through != nil:
		x.Points, err = j.points.Select(ctx, nil)
	case d.centroids != nil:
		x.Points, err = d.centroids.Select(ctx, nil)
	default:
		x.Points, err = j.points.Select(ctx, d.index)
	}
	if err != nil {
		return err
	}
	if d.shift != 0 && len(d.index) == j.m {
		// With every column there, K·V = V·Λ is the true extension, which the shifted columns are not.
		if d.weights, err = tall.Gather(d.vectors, d.index); err != nil {
			return err
		}
		inverse, floor := make([]float64, len(d.values)), j.noiseFloor(d.values[0])
		for i, v := range d.values {
			if v > floor {
				inverse[i] = 1 / v
			}
		}
		d.weights.ScaleColumns(inverse)
		x.Shift = 0
	}
	var weights *pass.Tall
	if d.through != nil {
		weights, err = tall.Times(ctx, d.through, d.weights)
	} else {
		weights, err = tall.Join(ctx, tall.Wrap(j.space, d.weights))
	}
	x.Weights = weights
	return err
}

// Dims returns the size m of K and the rank r.
func (m *Model) Dims() (size, rank int) { return m.Vectors.Dims() }

// Close gives back the model's memory and files.
func (m *Model) Close() (err error) {
	m.Vectors.Close()
	if x := m.Extension; x != nil {
		if x.Weights.Close(); x.Points != nil {
			err = x.Points.Close()
		}
	}
	if m.Training != nil {
		err = errors.Join(err, m.Training.Close())
	}
	return err
}

// Eigenpairs returns the first n values, and a copy of their vectors. The model's other m − r eigenvalues are Delta.
func (m *Model) Eigenpairs(ctx context.Context, n int) ([]float64, *mat.Dense, error) {
	size, rank := m.Dims()
	if n < 1 || n > rank {
		return nil, nil, fmt.Errorf("%d eigenpairs are asked for, and the model has %d", n, rank)
	}
	vectors := linalg.New(size, n)
	err := tall.Sweep(ctx, func(lo int, p []linalg.Mat) error {
		vectors.RowRange(lo, lo+p[0].Rows).CopyFrom(p[0])
		return nil
	}, tall.In(m.Vectors))
	return slices.Clone(m.Values[:n]), linalg.ToGonum(vectors), err
}

// Apply returns the model times x, which has m rows.
func (m *Model) Apply(ctx context.Context, x mat.Matrix) (*mat.Dense, error) {
	return m.function(ctx, x, m.Values, m.Delta)
}

// Solve returns b with (model + ridge·I)·b = y, in O(m·r) for each column of y. In this form, the Woodbury formula in
// section 4.2 of the spectral-shifting paper is the inverse of each eigenvalue.
func (m *Model) Solve(ctx context.Context, y mat.Matrix, ridge float64) (*mat.Dense, error) {
	values := shifted(m.Values, ridge)
	if size, rank := m.Dims(); rank < size {
		values = append(values, m.Delta+ridge)
	}
	largest := max(math.Abs(slices.Max(values)), math.Abs(slices.Min(values)))
	for _, v := range values {
		if !(math.Abs(v) > 16*roundoff*largest) {
			return nil, fmt.Errorf("with the ridge %g the model is singular: use a larger one", ridge)
		}
	}
	linalg.Reciprocal(values)
	values = append(values, 0) // for a model with no outside
	return m.function(ctx, y, values[:len(m.Values)], values[len(m.Values)])
}

// function multiplies x by the matrix that has the model's eigenvectors and these eigenvalues.
func (m *Model) function(ctx context.Context, x mat.Matrix, values []float64, outside float64) (*mat.Dense, error) {
	v := m.Vectors
	if rows, cols := x.Dims(); rows != v.Rows() || cols < 1 {
		return nil, fmt.Errorf("the operand is %d×%d, and the model needs %d rows", rows, cols, v.Rows())
	}
	out := mat.DenseCopyOf(x)
	if !linalg.Finite(linalg.FromGonum(out)) {
		return nil, errors.New("the operand holds NaN or an infinity")
	}
	y := tall.Wrap(v.Workspace(), linalg.FromGonum(out))
	if err := tall.AddSpectral(ctx, v, y, outside, shifted(values, -outside), y); err != nil {
		return nil, err
	}
	return out, nil
}

// ErrNoPoints is the error for new rows given to a model of a bare matrix.
var ErrNoPoints = errors.New("the model was made from a matrix without points, so it cannot map new rows")

// Project streams new rows, and hands emit the rows of V that they would have had. It needs neither the training
// file nor the store. For the rows' features, multiply column i by √Values[i].
func (m *Model) Project(ctx context.Context, in kernelgen.Rows, emit func(kernelgen.Mapped) error) error {
	if m.Extension == nil {
		return ErrNoPoints
	}
	return m.Extension.Points.Map(ctx, in, m.Extension.Weights, m.Extension.Shift, emit)
}
