package learn

import (
	"cmp"
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx/learn/internal/columns"
	"github.com/nysstream/nysstream/approx/learn/internal/reml"
	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/approx/learn/internal/tune"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// A MetricShape says how freely a fit may stretch the distances between rows.
type MetricShape string

// The shapes.
const (
	SharedMetric   MetricShape = "shared"   // one range for all columns
	DiagonalMetric MetricShape = "diagonal" // a range for each column
	FullMetric     MetricShape = "full"     // ranges along any axes, so that the kernel can lie at an angle
)

var tuneShapes = map[MetricShape]tune.Shape{
	"": tune.AnyShape, SharedMetric: tune.Shared, DiagonalMetric: tune.Diagonal, FullMetric: tune.Full,
}

// tunesMetric reports whether a job that is not automatic has the tuner find its metric. Under REML the likelihood does.
func (j Job) tunesMetric() bool { return j.MetricShape != "" && !j.Auto && !j.REML }

// fitsRange reports whether the job replaces the bandwidth with which its rows are read, although it is not automatic.
func (j Job) fitsRange() bool {
	return (j.REML || j.MetricShape != "") && !j.Auto && tune.HasBandwidthToFind(j.Kernel)
}

// checkMetric refuses a shape that cannot be fitted.
func (p *Plan) checkMetric() error {
	j, asked := p.job, problem.MetricShape.To(string(p.job.MetricShape))
	if j.MetricShape == "" {
		return nil
	}
	if _, known := tuneShapes[j.MetricShape]; !known {
		return refuse("there is no %s %q: choose shared, diagonal or full", problem.MetricShape, j.MetricShape)
	}
	if p.engine == nil || j.Model != nil || !isComputed(p.engine) {
		return refuse("%s changes the matrix, which a store or a model has settled: name the data file alone", asked)
	}
	points := p.points()
	switch kernel := kernels.Of(points.Kernel().Name); {
	case !kernel.Tunable || j.MetricShape == FullMetric && kernel.Family != kernels.OfDistance:
		return refuse("%s does not suit the %s kernel: use rbf or a Matérn kernel, such as %s", asked, kernel.Name,
			problem.Kernel.To(kernelgen.Matern32))
	case !tune.HasBandwidthToFind(j.Kernel):
		return refuse("%s finds the bandwidth too, so leave out %s and %s", asked, problem.Alpha, problem.Gamma)
	case j.MetricShape == SharedMetric:
		return nil
	case j.FeatureScales != nil || j.Metric != nil:
		return refuse("%s finds the scales of the columns, so leave out %s and %s", asked, problem.FeatureScales, problem.MetricMatrix)
	}
	return p.checkMetricColumns(asked)
}

func (p *Plan) checkMetricColumns(asked problem.Option) error {
	rule, most, measured := p.job.policy, p.job.policy.MostScales, 0
	if p.job.REML || p.job.MetricShape == FullMetric {
		most = kernelgen.MaxMetricColumns
	}
	if p.points().ColumnNames(most) == nil {
		return refuse("%s takes at most %d columns here: use %s", asked, most, problem.MetricShape.To(string(SharedMetric)))
	}
	for _, f := range p.points().Describe() {
		if columns.IsMeasured(f) {
			measured++
		}
	}
	if p.job.MetricShape == FullMetric && measured > rule.MostMetricColumns {
		return refuse("%s mixes at most %d columns of numbers, and there are %d: use %s, or leave some out with %s", asked,
			rule.MostMetricColumns, measured, problem.MetricShape.To(string(DiagonalMetric)), problem.IgnoreColumns)
	}
	return nil
}

// scaledPoints holds the scaled features that vary, column by column.
type scaledPoints struct {
	x       linalg.Mat
	columns []reml.Column
	numbers []int // of those columns, among all the columns
}

// readScaledPoints returns those of all the rows. The caller releases their memory.
func (p *Plan) readScaledPoints(ctx context.Context) (c scaledPoints, release func(), err error) {
	const valueBytes = 32 // for the sparse rows, and for two dense copies
	size := p.targets.Rows()
	if release, err = p.space.Reserve(ctx, "REML by neighbours", int64(size)*int64(valueBytes*len(p.features)+16)); err != nil {
		return c, nil, err
	}
	dense, numbers, err := p.points().Dense(everyRow(size))
	if err != nil {
		release()
		return c, nil, err
	}
	all := linalg.FromGonum(dense).Transposed()
	varying := slices.DeleteFunc(everyRow(all.Rows), func(f int) bool { return floats.Min(all.Row(f)) == floats.Max(all.Row(f)) })
	if len(varying) == 0 {
		release()
		return c, nil, problem.New("reml_impossible", "all the rows have the same features, so %s cannot tell the signal from "+
			"the noise: check the columns", problem.REML)
	}
	slices.SortStableFunc(varying, func(a, b int) int { return cmp.Compare(numbers[a], numbers[b]) })
	c.x = linalg.New(size, len(varying))
	for i, f := range varying {
		all.RowRange(f, f+1).TransposeTo(c.x.ColRange(i, i+1))
		if i == 0 || numbers[f] != numbers[varying[i-1]] {
			mixes := slices.ContainsFunc(p.features, func(o kernelgen.Feature) bool { return o.Column == numbers[f] && columns.IsMeasured(o) })
			c.columns, c.numbers = append(c.columns, reml.Column{Mixes: mixes}), append(c.numbers, numbers[f])
		}
		c.columns[len(c.columns)-1].Features++
	}
	return c, release, nil
}

// byColumn turns a metric of the scaled points into one of all the columns. The columns that do not vary get the first entry.
func (c scaledPoints) byColumn(metric linalg.Mat, count int) linalg.Mat {
	out := linalg.New(count, count)
	linalg.AddToDiagonal(out, metric.At(0, 0))
	var firsts []int // each column's first feature
	next := 0
	for i, column := range c.columns {
		firsts, next = append(firsts, next), next+column.Features
		for j, first := range firsts {
			out.Set(c.numbers[i], c.numbers[j], metric.At(firsts[i], first))
		}
	}
	return out
}

// estimateFromNeighbours finds the variances and as much of the metric as the shape says, and resets the matrix to that.
func (p *Plan) estimateFromNeighbours(ctx context.Context, shape reml.Shape) error {
	j, info, options := p.job, p.engine.Source().Info(), p.matrixOptions()
	if shape == reml.Full && options.Metric != nil { // the tuner's, which this one replaces
		options.Metric = nil
		plain := options
		plain.Order, plain.FarField = kernelgen.OrderNone, kernelgen.FarFieldOff
		if err := p.reset(ctx, plain); err != nil {
			return err
		}
	}
	c, releasePoints, err := p.readScaledPoints(ctx)
	if err != nil {
		return err
	}
	defer releasePoints()
	data, releaseData, err := p.remlData(ctx)
	if err != nil {
		return err
	}
	defer releaseData()
	given := options.Kernel
	kernel := kernels.Kernel{Entry: kernels.Of(given.Name), Params: kernels.Params{
		Alpha: given.Alpha, Gamma: given.Gamma, Cutoff: given.Cutoff, Nu: given.Nu,
	}}
	if shape != reml.Fixed {
		kernel = tune.UnitKernel(given.Name)
	}
	// The matrix may yet be stored or get a far field, whose errors the ridge must outweigh.
	leastRidge := max(info.NoiseNorm(), info.Tolerance*math.Sqrt(float64(info.Size)))
	fit, err := reml.ByNeighbours(ctx, p.space, data, reml.NeighbourOptions{
		Points: c.x, Columns: c.columns, Kernel: kernel, Shape: shape, LeastRidge: leastRidge, Seed: j.Seed,
		DenseRows: j.policy.DenseRangeRows, Deadline: j.deadline,
	})
	if err != nil {
		return err
	}
	p.adoptVariances(fit, NeighbourLikelihood, 1)
	if shape == reml.Fixed {
		p.describeRanges(fit, p.points().ColumnMap(), nil)
		return nil
	}
	p.describeRanges(fit, p.points().ColumnMap(), &c)
	return p.reset(ctx, p.withMetric(options, shape, c, fit.Metric))
}

// matrixOptions returns the options of the plan's matrix, with the order that the fit is to have.
func (p *Plan) matrixOptions() kernelgen.Options {
	o, points := p.choice.matrix, p.points()
	if o.Kernel.Name == "" { // nothing has been chosen
		o = p.job.Options
		o.Order, o.Tolerance = p.job.order(kernelgen.OrderNone), p.engine.Source().Info().Tolerance
		o.FarField = p.job.farField()
	}
	o.Kernel, o.Scale, o.FeatureScales, o.Metric = points.Kernel(), points.Scale(), points.FeatureScales(), points.Metric()
	return o
}

// withMetric returns o with a metric of the scaled points, in the simplest fields that can hold its shape.
func (p *Plan) withMetric(o kernelgen.Options, shape reml.Shape, c scaledPoints, metric linalg.Mat) kernelgen.Options {
	const digits = 6
	unit := tune.UnitKernel(o.Kernel.Name)
	scale := 1.0
	if shape == reml.Shared {
		scale = metric.At(0, 0)
	}
	if o.Kernel.Alpha, o.Kernel.Gamma = target.Round(1/(scale*scale), digits), 0; unit.Family == kernels.OfManhattan {
		o.Kernel.Alpha, o.Kernel.Gamma = 0, target.Round(scale, digits)
	}
	if shape == reml.Shared {
		return o
	}
	lower := c.byColumn(metric, len(p.points().ColumnNames(p.job.policy.RangeFeatures+kernelgen.MaxMetricColumns)))
	if shape == reml.Diagonal && o.FeatureScales == nil {
		o.FeatureScales = slices.Repeat([]float64{1}, lower.Rows)
	}
	for i := range lower.Rows {
		if shape == reml.Diagonal {
			o.FeatureScales[i] = target.Round(o.FeatureScales[i]*lower.At(i, i), digits)
			continue
		}
		for _, entry := range lower.Row(i)[:i+1] {
			o.Metric = append(o.Metric, target.Round(entry, digits))
		}
	}
	return o
}

func isComputed(e *pass.Engine) bool {
	_, computed := e.Source().(*kernelgen.Computed)
	return computed
}

// reset gives the plan's matrix, which must be a computed one, other options and a new engine.
func (p *Plan) reset(ctx context.Context, o kernelgen.Options) error {
	k, _ := p.engine.Source().(*kernelgen.Computed)
	if err := k.Reset(ctx, o); err != nil {
		return err
	}
	executor := p.engine.Executor
	p.engine = pass.NewEngine(k, p.space)
	p.engine.Executor = executor
	return nil
}
