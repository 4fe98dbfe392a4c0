package linalg

import (
	"math"

	"gonum.org/v1/gonum/floats"
)

// SpectralNorm estimates a's largest singular value from below, by the power method.
func SpectralNorm(a Mat) float64 {
	x, y := make([]float64, a.Cols), make([]float64, a.Cols)
	for i := range x {
		x[i] = math.Sin(float64(i*i + 1)) // as good as random, and the same every time
	}
	normalise := func(v []float64) float64 {
		scale := floats.Norm(v, math.Inf(1))
		if scale == 0 {
			return 0
		}
		Affine(v, 1/scale, 0)
		norm := math.Sqrt(Dot(v, v))
		Affine(v, 1/norm, 0)
		return scale * norm
	}
	norm, image := 0.0, make([]float64, a.Rows)
	for range 6 {
		for i := range a.Rows {
			image[i] = Dot(a.Row(i), x)
		}
		normalise(image)
		clear(y)
		for i, v := range image {
			Axpy(v, a.Row(i), y)
		}
		norm = normalise(y)
		x, y = y, x
	}
	return norm
}
