package kernelgen

import (
	"math"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/pass"
)

func TestProductsInFloat32TakeTheirEntriesFromALattice(t *testing.T) {
	const m, alpha = 2*latticeColumns + 3, 0.8
	ctx, rng := t.Context(), oracle.Rand(1)
	for _, digits := range []float64{255, 1e6} { // on the lattice, and near it
		x := mat.NewDense(m, 70, nil)
		x.Apply(func(i, j int, _ float64) float64 {
			if i%4 > 0 && rng.IntN(m) > i { // pairs at all distances
				return x.At(i-1, j)
			}
			return math.Round(float64(min(max(rng.IntN(400)-100, 0), 255))/255*digits) / digits
		}, x)
		k := oracle.Must(Read(ctx, nil, MatrixRows(x, nil), Options{Kernel: Kernel{Alpha: alpha}, Tolerance: 1e-7}))
		e, index := pass.NewEngine(k, nil), rng.Perm(m)[:latticeColumns+1]

		// The operands pick a few columns, whose entries then show as they are.
		const n = 12
		picked, ofAll, ofListed := make([]int, n), mat.NewDense(m, n, nil), mat.NewDense(len(index), n, nil)
		for j := range n {
			place := j * latticeColumns / (n - 1)
			picked[j] = index[place]
			ofAll.Set(picked[j], j, 1)
			ofListed.Set(place, j, 1)
		}
		listed := pass.NewColumnProduct("C·X", index, e.Workspace().Tall(ofListed))
		all, norm, exactNorm := pass.NewProduct("K·X", e.Workspace().Tall(ofAll)), pass.NewNorm(), pass.NewNorm()
		for _, accumulators := range [][]pass.Accumulator{{listed}, {all, norm}, {exactNorm}} {
			if err := e.Run(ctx, accumulators...); err != nil {
				t.Fatal(err)
			}
		}
		want := oracle.Kernel(x, oracle.Pick(x, picked, nil), oracle.RBF(alpha))
		oracle.Agree(t, "C·X", oracle.Must(listed.Result().Dense(ctx)), want, 1e-7)
		oracle.Agree(t, "K·X", oracle.Must(all.Result().Dense(ctx)), want, 1e-7)
		oracle.Near(t, "‖K‖²", norm.Result(), exactNorm.Result(), 1e-7*exactNorm.Result())

		possible := linalg.FastIntegers() && (digits == 255 || linalg.IntegerBits() == 8)
		if used := k.block.lazy.lattice != nil; used != possible {
			t.Errorf("%g: a lattice is possible: %t, and used: %t", digits, possible, used)
		}
	}
}
