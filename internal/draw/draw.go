// Package draw samples indices.
package draw

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"sort"

	"gonum.org/v1/gonum/floats"
)

// Uniform returns n distinct numbers below m. Its first k are what it would return for n = k.
func Uniform(rng *rand.Rand, m, n int) []int {
	// A Fisher–Yates shuffle that remembers only the places it has touched.
	moved := make(map[int]int, n)
	at := func(i int) int {
		if v, ok := moved[i]; ok {
			return v
		}
		return i
	}
	out := make([]int, n)
	for i := range out {
		j := i + rng.IntN(m-i)
		out[i], moved[j] = at(j), at(i)
	}
	return out
}

// Weighted draws up to n distinct indices, each in turn in proportion to its weight among those left. It returns fewer
// when fewer weights are positive.
func Weighted(rng *rand.Rand, weights []float64, n int) []int {
	if n <= 0 {
		return nil
	}
	// Each index arrives after an exponential time with its weight as the rate; the first n to arrive are the sample.
	type arrival struct {
		time  float64
		index int
	}
	var first []arrival
	full, latest := false, 0.0
	trim := func() {
		slices.SortFunc(first, func(a, b arrival) int { return cmp.Or(cmp.Compare(a.time, b.time), a.index-b.index) })
		if len(first) >= n {
			first, full, latest = first[:n], true, first[n-1].time
		}
	}
	for i, w := range weights {
		// Drawn for every index, so that a weight which rounds to zero does not change the others' fates.
		if t := rng.ExpFloat64() / w; w > 0 && (!full || t < latest) {
			first = append(first, arrival{t, i})
			if len(first) == 2*n {
				trim()
			}
		}
	}
	trim()
	out := make([]int, len(first))
	for i, a := range first {
		out[i] = a.index
	}
	return out
}

// Independent draws n indices with replacement, in proportion to weights that are not negative; none if all are 0.
func Independent(rng *rand.Rand, weights []float64, n int) (out []int) {
	sums := floats.CumSum(make([]float64, len(weights)), weights)
	for total := sums[len(sums)-1]; total > 0 && len(out) < n; {
		out = append(out, sort.SearchFloat64s(sums, (1-rng.Float64())*total))
	}
	return out
}
