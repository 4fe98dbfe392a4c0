package learn

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// TrainOptions define Train and Choose. Whatever is left zero is chosen from the training rows, except that Train
// takes kernelgen.DefaultTolerance for a Tolerance of 0, and fills NaN with the column's median.
type TrainOptions struct {
	kernelgen.Options
	Ridge float64
	// Exact insists on an exact fit, even if time will end its iteration early.
	Exact bool
	// TimeLimit is about the most time to take; DefaultTimeLimit by default.
	TimeLimit time.Duration
	// Resources are for Train. Choose works within its engine's.
	Resources pass.Resources
}

// Train chooses a kernel for the rows of x, and fits a predictor to them, as `nysstream fit --auto` does.
// The predictor needs closing only if Resources.Memory is set.
func Train(ctx context.Context, x mat.Matrix, t *Targets, o TrainOptions) (p *Predictor, err error) {
	deadline, w := time.Now().Add(cmp.Or(o.TimeLimit, DefaultTimeLimit)), pass.NewWorkspace(o.Resources)
	first := o.Reading()
	first.Tolerance = cmp.Or(o.Tolerance, kernelgen.DefaultTolerance)
	k, err := kernelgen.Read(ctx, w, kernelgen.MatrixRows(x, nil), first)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, k.Close()) }()
	c, err := Choose(ctx, pass.NewEngine(k, w), t, o)
	if err != nil {
		return nil, err
	}
	options, source := Options{Ridge: c.Ridge, Bias: true}, kernelgen.Source(k)
	if c.Columns > 0 {
		model := approx.Options{Columns: c.Columns, Seed: 1}
		return FitLandmarks(ctx, pass.NewEngine(k, w), t, LandmarkOptions{Options: options, Model: model, Calibrate: true})
	}
	if c.Store {
		dir, err := os.MkdirTemp(o.Resources.Scratch, "nysstream-")
		if err != nil {
			return nil, err
		}
		defer os.RemoveAll(dir) //nolint:errcheck // a temporary folder
		if _, err = kernelgen.Build(ctx, k, filepath.Join(dir, "kernel"), kernelgen.BuildOptions{}); err == nil {
			source, err = kernelgen.Open(ctx, w, filepath.Join(dir, "kernel"))
		}
		if err != nil {
			return nil, err
		}
		defer source.Close() //nolint:errcheck // only read
	}
	return FitExact(ctx, pass.NewEngine(source, w), nil, t,
		ExactOptions{Options: options, Residual: c.Residual, Calibrate: true, Deadline: deadline})
}

// Reading returns the options with which to read the rows for Choose.
func (o TrainOptions) Reading() kernelgen.Options {
	first := o.Options
	first.Order = kernelgen.OrderNone
	if o.Kernel.Name != kernelgen.Precomputed {
		first.Scale, first.Missing = cmp.Or(o.Scale, dataset.ScaleStandard), cmp.Or(o.Missing, dataset.MissingMedian)
	}
	return first
}
