package exact_test

import (
	"context"
	"fmt"
	"log"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx/exact"
	"github.com/nysstream/nysstream/pass"
)

// brownian returns an engine over the covariance min(i, j) of a random walk, whose determinant is 1.
func brownian(steps int) *pass.Engine {
	return pass.NewEngine(pass.FromFunc(pass.Info{Size: steps}, func(dst *mat.Dense, row, col int) error {
		dst.Apply(func(i, j int, _ float64) float64 { return float64(min(row+i, col+j) + 1) }, dst)
		return nil
	}), nil)
}

func ExampleMultiply() {
	ctx, e := context.Background(), brownian(4)
	product, err := exact.Multiply(ctx, e, e.Workspace().Tall(mat.NewDense(4, 1, []float64{1, 1, 1, 1})))
	if err != nil {
		log.Fatal(err)
	}
	defer product.Close()
	sums, err := product.Dense(ctx)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(mat.Col(nil, 0, sums))
	// Output: [4 7 9 10]
}

func ExampleSolve() {
	ctx, e := context.Background(), brownian(4)
	b := mat.NewDense(4, 1, []float64{5, 8, 10, 11})
	solution, err := exact.Solve(ctx, e, e.Workspace().Tall(b), exact.SolveOptions{Ridge: 1})
	if err != nil {
		log.Fatal(err)
	}
	defer solution.X.Close()
	x, err := solution.X.Dense(ctx)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%.3f %t\n", mat.Col(nil, 0, x), solution.Converged)
	// Output: [1.000 1.000 1.000 1.000] true
}

func ExampleFindSpectrum() {
	s, err := exact.FindSpectrum(context.Background(), brownian(500), exact.SpectrumOptions{Top: 3, Ridge: 1})
	if err != nil {
		log.Fatal(err)
	}
	defer s.Vectors.Close()
	fmt.Printf("eigenvalues %.1f\n", s.Values)
	fmt.Printf("log det %.0f ± %.0f\n", s.LogDet.Value, s.LogDet.StandardError)
	// Output:
	// eigenvalues [101524.0 11280.5 4061.0]
	// log det 480 ± 3
}

// Any function of the eigenvalues can be summed. Here it is the square root, which gives tr K^½.
func ExampleFindSpectrum_functions() {
	o := exact.SpectrumOptions{Functions: []func(float64) float64{math.Sqrt}}
	s, err := exact.FindSpectrum(context.Background(), brownian(500), o)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%.3g\n", s.Sums[0].Value)
	// Output: 1.34e+03
}
