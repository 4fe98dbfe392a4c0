package learn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
)

// Embedding gives a row x the coordinates v(x)·rotation − origin. It is good while its model is open.
type Embedding struct {
	// Values are the components' eigenvalues, in descending order: the sums of the training rows' squared coordinates.
	Values []float64

	model    *approx.Model
	rotation linalg.Mat
	origin   []float64
}

// EmbedOptions define an embedding.
type EmbedOptions struct {
	// Components is the number of coordinates; by default, one for each positive eigenvalue of the model.
	Components int
	// NoCenter gives the features v(x)·√values themselves, whose inner products approximate the kernel.
	NoCenter bool
}

// NewEmbedding returns kernel PCA on the model: the principal components of its features, once they are centred.
func NewEmbedding(ctx context.Context, m *approx.Model, o EmbedOptions) (*Embedding, error) {
	if size, _ := m.Dims(); size == 0 {
		return nil, errNoModel
	}
	roots, err := positiveRoots(m.Values, 0)
	if err != nil {
		return nil, err
	}
	n := cmp.Or(o.Components, len(roots))
	if n < 0 || n > len(roots) {
		cure := problem.Columns
		if m.Method == approx.SSQR {
			cure = problem.Rank
		}
		return nil, problem.New("too_many_components",
			"%d components are asked for, and the model has %d: ask for fewer, or raise %s", n, len(roots), cure)
	}
	e := &Embedding{model: m, Values: make([]float64, n), origin: make([]float64, n)}
	if hasShiftedFeatures(m) {
		if e.model, err = m.Nystrom(ctx); err != nil {
			return nil, err
		}
		runtime.AddCleanup(e, func(m *approx.Model) { _ = m.Close() }, e.model) // an embedding has no Close
		if roots, err = positiveRoots(e.model.Values, 0); err != nil {
			return nil, err
		}
	}
	e.rotation = linalg.New(len(e.model.Values), n)
	if !o.NoCenter {
		return e, e.findComponents(ctx, roots)
	}
	for i, root := range roots[:min(n, len(roots))] {
		e.rotation.Set(i, i, root)
		e.Values[i] = e.model.Values[i]
	}
	return e, nil
}

// hasShiftedFeatures reports whether δ is in the model's features, so that new rows need its Nyström kernel. With SS, a
// new row equal to a landmark would land far from its neighbours. With SSQR, δ is in every value.
func hasShiftedFeatures(m *approx.Model) bool {
	return m.Extension != nil && (m.Extension.Shift != 0 || m.Method == approx.SSQR)
}

var errNoModel = errors.New("the model is nil or empty: take one from package approx")

func (e *Embedding) check(hasEmit bool) error {
	if e == nil || e.model == nil || !hasEmit {
		return errors.New("embedding needs the result of NewEmbedding, and a function to take the coordinates")
	}
	return nil
}

// positiveRoots returns √(value − shift) for the descending values above shift.
func positiveRoots(values []float64, shift float64) (roots []float64, err error) {
	for _, v := range values {
		if v > shift {
			roots = append(roots, math.Sqrt(v-shift))
		}
	}
	if roots == nil {
		err = errors.New("the model has no positive eigenvalue, so it has no features: check the kernel's parameters")
	}
	return roots, err
}

// findComponents finds the eigenvectors of the features' scatter matrix. V is orthonormal, so that matrix is
// diag(values) − m·μ·μᵀ, and one sweep for the features' mean μ is enough.
func (e *Embedding) findComponents(ctx context.Context, roots []float64) error {
	v, r, n := e.model.Vectors, len(roots), min(len(e.origin), len(roots))
	release, err := v.Workspace().Reserve(ctx, fmt.Sprintf("kernel PCA at rank %d", r), 5*8*int64(r)*int64(r))
	if err != nil {
		return err
	}
	defer release()
	mean, err := tall.ColumnMeans(ctx, v)
	if err != nil {
		return err
	}
	mean = mean[:r]
	floats.Mul(mean, roots)
	scatter := linalg.New(r, r)
	for i, root := range roots {
		scatter.Set(i, i, root*root)
		linalg.Axpy(-float64(v.Rows())*mean[i], mean, scatter.Row(i))
	}
	values, u, err := factor.Eigen(ctx, v.Workspace().Threads(), scatter)
	if err != nil {
		return err
	}
	copy(e.Values, values)
	linalg.AffineAbove(e.Values, 1, 0, 0) // centring makes one eigenvalue 0, and rounding may make it negative
	for i, root := range roots {
		linalg.Axpy(root, u.Row(i)[:n], e.rotation.Row(i))
		linalg.Axpy(mean[i], u.Row(i)[:n], e.origin)
	}
	return nil
}

// Training passes to emit the coordinates of the model's own rows in order, a panel at a time. It must not keep the panel.
func (e *Embedding) Training(ctx context.Context, emit func(row int, panel *mat.Dense) error) error {
	if err := e.check(emit != nil); err != nil {
		return err
	}
	v := e.model.Vectors
	var buf []float64
	return tall.Sweep(ctx, func(lo int, p []linalg.Mat) error {
		out := linalg.Scratch(&buf, p[0].Rows, e.rotation.Cols)
		linalg.Gemm(v.Workspace().Threads(), out, 1, p[0], linalg.N, e.rotation, linalg.N, 0)
		linalg.AddToRows(out, -1, e.origin)
		return emit(lo, linalg.ToGonum(out))
	}, tall.In(v))
}

// Project streams new rows, and hands emit their coordinates as Values.
func (e *Embedding) Project(ctx context.Context, in kernelgen.Rows, emit func(kernelgen.Mapped) error) error {
	if err := e.check(emit != nil); err != nil {
		return err
	}
	x := e.model.Extension
	if x == nil {
		return approx.ErrNoPoints
	}
	weights, err := tall.Times(ctx, x.Weights, e.rotation)
	if err != nil {
		return err
	}
	defer weights.Close()
	return x.Points.Map(ctx, in, weights, x.Shift, func(m kernelgen.Mapped) error {
		linalg.AddToRows(linalg.FromGonum(m.Values), -1, e.origin)
		return emit(m)
	})
}
