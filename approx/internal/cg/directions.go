package cg

import (
	"context"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// directions are the search directions p of one iteration, with q = A·p and pᵀq = I. The zero value has none.
type directions struct{ p, q *pass.Tall }

func (d directions) close() {
	d.p.Close()
	d.q.Close()
}

// conjugate subtracts from z the multiple of p that makes pᵀAz = 0.
func (d directions) conjugate(ctx context.Context, z *pass.Tall) error {
	if d.p == nil {
		return nil
	}
	overlap, err := tall.Cross(ctx, d.q, z)
	if err != nil {
		return err
	}
	return tall.AddProduct(ctx, z, 1, -1, d.p, overlap)
}

// descend moves x to the best point along p, and updates its residual r. x grows by p times the returned matrix.
func (d directions) descend(ctx context.Context, x, r *pass.Tall) (lengths linalg.Mat, err error) {
	if lengths, err = tall.Cross(ctx, d.p, r); err != nil {
		return lengths, err
	}
	if err := tall.AddProduct(ctx, x, 1, 1, d.p, lengths); err != nil {
		return lengths, err
	}
	return lengths, tall.AddProduct(ctx, r, 1, -1, d.q, lengths)
}

// history holds the directions of the first iterations, which span the eigenvectors that rounding brings back soonest.
type history struct {
	kept []directions
	room int // for more columns
}

// adopt keeps the directions if there is room for them, and reports whether it did.
func (h *history) adopt(d directions) bool {
	if d.p == nil {
		return false
	}
	if h.room -= d.p.Cols(); h.room < 0 {
		return false
	}
	h.kept = append(h.kept, d)
	return true
}

// close gives back the directions, and keeps no more.
func (h *history) close() {
	for _, d := range h.kept {
		d.close()
	}
	*h = history{}
}
