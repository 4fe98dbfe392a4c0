package linalg

import "math"

// Regressor factors many small matrices in turn, on one goroutine. It keeps each in the panels that the micro-kernels
// read, for packing would cost more than the arithmetic.
type Regressor struct {
	input, factor []float64 // in panels of two vectors
	rows          []float64 // the factor again, row by row
	floors        []float64
	coefficients  []float64
}

// Regress takes a + ridge·I for a covariance, and regresses its last variable on the others. It reads a's upper
// triangle. It returns the coefficients, good until the next call, and the variance that is left. A variable to which
// rounding leaves no variance of its own gets the coefficient 0.
func (r *Regressor) Regress(a Mat, ridge float64) (coefficients []float64, variance float64) {
	mr, w, last := active.rows, 2*lanes[float64](), a.Rows-1
	n := Padded(a.Rows)
	r.input, r.factor, r.rows = Grow(r.input, n*n), Grow(r.factor, n*n), Grow(r.rows, n*n)
	at := func(i, j int) int { return j&^(w-1)*n + i*w + j&(w-1) }
	r.load(a, ridge, n, w)
	multiply := active.mulDouble[1]
	var block, inverse [maxRows * maxRows]float64
	for i := 0; i <= last; i += mr { // UᵀU, a micro-kernel's rows of U at a time
		first := i &^ (w - 1)
		for j := first; j <= last && i > 0; j += w {
			multiply(i, r.rows[i:], 1, n, r.factor[j*n:], r.input[at(i, j):], w, -1, true)
		}
		size := min(mr, a.Rows-i)
		for p := range size {
			for q := p; q < size; q++ {
				block[p*maxRows+q] = r.input[at(i+p, i+q)]
			}
		}
		variance = invertFactor(&block, &inverse, r.floors[i:i+size])
		copy(r.coefficients, inverse[:]) // on the heap, as what the kernels see must be
		for j := first; j <= last; j += w {
			multiply(mr, r.coefficients, maxRows, 1, r.input[at(i, j):], r.factor[at(i, j):], w, 1, false)
			multiply(mr, r.coefficients, maxRows, 1, r.input[at(i, j):], r.rows[i*n+j:], n, 1, false)
		}
	}
	b := r.coefficients[:n]
	clear(b)
	for i := last - 1; i >= 0; i-- {
		if row, from, end := r.rows[i*n:][:n], i&^(w-1), last&^(w-1)+w; row[i] > 0 {
			b[i] = (row[last] - Dot(row[from:end], b[from:])) / row[i]
		}
	}
	return b[:last], variance
}

// load packs the panels that reach the upper triangle.
func (r *Regressor) load(a Mat, ridge float64, n, w int) {
	r.floors, r.coefficients = Grow(r.floors, n), Grow(r.coefficients, max(n, maxRows*maxRows))
	for j := 0; j < a.Rows; j += w {
		rows, width := min(a.Rows, max(j+w, (j+maxRows)&^(maxRows-1))), min(w, a.Rows-j)
		panel := r.input[j*n:][:(rows+maxRows-1)&^(maxRows-1)*w]
		if width < w || rows == a.Rows {
			clear(panel)
		}
		for i := range rows {
			copy(panel[i*w:], a.Data[i*a.Stride+j:][:width])
		}
		for i := j; i < j+width; i++ {
			panel[i*w+i-j] += ridge
			r.floors[i] = 1e-13 * panel[i*w+i-j]
		}
	}
}

// invertFactor writes L⁻¹, where L·Lᵀ is the upper triangle of a, and returns the last pivot.
func invertFactor(a, inverse *[maxRows * maxRows]float64, floors []float64) (pivot float64) {
	*inverse = [maxRows * maxRows]float64{}
	for p := range floors {
		inverse[p*maxRows+p] = 1
	}
	for p, floor := range floors {
		row, out := (*[maxRows]float64)(a[p*maxRows:]), (*[maxRows]float64)(inverse[p*maxRows:])
		pivot = row[p]
		if !(pivot > floor) {
			*out = [maxRows]float64{}
			continue
		}
		for i := p + 1; i < len(floors); i++ {
			f, below, to := row[i]/pivot, (*[maxRows]float64)(a[i*maxRows:]), (*[maxRows]float64)(inverse[i*maxRows:])
			for q := i; q < len(floors); q++ {
				below[q] -= f * row[q]
			}
			for q := 0; q <= p; q++ {
				to[q] -= f * out[q]
			}
		}
		scale := 1 / math.Sqrt(pivot)
		for q := 0; q <= p; q++ {
			out[q] *= scale
		}
	}
	return pivot
}
