// Package lanczos is block Lanczos with full reorthogonalisation, for any symmetric operator A.
//
// A [Process] grows an orthonormal basis B of [Z, A·Z, A²·Z, …] from the start vectors Z, with one product a step.
// The eigenpairs of BᵀAB, which are the [Ritz] pairs, approach A's extreme ones. They also give a quadrature [Rule] for
// zᵀf(A)z, for each start vector z and every function f. With random start vectors, that is a [Quadrature] for tr f(A).
//
// The caller decides when to stop, and reserves [Bytes] of memory.
package lanczos

import (
	"context"
	"math"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// An Operator returns A·x in a new matrix, and leaves x as it is.
type Operator func(ctx context.Context, x *pass.Tall) (*pass.Tall, error)

const (
	// Rounding is the share of the operator's norm below which a direction or a residual is lost in float64.
	Rounding = 1e-14
	// loss is how far the basis may be from orthonormal.
	loss = 1e-14
)

// Bytes bounds the memory, beside tall matrices, of a process of that width with its Ritz pairs and its quadrature.
func Bytes(width int) int64 { return 6 * 8 * int64(width) * int64(width) }

// Process is the state of the iteration.
type Process struct {
	apply Operator
	space *pass.Workspace
	rows  int

	basis    Basis
	overlaps []linalg.Mat // for each block Q, BᵀAQ down to Q's own rows
	next     *pass.Tall   // the block to multiply next; nil once A maps the basis into itself
	coupling linalg.Mat   // nextᵀ·A·Q, for the last block Q
	start    linalg.Mat   // the start vectors in the first block
	norm     float64      // of A, from below
}

// Start returns a process that has made no step yet. It takes over z, whose columns are the start vectors. They need
// not be independent, but must not all be 0. An eigenvalue is found at most as many times as z has columns.
func Start(ctx context.Context, a Operator, z *pass.Tall) (*Process, error) {
	qr, err := tall.Factor(ctx, z, 0, loss)
	if err != nil {
		z.Close()
		return nil, err
	}
	if err := tall.Transform(ctx, z, qr.Pending); err != nil {
		z.Close()
		return nil, err
	}
	return &Process{apply: a, space: z.Workspace(), rows: z.Rows(), next: z, start: qr.R}, nil
}

// Close gives back the basis. It does nothing for nil.
func (p *Process) Close() {
	if p != nil {
		p.basis.Close()
		p.next.Close()
	}
}

// Exhausted reports whether A maps the basis into itself. The Ritz pairs are then exact, and there is no further step.
func (p *Process) Exhausted() bool { return p.next == nil }

// Width returns the number of columns that the basis will have after the next step.
func (p *Process) Width() int { return p.basis.Cols() + p.next.Cols() }

// Step adds a block to the basis, and multiplies it by A.
func (p *Process) Step(ctx context.Context) error {
	y, err := p.apply(ctx, p.next)
	if err != nil {
		return err
	}
	p.basis, p.next = append(p.basis, p.next), y
	split, err := p.basis.Split(ctx, y, func(norm float64) float64 {
		p.norm = max(p.norm, norm)
		return Rounding * p.norm
	}, loss)
	if err != nil {
		return err
	}
	p.overlaps, p.coupling = append(p.overlaps, split.Overlap), split.R
	if split.R.Rows == 0 {
		y.Close()
		p.next = nil
	}
	return nil
}

// Ritz holds the eigenpairs of BᵀAB.
type Ritz struct {
	// Values descend. Column i of Coordinates is the vector of value i, in the basis.
	Values      []float64
	Coordinates linalg.Mat
	// Residuals are the lengths of A·v − value·v, as far as the products were exact.
	Residuals []float64

	coupling linalg.Mat // column i is the residual of pair i, in the next block
}

// Norm returns the largest magnitude of a value.
func (r *Ritz) Norm() float64 { return max(r.Values[0], -r.Values[len(r.Values)-1]) }

// Ritz returns the pairs of the basis as it is after a step.
func (p *Process) Ritz(ctx context.Context) (_ *Ritz, err error) {
	n := p.basis.Cols()
	projected := linalg.New(n, n)
	for _, overlap := range p.overlaps {
		overlap.TransposeTo(projected.Slice(overlap.Rows-overlap.Cols, overlap.Rows, 0, overlap.Rows))
	}
	r := &Ritz{Residuals: make([]float64, n)}
	if r.Values, r.Coordinates, err = factor.Eigen(ctx, p.space.Threads(), projected); err != nil {
		return nil, err
	}
	if p.Exhausted() {
		return r, nil
	}
	r.coupling = linalg.Product(p.space.Threads(), p.coupling, linalg.N, r.Coordinates.RowRange(n-p.coupling.Cols, n), linalg.N)
	for i := range r.coupling.Rows {
		for j, v := range r.coupling.Row(i) {
			r.Residuals[j] = math.Hypot(r.Residuals[j], v)
		}
	}
	return r, nil
}

// Vectors returns the vectors that have the columns of u as their coordinates. The caller closes them.
func (p *Process) Vectors(ctx context.Context, u linalg.Mat) (*pass.Tall, error) {
	v, err := tall.New(ctx, p.space, p.rows, u.Cols)
	if err != nil {
		return nil, err
	}
	if err := p.basis.AddProduct(ctx, v, u); err != nil {
		v.Close()
		return nil, err
	}
	return v, nil
}

// Restart shrinks the basis to some of the Ritz pairs, which is the thick restart of Wu and Simon (2000). A step must
// follow before Ritz is called again, and the process gives no more quadrature rules.
func (p *Process) Restart(ctx context.Context, values []float64, coordinates linalg.Mat) error {
	kept, err := p.Vectors(ctx, coordinates)
	if err != nil {
		return err
	}
	diagonal := linalg.Identity(len(values))
	diagonal.ScaleColumns(values)
	p.basis.Close()
	p.basis, p.overlaps, p.start = Basis{kept}, []linalg.Mat{diagonal}, linalg.Mat{}
	return nil
}
