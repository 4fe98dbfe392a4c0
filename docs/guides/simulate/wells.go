package main

import (
	"fmt"
	"log"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/mat"
)

// The depth of the water is a Gaussian field with a Matérn-3/2 covariance, measured with noise. Lengths are in metres.
const (
	meanDepth     = 40
	fieldRange    = 1500
	fieldVariance = 36
	nugget        = 1 // the noise's variance
)

// wells returns the depth of the water in wells that are scattered around a lake, and two sites without a well.
func wells(rng *rand.Rand) []file {
	const numWells, width, height = 400, 10_000, 8000
	const lakeX, lakeY, lakeRadius = 6500, 4500, 1500
	var xs, ys []float64
	for len(xs) < numWells {
		x, y := float64(rng.IntN(width)), float64(rng.IntN(height))
		if math.Hypot(x-lakeX, y-lakeY) > lakeRadius {
			xs, ys = append(xs, x), append(ys, y)
		}
	}
	covariance := mat.NewSymDense(numWells, nil)
	for i := range numWells {
		for j := range i {
			r := math.Sqrt(3) * math.Hypot(xs[i]-xs[j], ys[i]-ys[j]) / fieldRange
			covariance.SetSym(i, j, fieldVariance*(1+r)*math.Exp(-r))
		}
		covariance.SetSym(i, i, fieldVariance+nugget)
	}
	table := []byte("x,y,depth\n")
	for i, deviation := range drawGaussian(rng, covariance) {
		table = fmt.Appendf(table, "%.0f,%.0f,%.1f\n", xs[i], ys[i], meanDepth+deviation)
	}
	sites := fmt.Appendf(nil, "x,y\n2000,3000\n%d,%d\n", lakeX, lakeY)
	return []file{{"wells.csv", table}, {"sites.csv", sites}}
}

// drawGaussian returns a vector with the mean 0 and the given covariance.
func drawGaussian(rng *rand.Rand, covariance *mat.SymDense) []float64 {
	var factor mat.Cholesky
	if !factor.Factorize(covariance) {
		log.Fatal("the covariance is not positive definite")
	}
	draw := make([]float64, covariance.SymmetricDim())
	for i := range draw {
		draw[i] = rng.NormFloat64()
	}
	v := mat.NewVecDense(len(draw), draw)
	v.MulVec(factor.RawU().T(), v)
	return draw
}
