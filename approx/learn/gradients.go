package learn

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// conjugateGradients solves a system by the block method: each right-hand side searches along the directions of all,
// which takes fewer passes than each alone.
type conjugateGradients struct {
	*system
	preconditioner preconditioner
	double         bool // whether passes must be float64
	late           bool // whether the deadline stopped it

	x, r       *pass.Tall // the solution and its residual
	p, q       *pass.Tall // the last directions and A·p, with pᵀq = I
	d, solvedD *pass.Tall // with a bias: D·1, and the preconditioner's solution for it
	norms      []float64  // of the right-hand sides
	offsets    []float64
}

func (c *conjugateGradients) free() {
	for _, a := range []*pass.Tall{c.x, c.r, c.p, c.q, c.d, c.solvedD} {
		a.Close()
	}
}

func (c *conjugateGradients) forgetDirections() {
	c.p.Close()
	c.q.Close()
	c.p, c.q = nil, nil
}

// solve iterates until the recurrence's residual meets the goal, and then measures the true one. If rounding has
// parted the two, it starts again from the true one in float64, for as long as that helps.
func (c *conjugateGradients) solve(ctx context.Context, o ExactOptions) (*Convergence, error) {
	end := &Convergence{Goal: o.Residual}
	residual, err := c.start(ctx)
	for before := math.Inf(1); err == nil; before = end.Residual {
		for residual > max(o.Residual, 1e-16) && end.Iterations < o.MaxPasses && !c.late {
			started := time.Now()
			if residual, err = c.step(ctx); err != nil {
				return nil, err
			}
			// Another step and the measuring, which is in float64, would take about three times as long.
			c.late = !o.Deadline.IsZero() && time.Until(o.Deadline) < 3*time.Since(started)
			end.Iterations++
			if o.Progress != nil {
				o.Progress(end.Iterations, residual)
			}
		}
		residual, err = c.measure(ctx)
		end.Residual, end.Converged = residual, residual <= o.Residual
		if end.Converged || c.late || end.Iterations == o.MaxPasses || residual > before/2 {
			break
		}
		c.double = true
		c.forgetDirections()
	}
	return end, err
}

func (c *conjugateGradients) start(ctx context.Context) (residual float64, err error) {
	if c.Bias {
		if c.d, err = c.roots(ctx); err == nil {
			c.solvedD, err = c.precondition(ctx, c.d)
		}
	}
	if err == nil {
		c.r, err = c.rightSides(ctx)
	}
	if err == nil {
		c.x, err = tall.New(ctx, c.r.Workspace(), c.r.Rows(), c.r.Cols())
	}
	if err == nil {
		_, err = c.constrain(ctx, c.r, c.d)
	}
	if err == nil {
		c.norms, err = tall.ColumnNorms(ctx, c.r)
	}
	if err != nil {
		return 0, err
	}
	return c.residual(ctx)
}

// step is one iteration. It returns the recurrence's residual.
func (c *conjugateGradients) step(ctx context.Context) (residual float64, err error) {
	p, err := c.directions(ctx)
	c.forgetDirections()
	c.p = p
	if err != nil {
		return 0, err
	}
	if c.q, err = c.multiply(ctx, "K·P", c.p, c.double, c.engine.Run); err != nil { // the pass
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

// precondition returns a new matrix, which the caller closes also after an error.
func (c *conjugateGradients) precondition(ctx context.Context, r *pass.Tall) (*pass.Tall, error) {
	z, err := tall.Join(ctx, r)
	if err != nil {
		return nil, err
	}
	return z, c.preconditioner.solve(ctx, z)
}

// directions returns an orthonormal basis of the preconditioned residuals, made conjugate to the last directions.
// The caller closes it, also after an error.
func (c *conjugateGradients) directions(ctx context.Context) (*pass.Tall, error) {
	z, err := c.precondition(ctx, c.r)
	if err == nil {
		_, err = c.constrain(ctx, z, c.solvedD)
	}
	if err == nil && c.p != nil {
		var overlap linalg.Mat
		if overlap, err = tall.Cross(ctx, c.q, z); err == nil {
			err = tall.AddProduct(ctx, z, 1, -1, c.p, overlap)
		}
	}
	if err == nil {
		_, err = c.constrain(ctx, z, c.d) // what rounding left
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
	linalg.ScaleRows(gram, scale)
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
	linalg.ScaleRows(u, scale)
	return tall.Transform(ctx, z, u)
}

// normalise makes pᵀq = I.
func (c *conjugateGradients) normalise(ctx context.Context) error {
	if _, err := c.constrain(ctx, c.q, c.d); err != nil {
		return err
	}
	l, err := tall.Cross(ctx, c.p, c.q)
	if err != nil {
		return err
	}
	if !factor.Cholesky(1, l) {
		return fmt.Errorf("%w, even with the ridge %g added, and an exact fit needs that: raise Options.Ridge, "+
			"or fit to a model", approx.ErrIndefinite, c.Ridge)
	}
	factor.InvertLower(1, l)
	if err := tall.Transform(ctx, c.p, l.Transposed()); err != nil {
		return err
	}
	return tall.Transform(ctx, c.q, l.Transposed())
}

// measure replaces the residual by the true one, in an evaluation pass.
func (c *conjugateGradients) measure(ctx context.Context) (residual float64, err error) {
	c.r.Close()
	product, err := c.multiply(ctx, "K·B", c.x, true, c.engine.Evaluate)
	if err == nil {
		defer product.Close()
		c.r, err = c.rightSides(ctx)
	}
	if err == nil {
		err = tall.Add(ctx, c.r, -1, product)
	}
	if err == nil {
		c.offsets, err = c.constrain(ctx, c.r, c.d)
	}
	if err != nil {
		return 0, err
	}
	return c.residual(ctx)
}

// constrain makes a's columns orthogonal to D·1 if there is a bias, and returns the multiples of along that it took off.
func (c *conjugateGradients) constrain(ctx context.Context, a, along *pass.Tall) ([]float64, error) {
	if !c.Bias {
		return make([]float64, a.Cols()), nil
	}
	multiples, err := tall.Cross(ctx, c.d, a)
	if err != nil {
		return nil, err
	}
	unit, err := tall.Cross(ctx, c.d, along)
	if err != nil {
		return nil, err
	}
	for j := range multiples.Data {
		multiples.Data[j] /= unit.At(0, 0)
	}
	return multiples.Data, tall.AddProduct(ctx, a, 1, -1, along, multiples)
}

// residual returns the largest relative residual of a target.
func (c *conjugateGradients) residual(ctx context.Context) (largest float64, err error) {
	norms, err := tall.ColumnNorms(ctx, c.r)
	for j, norm := range norms[:min(len(norms), c.targets.outputs())] {
		if c.norms[j] > 0 {
			largest = max(largest, norm/c.norms[j])
		}
	}
	if err == nil && !isFinite(largest) {
		err = fmt.Errorf("the iteration overflowed with the ridge %g: raise it, or use Options.Scale", c.Ridge)
	}
	return largest, err
}
