package main

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"
)

// A cow's daily milk, in litres, is the sum of fixed effects, her genetic value and noise. The heritability is 4/(4 + 6).
const (
	baseYield       = 20
	yieldPerYear    = 0.7
	yieldOnSouth    = 2
	geneticVariance = 4
	noiseVariance   = 6
)

// herd returns a relationship matrix in the form of GCTA and PLINK, with phenotypes and covariates by ID.
func herd(rng *rand.Rand) []file {
	const numCows, numMarkers = 800, 400
	const numUnrecorded = 50 // the first cows have no phenotype
	genotypes := standardGenotypes(rng, numCows, numMarkers)
	effects := make([]float64, numMarkers)
	for j := range effects {
		effects[j] = rng.NormFloat64()
	}
	floats.Scale(math.Sqrt(geneticVariance)/floats.Norm(effects, 2), effects)

	var matrix, ids []byte
	phenotypes, covariates := []byte("FID IID milk\n"), []byte("FID IID age farm\n")
	for i, cow := range genotypes {
		for _, other := range genotypes[:i+1] { // the lower triangle, row by row
			relationship := float32(floats.Dot(cow, other) / numMarkers)
			matrix = binary.LittleEndian.AppendUint32(matrix, math.Float32bits(relationship))
		}
		age, farm := 2+rng.IntN(7), "north"
		milk := baseYield + yieldPerYear*float64(age) + floats.Dot(cow, effects) + math.Sqrt(noiseVariance)*rng.NormFloat64()
		if rng.IntN(2) == 0 {
			farm, milk = "south", milk+yieldOnSouth
		}
		ids = fmt.Appendf(ids, "herd\tcow%d\n", i+1)
		covariates = fmt.Appendf(covariates, "herd cow%d %d %s\n", i+1, age, farm)
		if i >= numUnrecorded {
			phenotypes = fmt.Appendf(phenotypes, "herd cow%d %.1f\n", i+1, milk)
		}
	}
	return []file{{"herd.grm.bin", matrix}, {"herd.grm.id", ids}, {"herd.pheno", phenotypes}, {"herd.covar", covariates}}
}

// standardGenotypes returns each animal's count of an allele at independent markers, scaled to mean 0 and variance 1.
func standardGenotypes(rng *rand.Rand, numAnimals, numMarkers int) [][]float64 {
	genotypes := make([][]float64, numAnimals)
	for range numMarkers {
		frequency := 0.1 + 0.4*rng.Float64()
		for i := range genotypes {
			count := 0.0
			for range 2 {
				if rng.Float64() < frequency {
					count++
				}
			}
			genotypes[i] = append(genotypes[i], (count-2*frequency)/math.Sqrt(2*frequency*(1-frequency)))
		}
	}
	return genotypes
}
