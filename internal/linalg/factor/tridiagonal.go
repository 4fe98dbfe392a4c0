package factor

import (
	"context"
	"math"

	"github.com/nysstream/nysstream/internal/linalg"
)

const (
	// rowsPerPart is the least order of matrix, for each thread, at which sharing a product with a vector pays.
	rowsPerPart = 192
	// maxPanel is the most reflectors whose updates are delayed and applied in one multiplication.
	maxPanel = 32
)

// reduction holds the state of the blocked Householder reduction of Dongarra, Hammarling and Sorensen (1989).
// Within a panel the true matrix is a − Σ (v·wᵀ + w·vᵀ), summed over the panel's reflectors so far.
type reduction struct {
	a        linalg.Mat
	d, e     []float64
	vw, wv   linalg.Mat            // rows v₀, w₀, v₁, w₁, …, and the same with each pair swapped
	partials linalg.Mat            // for each part of a product, its result and then a strip of scratch
	column   [2 * maxPanel]float64 // of wv, padded with zeros

	// The product under way.
	v       []float64
	pending int // rows of vw in use
}

// tridiagonalize reduces the leading n×n part of a, a result of scaledCopy, from the last row up. It returns the
// diagonal d and the entries e[i] that couple i−1 and i. Row i of a is left holding the vector of reflector Hᵢ, which
// is zero from column i on, and Q = Hₙ₋₁ ⋯ H₁. A zero vector stands for the identity.
func tridiagonalize(ctx context.Context, threads int, a linalg.Mat, n int) (d, e []float64, err error) {
	panel := maxPanel
	if n < 512 {
		panel /= 2
	}
	r := reduction{
		a: a, d: make([]float64, n), e: make([]float64, n),
		vw: newPadded(2*panel, a.Cols), wv: newPadded(2*panel, a.Cols),
		partials: newPadded(share(threads, n, rowsPerPart), a.Cols+strip),
	}
	for hi := n; hi > 0; {
		lo := (hi - 1) / panel * panel
		parts := share(threads, hi, rowsPerPart)
		if err := r.reducePanel(ctx, parts, lo, hi); err != nil {
			return nil, nil, err
		}
		vw, wv := r.vw.Slice(0, r.pending, 0, lo), r.wv.Slice(0, r.pending, 0, lo)
		linalg.GemmLower(parts, a.Slice(0, lo, 0, lo), -1, vw, linalg.T, wv, linalg.N, 1)
		hi = lo
	}
	return r.d, r.e, nil
}

// reducePanel eliminates rows [lo, hi) without updating the rows above them.
func (r *reduction) reducePanel(ctx context.Context, parts, lo, hi int) error {
	for i := 0; i < hi; i += line {
		mirrorBlock(r.a.Data[i*r.a.Stride+i:], r.a.Stride)
	}
	crew := startTeam(parts, func(part int) { r.multiply(part, parts) })
	defer crew.stop()

	clear(r.column[:])
	r.pending = 0
	for i := hi - 1; i >= lo; i-- {
		if err := ctx.Err(); err != nil {
			return err
		}
		row := r.a.Row(i)
		for k := range r.pending {
			r.column[k] = r.vw.At(k^1, i)
		}
		for k := 0; k < r.pending; k += strip {
			weights := (*[strip]float64)(r.column[k:])
			kernels.subtract(row[:roundUp(i+1, line)], r.vw.Data[k*r.vw.Stride:], r.vw.Stride, weights)
		}
		r.d[i] = row[i]
		clear(row[i:])
		var tau float64
		r.e[i], tau = householder(row[:i])
		if tau == 0 {
			continue
		}

		// With y = τ·a·v and w = y − (τ/2)(yᵀv)·v, the reflector turns a into a − v·wᵀ − w·vᵀ.
		r.v = row[:roundUp(i, line)]
		crew.run()
		v, w := row[:i], r.vw.Row(r.pending + 1)[:i]
		clear(w)
		for part := range parts {
			linalg.Axpy(tau, r.partials.Row(part)[:i], w)
		}
		linalg.Axpy(-tau/2*linalg.Dot(w, v), v, w)
		copy(r.vw.Row(r.pending), v)
		copy(r.wv.Row(r.pending), w[:min(i, lo)])
		copy(r.wv.Row(r.pending+1), v[:min(i, lo)])
		r.pending += 2
	}
	return nil
}

// multiply computes one part of the product of the true matrix and r.v. The kernels overrun into rows and columns that
// are already eliminated. That is harmless: they are finite, v is zero there, and that end of the result is ignored.
func (r *reduction) multiply(part, parts int) {
	v := r.v
	y := r.partials.Row(part)[:len(v)]
	clear(y)

	// Parts take equal areas of the triangle. Sweeping up and down in turn starts with what is still in the cache.
	edge := func(part int) int { return int(float64(len(v)/strip) * math.Sqrt(float64(part)/float64(parts))) }
	first, end := edge(part), edge(part+1)
	for s := first; s < end; s++ {
		i := s * strip
		if r.pending&2 != 0 {
			i = (first + end - 1 - s) * strip
		}
		kernels.symmetric(y, r.a.Data[i*r.a.Stride:], r.a.Stride, v, i)
	}

	dots := (*[strip]float64)(r.partials.Row(part)[r.a.Cols:])
	for k := part * strip; k < r.pending; k += parts * strip {
		rows := r.vw.Data[k*r.vw.Stride:]
		kernels.dots(dots, rows, r.vw.Stride, v)
		*dots = [strip]float64{dots[1], dots[0], dots[3], dots[2]}
		if k+2 == r.pending {
			dots[2], dots[3] = 0, 0
		}
		kernels.subtract(y, rows, r.vw.Stride, dots)
	}
}

// mirrorBlock fills in the upper half of a line×line diagonal block, which spares the kernels a triangular edge.
func mirrorBlock(a []float64, stride int) {
	for i := range line {
		for j := range i {
			a[j*stride+i] = a[i*stride+j]
		}
	}
}

// householder overwrites x with a vector v such that I − τ·v·vᵀ maps x to β times the last unit vector.
// When x already has that form, v and τ are zero.
func householder(x []float64) (beta, tau float64) {
	if len(x) == 0 {
		return 0, 0
	}
	head, alpha := x[:len(x)-1], x[len(x)-1]
	squares := linalg.Dot(head, head)
	if squares < negligible*negligible {
		clear(x)
		return alpha, 0
	}
	beta = -math.Copysign(math.Sqrt(alpha*alpha+squares), alpha)
	// Leaving v unnormalised saves a sweep over it, and negligible keeps τ in range.
	x[len(x)-1] = alpha - beta
	return beta, 1 / (beta * (beta - alpha))
}
