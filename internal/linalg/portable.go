package linalg

import "math"

// portable returns the plain Go routines, for 16-byte vectors and micro-kernels of the given rows, a multiple of 4.
func portable(rows int) kernels {
	k := kernels{
		rows: rows, bytes: 16, cache: 192 << 10,
		sparse: sparseGo, dot: dotGo, addScaled: addScaledGo, times: timesGo, affine: affineGo, sqrt: sqrtGo,
		reciprocal: reciprocalGo, exp: expGo, distances: distancesGo, narrow: narrowGo, transpose: transposeGo,
	}
	for i := range maxVectors {
		k.mulDouble[i] = mulGo[float64](rows, 2*(i+1))
		k.mulSingle[i] = mulGo[float32](rows, 4*(i+1))
		k.absDiff[i] = absDiffGo(rows, 2*(i+1))
	}
	return k
}

func mulGo[E Float](rows, width int) micro[E] {
	return func(k int, a []E, rs, cs int, b []E, c []float64, ldc int, alpha float64, add bool) {
		for i := 0; i < rows; i += 4 {
			for j := 0; j < width; j += 2 {
				for e, sum := range sum4x2(k, a[i*rs:], rs, cs, b[j:], width) {
					combine(&c[(i+e/2)*ldc+j+e%2], alpha*float64(sum), add)
				}
			}
		}
	}
}

func sum4x2[E Float](k int, a []E, rs, cs int, b []E, width int) [8]E {
	var s0, s1, s2, s3, s4, s5, s6, s7 E
	for p := range k {
		u, v := b[p*width], b[p*width+1]
		x0, x1, x2, x3 := a[p*cs], a[p*cs+rs], a[p*cs+2*rs], a[p*cs+3*rs]
		s0, s1, s2, s3 = s0+x0*u, s1+x0*v, s2+x1*u, s3+x1*v
		s4, s5, s6, s7 = s4+x2*u, s5+x2*v, s6+x3*u, s7+x3*v
	}
	return [8]E{s0, s1, s2, s3, s4, s5, s6, s7}
}

func absDiffGo(rows, width int) micro[float64] {
	return func(k int, a []float64, rs, cs int, b, c []float64, ldc int, alpha float64, add bool) {
		for i := range rows {
			for j := 0; j < width; j += 2 {
				var s0, s1 float64
				for p := range k {
					x := a[i*rs+p*cs]
					s0 += math.Abs(x - b[p*width+j])
					s1 += math.Abs(x - b[p*width+j+1])
				}
				combine(&c[i*ldc+j], alpha*s0, add)
				combine(&c[i*ldc+j+1], alpha*s1, add)
			}
		}
	}
}

func combine(c *float64, v float64, add bool) {
	if add {
		v += *c
	}
	*c = v
}

func sparseGo(runs, offsets []int32, values, panel, c []float64) {
	const width = 16
	e := 0
	for ; len(runs) > 0; runs = runs[2:] {
		out := (*[width]float64)(c[runs[0]:])
		for range runs[1] {
			x, row := values[e], (*[width]float64)(panel[offsets[e]:])
			for j := range out {
				out[j] += x * row[j]
			}
			e++
		}
	}
}

func transposeGo(n int, a []float64, lda int, b []float64, ldb int) {
	for j := range n {
		out := (*[8]float64)(b[j*ldb:])
		for i := range out {
			out[i] = a[i*lda+j]
		}
	}
}

func dotGo(x, y []float64) (sum float64) {
	for i, v := range x {
		sum += v * y[i]
	}
	return sum
}

func addScaledGo(x, y []float64, alpha float64) {
	for i := range x {
		x[i] += alpha * y[i]
	}
}

func timesGo(x, y []float64) {
	for i := range x {
		x[i] *= y[i]
	}
}

func affineGo(x []float64, scale, offset, floor float64) {
	for i, v := range x {
		x[i] = max(v*scale+offset, floor)
	}
}

func sqrtGo(x []float64) {
	for i, v := range x {
		x[i] = math.Sqrt(v)
	}
}

func reciprocalGo(x []float64) {
	for i, v := range x {
		x[i] = 1 / v
	}
}

func expGo(x []float64, scale float64) {
	for i, v := range x {
		x[i] = 0
		v *= scale
		if !(v < -708.7) {
			x[i] = math.Exp(min(v, 709))
		}
	}
}

func distancesGo(x, y []float64, norm, share float64) (least float64) {
	for i, v := range x {
		sum := norm + y[i]
		x[i] = sum - 2*v
		least = min(least, x[i]-share*sum)
	}
	return least
}

func narrowGo(x []float64, y []float32) {
	const bias = 0x1p-20
	for i, v := range x {
		y[i] = float32(float64(v+bias) - bias)
	}
}
