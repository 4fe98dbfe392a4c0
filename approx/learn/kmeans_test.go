package learn

import (
	"math"
	"testing"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/pass"
)

func TestSeedingPutsACentreInEachFarCluster(t *testing.T) {
	const k = 9
	x := oracle.Gaussian(oracle.Rand(1), 20*k, 2)
	for i := range 20 * k {
		x.Set(i, 0, x.At(i, 0)+1000*float64(i%k))
	}
	for seed := range uint64(5) {
		centres := oracle.Must(seedCentres(t.Context(), new(pass.Workspace).Tall(x), k, oracle.Rand(seed)))
		seeded := map[int]bool{}
		for i := range centres.Rows {
			seeded[int(math.Round(centres.At(i, 0)/1000))] = true
		}
		if len(seeded) != k {
			t.Errorf("seed %d: only the clusters %v have centres", seed, seeded)
		}
	}
}
