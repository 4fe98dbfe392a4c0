package kernelgen

import (
	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
)

// FillSingle writes a tile of the RBF kernel in float32 for package pass, or reports that it cannot. It goes from inner
// products to entries in one step, because float32 does not show the digits that a short distance loses.
func (t *tiles) FillSingle(worker int, dst linalg.View[float32], row, col int) bool {
	e, p := t.workers[worker], &t.panels[(col-t.first)/tiling.Side]
	if !e.kernel.Gaussian || e.seek(t.points, tiling.Span{Lo: row, Hi: row + dst.Rows}) != nil {
		return false // Fill meets any error again
	}
	s, gamma := &e.strip, e.kernel.Gamma
	if -gamma*max(floats.Max(s.norms), floats.Max(p.norms)) < leastExponent {
		return false
	}
	exponents := append(e.scratch[0][:0], p.norms...)
	linalg.Affine(exponents, -gamma, 0)
	products := e.padded()
	if e.sparse == 0 && len(s.rare.ID) == 0 { // the product can then scale its own result
		linalg.MulDouble(&e.mul, products, 2*gamma, s.dense.ColRange(0, e.dense), linalg.N, &p.packed, false)
	} else {
		e.measure(products, p)
		for i := range dst.Rows {
			ids, values := s.rare.Row(i)
			p.postings.addProducts(products.Row(i), ids, values, false)
			linalg.Affine(products.Row(i), 2*gamma, 0)
		}
	}
	for i := range dst.Rows {
		linalg.ExpSingle(products.Row(i)[:dst.Cols], exponents, -gamma*s.norms[i], dst.Row(i))
	}
	return true
}
