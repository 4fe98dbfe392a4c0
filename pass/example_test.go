package pass_test

import (
	"context"
	"fmt"
	"log"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/pass"
)

// One pass over a matrix that exists only as a function gives both a product and the matrix's norm.
func Example() {
	const m = 1000
	ctx := context.Background()
	source := pass.FromFunc(pass.Info{Size: m, BlockColumns: 250}, func(tile *mat.Dense, row, col int) error {
		tile.Apply(func(i, j int, _ float64) float64 { return float64(min(row+i, col+j) + 1) }, tile)
		return nil
	})
	ones := mat.NewDense(m, 1, nil)
	ones.Apply(func(_, _ int, _ float64) float64 { return 1 }, ones)

	workspace := pass.NewWorkspace(pass.Resources{Memory: 256 << 20})
	engine := pass.NewEngine(source, workspace)
	product, norm := pass.NewProduct("K·1", workspace.Tall(ones)), pass.NewNorm()
	if err := engine.Run(ctx, product, norm); err != nil {
		log.Fatal(err)
	}
	defer product.Result().Close()
	sums, err := product.Result().Dense(ctx)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("sums of the first and last rows:", sums.At(0, 0), sums.At(m-1, 0))
	fmt.Printf("squared norm: %.0f\n", norm.Result())
	fmt.Println(len(engine.Ledger()), "pass over", engine.Ledger()[0].Blocks, "blocks")
	// Output:
	// sums of the first and last rows: 1000 500500
	// squared norm: 167000333500
	// 1 pass over 4 blocks
}
