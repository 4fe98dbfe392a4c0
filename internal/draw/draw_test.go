package draw

import (
	"slices"
	"testing"

	"github.com/nysstream/nysstream/internal/oracle"
)

func TestUniformIsANestedFairPermutation(t *testing.T) {
	all := Uniform(oracle.Rand(1), 50, 50)
	if !slices.Equal(slices.Sorted(slices.Values(all)), oracle.Range(50)) {
		t.Errorf("not a permutation: %v", all)
	}
	if few := Uniform(oracle.Rand(1), 50, 7); !slices.Equal(few, all[:7]) {
		t.Errorf("%v does not start %v", few, all)
	}
	rng, shares := oracle.Rand(2), make([]float64, 5)
	for range 10000 {
		for _, i := range Uniform(rng, 5, 2) {
			shares[i] += 1e-4
		}
	}
	for _, share := range shares {
		oracle.Near(t, "the share of an index", share, 0.4, 0.02)
	}
}

func TestWeighted(t *testing.T) {
	weights := []float64{1, 0, 3, -1, 6}
	if got := Weighted(oracle.Rand(1), weights, 5); !slices.Equal(slices.Sorted(slices.Values(got)), []int{0, 2, 4}) {
		t.Errorf("drew %v, want the three positive weights", got)
	}
	rng, shares := oracle.Rand(2), make([]float64, 5)
	for range 10000 {
		shares[Weighted(rng, weights, 1)[0]] += 1e-4
	}
	for i, share := range shares {
		oracle.Near(t, "the share of an index", share, max(weights[i], 0)/10, 0.02)
	}
}
