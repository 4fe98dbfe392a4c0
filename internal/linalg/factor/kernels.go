package factor

import "github.com/nysstream/nysstream/internal/cpu"

const (
	line  = 8 // float64s in a cache line
	strip = 4 // rows that a kernel takes at once
)

// kernelSet holds the inner loops of one instruction set. The portable ones define what each does. Lengths must be
// multiples of line, except for the portable loops over vectors, which therefore finish what the others leave.
type kernelSet struct {
	symmetric func(y, rows []float64, stride int, x []float64, i int)
	dots      func(out *[strip]float64, rows []float64, stride int, x []float64)
	subtract  func(y, rows []float64, stride int, weights *[strip]float64)
	poleSums  func(poles, weights []float64, origin, offset float64) (sum, slope float64)
	gapRatios func(poles, origins, offsets []float64, pole float64) float64
	quotients func(x, poles, coupling []float64, origin, offset float64) float64
	scaleBy   func(x []float64, factor float64)
}

var portable = kernelSet{symmetricGo, dotsGo, subtractGo, poleSumsGo, gapRatiosGo, quotientsGo, scaleByGo}

var kernels = kernelsFor(cpu.Best())

func poleSums(poles, weights []float64, origin, offset float64) (sum, slope float64) {
	n := len(poles) &^ (line - 1)
	sum, slope = poleSumsGo(poles[n:], weights[n:], origin, offset)
	if n == 0 {
		return sum, slope
	}
	headSum, headSlope := kernels.poleSums(poles[:n], weights, origin, offset)
	return sum + headSum, slope + headSlope
}

func gapRatios(poles, origins, offsets []float64, pole float64) float64 {
	n := len(poles) &^ (line - 1)
	return kernels.gapRatios(poles[:n], origins, offsets, pole) * gapRatiosGo(poles[n:], origins[n:], offsets[n:], pole)
}

func quotients(x, poles, coupling []float64, origin, offset float64) float64 {
	n := len(x) &^ (line - 1)
	head := kernels.quotients(x[:n], poles, coupling, origin, offset)
	return head + quotientsGo(x[n:], poles[n:], coupling[n:], origin, offset)
}

func scaleBy(x []float64, factor float64) {
	n := len(x) &^ (line - 1)
	kernels.scaleBy(x[:n], factor)
	scaleByGo(x[n:], factor)
}

// symmetricGo adds to y what the strip starting at row i of a symmetric matrix, and its mirror image, contribute to
// the product with x. It reads the rows up to the end of their line×line diagonal block, which must be filled in.
func symmetricGo(y, rows []float64, stride int, x []float64, i int) {
	n := i &^ (line - 1)
	r0, r1, r2, r3 := rows[:n], rows[stride:][:n], rows[2*stride:][:n], rows[3*stride:][:n]
	x0, x1, x2, x3 := x[i], x[i+1], x[i+2], x[i+3]
	var s0, s1, s2, s3 float64
	head := y[:n]
	for j, v := range x[:n] {
		a0, a1, a2, a3 := r0[j], r1[j], r2[j], r3[j]
		s0, s1, s2, s3 = s0+a0*v, s1+a1*v, s2+a2*v, s3+a3*v
		head[j] += a0*x0 + a1*x1 + a2*x2 + a3*x3
	}
	subtractGo(y[n:n+line], rows[n:], stride, &[strip]float64{-x0, -x1, -x2, -x3})
	y[i], y[i+1], y[i+2], y[i+3] = y[i]+s0, y[i+1]+s1, y[i+2]+s2, y[i+3]+s3
}

// dotsGo sets out to the products of a strip of rows with x.
func dotsGo(out *[strip]float64, rows []float64, stride int, x []float64) {
	n := len(x)
	r0, r1, r2, r3 := rows[:n], rows[stride:][:n], rows[2*stride:][:n], rows[3*stride:][:n]
	var s0, s1, s2, s3 float64
	for j, v := range x {
		s0, s1, s2, s3 = s0+r0[j]*v, s1+r1[j]*v, s2+r2[j]*v, s3+r3[j]*v
	}
	*out = [strip]float64{s0, s1, s2, s3}
}

// subtractGo subtracts from y a weighted sum of a strip of rows.
func subtractGo(y, rows []float64, stride int, weights *[strip]float64) {
	n := len(y)
	r0, r1, r2, r3 := rows[:n], rows[stride:][:n], rows[2*stride:][:n], rows[3*stride:][:n]
	w0, w1, w2, w3 := weights[0], weights[1], weights[2], weights[3]
	for j := range y {
		y[j] -= r0[j]*w0 + r1[j]*w1 + r2[j]*w2 + r3[j]*w3
	}
}

// poleSumsGo returns Σ weights[i]/(poles[i] − λ) and its derivative at λ = origin + offset.
func poleSumsGo(poles, weights []float64, origin, offset float64) (sum, slope float64) {
	weights = weights[:len(poles)]
	for i, p := range poles {
		inverse := 1 / ((p - origin) - offset)
		term := weights[i] * inverse
		sum += term
		slope += term * inverse
	}
	return sum, slope
}

// gapRatiosGo returns Π (λᵢ − pole)/(poles[i] − pole) for λᵢ = origins[i] + offsets[i].
func gapRatiosGo(poles, origins, offsets []float64, pole float64) float64 {
	origins, offsets = origins[:len(poles)], offsets[:len(poles)]
	product := 1.0
	for i, p := range poles {
		product *= ((origins[i] - pole) + offsets[i]) / (p - pole)
	}
	return product
}

// quotientsGo sets x[i] to coupling[i]/(poles[i] − λ) for λ = origin + offset, and returns ‖x‖².
func quotientsGo(x, poles, coupling []float64, origin, offset float64) (squares float64) {
	poles, coupling = poles[:len(x)], coupling[:len(x)]
	for i, p := range poles {
		q := coupling[i] / ((p - origin) - offset)
		x[i] = q
		squares += q * q
	}
	return squares
}

func scaleByGo(x []float64, factor float64) {
	for i := range x {
		x[i] *= factor
	}
}
