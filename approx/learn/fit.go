package learn

import (
	"context"
	"errors"
	"fmt"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// Options define a fit.
type Options struct {
	// Ridge is added to K's diagonal, as scikit-learn's alpha is. With 0, leave-one-out on the model chooses it.
	Ridge float64
	// Bias adds an intercept that is not penalised, which gives the least-squares SVM.
	Bias bool
}

// Fit solves (model + ridge·I)·b = y in one sweep over the model's vectors, and one more to choose the ridge. The
// predictor uses the model's kernel, not the exact one, which those weights would not suit. The caller closes it.
func Fit(ctx context.Context, m *approx.Model, t *Targets, o Options) (*Predictor, error) {
	f, err := newFitting(ctx, m, t, o, 0)
	if err != nil {
		return nil, err
	}
	defer f.free()
	inv, err := f.invert(f.Ridge, o.Bias)
	if err != nil {
		return nil, err
	}
	p := &Predictor{Summary: f.Summary, shift: m.Extension.Shift, offsets: inv.offsets(f.projection)}
	c := f.scaled(p.offsets, func(i int) float64 { return (f.values[i] - f.delta) * inv.inner[i] })
	if p.points, err = m.Extension.Points.Select(ctx, nil); err == nil {
		p.weights, err = tall.Times(ctx, m.Extension.Weights, c)
	}
	if err == nil {
		err = p.addVariance(ctx, m, p.points)
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// fitting is what both kinds of fit start from: the right-hand sides, their projection and the ridge.
type fitting struct {
	Summary
	spectrum
	projection
	y       *pass.Tall
	release func()
}

// newFitting chooses no ridge below floor.
func newFitting(ctx context.Context, m *approx.Model, t *Targets, o Options, floor float64) (*fitting, error) {
	if m.Extension == nil {
		return nil, approx.ErrNoPoints
	}
	if !(o.Ridge >= 0 && isFinite(o.Ridge)) {
		return nil, fmt.Errorf("the ridge is %g: it must be positive, or 0 to have it chosen", o.Ridge)
	}
	size, rank := m.Dims()
	if err := t.check(size); err != nil {
		return nil, err
	}
	f := &fitting{spectrum: kernelOf(m), Summary: Summary{
		Task: t.Task, Classes: t.Classes, Size: size, Ridge: o.Ridge, Bias: o.Bias,
		Method: m.Method, Columns: m.Columns, Rank: rank,
	}}
	k, space := outputs(t.Classes), f.v.Workspace()
	var err error
	what := fmt.Sprintf("fitting %d outputs at rank %d", k, rank)
	if f.release, err = space.Reserve(ctx, what, 8*int64(k)*int64(3*rank+8*k)); err != nil {
		return nil, err
	}
	f.y, err = tall.Generate(ctx, space, size, k, func(lo int, p []linalg.Mat) error {
		t.fill(lo, p[0])
		return nil
	})
	if err == nil {
		f.projection, err = f.project(ctx, f.y, nil)
	}
	if err == nil && o.Ridge == 0 {
		err = f.chooseRidge(ctx, floor)
	}
	if err != nil {
		f.free()
		return nil, err
	}
	return f, nil
}

func (f *fitting) free() {
	f.y.Close()
	f.release()
}
