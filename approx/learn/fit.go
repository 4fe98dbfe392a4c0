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
	// Ridge is added to K's diagonal, as scikit-learn's alpha is. With 0, rows that are left out choose it.
	Ridge float64
	// Bias adds an intercept that is not penalised, which gives the least-squares SVM.
	Bias bool
}

// Fit is ridge regression on the model's features. It takes a sweep over the model's vectors, and one more to choose
// the ridge and to judge the fit. The predictor uses the model's kernel, not the exact one, which those weights would
// not suit. The caller closes it.
func Fit(ctx context.Context, m *approx.Model, t *Targets, o Options) (*Predictor, error) {
	if m == nil || m.Extension == nil {
		return nil, approx.ErrNoPoints
	}
	t, summary, err := summarise(m.Vectors.Workspace(), t, m.Vectors.Rows(), o)
	if err != nil {
		return nil, err
	}
	f, err := newFitting(ctx, m, t, &summary)
	if err != nil {
		return nil, err
	}
	defer f.free()
	l, err := f.leaveOut(ctx, 0)
	if err != nil {
		return nil, err
	}
	s, err := f.solve(Options{Ridge: f.Ridge, Bias: f.Bias})
	if err != nil {
		return nil, err
	}
	p := &Predictor{Summary: summary, offsets: s.offsets}
	left, err := f.heldOut(ctx)
	if err == nil {
		p.judge(f.space, t, l, left)
		p.outputs.Points, err = m.Extension.Points.Select(ctx, nil)
	}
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
	*Summary
	*regression
	space *pass.Workspace
	// kernel is the model whose features are used. nystrom is its Nyström form, or nil if K is indefinite.
	kernel, nystrom *approx.Model
	release         func()
}

// summarise checks a fit's targets and options, and starts its summary.
func summarise(w *pass.Workspace, t *Targets, size int, o Options) (*Targets, Summary, error) {
	if !(o.Ridge >= 0 && isFinite(o.Ridge)) {
		return nil, Summary{}, fmt.Errorf("the ridge is %g: it must be positive, or 0 to have it chosen", o.Ridge)
	}
	t, err := t.prepare(w, size)
	if err != nil {
		return nil, Summary{}, err
	}
	return t, Summary{Task: t.Task, Classes: t.Classes, Targets: t.Names, Size: size, Unlabelled: t.unlabelled,
		Ridge: o.Ridge, Bias: o.Bias}, nil
}

func newFitting(ctx context.Context, m *approx.Model, t *Targets, s *Summary) (f *fitting, err error) {
	space, rank := m.Vectors.Workspace(), len(m.Values)
	s.Method, s.Columns, s.Rank = m.Method, m.Columns, rank
	f = &fitting{Summary: s, space: space, kernel: m}
	k := int64(t.outputs())
	f.release, err = space.Reserve(ctx, fmt.Sprintf("fitting %d outputs at rank %d", k, rank),
		8*k*(int64(3*rank+chunkRows)+8*k))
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
func (f *fitting) leaveOut(ctx context.Context, floor float64) (loss, error) {
	ridges := func() ([]float64, error) { return f.ridges(floor, f.kernel.Extension.Points.Kernel()) }
	return f.settleRidge(f.space, f.targets, ridges, func(ridges []float64, bias bool) ([]loss, error) {
		losses := make([]loss, len(ridges))
		return losses, f.leaveOneOut(ctx, ridges, bias, judgedRows, func(g, row int, outputs []float64) {
			losses[g].add(f.targets, row, outputs)
		})
	})
}

// heldOut returns the leave-one-out predictions of some rows.
func (f *fitting) heldOut(ctx context.Context) (h heldOut, err error) {
	err = f.leaveOneOut(ctx, []float64{f.Ridge}, f.Bias, min(10_000, 500_000/f.targets.outputs()+1),
		func(_, row int, outputs []float64) {
			h.rows, h.outputs = append(h.rows, row), append(h.outputs, outputs...)
		})
	return h, err
}
