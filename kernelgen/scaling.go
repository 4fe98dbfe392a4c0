package kernelgen

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
)

// A Curve is a broken line that maps a feature's Values to Levels. Beyond its ends it grows as a logarithm does.
type Curve struct {
	Index          uint64 // of the feature, as in a dataset.Batch
	Values, Levels []float64
}

func (c Curve) isMalformed() bool {
	for i := 1; i < len(c.Values); i++ {
		if !(c.Values[i] > c.Values[i-1]) {
			return true
		}
	}
	all := slices.Concat(c.Values, c.Levels)
	return len(c.Values) < 2 || len(c.Levels) != len(c.Values) || !linalg.Finite(linalg.Shape(all, 1, len(all)))
}

// largestVariance leaves room to sum squared distances without overflow.
const largestVariance = 1e300

// fitScaling fits the scaling and the kernel's defaults to the points.
func (l *loader) fitScaling(ctx context.Context) error {
	if err := l.findRanks(ctx, l.curves); err != nil {
		return err
	}
	summaries, err := l.summarise(ctx)
	if err != nil {
		return err
	}
	var columns []sourceColumn
	if m := &l.metadata; m.Schema.Codings != nil || m.derivedFeatures() > 0 || m.FeatureScales != nil || m.Metric != nil {
		columns = l.sourceColumns()
	}
	if err := l.fitFactors(summaries, columns); err != nil {
		return err
	}
	if l.metadata.Metric != nil {
		if err := l.applyMetric(columns); err != nil {
			return err
		}
		if summaries, err = l.summarise(ctx); err != nil {
			return err
		}
	}
	spread := 0.0
	for id, s := range summaries {
		spread += s.Variance * l.factor[id] * l.factor[id]
	}
	if !slices.ContainsFunc(summaries, func(s sparse.Summary) bool { return !s.Constant() }) {
		spread = 0 // the variances are only rounding, which must not set the bandwidth
	}
	l.metadata.Kernel = l.metadata.Kernel.withDefaults(float64(l.metadata.Dimension), spread)
	l.summaries, l.spread = summaries, spread
	l.geometry.Store(newGeometry(l.Points, l.function(), summaries))
	return nil
}

// summarise describes the features as they are read, and refuses those that are too large.
func (l *loader) summarise(ctx context.Context) ([]sparse.Summary, error) {
	summaries, err := l.table.Summarise(ctx, len(l.index))
	if err != nil {
		return nil, err
	}
	for id, s := range summaries {
		if !(s.Variance <= largestVariance) {
			return nil, fmt.Errorf("%s: feature %d reaches %g, too large to square and sum: divide it by a constant",
				l.metadata.File, l.index[id], max(-s.Min, s.Max))
		}
	}
	return summaries, nil
}

// fitFactors sets each feature's factor and origin from the Scale and the FeatureScales. columns may be nil if all the
// features are plain numbers, and there are no FeatureScales.
func (l *loader) fitFactors(summaries []sparse.Summary, columns []sourceColumn) error {
	l.factor, l.origin = make([]float64, len(l.index)), make([]float64, len(l.index))
	for id, s := range summaries {
		l.factor[id], l.origin[id] = l.metadata.Scale.Fit(s.Summary)
		if columns != nil && !columns[id].kind.isMeasured() { // a rare category would get a huge value, and a cycle be bent
			l.factor[id], l.origin[id] = 1, 0
		}
	}
	l.scaleSphere(summaries)
	scales := l.metadata.FeatureScales
	if scales == nil {
		return nil
	}
	if len(scales) != l.columnCount() {
		return problem.New("bad_feature_scales", "%s has %d numbers, and %s has %d columns of features: give one for each",
			problem.FeatureScales, len(scales), l.Name(), l.columnCount())
	}
	for id, c := range columns {
		l.factor[id] *= scales[c.number]
	}
	return nil
}

// findRanks makes the points read their values as ranks if the scaling asks for that, and as they are otherwise.
func (p *Points) findRanks(ctx context.Context, curves []Curve) (err error) {
	p.table.Ranks, p.table.Mixer, p.metadata.Mixing = nil, nil, nil
	switch {
	case p.metadata.Scale == dataset.ScaleRank:
		p.table.Ranks, err = p.table.FindRanks(ctx, len(p.index))
	case p.metadata.Scale == dataset.ScaleLearned && curves == nil:
		return problem.New("needs_fit", "%s is learnt from the labels, so only a fit can find it: give it to fit, "+
			"with %s to keep the matrix", problem.Scale.To(string(dataset.ScaleLearned)), problem.Store)
	case p.metadata.Scale == dataset.ScaleLearned:
		p.table.Ranks = make(sparse.Ranks, len(p.index))
		for _, c := range curves {
			if id := p.find(c.Index); id >= 0 {
				p.table.Ranks[id] = sparse.NewCurve(c.Values, c.Levels)
			}
		}
	}
	if p.table.Ranks != nil {
		for _, id := range p.sphereIDs() { // a curve would bend the sphere
			p.table.Ranks[id] = sparse.Knots{}
		}
	}
	p.metadata.Ranks = p.table.Ranks
	p.transformOnReading()
	return err
}

// Reset makes c the matrix that Read would have given with other options, without reading the rows again. Engines,
// Neighbours and blocks from before must not be used again. After an error, c can only be closed.
func (c *Computed) Reset(ctx context.Context, o Options) error {
	p := c.Points()
	if err := cmp.Or(p.check(), o.Validate()); err != nil {
		return err
	}
	if c.matrix != nil || o.Kernel.function().Precomputed {
		return errors.New("a precomputed kernel has no parameters to change")
	}
	p.forgetTree()
	for _, release := range p.releases[c.reserved:] {
		release()
	}
	p.releases, p.features = p.releases[:c.reserved], new(*p.features) // copies of the points keep their scaling
	p.metadata.Kernel, p.metadata.Scale = o.Kernel, cmp.Or(o.Scale, dataset.ScaleNone)
	p.metadata.FeatureScales, p.metadata.Metric, p.order = o.FeatureScales, o.Metric, nil
	if err := (&loader{Points: p, curves: o.Curves}).fitScaling(ctx); err != nil {
		return err
	}
	if err := p.arrange(ctx, o); err != nil {
		return err
	}
	fresh, err := New(ctx, p, o.BlockColumns, o.Tolerance)
	if err != nil {
		return err
	}
	*c = *fresh
	return c.chooseFarField(ctx, o.FarField)
}

// FeatureScales returns Options.FeatureScales.
func (p *Points) FeatureScales() []float64 { return slices.Clone(p.orZero().metadata.FeatureScales) }

// Dense returns the listed rows as they are scaled, in the features that any of them has, and the column of the input
// that each of those features comes from, counted from 0. The rows should be few: they are outside the budget.
func (p *Points) Dense(index []int) (x *mat.Dense, columns []int, err error) {
	var r sparse.Rows
	if err := p.check(); err != nil {
		return nil, nil, err
	}
	if err := p.table.Gather(&r, index); err != nil || len(index) == 0 {
		return nil, nil, cmp.Or(err, errors.New("no rows are listed"))
	}
	ids, sources := slices.Compact(slices.Sorted(slices.Values(r.ID))), p.sourceColumns()
	x, columns = mat.NewDense(len(index), max(len(ids), 1), nil), make([]int, max(len(ids), 1))
	slots := make([]int, len(p.index))
	for slot, id := range ids {
		slots[id], columns[slot] = slot, sources[id].number
		for i := range index {
			x.Set(i, slot, -p.factor[id]*p.origin[id])
		}
	}
	for i := range index {
		ids, values := r.Row(i)
		for e, id := range ids {
			x.Set(i, slots[id], p.factor[id]*(values[e]-p.origin[id]))
		}
	}
	return x, columns, nil
}

// ColumnNames returns the name of each column of features, or nil if there are more than most.
func (p *Points) ColumnNames(most int) []string {
	if p.check() != nil || p.columnCount() > most {
		return nil
	}
	names := make([]string, p.columnCount())
	for _, c := range p.sourceColumns() {
		names[c.number] = c.fullName()
	}
	return names
}

// columnCount is the number of columns of features. A category is one, and so is a sphere.
func (p *Points) columnCount() int {
	return p.inputColumns() + len(p.metadata.Derived)
}

// inputColumns is columnCount without the derived columns.
func (p *Points) inputColumns() int {
	n := cmp.Or(len(p.Schema().Codings), int(min(p.Features(), math.MaxInt32))-p.metadata.derivedFeatures())
	if p.metadata.Sphere != nil {
		n--
	}
	return n
}
