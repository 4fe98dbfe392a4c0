package learn

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx/learn/internal/columns"
	"github.com/nysstream/nysstream/approx/learn/internal/reml"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
)

// A RangeAxis is a principal direction of a kernel of distances.
type RangeAxis struct {
	Range Estimate `json:"range"`
	// Direction is a unit vector, with an entry for each of Columns. The globe is one column, in kilometres.
	Columns   []string  `json:"columns"`
	Direction []float64 `json:"direction"`
	// Angle is set where there are two columns. It is in degrees from the first towards the second, between −90 and 90.
	Angle *Estimate `json:"angle,omitempty"`
}

// A stretch returns the matrix that takes a difference of two rows, in the data's units, to one in ranges.
type stretch func(reml.Parameters) linalg.Mat

// describeRanges gives the plan's variances their ranges. scaling is the points' ColumnMap during the fit. c holds the
// points whose metric was fitted, or is nil if the kernel's own bandwidth stands.
func (p *Plan) describeRanges(fit *reml.Fit, scaling *mat.Dense, c *scaledPoints) {
	kernel := p.points().Kernel()
	if scaling == nil || !kernels.Of(kernel.Name).Tunable {
		return
	}
	base, names := linalg.FromGonum(scaling), p.points().ColumnNames(kernelgen.MaxMetricColumns)
	total := func(at reml.Parameters) linalg.Mat {
		if c != nil {
			return linalg.Product(1, c.byColumn(at.Metric, base.Rows), linalg.N, base, linalg.N)
		}
		a, scale := base.Clone(), 1/math.Sqrt(kernel.Alpha)
		if kernels.Of(kernel.Name).Family == kernels.OfManhattan {
			scale = kernel.Gamma
		}
		floats.Scale(scale, a.Data)
		return a
	}
	v, fitted := p.variances, total(fit.Parameters)
	var alone, mixed []int
	globe := -1
	for _, f := range p.features {
		isSphere, varies := f.Kind == kernelgen.SphereFeature, c == nil || slices.Contains(c.numbers, f.Column)
		switch {
		case !varies || fitted.At(f.Column, f.Column) == 0:
		case isSphere:
			globe = f.Column
		case columns.IsMeasured(f) && isMixed(fitted, f.Column):
			mixed = append(mixed, f.Column)
		case columns.IsMeasured(f):
			alone = append(alone, f.Column)
		}
	}
	v.Axes = principalAxes(fit, total, mixed, names)
	for _, column := range alone {
		v.Axes = append(v.Axes, columnAxis(fit, total, column, names))
	}
	slices.SortStableFunc(v.Axes, func(a, b RangeAxis) int { return cmp.Compare(b.Range.Value, a.Range.Value) })
	if globe >= 0 {
		v.Axes = slices.Insert(v.Axes, 0, columnAxis(fit, total, globe, names))
	}
	if len(v.Axes) == 0 {
		return
	}
	v.Range = new(v.Axes[0].Range)
	p.warnOfVagueRange(fit)
	if !slices.ContainsFunc(v.Axes, func(a RangeAxis) bool { return a.Range != *v.Range }) {
		v.Axes = nil
	}
}

// isMixed reports whether a column has an entry off the diagonal in a's row or column.
func isMixed(a linalg.Mat, column int) bool {
	for other := range a.Rows {
		if other != column && (a.At(column, other) != 0 || a.At(other, column) != 0) {
			return true
		}
	}
	return false
}

func columnAxis(fit *reml.Fit, total stretch, column int, names []string) RangeAxis {
	along := estimate(fit, func(at reml.Parameters) float64 { return 1 / math.Abs(total(at).At(column, column)) })
	return RangeAxis{Range: along, Columns: []string{names[column]}, Direction: []float64{1}}
}

// principalAxes returns the axes among some columns, from the singular values and vectors of their stretch.
func principalAxes(fit *reml.Fit, total stretch, mixed []int, names []string) (axes []RangeAxis) {
	decompose := func(at reml.Parameters, i int) (length float64, direction []float64) {
		a, part := total(at), mat.NewDense(len(mixed), len(mixed), nil)
		part.Apply(func(i, j int, _ float64) float64 { return a.At(mixed[i], mixed[j]) }, part)
		var svd mat.SVD
		if !svd.Factorize(part, mat.SVDThinV) {
			return math.NaN(), make([]float64, len(mixed))
		}
		svd.VTo(part)
		return 1 / svd.Values(nil)[i], mat.Col(nil, i, part)
	}
	for i := range mixed {
		axis := RangeAxis{Range: estimate(fit, func(at reml.Parameters) float64 {
			length, _ := decompose(at, i)
			return length
		})}
		if !isFinite(axis.Range.Value + axis.Range.StandardError) { // a given metric may ignore a direction
			continue
		}
		if _, axis.Direction = decompose(fit.Parameters, i); axis.Direction[0] < 0 {
			floats.Scale(-1, axis.Direction)
		}
		for _, column := range mixed {
			axis.Columns = append(axis.Columns, names[column])
		}
		if len(mixed) == 2 {
			own := degrees(axis.Direction)
			axis.Angle = new(estimate(fit, func(at reml.Parameters) float64 {
				_, direction := decompose(at, i)
				return own + math.Remainder(degrees(direction)-own, 180) // which does not jump at ±90°
			}))
		}
		axes = append(axes, axis)
	}
	return axes
}

func degrees(direction []float64) float64 {
	return math.Atan2(direction[1], direction[0]) * 180 / math.Pi
}

// warnOfVagueRange says when the rows do not settle the longest range.
func (p *Plan) warnOfVagueRange(fit *reml.Fit) {
	axis := p.variances.Axes[0]
	if fit.Limit == reml.NoSignal || axis.Range.StandardError < axis.Range.Value {
		return
	}
	cure := problem.New("vague_range", "the targets may drift across the whole region, which %s allows for", problem.Trend.To(string(LinearTrend)))
	if p.Trend == LinearTrend || len(p.variances.Axes) > 2 {
		cure = problem.New("vague_range", "the targets may hardly change in that direction")
	}
	p.warn("vague_range", "the range along %.96q is %.4g ± %.2g, so the rows do not settle it, though predictions hardly depend on it: %w",
		strings.Join(axis.Columns, ", "), axis.Range.Value, axis.Range.StandardError, cure)
}
