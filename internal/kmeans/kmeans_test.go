package kmeans

import (
	"slices"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/pass"
)

// blobs returns rows in k far groups. Row i is in the group i mod k.
func blobs(rows, k int) *pass.Tall {
	x := oracle.Gaussian(oracle.Rand(1), rows, 2)
	for i := range rows {
		x.Set(i, 0, x.At(i, 0)+1000*float64(i%k))
	}
	return pass.NewWorkspace(pass.Resources{Threads: 2}).Tall(x)
}

func checkBlobs(t *testing.T, r *Result, k int) {
	t.Helper()
	if distinct := slices.Compact(slices.Sorted(slices.Values(r.Assignment[:k]))); len(distinct) != k {
		t.Fatalf("the %d groups are in the clusters %v", k, distinct)
	}
	for i, c := range r.Assignment {
		if c != r.Assignment[i%k] {
			t.Fatalf("row %d is in cluster %d, and its group in %d", i, c, r.Assignment[i%k])
		}
	}
}

func TestSeedingPutsACentreInEachFarCluster(t *testing.T) {
	const k = 9
	for seed := range uint64(5) {
		checkBlobs(t, oracle.Must(Seed(t.Context(), &denseRows{x: blobs(20*k, k)}, k, oracle.Rand(seed))), k)
		checkBlobs(t, oracle.Must(seedGreedily(t.Context(), &denseRows{x: blobs(20*k, k)}, k, oracle.Rand(seed))), k)
	}
}

func TestRestartsOnASampleLabelEveryRow(t *testing.T) {
	checkBlobs(t, oracle.Must(Dense(t.Context(), blobs(restartRows+5000, 3), 3, 2, oracle.Rand(1))), 3)
}

func TestAnEmptyClusterTakesTheFarthestRow(t *testing.T) {
	data := &denseRows{x: new(pass.Workspace).Tall(mat.NewDense(4, 1, []float64{0, 1, 2, 10}))}
	r := &Result{Clusters: 2, Assignment: make([]int, 4), Distances: []float64{0, 1, 4, 100}}
	if err := r.Iterate(t.Context(), data, 5); err != nil || !slices.Equal(r.Assignment, []int{0, 0, 0, 1}) {
		t.Fatalf("the clusters are %v, with the error %v", r.Assignment, err)
	}
	oracle.Near(t, "the inertia", r.Inertia(), 2, 1e-12)
}
