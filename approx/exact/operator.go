package exact

import (
	"cmp"
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// Form says which matrix's spectrum is wanted.
type Form int

// The forms.
const (
	// Plain is K itself.
	Plain Form = iota
	// Centred is K with the means taken off its rows and columns, as in kernel PCA.
	Centred
	// Normalised is D^−½·K·D^−½, as in spectral clustering. D holds K's row sums, which take one more pass.
	Normalised
	// Affinities is Normalised after K's diagonal has been set to 0, as in scikit-learn's spectral embedding. It is the
	// identity less the normalised Laplacian. A row whose affinities are lost in rounding is set to 0, with a warning.
	Affinities
)

func (f Form) isNormalised() bool { return f == Normalised || f == Affinities }

// singleRounding is about the error of a product in float32, for each entry and relative to the largest.
const singleRounding = 2e-7

// operator multiplies by S·K·S, where the symmetric matrix S depends on the form.
type operator struct {
	engine *pass.Engine
	form   Form
	// inFloat32 says that apply multiplies in float32.
	inFloat32 bool
	// scales is the diagonal of S for Normalised and Affinities.
	scales []float64
	// diagonal is K's, for Affinities.
	diagonal []float64
	// means are those that Centred took off the columns of the latest product.
	means []float64
}

// normalise finds the scales, in a pass.
func (a *operator) normalise(ctx context.Context) error {
	ones, err := tall.Generate(ctx, a.engine.Workspace(), a.engine.Source().Info().Size, 1, func(_ int, panels []linalg.Mat) error {
		linalg.AddToRows(panels[0], 1, []float64{1})
		return nil
	})
	if err != nil {
		return err
	}
	defer ones.Close()
	product := pass.NewProduct("row sums", ones).InFloat64()
	if err := a.engine.Run(ctx, product); err != nil {
		return err
	}
	defer product.Result().Close()
	sums, err := tall.Dense(ctx, product.Result())
	if err != nil {
		return err
	}
	if a.form == Affinities {
		if err := a.leaveOutDiagonal(ctx, sums.Data); err != nil {
			return err
		}
	}
	if row := floats.MinIdx(sums.Data); sums.Data[row] <= 0 {
		return problem.New("negative_affinities", "row %d of the matrix sums to %.3g, and normalising needs positive sums: "+
			"use a %s without negative values", row+1, sums.Data[row], problem.Kernel)
	}
	a.scales = sums.Data
	linalg.Sqrt(a.scales)
	linalg.Reciprocal(a.scales)
	return nil
}

// leaveOutDiagonal takes the diagonal off the row sums. An isolated row gets an infinite sum, and so the scale 0.
func (a *operator) leaveOutDiagonal(ctx context.Context, sums []float64) (err error) {
	const cancellation = 1e-12 // the share of the diagonal entry below which the rest of a sum has few digits left
	if a.diagonal, err = a.engine.Source().Diagonal(ctx); err != nil {
		return err
	}
	noise, isolated, first := a.engine.Source().Info().NoiseNorm(), 0, 0
	for row, own := range a.diagonal {
		if sums[row] -= own; math.Abs(sums[row]) <= cancellation*math.Abs(own)+noise {
			sums[row], isolated, first = math.Inf(1), isolated+1, cmp.Or(first, row+1)
		}
	}
	if isolated > 0 {
		tall.Warn(a.engine.Workspace(), "isolated_rows", "%d of the %d rows, from row %d on, have as good as no affinity to any "+
			"other, so their coordinates are 0: use a wider kernel, as by a lower %s", isolated, len(sums), first, problem.Gamma)
	}
	return nil
}

// noise returns about the spectral norm of the errors in the operator's entries.
func (a *operator) noise() float64 {
	noise := a.engine.Source().Info().NoiseNorm()
	if a.form.isNormalised() {
		return noise * floats.Dot(a.scales, a.scales) / float64(len(a.scales))
	}
	return noise
}

// rounding returns about the spectral norm of the errors that float32 adds, or 0 if it is not in use.
func (a *operator) rounding() float64 {
	switch info := a.engine.Source().Info(); {
	case !a.inFloat32:
		return 0
	case a.form == Normalised: // whose rows have a length of at most 1
		return singleRounding
	default:
		return singleRounding * info.Scale * math.Sqrt(float64(info.Size)*info.Kept())
	}
}

// apply is the lanczos.Operator.
func (a *operator) apply(ctx context.Context, x *pass.Tall) (*pass.Tall, error) {
	return a.multiply(ctx, x, func(operand *pass.Tall) (*pass.Product, error) {
		product := pass.NewProduct("K·Q", operand)
		if !a.inFloat32 {
			product.InFloat64()
		}
		return product, a.engine.Run(ctx, product)
	})
}

// evaluate is apply in float64, for a pass that only measures residuals.
func (a *operator) evaluate(ctx context.Context, x *pass.Tall) (*pass.Tall, error) {
	return a.multiply(ctx, x, func(operand *pass.Tall) (*pass.Product, error) {
		product := pass.NewProduct("K·V", operand).InFloat64()
		return product, a.engine.Evaluate(ctx, product)
	})
}

func (a *operator) multiply(ctx context.Context, x *pass.Tall, timesK func(*pass.Tall) (*pass.Product, error),
) (_ *pass.Tall, err error) {
	if a.form != Plain {
		if x, err = tall.Join(ctx, x); err != nil { // a copy
			return nil, err
		}
		defer x.Close()
		if err := a.timesS(ctx, x); err != nil {
			return nil, err
		}
	}
	product, err := timesK(x)
	if err != nil {
		return nil, err
	}
	if err := a.subtractDiagonal(ctx, product.Result(), x); err != nil {
		product.Result().Close()
		return nil, err
	}
	if err := a.timesS(ctx, product.Result()); err != nil {
		product.Result().Close()
		return nil, err
	}
	return product.Result(), nil
}

// subtractDiagonal takes the diagonal's part off the product of K and x, if the form leaves it out.
func (a *operator) subtractDiagonal(ctx context.Context, product, x *pass.Tall) error {
	if a.diagonal == nil {
		return nil
	}
	return tall.Sweep(ctx, func(first int, panels []linalg.Mat) error {
		for i := range panels[0].Rows {
			linalg.Axpy(-a.diagonal[first+i], panels[1].Row(i), panels[0].Row(i))
		}
		return nil
	}, tall.InOut(product), tall.In(x))
}

// timesS replaces x by S·x.
func (a *operator) timesS(ctx context.Context, x *pass.Tall) (err error) {
	switch a.form {
	case Centred:
		if a.means, err = tall.ColumnMeans(ctx, x); err != nil {
			return err
		}
		return tall.Centre(ctx, x)
	case Normalised, Affinities:
		return tall.Sweep(ctx, func(first int, panels []linalg.Mat) error {
			linalg.ScaleRows(panels[0], a.scales[first:first+panels[0].Rows])
			return nil
		}, tall.InOut(x))
	}
	return nil
}
