package kernelgen_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// Write the kernel matrix of some points to a store, and read its first column. ReadFile takes a data file in place
// of the matrix. The computed kernel is a pass.Source too, so a store is needed only to save computing it again.
func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir) //nolint:errcheck // temporary
	path := filepath.Join(dir, "points.kernel")
	workspace := pass.NewWorkspace(pass.Resources{Memory: 256 << 20})

	points := mat.NewDense(3, 2, []float64{0, 0, 1, 0, 0, 2})
	options := kernelgen.Options{Kernel: kernelgen.Kernel{Name: kernelgen.RBF, Gamma: 0.5}}
	kernel, err := kernelgen.Read(ctx, workspace, kernelgen.MatrixRows(points, nil), options)
	if err != nil {
		log.Fatal(err)
	}
	defer kernel.Close() //nolint:errcheck // only read
	if _, err := kernelgen.Build(ctx, kernel, path, kernelgen.BuildOptions{}); err != nil {
		log.Fatal(err)
	}

	store, err := kernelgen.Open(ctx, workspace, path)
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close() //nolint:errcheck // only read
	first := pass.NewColumns("first column", []int{0})
	if err := pass.NewEngine(store, workspace).Run(ctx, first); err != nil {
		log.Fatal(err)
	}
	defer first.Result().Close()
	column, err := first.Result().Dense(ctx)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%.4f\n", mat.Col(nil, 0, column))
	// Output: [1.0000 0.6065 0.1353]
}
