package learn

import (
	"context"
	"errors"
	"maps"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/nysstream/nysstream/approx/internal/local"
	"github.com/nysstream/nysstream/approx/learn/internal/columns"
	"github.com/nysstream/nysstream/approx/learn/internal/noise"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// The inputs of a noise model that are no features. A feature's is its index.
const byPrediction, byVariance = -1, -2

// noiseInput returns the value of an input at a row of a batch, or 0 for its prediction, which is not known yet.
func noiseInput(input int64, b *dataset.Batch, row int, variance float64) float64 {
	if input == byVariance {
		return variance
	}
	if e, found := slices.BinarySearch(b.Index[b.Start[row]:b.Start[row+1]], uint64(input)); found {
		return b.Value[b.Start[row]+e]
	}
	return 0
}

// heldOutBatch returns the held-out rows that were kept, as they were read.
func (p *Plan) heldOutBatch(ctx context.Context, held *validate.Predictions) (*dataset.Batch, error) {
	if data := p.validation.data; data != nil {
		return validate.Pick(&data.Batch, held.Rows), nil
	}
	b := &dataset.Batch{Start: []int{0}}
	return b, columns.Each(ctx, p.points(), held.Rows, func(_ int, indices []uint64, values []float64) {
		b.Index, b.Value, b.Start = append(b.Index, indices...), append(b.Value, values...), append(b.Start, len(b.Index)+len(indices))
	})
}

// heldOutVariances returns the variance, in the kernel's units, that the predictor would give each held-out row if it
// were new. They are all 0 if it has none to give.
func (p *Plan) heldOutVariances(ctx context.Context, out *Predictor, ridge float64) ([]float64, error) {
	held := out.heldOut
	variances := make([]float64, len(held.Rows))
	switch data := p.validation.data; {
	case out.variance != nil && out.variance.leftOut != nil && data == nil:
		return out.variance.leftOut(ctx, held.Rows)
	case out.variance != nil && data != nil:
		return out.variance.appendTo(ctx, nil, p.dataRows(out, validate.Pick(&data.Batch, held.Rows)))
	case out.variance != nil:
		return out.variance.appendTo(ctx, nil, p.points().Rows(held.Rows))
	case out.local == nil:
		return variances, nil
	}
	search, err := p.points().Neighbours(ctx)
	if err != nil {
		return nil, err
	}
	solvers := make([]local.Solver, p.space.Threads())
	return variances, held.Neighbourhoods(ctx, search, p.targets, out.local.neighbours, func(i int, n kernelgen.Neighbourhood) {
		variances[i] = solvers[n.Worker].Variance(n, p.targets.Weights.Of, ridge)
	})
}

// addTrendVariances adds the trend's share to the variances of the held-out rows. That of an intercept alone is too small
// to be worth evaluating the kernel for, and the training rows of a precomputed kernel cannot be mapped.
func (p *Plan) addTrendVariances(ctx context.Context, out *Predictor, variances []float64) error {
	rows := p.points().Rows(out.heldOut.Rows)
	switch data := p.validation.data; {
	case out.trend.terms.Terms == nil, data == nil && kernels.Of(out.Points().Kernel().Name).Precomputed:
		return nil
	case data != nil:
		rows = p.dataRows(out, validate.Pick(&data.Batch, out.heldOut.Rows))
	}
	return out.mapWithTrend(ctx, rows, func(_ kernelgen.Mapped, u linalg.Mat) error {
		floats.Add(variances[:u.Rows], out.trend.variances(u))
		variances = variances[u.Rows:]
		return nil
	})
}

// scaleVariance puts the predictor's variances in the target's units, so that 95% intervals hold 95% of the held-out
// rows. Where the errors are clearly larger at some kinds of row, it gives the predictor a model of that.
func (p *Plan) scaleVariance(ctx context.Context, out *Predictor, ridge float64) error {
	held := out.heldOut
	variances, err := p.heldOutVariances(ctx, out, ridge)
	if errors.Is(err, ErrNoVariance) {
		p.warn("no_diagonal", "the rows of %s lack their kernel with themselves, so the variances stay in the kernel's units",
			p.job.ValidationData)
		return nil
	}
	if err != nil {
		return err
	}
	if err := p.addTrendVariances(ctx, out, variances); err != nil {
		return err
	}
	inputs, hasGap, err := p.noiseInputs(ctx, held, variances)
	if err != nil {
		return err
	}
	// A row with a gap gets a wider interval by other means, so it should not widen all the others.
	var misses []float64 // in standard deviations, as the kernel has them
	usable := map[int64][]float64{}
	for i, row := range held.Rows {
		if hasGap[i] {
			continue
		}
		misses = append(misses, (held.Outputs(i)[0]-held.Targets.At(row, 0))/math.Sqrt(variances[i]+ridge))
		for input, values := range inputs {
			usable[input] = append(usable[input], values[i])
		}
	}
	model := noise.Fit(misses, usable, float64(min(len(misses), held.Independent())))
	leastFactor := math.Inf(1)
	for i := range misses {
		var own []float64
		for _, term := range model {
			own = append(own, usable[term.Input][i])
		}
		misses[i], leastFactor = misses[i]/math.Sqrt(model.Factor(own)), min(leastFactor, model.Factor(own))
	}
	signal := max(math.Pow(standardDeviationFor95(misses), 2)*leastFactor, 1e-300)
	if !isFinite(signal) {
		return nil
	}
	if model != nil {
		model.Divide(leastFactor)
	}
	out.Signal, out.Noise, out.noise = signal, signal*ridge, model
	return nil
}

// noiseInputs returns the values at the held-out rows of all that their errors may depend on, and which of those rows had
// a gap. If most had one, none is said to.
func (p *Plan) noiseInputs(ctx context.Context, held *validate.Predictions, variances []float64,
) (inputs map[int64][]float64, hasGap []bool, err error) {
	inputs, hasGap = map[int64][]float64{byVariance: variances}, make([]bool, len(held.Rows))
	for i := range held.Rows {
		inputs[byPrediction] = append(inputs[byPrediction], held.Outputs(i)[0])
	}
	if p.profile == nil {
		return inputs, hasGap, nil
	}
	b, err := p.heldOutBatch(ctx, held)
	if err != nil {
		return nil, nil, err
	}
	gaps := 0
	for _, f := range p.features {
		if !columns.IsMeasured(f) && f.Kind != kernelgen.CategoryFeature {
			continue
		}
		values := make([]float64, len(held.Rows))
		for i, row := range held.Rows {
			values[i] = noiseInput(int64(f.Index), b, i, 0)
			_, wasFilled := slices.BinarySearch(f.Filled, row)
			if (math.IsNaN(values[i]) || wasFilled && p.validation.data == nil) && !hasGap[i] {
				hasGap[i], gaps = true, gaps+1
			}
		}
		inputs[int64(f.Index)] = values
	}
	if 2*gaps > len(hasGap) {
		clear(hasGap)
		maps.DeleteFunc(inputs, func(_ int64, values []float64) bool { return slices.ContainsFunc(values, math.IsNaN) })
	}
	return inputs, hasGap, nil
}

// standardDeviationFor95 returns the σ for which ±1.96·σ will hold 95% of new errors, whatever their distribution. Fewer
// than 19 errors cannot tell that, and are taken to be normal if that gives more. It overwrites them.
func standardDeviationFor95(errors []float64) float64 {
	const coverage, normalQuantile = 0.95, 1.959964
	n := float64(len(errors))
	for i, e := range errors {
		errors[i] = math.Abs(e)
	}
	slices.Sort(errors)
	rank := int(math.Ceil(coverage * (n + 1)))
	if rank <= len(errors) {
		return errors[rank-1] / normalQuantile
	}
	student := distuv.StudentsT{Sigma: floats.Norm(errors, 2) / math.Sqrt(n), Nu: n}.Quantile((1 + coverage) / 2)
	return max(errors[len(errors)-1], student) / normalQuantile
}
