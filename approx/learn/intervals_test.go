package learn

import (
	"math"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// With a small ridge and a model of all the columns, a training row has hardly any variance and a new row has much.
// A scale that was found from the former would be many times too large.
func TestAVarianceFromAModelIsCalibratedAsIfTheRowsWereNew(t *testing.T) {
	const rows, newRows, bits = 150, 200, 60
	ctx, rng := t.Context(), oracle.Rand(1)
	all := mat.NewDense(rows+newRows, bits, nil)
	all.Apply(func(int, int, float64) float64 { return float64(rng.IntN(4) / 3) }, all)
	y := mat.Col(nil, 0, oracle.Mul(all, oracle.Gaussian(rng, bits, 1)))
	x, fresh := all.Slice(0, rows, 0, bits), mat.DenseCopyOf(all.Slice(rows, rows+newRows, 0, bits))
	for name, job := range map[string]Job{
		"exact": {TrainOptions: TrainOptions{Exact: true}},
		"model": {Approximation: approx.Options{Method: approx.Modified, Columns: rows}},
	} {
		job.Ridge, job.Bias, job.Calibrate = 1e-3, true, true
		o := kernelgen.Options{Kernel: kernelgen.Kernel{Name: kernelgen.Tanimoto}}
		k := closeLater(t, oracle.Must(kernelgen.Read(ctx, nil, kernelgen.MatrixRows(x, nil), o)))
		p := closeLater(t, oracle.Must(job.run(ctx, pass.NewEngine(k, nil), Numbers(y[:rows]))))
		values, variances := predictAll(t, p, fresh)
		squares := math.Pow(floats.Distance(mat.Col(nil, 0, values), y[rows:], 2), 2)
		if ratio := (mat.Sum(variances) + newRows*p.Noise) / squares; ratio < 0.6 || ratio > 1.7 {
			t.Errorf("%s: the variances are %.3g times the squared errors", name, ratio)
		}
	}
}
