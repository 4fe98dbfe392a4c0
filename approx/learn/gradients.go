package learn

import (
	"context"
	"fmt"
	"math"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// conjugateGradients solves A·X = Y, with A = K + ridge·I, by the block method: each right-hand side searches along
// the directions of all, which takes fewer passes than each alone. With a bias, the iteration stays among the columns
// that sum to 0, and the offsets are the means of what is left.
type conjugateGradients struct {
	*fitting
	engine         *pass.Engine
	options        ExactOptions
	preconditioner inverse
	double         bool // whether passes must be float64

	x, r    *pass.Tall // the solution and its residual
	p, q    *pass.Tall // the last directions and A·p, with pᵀq = I
	norms   []float64  // of Y's columns
	offsets []float64
}

func (c *conjugateGradients) free() {
	c.x.Close()
	c.r.Close()
	c.forgetDirections()
}

func (c *conjugateGradients) forgetDirections() {
	c.p.Close()
	c.q.Close()
	c.p, c.q = nil, nil
}

// solve iterates until the recurrence's residual meets the goal, and then measures the true one. If rounding has
// parted the two, it starts again from the true one in float64, for as long as that helps.
func (c *conjugateGradients) solve(ctx context.Context) (*Convergence, error) {
	o, end := c.options, &Convergence{Goal: c.options.Residual}
	residual, err := c.start(ctx)
	for before := math.Inf(1); err == nil; before = end.Residual {
		for residual > max(o.Residual, 1e-16) && end.Iterations < o.MaxPasses {
			if residual, err = c.step(ctx); err != nil {
				return nil, err
			}
			if end.Iterations++; o.Progress != nil {
				o.Progress(end.Iterations, residual)
			}
		}
		residual, err = c.measure(ctx)
		end.Residual, end.Converged = residual, residual <= o.Residual
		if end.Converged || end.Iterations == o.MaxPasses || residual > before/2 {
			break
		}
		c.double = true
		c.forgetDirections()
	}
	return end, err
}

func (c *conjugateGradients) start(ctx context.Context) (residual float64, err error) {
	if c.x, err = tall.New(ctx, c.y.Workspace(), c.y.Rows(), c.y.Cols()); err != nil {
		return 0, err
	}
	if c.r, err = tall.Join(ctx, c.y); err != nil {
		return 0, err
	}
	if _, err = c.constrain(ctx, c.r); err != nil {
		return 0, err
	}
	if c.norms, err = columnNorms(ctx, c.r); err != nil {
		return 0, err
	}
	return c.residual(ctx)
}

// step is one iteration. It returns the recurrence's residual.
func (c *conjugateGradients) step(ctx context.Context) (residual float64, err error) {
	p, err := c.directions(ctx)
	c.forgetDirections()
	if c.p = p; err != nil {
		return 0, err
	}
	product := pass.NewProduct("K·P", c.p)
	if c.double {
		product.InFloat64()
	}
	if err := c.engine.Run(ctx, product); err != nil { // the pass
		return 0, err
	}
	c.q = product.Result()
	if err := tall.Add(ctx, c.q, c.Ridge, c.p); err != nil {
		return 0, err
	}
	if err := c.normalise(ctx); err != nil {
		return 0, err
	}
	lengths, err := tall.Cross(ctx, c.p, c.r)
	if err != nil {
		return 0, err
	}
	if err := tall.AddProduct(ctx, c.x, 1, 1, c.p, lengths); err != nil {
		return 0, err
	}
	if err := tall.AddProduct(ctx, c.r, 1, -1, c.q, lengths); err != nil {
		return 0, err
	}
	return c.residual(ctx)
}

// directions returns an orthonormal basis of the preconditioned residuals, made conjugate to the last directions.
// The caller frees it, also after an error.
func (c *conjugateGradients) directions(ctx context.Context) (*pass.Tall, error) {
	projected, err := c.project(ctx, c.r, c.ones)
	if err != nil {
		return nil, err
	}
	solve := c.preconditioner.solver(projected)
	z, err := tall.Generate(ctx, c.r.Workspace(), c.r.Rows(), c.r.Cols(), func(_ int, p []linalg.Mat) error {
		solve(p[0], p[1], p[2])
		return nil
	}, c.v, c.r)
	if err == nil && c.p != nil {
		var overlap linalg.Mat
		if overlap, err = tall.Cross(ctx, c.q, z); err == nil {
			err = tall.AddProduct(ctx, z, 1, -1, c.p, overlap)
		}
	}
	if err == nil {
		_, err = c.constrain(ctx, z)
	}
	if err == nil {
		err = orthonormalise(ctx, z)
	}
	return z, err
}

// orthonormalise drops the directions in which z's columns depend on each other, as those of classes do once centred.
// Columns count alike whatever their length.
func orthonormalise(ctx context.Context, z *pass.Tall) error {
	gram, err := tall.Gram(ctx, z)
	if err != nil {
		return err
	}
	scale := make([]float64, z.Cols())
	for i := range scale {
		if d := gram.At(i, i); d > 0 {
			scale[i] = 1 / math.Sqrt(d)
		}
	}
	gram.ScaleColumns(scale)
	scaleRows(gram, scale)
	values, u, err := factor.Eigen(ctx, z.Workspace().Threads(), gram)
	if err != nil {
		return err
	}
	n := 1
	for n < len(values) && values[n] > 1e-13*values[0] {
		n++
	}
	values, u = values[:n], u.ColRange(0, n)
	linalg.Sqrt(values)
	linalg.Reciprocal(values)
	u.ScaleColumns(values)
	scaleRows(u, scale)
	return tall.Transform(ctx, z, u)
}

func scaleRows(a linalg.Mat, scale []float64) {
	for i, s := range scale {
		linalg.Affine(a.Row(i), s, 0)
	}
}

// normalise makes pᵀq = I.
func (c *conjugateGradients) normalise(ctx context.Context) error {
	if _, err := c.constrain(ctx, c.q); err != nil {
		return err
	}
	l, err := tall.Cross(ctx, c.p, c.q)
	if err != nil {
		return err
	}
	if !factor.Cholesky(1, l) {
		return fmt.Errorf("%w, even with the ridge %g added, and conjugate gradients need that: raise --ridge, "+
			"or leave out --exact", approx.ErrIndefinite, c.Ridge)
	}
	factor.InvertLower(1, l)
	if err := tall.Transform(ctx, c.p, l.Transposed()); err != nil {
		return err
	}
	return tall.Transform(ctx, c.q, l.Transposed())
}

// measure replaces the residual by the true one, in an evaluation pass.
func (c *conjugateGradients) measure(ctx context.Context) (residual float64, err error) {
	product := pass.NewProduct("K·B", c.x).InFloat64()
	if err := c.engine.Evaluate(ctx, product); err != nil {
		return 0, err
	}
	kx := product.Result()
	defer kx.Close()
	err = tall.Sweep(ctx, func(_ int, p []linalg.Mat) error {
		p[0].CopyFrom(p[1])
		linalg.Add(p[0], -1, p[2])
		linalg.Add(p[0], -c.Ridge, p[3])
		return nil
	}, tall.Out(c.r), tall.In(c.y), tall.In(kx), tall.In(c.x))
	if err != nil {
		return 0, err
	}
	if c.offsets, err = c.constrain(ctx, c.r); err != nil {
		return 0, err
	}
	return c.residual(ctx)
}

// constrain centres a's columns if there is a bias, and returns what it took off.
func (c *conjugateGradients) constrain(ctx context.Context, a *pass.Tall) ([]float64, error) {
	if !c.Bias {
		return make([]float64, a.Cols()), nil
	}
	return centre(ctx, a)
}

// residual returns the largest relative residual of a right-hand side.
func (c *conjugateGradients) residual(ctx context.Context) (largest float64, err error) {
	norms, err := columnNorms(ctx, c.r)
	for j, norm := range norms {
		if c.norms[j] > 0 {
			largest = max(largest, norm/c.norms[j])
		}
	}
	if err == nil && !isFinite(largest) {
		err = fmt.Errorf("the iteration overflowed with the ridge %g: raise it, or use --scale", c.Ridge)
	}
	return largest, err
}
