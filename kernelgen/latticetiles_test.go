package kernelgen

import (
	"math"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/internal/tiling"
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

func TestTanimotoOfBitsAndCountsComesFromALattice(t *testing.T) {
	const m, features = 300, 70
	ctx, rng := t.Context(), oracle.Rand(2)
	for _, levels := range [][]float64{{0, 1}, {0, 1, 2, 7}, {-3, 0, 4}} {
		x := mat.NewDense(m, features, nil)
		x.Apply(func(i, _ int, _ float64) float64 {
			if i%100 == 7 {
				return 0
			}
			return levels[rng.IntN(len(levels))]
		}, x)
		k := oracle.Must(Read(ctx, nil, MatrixRows(x, nil), Options{Kernel: Kernel{Name: Tanimoto}, Tolerance: 1e-7}))
		l, err := k.loadLattice(ctx, func(int64) bool { return true })
		if !linalg.FastIntegers() {
			t.Skip("this processor has no fast products of bytes")
		}
		if err != nil {
			t.Fatalf("%v: %v", levels, err)
		}
		// The other tests hold the float64 tiles against the formula and RDKit.
		want, index := oracle.Must(k.Points().Matrix(ctx, nil)), []int{207, 3, 299}
		tiles, got := &latticeTiles{lattice: l}, linalg.New(tiling.Side, tiling.Stride)
		block := oracle.Must(tiles.Open(ctx, 5, m, 1))
		for _, col := range []int{5, 5 + tiling.Side} {
			tile := linalg.ToGonum(got.Slice(0, 200, 0, min(tiling.Side, m-col)))
			if err := block.Fill(0, tile, 100, col); err != nil {
				t.Fatal(err)
			}
			oracle.Agree(t, "a store's tile", tile, want.Slice(100, m, col, min(col+tiling.Side, m)), 1e-13)
		}
		if err := tiles.load(ctx, l.gather(index), 0, 1); err != nil {
			t.Fatal(err)
		}
		single, wide := linalg.Shape(make([]float32, 200*len(index)), 200, len(index)), linalg.New(200, len(index))
		tiles.fillSingle(0, single, 0, 0)
		linalg.Accumulate(wide, single)
		oracle.Agree(t, "listed columns in float32", linalg.ToGonum(wide), oracle.Pick(want, oracle.Range(200), index), 1e-7)
	}
}
