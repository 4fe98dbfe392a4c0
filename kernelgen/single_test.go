package kernelgen

import (
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/pass"
)

func TestAProductInFloat32IsRightForDenseSparseAndFarRows(t *testing.T) {
	const rows = 300
	rng := oracle.Rand(1)
	dense, sparse, far := oracle.Gaussian(rng, rows, 5), oracle.Gaussian(rng, rows, 200), oracle.Gaussian(rng, rows, 5)
	sparse.Apply(func(_, j int, v float64) float64 {
		if rng.IntN(2+j) > 1 {
			return 0
		}
		return v
	}, sparse)
	far.Apply(func(i, _ int, v float64) float64 { return v + 1e6*float64(i%2) }, far)
	for name, x := range map[string]*mat.Dense{"dense": dense, "sparse": sparse, "far": far} {
		k := oracle.Must(Read(t.Context(), nil, MatrixRows(x, nil), Options{Kernel: Kernel{Alpha: 4}}))
		stored, _, err := BuildTemporary(t.Context(), k)
		if err != nil {
			t.Fatal(err)
		}
		v := oracle.Gaussian(rng, rows, 3)
		for _, source := range []Source{k, stored} {
			e := pass.NewEngine(source, nil)
			product := pass.NewProduct("K·V", e.Workspace().Tall(v)).InFloat32()
			if err := e.Run(t.Context(), product); err != nil || !e.Ledger()[0].Single {
				t.Fatalf("%s: %v, %+v", name, err, e.Ledger())
			}
			oracle.Agree(t, name, oracle.Must(product.Result().Dense(t.Context())), oracle.Mul(oracle.Kernel(x, x, oracle.RBF(4)), v), 2e-5)
		}
		if err := stored.Close(); err != nil {
			t.Error(err)
		}
	}
}
