package learn

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/nysstream/nysstream/approx/internal/trend"
	"github.com/nysstream/nysstream/approx/learn/internal/terms"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// fittedTrend is a predictor's F·β. Below, A is K with the noise on its diagonal.
type fittedTrend struct {
	terms terms.List
	// coefficients is β: a row for the intercept and one for each term, and a column for each output. It has no rows if the
	// fit has no trend.
	coefficients linalg.Mat
	// covariance is that of a column of β in the kernel's units, (FᵀA⁻¹F)⁻¹. weights is A⁻¹F at the predictor's points.
	// It is nil if they are not known, as in a predictor of an earlier release.
	covariance linalg.Mat
	weights    *pass.Tall
	// squares has yᵀPy for each output, where P = A⁻¹ − A⁻¹F·covariance·FᵀA⁻¹. It is not saved.
	squares []float64
}

// mapOutputs streams the rows, and hands emit their outputs as Values.
func (p *Predictor) mapOutputs(ctx context.Context, in kernelgen.Rows, emit func(kernelgen.Mapped) error) error {
	return p.mapBy(ctx, in, false, func(m kernelgen.Mapped, _ linalg.Mat) error { return emit(m) })
}

// mapWithTrend is mapOutputs, and also hands emit the matrix U of what the kernel does not predict of the rows' trend
// columns: a row f(x) − FᵀA⁻¹k(x) for each. The trend adds U·covariance·Uᵀ to the rows' covariance. U has no columns if
// the trend's uncertainty is not known.
func (p *Predictor) mapWithTrend(ctx context.Context, in kernelgen.Rows, emit func(m kernelgen.Mapped, u linalg.Mat) error) error {
	return p.mapBy(ctx, in, p.trend.weights != nil, emit)
}

// mapBy gives U columns only if withTrend is set.
func (p *Predictor) mapBy(ctx context.Context, in kernelgen.Rows, withTrend bool, emit func(kernelgen.Mapped, linalg.Mat) error) error {
	t, outputs := &p.trend, p.outputs.Weights.Cols()
	var waiting, buffer []float64 // waiting has the variables of the rows that have been read, and not yet mapped
	if t.terms.Terms != nil {
		source := in
		in = kernelgen.Watch(in, func(b *dataset.Batch) error {
			values, err := readVariables(t.terms, p.Points(), source, b)
			waiting = append(waiting, values.Data...)
			return err
		})
	}
	return p.mapKernel(ctx, in, withTrend, func(m kernelgen.Mapped) error {
		all := linalg.FromGonum(m.Values)
		values, u := all.ColRange(0, outputs), all.ColRange(outputs, all.Cols)
		if m.Values = linalg.ToGonum(values); t.coefficients.Rows == 0 {
			return emit(m, u)
		}
		var columns trend.Columns
		if width := len(t.terms.Variables); t.terms.Terms != nil {
			columns.Others, waiting = t.terms.Expand(linalg.Shape(waiting, all.Rows, width)), waiting[all.Rows*width:]
		}
		f := linalg.Scratch(&buffer, all.Rows, columns.Len())
		columns.Fill(0, f)
		linalg.Gemm(1, values, 1, f, linalg.N, t.coefficients, linalg.N, 1)
		for i := 0; i < all.Rows && t.terms.Terms != nil; i++ {
			if !linalg.Finite(values.RowRange(i, i+1)) {
				return fmt.Errorf("%s:%d: the trend overflows on this row: its values are far beyond the training data's", in.Name(), m.Lines[i])
			}
		}
		if u.Cols == 0 {
			return emit(m, u)
		}
		linalg.Add(f, -1, u)
		return emit(m, f)
	})
}

// readVariables returns the variables of a trend in a batch of in. The rows are new to the points.
func readVariables(list terms.List, points *kernelgen.Points, in kernelgen.Rows, b *dataset.Batch) (linalg.Mat, error) {
	if wanted := points.Schema().Covariates; wanted != nil && len(b.Covariates) != len(wanted)*b.Rows() {
		return linalg.Mat{}, problem.New("no_covariates", "%s lacks the covariates that the predictor's trend needs, such as %.48q: "+
			"give each row all %d", in.Name(), wanted[0].Name, len(wanted))
	}
	b, err := points.Complete(in, b)
	if err != nil {
		return linalg.Mat{}, err
	}
	values := linalg.New(b.Rows(), len(list.Variables))
	list.Read(values, b)
	return values, nil
}

// variances returns what the trend adds to the variance of each row, in the kernel's units. u is as in mapWithTrend.
func (t *fittedTrend) variances(u linalg.Mat) []float64 {
	variances := make([]float64, u.Rows)
	if u.Cols == 0 {
		return variances
	}
	product := linalg.Product(1, u, linalg.N, t.covariance, linalg.N)
	for i := range variances {
		variances[i] = max(0, linalg.Dot(product.Row(i), u.Row(i)))
	}
	return variances
}

// signalVariances returns yᵀPy/(n − p) for each output of a fit to n rows. That is the REML estimate of the kernel's
// factor for the fit's ridge. It is nil if the trend leaves no degree of freedom.
func (t *fittedTrend) signalVariances(rows int) (signals []float64) {
	freedom := float64(rows - t.coefficients.Rows)
	for j := 0; j < len(t.squares) && freedom > 0; j++ {
		signals = append(signals, max(0, t.squares[j])/freedom)
	}
	return signals
}

// describeTrend puts the coefficients into the summary, in the user's units. signals has the kernel's factor for each output.
func (p *Predictor) describeTrend(signals []float64) {
	t := &p.trend
	if t.weights == nil || signals == nil || len(p.Classes) > 2 {
		return
	}
	names := []string{"intercept"}
	for _, term := range t.terms.Terms {
		names = append(names, t.terms.Name(term))
	}
	toUser := t.terms.ToUserUnits()
	values, covariance := linalg.Product(1, toUser, linalg.N, t.coefficients, linalg.N), trend.Sandwich(toUser, t.covariance)
	p.Coefficients, p.CoefficientNames = map[string]Estimate{}, nil
	for j, signal := range signals {
		for i, name := range names {
			if p.Targets != nil {
				name = p.Targets[j] + ": " + name
			}
			p.addCoefficient(name, Estimate{values.At(i, j), math.Sqrt(signal * max(0, covariance.At(i, i)))})
		}
	}
	if slices.ContainsFunc(p.CoefficientNames, func(name string) bool {
		return !isFinite(p.Coefficients[name].Value + p.Coefficients[name].StandardError)
	}) {
		p.Coefficients, p.CoefficientNames = nil, nil // JSON cannot hold them, and the predictions do not need them
	}
}

// addCoefficient numbers a name that is taken, as when two columns share one.
func (s *Summary) addCoefficient(name string, e Estimate) {
	unique := name
	for n := 2; ; n++ {
		if _, taken := s.Coefficients[unique]; !taken {
			break
		}
		unique = fmt.Sprintf("%s (%d)", name, n)
	}
	s.Coefficients[unique], s.CoefficientNames = e, append(s.CoefficientNames, unique)
}
