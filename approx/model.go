package approx

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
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
	Columns int     // for each part, if there are parts
	Parts   int     // 0 for a method without them
	// Landmarks are the columns used; nil if they were centroids.
	Landmarks []int
	Errors    Errors
	// SourceID is the Info.ID of the matrix.
	SourceID string

	// Extension reaches new rows. It is nil if the source had no points.
	Extension *Extension
	// Training has the labels of the m rows and where they stood, and none of their features. It is nil when Extension is.
	Training *kernelgen.Points

	blocks  *blockBasis // what Vectors are made of, for MEKA
	noise   float64     // bounds the error of the entries that it was made from
	release func()      // in place of Close, for a model that shares parts with another
}

// newModel takes what it needs from the candidate.
func (j *job) newModel(ctx context.Context, d *candidate) (*Model, error) {
	m := new(d.Model)
	m.Method, m.Sampler, m.Columns, m.SourceID, m.noise = j.Method, j.Sampler, j.Columns, j.info.ID, j.info.Noise
	d.owned.matrices = slices.DeleteFunc(d.owned.matrices, func(t *pass.Tall) bool { return t == d.Vectors })
	m.Parts = j.Parts
	if b := m.blocks; b != nil {
		if err := b.reserve(ctx, b.rotation.Rows, b.rotation.Cols); err != nil {
			return nil, err
		}
		d.owned.matrices = slices.DeleteFunc(d.owned.matrices, func(t *pass.Tall) bool { return t == b.rows })
		m.Parts = len(b.widths)
	}
	if j.Landmarks != nil {
		m.Sampler = ""
	}
	if d.centroids != nil {
		m.Columns = min(m.Columns, d.centroids.Len())
	}
	if (d.through != nil || m.blocks != nil) && j.info.Single() {
		m.noise = max(m.noise, 6e-8*j.info.Scale)
	}
	if j.points == nil {
		return m, nil
	}
	m.Extension, m.Training = &Extension{Shift: d.shift}, j.points.LabelsOnly()
	if err := j.extend(ctx, m, d); err != nil {
		return nil, errors.Join(err, m.Close())
	}
	return m, nil
}

// Dims returns the size m of K and the rank r.
func (m *Model) Dims() (size, rank int) {
	if m == nil {
		return 0, 0
	}
	return m.Vectors.Dims()
}

// Bytes returns the size of the numbers that define the matrix. The map for new rows is not counted.
func (m *Model) Bytes() int64 {
	size, rank := m.Dims()
	if rank > 0 && m.blocks != nil {
		return 8 * (int64(size)*int64(m.blocks.rows.Cols()) + int64(m.blocks.rotation.Rows+1)*int64(rank))
	}
	return 8 * int64(size+1) * int64(rank)
}

// needSemidefinite objects to an eigenvalue that is negative beyond the noise.
func (m *Model) needSemidefinite() error {
	if least := slices.Min(m.plus(0)); least < -max(1e-5*m.Values[0], 2*m.valueFloor()) {
		return fmt.Errorf("%w: its model has the eigenvalue %.4g", ErrIndefinite, least)
	}
	return nil
}

// check refuses a model that Run or Load did not make.
func (m *Model) check() error {
	if _, rank := m.Dims(); rank == 0 || rank != len(m.Values) {
		return errors.New("the model is nil or incomplete: take one from Approximate, Run or Load")
	}
	return nil
}

// Close gives back the model's memory and files.
func (m *Model) Close() error {
	if m == nil {
		return nil
	}
	if m.release != nil {
		m.release()
		return nil
	}
	m.Vectors.Close()
	if m.Training == nil {
		return m.Extension.Close()
	}
	return errors.Join(m.Extension.Close(), m.Training.Close())
}

// outside returns how many eigenvalues are δ.
func (m *Model) outside() float64 { return float64(m.Vectors.Rows() - m.Vectors.Cols()) }

// excess returns the values less δ, with which the model is V·diag(excess)·Vᵀ + δ·I.
func (m *Model) excess() []float64 {
	excess := slices.Clone(m.Values)
	floats.AddConst(-m.Delta, excess)
	return excess
}

// shiftToTrace sets δ so that the model has the given trace, which for a projection of K minimises the error.
func (m *Model) shiftToTrace(trace float64) { m.Delta = jointDelta(m.Values, m.Vectors.Rows(), trace) }

// jointDelta returns the mean of the eigenvalues that a matrix of that size and trace has beside the given ones.
func jointDelta(values []float64, size int, trace float64) float64 {
	delta := (trace - floats.Sum(values)) / float64(max(size-len(values), 1))
	// A δ just below 0 is rounding, which must not make the model indefinite.
	if size == len(values) || delta < 0 && -delta < 1e-6*math.Abs(values[0]) {
		return 0
	}
	return delta
}

// mulAdd adds alpha·model·x to y.
func (m *Model) mulAdd(ctx context.Context, y *pass.Tall, alpha float64, x *pass.Tall) error {
	weights := m.excess()
	floats.Scale(alpha, weights)
	if err := tall.Add(ctx, y, alpha*m.Delta, x); err != nil {
		return err
	}
	return tall.AddSpectral(ctx, m.Vectors, y, 1, weights, x)
}

// plus returns the eigenvalues of model + ridge·I: its values and then, if V is not square, δ.
func (m *Model) plus(ridge float64) []float64 {
	values := slices.Clone(m.Values)
	if m.outside() > 0 {
		values = append(values, m.Delta)
	}
	floats.AddConst(ridge, values)
	return values
}

// Eigenpairs returns the first n values, and a copy of their vectors. The model's other m − r eigenvalues are Delta.
func (m *Model) Eigenpairs(ctx context.Context, n int) ([]float64, *mat.Dense, error) {
	size, rank := m.Dims()
	if n < 1 || n > rank || rank != len(m.Values) {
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
	return m.onCopy(x, func(y *pass.Tall) error { return tall.AddSpectral(ctx, m.Vectors, y, m.Delta, m.excess(), y) })
}

// Solve returns b with (model + ridge·I)·b = y, in O(m·r) for each column of y.
func (m *Model) Solve(ctx context.Context, y mat.Matrix, ridge float64) (*mat.Dense, error) {
	return m.onCopy(y, func(y *pass.Tall) error { return m.SolveInPlace(ctx, y, ridge) })
}

// SolveInPlace is Solve for a y that may be on disk, which it overwrites. In this form, the Woodbury formula in
// section 4.2 of the spectral-shifting paper is the inverse of each eigenvalue.
func (m *Model) SolveInPlace(ctx context.Context, y *pass.Tall, ridge float64) error {
	if err := m.checkOperand(y.Dims()); err != nil {
		return err
	}
	values := m.plus(ridge)
	largest := floats.Norm(values, math.Inf(1))
	if slices.ContainsFunc(values, func(v float64) bool { return !(math.Abs(v) > 16*roundoff*largest) }) {
		return fmt.Errorf("with the ridge %g the model is singular: use a larger one", ridge)
	}
	linalg.Reciprocal(values)
	values = append(values, 0) // for a square V
	inverse := Model{Values: values[:len(m.Values)], Delta: values[len(m.Values)]}
	return tall.AddSpectral(ctx, m.Vectors, y, inverse.Delta, inverse.excess(), y)
}

// LogDet returns the logarithm of the determinant of model + ridge·I, which must be positive definite.
func (m *Model) LogDet(ridge float64) (sum float64, err error) {
	if err := m.check(); err != nil {
		return 0, err
	}
	for i, v := range m.plus(ridge) {
		switch {
		case !(v > 0 && v <= math.MaxFloat64):
			return 0, fmt.Errorf("with the ridge %g the model is not positive definite: it has the eigenvalue %.4g",
				ridge, v)
		case i < len(m.Values):
			sum += math.Log(v)
		default:
			sum += m.outside() * math.Log(v)
		}
	}
	return sum, nil
}

func (m *Model) checkOperand(rows, cols int) error {
	if err := m.check(); err != nil {
		return err
	}
	if rows != m.Vectors.Rows() || cols < 1 {
		return fmt.Errorf("the operand is %d×%d, and the model needs %d rows", rows, cols, m.Vectors.Rows())
	}
	return nil
}

// onCopy returns a copy of x that f has changed.
func (m *Model) onCopy(x mat.Matrix, f func(*pass.Tall) error) (*mat.Dense, error) {
	if x == nil {
		return nil, errors.New("the operand is nil")
	}
	if err := m.checkOperand(x.Dims()); err != nil {
		return nil, err
	}
	out := mat.DenseCopyOf(x)
	if !linalg.Finite(linalg.FromGonum(out)) {
		return nil, errors.New("the operand holds NaN or an infinity")
	}
	if err := f(m.Vectors.Workspace().Tall(out)); err != nil {
		return nil, err
	}
	return out, nil
}
