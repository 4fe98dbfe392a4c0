package learn

import (
	"context"
	"fmt"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// spectrum is a model as the mathematics sees it.
type spectrum struct {
	v      *pass.Tall
	values []float64
	delta  float64 // 0 when V is square, for then nothing lies outside it
}

func spectrumOf(m *approx.Model) spectrum {
	s := spectrum{m.Vectors, m.Values, m.Delta}
	if s.outside() == 0 {
		s.delta = 0
	}
	return s
}

// kernelOf is the model as a kernel for new rows, whose values against the training rows are v(x)·diag(λ − δ)·Vᵀ. That
// holds for the shift that the columns behind v(x) had. The δ of ss-joint came after them, and taking it off would
// discount each direction twice.
func kernelOf(m *approx.Model) spectrum {
	s := spectrumOf(m)
	s.delta = m.Extension.Shift
	return s
}

// outside returns how many eigenvalues are delta.
func (s spectrum) outside() float64 { return float64(s.v.Rows() - s.v.Cols()) }

func (s spectrum) trace() float64 { return floats.Sum(s.values) + s.outside()*s.delta }

// least returns the lowest eigenvalue.
func (s spectrum) least() float64 {
	if s.outside() == 0 {
		return floats.Min(s.values)
	}
	return min(floats.Min(s.values), s.delta)
}

// projection is all that a solve needs to know of its right-hand sides Y.
type projection struct {
	cross linalg.Mat // VᵀY
	sums  []float64  // 1ᵀY
	ones  []float64  // Vᵀ1
}

// project takes one sweep over V. ones is Vᵀ1 if that is known.
func (s spectrum) project(ctx context.Context, y *pass.Tall, ones []float64) (projection, error) {
	p := projection{linalg.New(s.v.Cols(), y.Cols()), make([]float64, y.Cols()), ones}
	if ones == nil {
		p.ones = make([]float64, s.v.Cols())
	}
	return p, tall.Sweep(ctx, func(_ int, panels []linalg.Mat) error {
		linalg.Gemm(s.v.Workspace().Threads(), p.cross, 1, panels[0], linalg.T, panels[1], linalg.N, 1)
		if addRows(p.sums, panels[1]); ones == nil {
			addRows(p.ones, panels[0])
		}
		return nil
	}, tall.In(s.v), tall.In(y))
}

// inverse is (model + ridge·I)⁻¹ = V·diag(inner)·Vᵀ + outer·(I − V·Vᵀ). With bias it solves the least-squares SVM's
// system instead, (model + ridge·I)·B + 1·offsetsᵀ = Y with 1ᵀB = 0.
type inverse struct {
	spectrum
	inner []float64
	outer float64
	bias  bool
}

func (s spectrum) invert(ridge float64, bias bool) (inverse, error) {
	inv := inverse{spectrum: s, inner: make([]float64, len(s.values)), bias: bias}
	nearest := math.Inf(1)
	for i, v := range s.values {
		inv.inner[i], nearest = 1/(v+ridge), min(nearest, math.Abs(v+ridge))
	}
	if s.outside() > 0 {
		inv.outer, nearest = 1/(s.delta+ridge), min(nearest, math.Abs(s.delta+ridge))
	}
	if !(nearest > 1e-16*floats.Norm(s.values, math.Inf(1))) || !isFinite(1/nearest) {
		return inv, fmt.Errorf("the ridge %g is lost in rounding beside the eigenvalue %.4g: use a larger ridge, "+
			"or scale the features with --scale", ridge, s.values[0])
	}
	return inv, nil
}

// onesNorm returns 1ᵀ·(model + ridge·I)⁻¹·1.
func (inv inverse) onesNorm(ones []float64) float64 {
	sum := inv.outer * max(0, float64(inv.v.Rows())-linalg.Dot(ones, ones))
	for i, u := range ones {
		sum += inv.inner[i] * u * u
	}
	return sum
}

// offsets returns each right-hand side's bias, which is 0 without one.
func (inv inverse) offsets(p projection) []float64 {
	b := make([]float64, len(p.sums))
	if inv.bias {
		linalg.Axpy(inv.outer, p.sums, b)
		for i, u := range p.ones {
			linalg.Axpy((inv.inner[i]-inv.outer)*u, p.cross.Row(i), b)
		}
		floats.Scale(1/inv.onesNorm(p.ones), b)
	}
	return b
}

// scaled returns diag(weight)·Vᵀ·(Y − 1·offsetsᵀ).
func (p projection) scaled(offsets []float64, weight func(i int) float64) linalg.Mat {
	c := p.cross.Clone()
	for i, u := range p.ones {
		linalg.Axpy(-u, offsets, c.Row(i))
		floats.Scale(weight(i), c.Row(i))
	}
	return c
}

// solver returns the function that writes rows of the solution B, given the same rows of V and of Y.
func (inv inverse) solver(p projection) func(b, v, y linalg.Mat) {
	offsets := inv.offsets(p)
	c := p.scaled(offsets, func(i int) float64 { return inv.inner[i] - inv.outer })
	return func(b, v, y linalg.Mat) {
		b.CopyFrom(y)
		addToRows(b, -1, offsets)
		linalg.Gemm(inv.v.Workspace().Threads(), b, 1, v, linalg.N, c, linalg.N, inv.outer)
	}
}

// addRows adds each row of a to sum.
func addRows(sum []float64, a linalg.Mat) {
	for i := range a.Rows {
		linalg.Axpy(1, a.Row(i), sum)
	}
}

// addToRows adds alpha·x to each row of a.
func addToRows(a linalg.Mat, alpha float64, x []float64) {
	for i := range a.Rows {
		linalg.Axpy(alpha, x, a.Row(i))
	}
}

func columnMeans(ctx context.Context, a *pass.Tall) ([]float64, error) {
	means := make([]float64, a.Cols())
	err := tall.Sweep(ctx, func(_ int, p []linalg.Mat) error {
		addRows(means, p[0])
		return nil
	}, tall.In(a))
	floats.Scale(1/float64(a.Rows()), means)
	return means, err
}

// centre takes the mean off each column of a, and returns the means.
func centre(ctx context.Context, a *pass.Tall) ([]float64, error) {
	means, err := columnMeans(ctx, a)
	if err != nil {
		return nil, err
	}
	return means, tall.Sweep(ctx, func(_ int, p []linalg.Mat) error {
		addToRows(p[0], -1, means)
		return nil
	}, tall.InOut(a))
}

func columnNorms(ctx context.Context, a *pass.Tall) ([]float64, error) {
	norms := make([]float64, a.Cols())
	err := tall.Sweep(ctx, func(_ int, p []linalg.Mat) error {
		for i := range p[0].Rows {
			for j, v := range p[0].Row(i) {
				norms[j] += v * v
			}
		}
		return nil
	}, tall.In(a))
	linalg.Sqrt(norms)
	return norms, err
}

// scratch returns a rows×cols matrix with any content, in *buf.
func scratch(buf *[]float64, rows, cols int) linalg.Mat {
	*buf = linalg.Grow(*buf, rows*cols)
	return linalg.Shape(*buf, rows, cols)
}
