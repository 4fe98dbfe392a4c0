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
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// Embedding gives a row x the coordinates v(x)·rotation − origin. One that is made from a model is good while that is open.
type Embedding struct {
	// Values are the components' eigenvalues, in descending order: the sums of the training rows' squared coordinates.
	Values []float64
	// Residuals are those of the eigenpairs, as in exact.Spectrum. Only EmbedExact sets them.
	Residuals []float64

	model    *approx.Model
	rotation linalg.Mat
	origin   []float64
	// newOrigin is set if the embedding owns its model, whose vectors are centred already. It is the origin of new rows.
	newOrigin []float64
}

// EmbedOptions define an embedding.
type EmbedOptions struct {
	// Components is the number of coordinates; by default, one for each positive eigenvalue of the model, or two in
	// EmbedExact.
	Components int
	// NoCenter gives the features v(x)·√values themselves, whose inner products approximate the kernel.
	NoCenter bool
	// Spectral has EmbedExact give the Laplacian eigenmap: the top eigenvectors of exact.Affinities, each times D^−½.
	// It is scikit-learn's spectral embedding, with its first vector. It cannot place new rows.
	Spectral bool
}

// NewEmbedding returns kernel PCA on the model: the principal components of its features, once they are centred.
// It warns if the model is too coarse for the number of components that is asked for.
func NewEmbedding(ctx context.Context, m *approx.Model, o EmbedOptions) (*Embedding, error) {
	if size, _ := m.Dims(); size == 0 {
		return nil, errNoModel
	}
	if o.Spectral {
		return nil, refuse("%s needs the matrix itself: use %s", problem.SpectralEmbedding, problem.ExactEmbedding)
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
		runtime.AddCleanup(e, func(m *approx.Model) { _ = m.Close() }, e.model) // callers need not close such an embedding
		if roots, err = positiveRoots(e.model.Values, 0); err != nil {
			return nil, err
		}
	}
	e.rotation = linalg.New(len(e.model.Values), n)
	if !o.NoCenter {
		if err := e.findComponents(ctx, roots); err != nil {
			return nil, err
		}
		if o.Components > 0 {
			e.warnIfCoarse(m)
		}
		return e, nil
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

// coarseShortfall is the share of an eigenvalue that a model may miss without a warning.
const coarseShortfall = 0.1

// warnIfCoarse warns if the last component's eigenvalue is likely to be well below K's own.
//
// The Nyström kernel of c landmarks keeps the share λ/(λ + γ) of an eigenvalue λ, where γ is the trace that it misses,
// divided by c (Dereziński, Liang, Liao and Mahoney, "Precise expressions for random projections", NeurIPS 2020).
// K projected on the same columns misses at most about the square of what that kernel does.
func (e *Embedding) warnIfCoarse(m *approx.Model) {
	trace, known := traceOf(m)
	gamma := (trace - floats.Sum(e.model.Values)) / float64(m.Columns*max(m.Parts, 1))
	if !known || gamma <= 0 {
		return
	}
	last := e.Values[len(e.Values)-1]
	if last <= eigenvalueRounding*e.Values[0] { // as centring makes the last of all
		return
	}
	truth := (last + math.Sqrt(last*last+4*last*gamma)) / 2 // solves last = λ²/(λ + γ)
	shortfall := 1 - last/truth
	if isNystrom := e.model != m || m.Errors.Trace != nil || m.Method == approx.SSQR; !isNystrom {
		shortfall *= shortfall
	}
	if shortfall > coarseShortfall {
		tall.Warn(m.Vectors.Workspace(), "model_too_coarse", "the model is too coarse for component %d, whose eigenvalue %.4g "+
			"may be about %.0f%% too low: use %s, or more %s", len(e.Values), last, 100*shortfall, problem.ExactEmbedding, problem.Columns)
	}
}

// traceOf returns the trace of the matrix that a model was made from, if the model shows it.
func traceOf(m *approx.Model) (trace float64, known bool) {
	size, rank := m.Dims()
	switch {
	case m.Errors.Trace != nil:
		return floats.Sum(m.Values) / (1 - *m.Errors.Trace), *m.Errors.Trace < 1
	case m.Delta > 0: // the shift keeps the trace
		return floats.Sum(m.Values) + m.Delta*float64(size-rank), true
	case m.Extension != nil && kernels.Of(m.Extension.Points.Kernel().Name).Decays(): // from 1 on the diagonal
		return float64(size), true
	}
	return 0, false
}

// Close gives back what an embedding from EmbedExact holds. For any other it does nothing.
func (e *Embedding) Close() error {
	if e == nil || e.newOrigin == nil {
		return nil
	}
	return e.model.Close()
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
	var weights *pass.Tall
	err := tall.Call(ctx, 0, func(ctx context.Context) error {
		space := x.Weights.Workspace()
		release, err := tall.Claim(ctx, space, tall.SweepBytes(space, x.Weights.Rows(), e.rotation.Rows+e.rotation.Cols))
		if err != nil {
			return err
		}
		defer release()
		weights, err = tall.Times(ctx, x.Weights, e.rotation)
		return err
	})
	if err != nil {
		return err
	}
	defer weights.Close()
	origin := e.origin
	if e.newOrigin != nil {
		origin = e.newOrigin
	}
	return x.Points.Map(ctx, in, weights, x.Shift, func(m kernelgen.Mapped) error {
		linalg.AddToRows(linalg.FromGonum(m.Values), -1, origin)
		return emit(m)
	})
}
