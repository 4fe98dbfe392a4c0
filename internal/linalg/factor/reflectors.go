package factor

import (
	"context"

	"github.com/nysstream/nysstream/internal/linalg"
)

// applyReflectors overwrites z with z·H₁ ⋯ Hₙ₋₁, for the reflectors that tridiagonalize left in a.
//
// A run of reflectors with vectors in the rows of V multiplies to I − Vᵀ·L⁻ᵀ·V, where L is the lower triangle of V·Vᵀ
// with its diagonal halved (Joffrain et al., "Accumulating Householder transformations, revisited", 2006).
func applyReflectors(ctx context.Context, threads int, z, a linalg.Mat) error {
	n := z.Rows
	block := max(24, min(n/8/24*24, 144))
	threads = share(threads, n, 96)
	lBuf, tvBuf, yBuf := linalg.New(block, block), newPadded(block, n), linalg.New(n, block)
	for lo := 0; lo < n; lo += block {
		hi := min(lo+block, n)
		k := hi - lo
		v, l, tv := a.Slice(lo, hi, 0, hi), lBuf.Slice(0, k, 0, k), tvBuf.Slice(0, k, 0, hi)
		linalg.GemmLower(threads, l, 1, v, linalg.N, v, linalg.T, 0)
		identities := 0
		for i := range k {
			if l.At(i, i) == 0 {
				l.Set(i, i, 1)
				identities++
			}
			l.Set(i, i, l.At(i, i)/2)
		}
		if identities == k {
			continue
		}
		InvertLower(1, l)
		linalg.Gemm(threads, tv, 1, l, linalg.T, v, linalg.N, 0)

		step := rowsBetweenChecks(threads, 2*k*hi)
		for i := 0; i < n; i += step {
			if err := ctx.Err(); err != nil {
				return err
			}
			rows := z.Slice(i, min(i+step, n), 0, hi)
			y := yBuf.Slice(0, rows.Rows, 0, k)
			linalg.Gemm(threads, y, 1, rows, linalg.N, v, linalg.T, 0)
			linalg.Gemm(threads, rows, -1, y, linalg.N, tv, linalg.N, 1)
		}
	}
	return nil
}

// rowsBetweenChecks returns how many rows of a product, at cost multiplications a row, make about a tenth of a second.
func rowsBetweenChecks(threads, cost int) int { return max(96, (1<<30)/max(cost/threads, 64)) }
