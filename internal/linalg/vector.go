package linalg

import "math"

// whole returns how much of x the vector routines take; plain Go does the rest.
func whole(x []float64) int { return len(x) &^ (span - 1) }

// Dot returns the inner product of x and the start of y.
func Dot(x, y []float64) float64 {
	n, y := whole(x), y[:len(x)]
	sum := dotGo(x[n:], y[n:])
	if n > 0 {
		sum += active.dot(x[:n], y)
	}
	return sum
}

// Axpy adds alpha·x to the start of y.
func Axpy(alpha float64, x, y []float64) {
	n, y := whole(x), y[:len(x)]
	if n > 0 {
		active.addScaled(y[:n], x, alpha)
	}
	addScaledGo(y[n:], x[n:], alpha)
}

// Times multiplies x by y, entry by entry.
func Times(x, y []float64) {
	n, y := whole(x), y[:len(x)]
	if n > 0 {
		active.times(x[:n], y)
	}
	timesGo(x[n:], y[n:])
}

// Affine sets x to scale·x + offset.
func Affine(x []float64, scale, offset float64) { AffineAbove(x, scale, offset, math.Inf(-1)) }

// AffineAbove sets x to max(scale·x + offset, floor).
func AffineAbove(x []float64, scale, offset, floor float64) {
	n := whole(x)
	if n > 0 {
		active.affine(x[:n], scale, offset, floor)
	}
	affineGo(x[n:], scale, offset, floor)
}

// Sqrt sets x to its square roots.
func Sqrt(x []float64) {
	n := whole(x)
	if n > 0 {
		active.sqrt(x[:n])
	}
	sqrtGo(x[n:])
}

// Reciprocal sets x to 1/x.
func Reciprocal(x []float64) {
	n := whole(x)
	if n > 0 {
		active.reciprocal(x[:n])
	}
	reciprocalGo(x[n:])
}

// Exp sets x to exp(scale·x), to about an ulp. Results saturate at 0 below exp(−708.7), and at exp(709).
func Exp(x []float64, scale float64) {
	n := whole(x)
	if n > 0 {
		active.exp(x[:n], scale)
	}
	expGo(x[n:], scale)
}

// ExpSingle sets out to exp(x + y + offset), which is about 1 at most, rounded as by Narrow. Before that rounding it
// is within 1e-9 of its size. x may be overwritten.
func ExpSingle(x, y []float64, offset float64, out []float32) {
	if active.expSingle != nil && whole(x) == len(x) && len(x) > 0 {
		active.expSingle(x, y[:len(x)], offset, out[:len(x)])
		return
	}
	Axpy(1, y[:len(x)], x)
	Affine(x, 1, offset)
	Exp(x, 1)
	Narrow(x, out)
}

// Distances turns the inner products x of one point with many into squared distances, given the squared norms. It
// reports whether any came out below share·(norm + norms[i]), where cancellation has cost digits.
func Distances(x, norms []float64, norm, share float64) bool {
	n, norms := whole(x), norms[:len(x)]
	least := distancesGo(x[n:], norms[n:], norm, share)
	if n > 0 {
		least = min(least, active.distances(x[:n], norms, norm, share))
	}
	return least < 0
}

// Narrow rounds x to float32 in y. Magnitudes below 2⁻⁷³ become 0, because subnormal products are slow.
func Narrow(x []float64, y []float32) {
	n, y := whole(x), y[:len(x)]
	if n == 0 {
		narrowGo(x, y)
		return
	}
	active.narrow(x[:n], y)
	if n < len(x) { // doing a few entries twice is faster than doing the rest one by one
		active.narrow(x[len(x)-span:], y[len(x)-span:])
	}
}

// Narrowed returns a rounded as by Narrow, in the buffer, which it grows.
func Narrowed(buffer *[]float32, a Mat) View[float32] {
	narrowed := Scratch(buffer, a.Rows, a.Cols)
	for i := range a.Rows {
		Narrow(a.Row(i), narrowed.Row(i))
	}
	return narrowed
}

// Add adds alpha·b to a.
func Add(a Mat, alpha float64, b Mat) {
	for i := range a.Rows {
		Axpy(alpha, b.Row(i)[:a.Cols], a.Row(i))
	}
}

// Accumulate adds b, of either precision, to a.
func Accumulate[E Float](a Mat, b View[E]) {
	single, ok := any(b).(View[float32])
	if !ok {
		Add(a, 1, any(b).(Mat)) //nolint:errcheck // there is no third precision
		return
	}
	for i := range a.Rows {
		x, y := a.Row(i), single.Row(i)[:a.Cols]
		if n := whole(x); n > 0 && active.addSingle != nil {
			active.addSingle(x[:n], y)
			x, y = x[n:], y[n:]
		}
		for j, v := range y {
			x[j] += float64(v)
		}
	}
}

// Inner returns the sum of a[i,j]·b[i,j].
func Inner(a, b Mat) (sum float64) {
	if a.Stride == a.Cols && b.Stride == a.Cols {
		return Dot(a.Data[:a.Rows*a.Cols], b.Data)
	}
	for i := range a.Rows {
		sum += Dot(a.Row(i), b.Row(i))
	}
	return sum
}

// SquaredNormSingle returns the sum of the squares of a's entries, in float64.
func SquaredNormSingle(a View[float32]) (sum float64) {
	wide := New(1, a.Cols)
	for i := range a.Rows {
		wide.Zero()
		Accumulate(wide, a.RowRange(i, i+1))
		sum += Inner(wide, wide)
	}
	return sum
}

// Finite reports whether a holds no NaN and no infinity.
func Finite(a Mat) bool {
	for i := range a.Rows {
		row := a.Row(i)
		if Dot(row, row) <= math.MaxFloat64 {
			continue
		}
		for _, v := range row {
			if v-v != 0 { //nolint:staticcheck // true only for NaN and infinities
				return false
			}
		}
	}
	return true
}

// SquaredDistance returns the squared Euclidean distance between x and the start of y. It sums their differences, so it
// loses no digits to cancellation.
func SquaredDistance(x, y []float64) (sum float64) {
	for i, v := range y[:len(x)] {
		sum += (x[i] - v) * (x[i] - v)
	}
	return sum
}
