package learn_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// rings returns the kernel matrix of 200 labelled points on two circles.
func rings(ctx context.Context) *kernelgen.Computed {
	x, labels := mat.NewDense(200, 2, nil), make([]string, 200)
	for i := range labels {
		radius := float64(1 + 2*(i%2))
		sin, cos := math.Sincos(math.Pi * float64(i) / 100)
		x.SetRow(i, []float64{radius * cos, radius * sin})
		labels[i] = []string{"inner", "outer"}[i%2]
	}
	o := kernelgen.Options{Kernel: kernelgen.Kernel{Gamma: 1}}
	return must(kernelgen.Read(ctx, nil, kernelgen.MatrixRows(x, labels), o))
}

// A regression in two calls. Nothing needs closing.
func ExampleTrain() {
	ctx := context.Background()
	x, y := mat.NewDense(100, 1, nil), make([]float64, 100)
	for i := range y {
		x.Set(i, 0, float64(i)/20)
		y[i] = 10 + math.Sin(x.At(i, 0))
	}
	p := must(learn.Train(ctx, x, learn.Numbers(y), learn.TrainOptions{}))
	got := must(p.PredictMatrix(ctx, mat.NewDense(2, 1, []float64{math.Pi / 2, math.Pi})))
	fmt.Printf("%.1f %.1f\n", got.Values.At(0, 0), got.Values.At(1, 0))
	// Output: 11.0 10.0
}

// With labels in place of numbers, the same two calls classify.
func ExampleLabels() {
	ctx := context.Background()
	x := mat.NewDense(8, 1, []float64{1, 2, 3, 4, 11, 12, 13, 14})
	labels := []string{"low", "low", "low", "low", "high", "high", "high", "high"}
	p := must(learn.Train(ctx, x, learn.Labels(labels), learn.TrainOptions{}))
	fmt.Println(must(p.PredictMatrix(ctx, mat.NewDense(2, 1, []float64{2.5, 12.5}))).Classes)
	// Output: [low high]
}

// Values has a row for each new row. Of two classes only the second has a score, and it wins above 0.
func ExamplePredictor_PredictMatrix() {
	ctx := context.Background()
	x := mat.NewDense(6, 1, []float64{-3, -2, -1, 1, 2, 3})
	p := must(learn.Train(ctx, x, learn.Labels([]string{"a", "a", "a", "b", "b", "b"}), learn.TrainOptions{}))
	got := must(p.PredictMatrix(ctx, mat.NewDense(2, 1, []float64{2.5, -2.5})))
	for i, class := range got.Classes {
		fmt.Println(class, got.Values.At(i, 0) > 0)
	}
	// Output:
	// b true
	// a false
}

// A regression with error bars. Far from the data, the variance returns to k(x, x).
func ExampleFit() {
	ctx := context.Background()
	x, y := mat.NewDense(100, 1, nil), make([]float64, 100)
	for i := range y {
		x.Set(i, 0, float64(i)/10)
		y[i] = math.Sin(x.At(i, 0))
	}
	o := kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 1}}
	k := must(kernelgen.Read(ctx, nil, kernelgen.MatrixRows(x, nil), o))
	model := must(approx.Run(ctx, pass.NewEngine(k, nil), approx.Options{Method: approx.Standard})).Model
	p := must(learn.Fit(ctx, model, learn.Numbers(y), learn.Options{Ridge: 0.01}))

	fresh := kernelgen.MatrixRows(mat.NewDense(2, 1, []float64{math.Pi / 2, 30}), nil)
	must(p.PredictVariance(ctx, fresh, func(run learn.Predictions) error {
		for i, variance := range run.Variances {
			fmt.Printf("%.2f ± %.2f\n", math.Abs(run.Values.At(i, 0)), math.Sqrt(variance))
		}
		return nil
	}))
	fmt.Println(errors.Join(p.Close(), model.Close(), k.Close()))
	// Output:
	// 1.00 ± 0.04
	// 0.00 ± 1.00
	// <nil>
}

func ExampleFitExact() {
	ctx := context.Background()
	k := rings(ctx)
	engine := pass.NewEngine(k, nil)
	model := must(approx.Run(ctx, engine, must(learn.Preconditioner(ctx, engine)))).Model
	targets := must(learn.ReadTargets(k.Points(), learn.Classify))
	p := must(learn.FitExact(ctx, engine, model, targets, learn.ExactOptions{Options: learn.Options{Ridge: 0.1}}))

	fresh := kernelgen.MatrixRows(mat.NewDense(2, 2, []float64{0, 1.2, 2, 2}), []string{"inner", "outer"})
	score := must(p.Predict(ctx, fresh, func(run learn.Predictions) error {
		fmt.Println(run.Classes)
		return nil
	}))
	fmt.Println(p.Converged, *score.Accuracy, errors.Join(p.Close(), model.Close(), k.Close()))
	// Output:
	// [inner outer]
	// true 1 <nil>
}

func ExampleNewEmbedding() {
	ctx := context.Background()
	k := rings(ctx)
	model := must(approx.Run(ctx, pass.NewEngine(k, nil), approx.Options{Method: approx.Standard})).Model
	e := must(learn.NewEmbedding(ctx, model, learn.EmbedOptions{Components: 3}))
	err := e.Training(ctx, func(row int, panel *mat.Dense) error {
		rows, cols := panel.Dims()
		fmt.Printf("%d coordinates for rows %d to %d\n", cols, row, row+rows-1)
		return nil
	})
	fmt.Println(errors.Join(err, model.Close(), k.Close()))
	// Output:
	// 3 coordinates for rows 0 to 199
	// <nil>
}

func ExampleCluster() {
	ctx := context.Background()
	k := rings(ctx)
	model := must(approx.Run(ctx, pass.NewEngine(k, nil), approx.Options{Method: approx.Standard})).Model
	c := must(learn.Cluster(ctx, model, learn.ClusterOptions{Clusters: 2, Spectral: true}))
	nmi := must(learn.MutualInformation(must(learn.ReadTargets(model.Training, learn.Classify)), c.Assignment))
	fmt.Printf("%v %.2f %v\n", c.Sizes, nmi, errors.Join(model.Close(), k.Close()))
	// Output: [100 100] 1.00 <nil>
}

func ExampleTrainFile() {
	format := dataset.Options{LabelColumn: "kind"}
	p, err := learn.TrainFile(context.Background(), "testdata/shapes.csv", format, learn.TrainOptions{})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(p.Classes, "depend most on", p.Important[0].Column)
	// Output: [flat tall] depend most on height
}
