package lanczos

import (
	"context"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
)

// A Rule approximates zᵀf(A)z, for start vector number j, by the sum over i of Weights[i][j]·f(Nodes[i]).
// See Golub and Meurant, "Matrices, moments and quadrature with applications", 2010.
type Rule struct {
	Nodes   []float64 // descending
	Weights linalg.Mat
}

// newRule takes the start vectors' components along the nodes' eigenvectors, and squares them in place.
func newRule(nodes []float64, components linalg.Mat) Rule {
	for i := range components.Rows {
		linalg.Times(components.Row(i), components.Row(i))
	}
	return Rule{nodes, components}
}

// Apply returns the approximation for each start vector.
func (r Rule) Apply(f func(float64) float64) []float64 {
	sums := make([]float64, r.Weights.Cols)
	for i, node := range r.Nodes {
		linalg.Axpy(f(node), r.Weights.Row(i), sums)
	}
	return sums
}

// startComponents returns the components of the start vectors along the Ritz vectors.
func (p *Process) startComponents(r *Ritz) linalg.Mat {
	return linalg.Product(p.space.Threads(), r.Coordinates.RowRange(0, p.start.Rows), linalg.T, p.start, linalg.N)
}

// Gauss returns the rule whose nodes are the Ritz values. After k steps it is exact for polynomials of degree below 2k.
func (p *Process) Gauss(r *Ritz) Rule { return newRule(r.Values, p.startComponents(r)) }

// Radau returns the rule that has one more block of nodes, which lie at the given number. That must be below every Ritz
// value. If it is below A's eigenvalues too, and f's higher derivatives alternate in sign as those of log x, 1/x and
// x·log x do, then the true value lies between this rule's and Gauss's.
func (p *Process) Radau(ctx context.Context, r *Ritz, lowest float64) (Rule, error) {
	if p.Exhausted() {
		return p.Gauss(r), nil
	}
	// This is the matrix that the next step would give, in the basis of the Ritz vectors and the next block. Its unknown
	// corner is chosen to make lowest an eigenvalue: lowest·I + C·(Θ − lowest·I)⁻¹·Cᵀ, for the coupling C and the values Θ.
	threads, n, width := p.space.Threads(), len(r.Values), p.Width()
	extended, inverses := linalg.New(width, width), make([]float64, n)
	for i, value := range r.Values {
		extended.Set(i, i, value)
		inverses[i] = 1 / (value - lowest)
	}
	extended.Slice(n, width, 0, n).CopyFrom(r.coupling)
	scaled, corner := r.coupling.Clone(), extended.Slice(n, width, n, width)
	scaled.ScaleColumns(inverses)
	linalg.Gemm(threads, corner, 1, scaled, linalg.N, r.coupling, linalg.T, 0)
	linalg.AddToDiagonal(corner, lowest)

	nodes, vectors, err := factor.Eigen(ctx, threads, extended)
	if err != nil {
		return Rule{}, err
	}
	return newRule(nodes, linalg.Product(threads, vectors.RowRange(0, n), linalg.T, p.startComponents(r), linalg.N)), nil
}

// Known returns how many of the leading pairs have converged to eigenpairs that do not depend on the start vectors, of
// which there were width. noise is the spectral norm of the errors in the products.
func (r *Ritz) Known(width int, noise float64) int { return countKnown(r, width, noise) }
