package learn

import (
	"context"
	"math"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// system is (D·K·D + ridge·I)·X = D·Y, where D holds the roots of the rows' weights, and D·X are the predictor's
// weights. With a bias, X must be orthogonal to D·1, and the offsets take up what is left in that direction.
type system struct {
	Options
	engine  *pass.Engine
	targets *Targets
}

// rightSides returns D·Y.
func (s *system) rightSides(ctx context.Context) (*pass.Tall, error) {
	t := s.targets
	return tall.Generate(ctx, s.engine.Workspace(), t.rows(), t.outputs(), func(lo int, p []linalg.Mat) error {
		t.fill(lo, p[0])
		t.scaleByRoots(lo, p[0])
		return nil
	})
}

// roots returns D·1.
func (s *system) roots(ctx context.Context) (*pass.Tall, error) {
	return tall.Generate(ctx, s.engine.Workspace(), s.targets.rows(), 1, func(lo int, p []linalg.Mat) error {
		for i := range p[0].Rows {
			p[0].Set(i, 0, math.Sqrt(s.targets.weight(lo+i)))
		}
		return nil
	})
}

// weigh returns D·x.
func (s *system) weigh(ctx context.Context, x *pass.Tall) (*pass.Tall, error) {
	return tall.Generate(ctx, x.Workspace(), x.Rows(), x.Cols(), func(lo int, p []linalg.Mat) error {
		p[0].CopyFrom(p[1])
		s.targets.scaleByRoots(lo, p[0])
		return nil
	}, x)
}

// multiply returns the matrix times x, in a pass that how makes.
func (s *system) multiply(ctx context.Context, name string, x *pass.Tall, double bool,
	how func(context.Context, ...pass.Accumulator) error,
) (*pass.Tall, error) {
	weighted, err := s.weigh(ctx, x)
	if err != nil {
		return nil, err
	}
	defer weighted.Close()
	product := pass.NewProduct(name, weighted)
	if double {
		product.InFloat64()
	}
	if err := how(ctx, product); err != nil {
		return nil, err
	}
	return product.Result(), tall.Sweep(ctx, func(lo int, p []linalg.Mat) error {
		s.targets.scaleByRoots(lo, p[0])
		linalg.Add(p[0], s.Ridge, p[1])
		return nil
	}, tall.InOut(product.Result()), tall.In(x))
}
