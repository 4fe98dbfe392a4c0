package learn

import (
	"context"
	"math"
	"math/rand/v2"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/pass"
)

// system is (D·K·D + ridge·I)·X = D·Y, where D holds the roots of the rows' weights, and D·X are the predictor's
// weights. With a bias, X must be orthogonal to D·1, and the offsets take up what is left in that direction.
type system struct {
	Options
	engine  *pass.Engine
	targets *Targets

	// Probes are rows for which further right-hand sides find the diagonal of the inverse. Each of those holds ±1 at a
	// few of them. The inverse falls off with distance, so few enough hardly disturb each other.
	probes       []int
	probeColumns int
}

// chooseProbes takes about n rows, or as many as suit the columns that a pass multiplies for nothing.
func (s *system) chooseProbes(n int) {
	perColumn := max(1, s.targets.counted()/50)
	s.probeColumns = min(tiling.Count(n, perColumn), max(2, linalg.Padded(s.targets.outputs())-s.targets.outputs()))
	s.probes = s.targets.sample(min(n, perColumn*s.probeColumns))
}

// probe returns the column and the sign of the i-th probe.
func (s *system) probe(i int) (column int, sign float64) {
	return s.targets.outputs() + i%s.probeColumns, float64(rand.NewPCG(uint64(i), 1).Uint64()>>63)*2 - 1
}

// heldOut returns the probes' leave-one-out predictions: a row's residual is its entry of X over that of the diagonal.
// X is the exact solution for the right-hand sides less what is left of them, so those are the ones to leave rows out of.
func (c *conjugateGradients) heldOut(ctx context.Context) (h heldOut, err error) {
	diagonal, err := c.engine.Source().Diagonal(ctx)
	if err != nil {
		return h, err
	}
	x, err := tall.Gather(c.x, c.probes)
	if err != nil {
		return h, err
	}
	left, err := tall.Gather(c.r, c.probes)
	for i, row := range c.probes {
		column, sign := c.probe(i)
		w := c.targets.weight(row)
		inverse := sign * x.At(i, column) / max(1-sign*left.At(i, column), 0.5)
		inverse = max(inverse, 1/(w*diagonal[row]+c.Ridge)) // which it cannot be below
		for j := range c.targets.outputs() {
			h.outputs = append(h.outputs, c.targets.output(row, j)-(left.At(i, j)+x.At(i, j)/inverse)/math.Sqrt(w))
		}
	}
	h.rows = c.probes
	return h, err
}

// rightSides returns D·Y, and then the probes' columns.
func (s *system) rightSides(ctx context.Context) (*pass.Tall, error) {
	t := s.targets
	return tall.Generate(ctx, s.engine.Workspace(), t.rows(), t.outputs()+s.probeColumns,
		func(lo int, p []linalg.Mat) error {
			p[0].Zero()
			t.fill(lo, p[0].ColRange(0, t.outputs()))
			t.scaleByRoots(lo, p[0])
			for i, row := range s.probes {
				if column, sign := s.probe(i); row >= lo && row < lo+p[0].Rows {
					p[0].Set(row-lo, column, sign)
				}
			}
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

// weigh returns D times the first columns of x.
func (s *system) weigh(ctx context.Context, x *pass.Tall, columns int) (*pass.Tall, error) {
	return tall.Generate(ctx, x.Workspace(), x.Rows(), columns, func(lo int, p []linalg.Mat) error {
		p[0].CopyFrom(p[1].ColRange(0, columns))
		s.targets.scaleByRoots(lo, p[0])
		return nil
	}, x)
}

// multiply returns the matrix times x, in a pass that how makes.
func (s *system) multiply(ctx context.Context, name string, x *pass.Tall, double bool,
	how func(context.Context, ...pass.Accumulator) error,
) (*pass.Tall, error) {
	weighted, err := s.weigh(ctx, x, x.Cols())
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
