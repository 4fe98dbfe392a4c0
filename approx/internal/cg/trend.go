package cg

import (
	"context"
	"math"

	"github.com/nysstream/nysstream/approx/internal/trend"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// With a trend the system is A·X + d·β = D·Y and dᵀX = 0, where d = D·F·T is an orthonormal basis of the trend's columns.
// The iteration stays in the subspace dᵀX = 0, and the part of the residual that lies along d gives β. So the trend
// makes no pass wider.
//
// The covariance of β is C = (dᵀA⁻¹d)⁻¹. It takes one more column for each of d, which solves A·G + d·β = 0 with dᵀG = I.
// That gives C = GᵀAG and A⁻¹d = G·C⁻¹. These unit columns start from the preconditioner's own solution, which the first
// pass multiplies in the place of their search directions.

// A projection makes matrices orthogonal to d, by subtracting multiples of the columns of along.
type projection struct {
	d, along *pass.Tall
	inverse  linalg.Mat // of dᵀ·along
}

func errTrendLost() error {
	return problem.New("ridge_too_small", "rounding leaves the trend's coefficients undetermined: raise %s", problem.Ridge)
}

func (p *projection) factor(ctx context.Context) error {
	overlap, err := tall.Cross(ctx, p.d, p.along)
	if err != nil {
		return err
	}
	var ok bool
	if p.inverse, ok = trend.Inverse(overlap); !ok {
		return errTrendLost()
	}
	return nil
}

// apply projects the columns of a, and returns the multiples that it has subtracted. Without a trend it changes nothing.
func (p *projection) apply(ctx context.Context, a *pass.Tall) (multiples linalg.Mat, err error) {
	if p.d == nil {
		return linalg.New(0, a.Cols()), nil
	}
	overlap, err := tall.Cross(ctx, p.d, a)
	if err != nil {
		return multiples, err
	}
	multiples = linalg.Product(1, p.inverse, linalg.N, overlap, linalg.N)
	return multiples, tall.AddProduct(ctx, a, 1, -1, p.along, multiples)
}

// unitColumns returns the number of columns that find the trend's covariance.
func (s System) unitColumns() int {
	if s.Trend == nil || !s.Uncertainty {
		return 0
	}
	return s.Trend.Len()
}

// units returns the columns of a that belong to G.
func (it *iteration) units(a linalg.Mat) linalg.Mat {
	return a.ColRange(it.system.Columns, it.system.Columns+it.basis.Cols)
}

// startTrend makes d and its two projections.
func (it *iteration) startTrend(ctx context.Context) (err error) {
	s := it.system
	gram := s.Trend.Gram(s.size(), s.Weights)
	it.basis, _ = trend.Basis(gram)
	it.fromBasis = linalg.Product(1, it.basis, linalg.T, gram, linalg.N)
	var buffer []float64
	d, err := it.generate(ctx, it.basis.Cols, func(first int, panel linalg.Mat) {
		f := linalg.Scratch(&buffer, panel.Rows, s.Trend.Len())
		s.Trend.Fill(first, f)
		linalg.Gemm(1, panel, 1, f, linalg.N, it.basis, linalg.N, 0)
	})
	if err != nil {
		return err
	}
	it.orthogonal, it.oblique = projection{d: d, along: d}, projection{d: d}
	if it.oblique.along, err = it.precondition(ctx, d); err != nil {
		return err
	}
	if err := it.orthogonal.factor(ctx); err != nil {
		return err
	}
	return it.oblique.factor(ctx)
}

// guessUnits starts G from the preconditioner's solution. Its residual stays 0 until a pass has multiplied it.
func (it *iteration) guessUnits(ctx context.Context) (err error) {
	if it.guess, err = tall.Times(ctx, it.oblique.along, it.oblique.inverse); err != nil {
		return err
	}
	return tall.Sweep(ctx, func(_ int, panels []linalg.Mat) error {
		it.units(panels[0]).CopyFrom(panels[1])
		return nil
	}, tall.InOut(it.x), tall.In(it.guess))
}

func (it *iteration) dropGuess() {
	it.guess.Close()
	it.guess = nil
}

// startUnits sets the residual of G. The columns of product from firstColumn on hold K·D times its guess.
func (it *iteration) startUnits(ctx context.Context, product *pass.Tall, firstColumn int) error {
	defer it.dropGuess()
	fitted, err := it.timesA(ctx, it.guess, product, firstColumn)
	if err != nil {
		return err
	}
	defer fitted.Close()
	multiples, err := it.orthogonal.apply(ctx, fitted)
	if err != nil {
		return err
	}
	linalg.Add(it.units(it.coefficients), -1, multiples)
	return tall.Sweep(ctx, func(_ int, panels []linalg.Mat) error {
		linalg.Add(it.units(panels[0]), -1, panels[1])
		return nil
	}, tall.InOut(it.r), tall.In(fitted))
}

// covariance returns GᵀAG, which is −β − GᵀR by G's own equations, and its inverse if it has one. Its error is of the second
// order in the residual.
func (it *iteration) covariance(ctx context.Context) (c, inverse linalg.Mat, ok bool, err error) {
	overlap, err := tall.Cross(ctx, it.x, it.r)
	if err != nil {
		return c, inverse, false, err
	}
	c = linalg.New(it.basis.Cols, it.basis.Cols)
	linalg.Add(c, -1, it.units(it.coefficients))
	linalg.Add(c, -1, it.units(it.units(overlap).Transposed()))
	linalg.AddTranspose(c)
	linalg.Affine(c.Data, 0.5, 0)
	inverse, ok = trend.Inverse(c)
	return c, inverse, ok, nil
}

// unitsConverged reports whether G·C⁻¹ solves for each column of d to the square root of the goal. That is enough, since
// variances depend on the square of its error, and it seldom costs a pass.
func (it *iteration) unitsConverged(ctx context.Context, goal float64) (bool, error) {
	if it.system.unitColumns() == 0 || it.guess != nil {
		return it.guess == nil, nil
	}
	_, inverse, ok, err := it.covariance(ctx)
	if err != nil || !ok {
		return true, err // finishTrend reports a singular covariance, which more passes would not cure
	}
	gram, err := tall.Gram(ctx, it.r)
	if err != nil {
		return false, err
	}
	squares := trend.Sandwich(inverse, it.units(it.units(gram).Transposed()))
	largest := 0.0
	for j := range squares.Rows {
		largest = math.Max(largest, squares.At(j, j))
	}
	return largest <= goal, nil
}

// finishTrend gives the solution all that belongs to the trend, in the columns of F.
func (it *iteration) finishTrend(ctx context.Context, out *Solution) error {
	s := it.system
	out.Coefficients = linalg.Product(1, it.basis, linalg.N, it.coefficients.ColRange(0, s.Columns), linalg.N)
	if !s.Uncertainty {
		return nil
	}
	c, inverse, ok, err := it.covariance(ctx)
	if err != nil {
		return err
	}
	if !ok {
		return errTrendLost()
	}
	out.Covariance = trend.Sandwich(it.basis, c)
	toWeights := linalg.Product(1, inverse, linalg.N, it.fromBasis, linalg.N)
	out.TrendWeights, err = tall.Generate(ctx, it.x.Workspace(), s.size(), toWeights.Cols, func(first int, panels []linalg.Mat) error {
		linalg.Gemm(1, panels[0], 1, it.units(panels[1]), linalg.N, toWeights, linalg.N, 0)
		s.Weights.ScaleByRoots(first, panels[0])
		return nil
	}, it.x)
	return err
}
