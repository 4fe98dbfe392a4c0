package lanczos

import (
	"context"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// Basis is an orthonormal matrix, kept as blocks of columns so that it grows without a copy.
type Basis []*pass.Tall

// Cols returns the number of columns in all the blocks.
func (b Basis) Cols() (n int) {
	for _, block := range b {
		n += block.Cols()
	}
	return n
}

// Close closes the blocks.
func (b Basis) Close() {
	for _, block := range b {
		block.Close()
	}
}

// AddProduct adds the basis times u to y. Any rows of u beyond the basis are ignored.
func (b Basis) AddProduct(ctx context.Context, y *pass.Tall, u linalg.Mat) error {
	first := 0
	for _, block := range b {
		if err := tall.AddProduct(ctx, y, 1, 1, block, u.RowRange(first, first+block.Cols())); err != nil {
			return err
		}
		first += block.Cols()
	}
	return nil
}

// A Split writes a matrix Y as B·Overlap + Q·R, where B is a basis and Q is orthonormal and orthogonal to it.
// Q is (Y − B·Overlap)·Map. R has no rows if Y lies within the basis.
type Split struct{ Overlap, R, Map linalg.Mat }

// Split replaces y by its Q, unless that has no columns. Given the norm of the overlap, floor returns the length below
// which a new direction is only rounding. QᵀQ is within about loss of I.
func (b Basis) Split(ctx context.Context, y *pass.Tall, floor func(norm float64) float64, loss float64) (s Split, err error) {
	const (
		roughLoss = 1e-4
		// A unit vector that the second projection makes shorter than this was mostly rounding.
		leastLength = 0.4
	)
	if s.Overlap, err = b.projectOut(ctx, y); err != nil {
		return s, err
	}
	rough, err := tall.Factor(ctx, y, floor(linalg.SpectralNorm(s.Overlap)), roughLoss)
	if err != nil || rough.Rank() == 0 {
		return s, err
	}
	if err := tall.Transform(ctx, y, rough.Pending); err != nil {
		return s, err
	}
	// Normalising magnifies what the first projection left of the basis, so there are two.
	if _, err := b.projectOut(ctx, y); err != nil {
		return s, err
	}
	fine, err := tall.Factor(ctx, y, leastLength, loss)
	if err != nil || fine.Rank() == 0 {
		return s, err
	}
	threads := y.Workspace().Threads()
	s.R = linalg.Product(threads, fine.R, linalg.N, rough.R, linalg.N)
	s.Map = linalg.Product(threads, rough.Map, linalg.N, fine.Map, linalg.N)
	return s, tall.Transform(ctx, y, fine.Pending)
}

// projectOut takes from y its part within the basis, and returns the coefficients of that part.
func (b Basis) projectOut(ctx context.Context, y *pass.Tall) (linalg.Mat, error) {
	all, first := linalg.New(b.Cols(), y.Cols()), 0
	for _, block := range b {
		overlap, err := tall.ProjectOut(ctx, y, block)
		if err != nil {
			return all, err
		}
		all.RowRange(first, first+block.Cols()).CopyFrom(overlap)
		first += block.Cols()
	}
	return all, nil
}
