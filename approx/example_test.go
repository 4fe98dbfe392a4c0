package approx_test

import (
	"context"
	"fmt"
	"log"
	"math"
	"os"
	"path/filepath"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// One call leads from points in memory to a model of their kernel matrix. Nothing needs closing.
func ExampleApproximate() {
	x := mat.NewDense(500, 2, nil)
	for i := range 500 {
		x.SetRow(i, []float64{math.Sin(float64(i)), math.Cos(float64(3 * i))})
	}
	model, err := approx.Approximate(context.Background(), x, approx.MatrixOptions{})
	if err != nil {
		log.Fatal(err)
	}
	size, _ := model.Dims()
	fmt.Println(size, "rows, error below 0.001:", model.Errors.Frobenius < 0.001)
	// Output: 500 rows, error below 0.001: true
}

// The main job: write a data file's kernel to disk, and approximate it within a memory budget. The same code serves
// a matrix a thousand times this size.
func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir) //nolint:errcheck // temporary
	workspace := pass.NewWorkspace(pass.Resources{Memory: 256 << 20})

	kernel, err := kernelgen.ReadFile(ctx, workspace, "../testdata/mnist-2000.libsvm.xz", dataset.Options{},
		kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 5}, BlockColumns: 500, Tolerance: kernelgen.DefaultTolerance})
	if err != nil {
		log.Fatal(err)
	}
	defer kernel.Close() //nolint:errcheck // only read
	path := filepath.Join(dir, "mnist.kernel")
	if _, err := kernelgen.Build(ctx, kernel, path, kernelgen.BuildOptions{}); err != nil {
		log.Fatal(err)
	}

	store, err := kernelgen.Open(ctx, workspace, path)
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close() //nolint:errcheck // only read
	result, err := approx.Run(ctx, pass.NewEngine(store, workspace), approx.Options{Method: approx.SS, Columns: 100})
	if err != nil {
		log.Fatal(err)
	}
	defer result.Model.Close() //nolint:errcheck // only read
	for _, p := range result.Ledger {
		fmt.Printf("%s: %d blocks\n", p.Name, p.Blocks)
	}
	fmt.Printf("δ %.2f, error %.2f\n", result.Model.Delta, result.Model.Errors.Frobenius)
	// Output:
	// K·Ω: 4 blocks
	// QᵀK: 4 blocks
	// C: 4 blocks
	// Cᵀ·K·C: 4 blocks
	// δ 0.97, error 0.33
}

// A matrix that exists only as a function: 288 MB as float64, approximated and solved within 100 MiB.
func ExampleRun_function() {
	const m = 6000
	ctx := context.Background()
	source := pass.FromFunc(pass.Info{Size: m}, func(dst *mat.Dense, row, col int) error {
		dst.Apply(func(i, j int, _ float64) float64 {
			d := float64(row+i-col-j) / m
			return 1 / (1 + 4*d*d)
		}, dst)
		return nil
	})
	engine := pass.NewEngine(source, pass.NewWorkspace(pass.Resources{Memory: 100 << 20}))
	result, err := approx.Run(ctx, engine, approx.Options{Method: approx.Modified, Columns: 60})
	if err != nil {
		log.Fatal(err)
	}
	defer result.Model.Close() //nolint:errcheck // only read

	y := mat.NewVecDense(m, nil)
	for i := range m {
		y.SetVec(i, math.Sin(6*float64(i)/m))
	}
	weights, err := result.Model.Solve(ctx, y, 0.01)
	if err != nil {
		log.Fatal(err)
	}
	fitted, err := result.Model.Apply(ctx, weights)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("passes:", len(result.Ledger), "error below 1e-6:", result.Model.Errors.Frobenius < 1e-6)
	fmt.Printf("sin(1.5) ≈ %.2f\n", fitted.At(m/4, 0))
	// Output:
	// passes: 2 error below 1e-6: true
	// sin(1.5) ≈ 1.00
}
