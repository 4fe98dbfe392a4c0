package kernelgen_test

import (
	"context"
	"fmt"
	"log"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/kernelgen"
)

// A kernel of your own, a tile at a time. This one is the RBF kernel with γ = 0.5.
func ExampleKernel_tileFunc() {
	own := kernelgen.Kernel{Name: "my-rbf", TileFunc: func(dst, x, y *mat.Dense) error {
		if err := kernelgen.SquaredDistances(dst, x, y); err != nil {
			return err
		}
		kernelgen.Exp(dst, -0.5)
		return nil
	}}

	ctx, x := context.Background(), mat.NewDense(3, 2, []float64{0, 0, 1, 0, 1, 2})
	k, err := kernelgen.Read(ctx, nil, kernelgen.MatrixRows(x, nil), kernelgen.Options{Kernel: own})
	if err != nil {
		log.Fatal(err)
	}
	entries, err := k.Points().Matrix(ctx, nil)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%.3f\n", entries.RawRowView(0))
	// Output: [1.000 0.607 0.082]
}

// Each group of columns can have a kernel of its own. Here an RBF kernel of the first two multiplies a linear kernel of
// the others.
func ExampleInnerProducts() {
	tileFunc := func(dst, x, y *mat.Dense) error {
		rows, features := x.Dims()
		cols, _ := y.Dims()
		if err := kernelgen.SquaredDistances(dst, x.Slice(0, rows, 0, 2), y.Slice(0, cols, 0, 2)); err != nil {
			return err
		}
		kernelgen.Exp(dst, -0.5)
		var linear mat.Dense
		if err := kernelgen.InnerProducts(&linear, x.Slice(0, rows, 2, features), y.Slice(0, cols, 2, features)); err != nil {
			return err
		}
		dst.MulElem(dst, &linear)
		return nil
	}

	tile, x := mat.NewDense(2, 2, nil), mat.NewDense(2, 3, []float64{0, 0, 2, 1, 0, 5})
	if err := tileFunc(tile, x, x); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%.2f\n", tile.RawRowView(0))
	// Output: [4.00 6.07]
}
