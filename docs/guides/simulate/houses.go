package main

import (
	"fmt"
	"math"
	"math/rand/v2"
)

// priceNoise is the standard deviation of the part of a price that no column explains. Prices are in thousands.
const priceNoise = 15

var districts = []struct {
	name           string
	perSquareMetre float64
}{{"centre", 3.6}, {"harbour", 2.9}, {"hills", 2.2}}

// houses returns a table of sales, and a few houses without a price.
func houses(rng *rand.Rand) []file {
	const numSold, numForSale = 250, 3
	const header = "id,district,area,built,garden,station_km"
	sold, forSale := []byte(header+",price\n"), []byte(header+"\n")
	for i := range numSold + numForSale {
		cells, price := house(rng)
		if i < numSold {
			sold = fmt.Appendf(sold, "H%03d,%s,%.0f\n", i+1, cells, price)
		} else {
			forSale = fmt.Appendf(forSale, "H%03d,%s\n", i+1, cells)
		}
	}
	return []file{{"houses.csv", sold}, {"for-sale.csv", forSale}}
}

// house returns the cells that describe a house, and its price.
func house(rng *rand.Rand) (cells string, price float64) {
	const gapShare = 0.05
	district := districts[rng.IntN(len(districts))]
	area, built, stationKm := 45+rng.IntN(130), 1900+rng.IntN(120), 0.1+4*rng.Float64()

	price = district.perSquareMetre*float64(area) + priceNoise*rng.NormFloat64()
	price += 0.015 * math.Pow(float64(built-1960), 2) // buyers like old houses and new ones
	price += 60 * math.Exp(-stationKm)
	garden := "no"
	if rng.IntN(2) == 0 {
		garden, price = "yes", price+25
	}
	station := fmt.Sprintf("%.1f", stationKm)
	if rng.Float64() < gapShare {
		station = ""
	}
	return fmt.Sprintf("%s,%d,%d,%s,%s", district.name, area, built, garden, station), price
}
