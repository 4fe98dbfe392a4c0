package approx

import (
	"context"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
)

// estimateError measures the residual on a sample of columns, each weighted by the inverse of its chance. That is
// unbiased for the residual's squared norm. For K's, the sample need only tell how it differs from the model's, which is
// known. The standard error of the ratio's root comes from its first-order expansion.
func (j *job) estimateError(ctx context.Context, d *candidate) (estimate, standardError float64, err error) {
	chances, err := j.columnChances(ctx, d)
	if err != nil {
		return 0, 0, err
	}
	index := draw.Independent(rand.New(rand.NewPCG(j.Seed, math.MaxUint64)), chances, sampledColumns)
	missed, beyondModel, err := j.measureColumns(ctx, d, index)
	if err != nil {
		return 0, 0, err
	}
	n := float64(len(index))
	for s, column := range index {
		missed[s] /= n * chances[column]
		beyondModel[s] /= n * chances[column]
	}
	whole := floats.Dot(d.Values, d.Values) + d.outside()*d.Delta*d.Delta + floats.Sum(beyondModel)
	squared := ratio(floats.Sum(missed), max(whole, 0))
	if squared == 0 || whole <= 0 {
		return math.Sqrt(squared), 0, nil
	}
	deviations := floats.AddScaledTo(missed, missed, -squared, beyondModel)
	floats.AddConst(-floats.Sum(deviations)/n, deviations)
	variance := n / (n - 1) * floats.Dot(deviations, deviations) / (whole * whole)
	return math.Sqrt(squared), math.Sqrt(variance / (4 * squared)), nil
}

// columnChances returns the probability with which each column is drawn. A few columns can hold most of the residual,
// and a uniform sample would miss them. Outliers show in what the model's vectors leave of the diagonal, and dense
// clusters in the length of the model's columns. Two fifths of the probability follow each, and the rest is uniform.
func (j *job) columnChances(ctx context.Context, d *candidate) ([]float64, error) {
	left, lengths := make([]float64, j.m), make([]float64, j.m)
	excess, scaled := d.excess(), make([]float64, len(d.Values))
	err := tall.Sweep(ctx, func(lo int, p []linalg.Mat) error {
		for i := range p[0].Rows {
			copy(scaled, excess)
			linalg.Times(scaled, p[0].Row(i))
			left[lo+i], lengths[lo+i] = math.Abs(j.diagonal[lo+i]-linalg.Dot(scaled, p[0].Row(i))), linalg.Dot(scaled, scaled)
		}
		return nil
	}, tall.In(d.Vectors))
	if err != nil {
		return nil, err
	}
	allLeft, allLengths, chances := floats.Sum(left), floats.Sum(lengths), left
	for i := range chances {
		chances[i] = 2*ratio(left[i], allLeft) + 2*ratio(lengths[i], allLengths) + 1/float64(j.m)
	}
	floats.Scale(1/floats.Sum(chances), chances)
	return chances, nil
}

// measureColumns returns two numbers for each listed column, in a pass: the squared norm of its residual, and its
// squared norm in K minus that in the model.
func (j *job) measureColumns(ctx context.Context, d *candidate, index []int) (missed, beyondModel []float64, err error) {
	right, err := tall.Gather(d.Vectors, index)
	if err != nil {
		return nil, nil, err
	}
	missed, beyondModel = make([]float64, len(index)), make([]float64, len(index))
	for s := range index {
		beyondModel[s] = -d.Delta * d.Delta
		for k, v := range right.Row(s) {
			beyondModel[s] -= (d.Values[k]*d.Values[k] - d.Delta*d.Delta) * v * v
		}
	}
	right.ScaleColumns(d.excess())
	squares := make([]float64, len(index))
	addSquares := func(sums []float64, a linalg.Mat) {
		for i := range a.Rows {
			copy(squares, a.Row(i))
			linalg.Times(squares, squares)
			linalg.Axpy(1, squares, sums)
		}
	}
	return missed, beyondModel, j.scanColumns(ctx, "sampled residual", index, d.Vectors, func(lo int, c, v linalg.Mat) {
		addSquares(beyondModel, c)
		linalg.Gemm(j.space.Threads(), c, -1, v, linalg.N, right, linalg.T, 1)
		for s, row := range index {
			if i := row - lo; i >= 0 && i < c.Rows {
				c.Set(i, s, c.At(i, s)-d.Delta)
			}
		}
		addSquares(missed, c)
	})
}
