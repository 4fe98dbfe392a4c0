package learn

import (
	"cmp"
	"context"
	"errors"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// TrainOptions define Train. Whatever is left zero is chosen from the training rows.
type TrainOptions struct {
	Kernel    kernelgen.Kernel
	Scale     dataset.Scale
	Ridge     float64
	Resources pass.Resources
}

// Train fits a predictor to the rows of x. It needs closing only if Resources.Memory is set.
func Train(ctx context.Context, x mat.Matrix, t *Targets, o TrainOptions) (_ *Predictor, err error) {
	w := pass.NewWorkspace(o.Resources)
	k, err := kernelgen.Read(ctx, w, kernelgen.MatrixRows(x, nil),
		kernelgen.Options{Kernel: o.Kernel, Scale: cmp.Or(o.Scale, dataset.ScaleStandard), Tolerance: kernelgen.DefaultTolerance})
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, k.Close()) }()
	e := pass.NewEngine(k, w)
	how, err := Preconditioner(ctx, e)
	if err != nil {
		return nil, err
	}
	r, err := approx.Run(ctx, e, how)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, r.Model.Close()) }()
	return FitExact(ctx, e, r.Model, t, ExactOptions{Options: Options{Ridge: o.Ridge, Bias: true}, Residual: 1e-3})
}
