package block_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/block"
)

// Write a symmetric matrix to a store, and read one tile back. Package pass reads a whole store for you.
func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir) //nolint:errcheck // temporary
	path := filepath.Join(dir, "sums.kernel")

	// Entry (i, j) is i + j. Without a Tolerance the store is lossless.
	fill := func(_ int, tile *mat.Dense, row, col int) error {
		tile.Apply(func(i, j int, _ float64) float64 { return float64(row + i + col + j) }, tile)
		return nil
	}
	writer, err := block.Create(ctx, path, block.Spec{Size: 600, BlockColumns: 300, Trace: 599 * 600}, false)
	if err != nil {
		log.Fatal(err)
	}
	defer writer.Close()                //nolint:errcheck // Commit reports a failure to write
	missing, err := writer.Missing(ctx) // all the blocks, unless an earlier run was cut short
	if err != nil {
		log.Fatal(err)
	}
	for _, j := range missing {
		if err := writer.WriteBlock(ctx, j, 0, fill, nil); err != nil {
			log.Fatal(err)
		}
	}
	if err := writer.Commit(ctx); err != nil {
		log.Fatal(err)
	}

	store, err := block.Open(path)
	if err != nil {
		log.Fatal(err)
	}
	second, err := store.Map(1, 1) // block 1, for one worker
	if err != nil {
		log.Fatal(err)
	}
	defer second.Close() //nolint:errcheck // only read
	const side = 256
	tile := make([]float64, side*side)
	if err := second.Read(0, tile, side, 300, 300); err != nil {
		log.Fatal(err)
	}
	fmt.Println("blocks written:", missing)
	fmt.Println("row 300 from column 300:", tile[:3])
	// Output:
	// blocks written: [0 1]
	// row 300 from column 300: [600 601 602]
}
