package learn

import (
	"context"
	"errors"
	"fmt"

	"github.com/nysstream/nysstream/approx"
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

// Fit is ridge regression on the model's features. It takes a sweep over the model's vectors, and one more to choose
// the ridge and to judge the fit. The predictor uses the model's kernel, not the exact one, which those weights would
// not suit. The caller closes it.
func Fit(ctx context.Context, m *approx.Model, t *Targets, o Options) (*Predictor, error) {
	f, err := newFitting(ctx, m, t, o)
	if err != nil {
		return nil, err
	}
	defer f.free()
	l, err := f.leaveOut(ctx, 0)
	if err != nil {
		return nil, err
	}
	f.validate(f.space, l)
	s, err := f.solve(Options{Ridge: f.Ridge, Bias: f.Bias})
	if err != nil {
		return nil, err
	}
	p := &Predictor{Summary: f.Summary, offsets: s.offsets}
	p.outputs.Points, err = m.Extension.Points.Select(ctx, nil)
	if err == nil {
		p.outputs.Weights, err = tall.Times(ctx, f.kernel.Extension.Weights, f.unrotated(s.coefficients))
	}
	if err == nil {
		p.variance, err = f.variance(ctx, p.outputs.Points)
	}
	return p.finish(err)
}

// fitting is what both kinds of fit start from: a regression on the model's features.
type fitting struct {
	Summary
	*regression
	space *pass.Workspace
	// kernel is the model whose features are used. nystrom is its Nyström form, or nil if K is indefinite.
	kernel, nystrom *approx.Model
	release         func()
}

func newFitting(ctx context.Context, m *approx.Model, t *Targets, o Options) (*fitting, error) {
	if m == nil || m.Extension == nil {
		return nil, approx.ErrNoPoints
	}
	if !(o.Ridge >= 0 && isFinite(o.Ridge)) {
		return nil, fmt.Errorf("the ridge is %g: it must be positive, or 0 to have it chosen", o.Ridge)
	}
	size, rank := m.Dims()
	space := m.Vectors.Workspace()
	t, err := t.prepare(space, size)
	if err != nil {
		return nil, err
	}
	f := &fitting{space: space, kernel: m, Summary: Summary{
		Task: t.Task, Classes: t.Classes, Size: size, Unlabelled: t.unlabelled, Ridge: o.Ridge, Bias: o.Bias,
		Method: m.Method, Columns: m.Columns, Rank: rank,
	}}
	k := int64(t.outputs())
	f.release, err = space.Reserve(ctx, fmt.Sprintf("fitting %d outputs at rank %d", k, rank), 8*k*(int64(3*rank+chunkRows)+8*k))
	if err != nil {
		return nil, err
	}
	f.nystrom, err = m.Nystrom(ctx)
	if m.Extension.Shift != 0 { // δ is noise on the training rows, and must enter no kernel value
		f.kernel = f.nystrom
	} else if errors.Is(err, approx.ErrIndefinite) {
		err = nil
	}
	if err == nil {
		f.regression, err = newRegression(ctx, f.kernel, t)
	}
	if err != nil {
		f.free()
		return nil, err
	}
	return f, nil
}

func (f *fitting) free() {
	_ = f.nystrom.Close() // it has no files of its own
	f.release()
}

// leaveOut chooses the ridge, from floor up, unless it is given. It returns the regression's loss with that ridge.
func (f *fitting) leaveOut(ctx context.Context, floor float64) (l loss, err error) {
	ridges := []float64{f.Ridge}
	if f.Ridge == 0 {
		if ridges, err = f.ridges(floor, f.kernel.Extension.Points.Kernel()); err != nil {
			return l, err
		}
	}
	losses, err := f.leaveOneOut(ctx, ridges, f.Bias)
	if err != nil {
		return l, err
	}
	if f.Ridge != 0 {
		l = losses[0]
	} else if l, err = f.chooseRidge(ridges, losses); err != nil {
		return l, err
	}
	return l, f.checkBias(ctx, Options{Ridge: f.Ridge, Bias: f.Bias}, l)
}
