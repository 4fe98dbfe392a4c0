package kernelgen

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
)

// MaxMetricColumns is the most columns that Options.Metric takes.
const MaxMetricColumns = sparse.MaxMixed

// Metric returns Options.Metric.
func (p *Points) Metric() []float64 { return slices.Clone(p.orZero().metadata.Metric) }

// triangle is a lower triangular matrix, packed row by row.
type triangle []float64

func triangleLength(size int) int { return size * (size + 1) / 2 }

// size returns the number of whole rows.
func (t triangle) size() int { return int(math.Sqrt(float64(8*len(t)+1))-1) / 2 }

func (t triangle) at(i, j int) float64 { return t[triangleLength(i)+j] }

// mixes reports whether a row or its column has an entry off the diagonal.
func (t triangle) mixes(column int) bool {
	for other := range t.size() {
		if other != column && t.at(max(column, other), min(column, other)) != 0 {
			return true
		}
	}
	return false
}

func validateMetric(metric triangle) error {
	switch n := metric.size(); {
	case metric == nil:
		return nil
	case n == 0 || triangleLength(n) != len(metric):
		return problem.New("bad_metric", "%s has %d numbers, which make no triangle: give the rows of a lower triangular "+
			"matrix, so 3 numbers for 2 columns and 6 for 3", problem.MetricMatrix, len(metric))
	case n > MaxMetricColumns:
		return problem.New("bad_metric", "%s is for %d columns, and takes at most %d: use %s", problem.MetricMatrix, n,
			MaxMetricColumns, problem.FeatureScales)
	case slices.ContainsFunc(metric, func(v float64) bool { return !(math.Abs(v) <= largestEntry) }):
		return problem.New("bad_metric", "each number of %s must be from −1e100 to 1e100", problem.MetricMatrix)
	}
	return nil
}

// applyMetric multiplies the scaling by the metric. A column that the metric only stretches takes that into its factor.
// The others are mixed as they are read, and then have the factor 1.
func (l *loader) applyMetric(columns []sourceColumn) error {
	metric := triangle(l.metadata.Metric)
	if n := l.columnCount(); metric.size() != n {
		return problem.New("bad_metric", "%s has %d numbers, and %s has %d columns of features: give %d, the rows of a lower "+
			"triangular matrix", problem.MetricMatrix, len(metric), l.Name(), n, triangleLength(n))
	}
	var mixed []int // ids
	for id, c := range columns {
		switch {
		case !metric.mixes(c.number):
			l.factor[id] *= math.Abs(metric.at(c.number, c.number))
		case c.kind.isMeasured():
			mixed = append(mixed, id)
		default:
			return problem.New("bad_metric", "%s mixes %.48q with another column, which only numbers and times allow: "+
				"leave 0 in its row and column, apart from the diagonal", problem.MetricMatrix, c.fullName())
		}
	}
	for number := range metric.size() {
		if metric.mixes(number) && !slices.ContainsFunc(mixed, func(id int) bool { return columns[id].number == number }) {
			return problem.New("bad_metric", "%s mixes its column %d with another, and that is 0 throughout %s: "+
				"leave 0 in its row and column", problem.MetricMatrix, number+1, l.Name())
		}
	}
	if mixed == nil {
		return nil
	}
	slices.SortFunc(mixed, func(a, b int) int { return cmp.Compare(l.index[a], l.index[b]) })
	m := new(sparse.Mixing)
	for i, id := range mixed {
		var weights []float64
		for _, other := range mixed[:i+1] {
			weights = append(weights, metric.at(columns[id].number, columns[other].number)*l.factor[other])
		}
		m.Features, m.Origins, m.Weights = append(m.Features, l.index[id]), append(m.Origins, l.origin[id]), append(m.Weights, weights)
	}
	for _, id := range mixed {
		l.factor[id], l.origin[id] = 1, 0
	}
	l.metadata.Mixing = m
	l.transformOnReading()
	return nil
}

// transformOnReading makes the table, which must hold the entries as they came, rank and mix them as they are read.
func (p *Points) transformOnReading() {
	p.table.Ranks, p.table.Mixer = p.metadata.Ranks, nil
	if p.metadata.Mixing != nil {
		p.table.Mixer = &sparse.Mixer{Mixing: p.metadata.Mixing, Index: p.index, Find: p.find}
	}
	p.metadata.Unranked = p.metadata.transforms()
}

// transforms reports whether the scaling does more than give each feature a factor and an origin.
func (m *metadata) transforms() bool { return m.Ranks != nil || m.Mixing != nil }

// hasSoundMixing checks points that were read from a file.
func (p *Points) hasSoundMixing() bool {
	m := p.metadata.Mixing
	return m == nil || !m.IsMalformed() && !slices.ContainsFunc(m.Features, func(index uint64) bool { return p.find(index) < 0 })
}

// mixed returns b with its features mixed as those of the points are.
func (p *Points) mixed(b *dataset.Batch) *dataset.Batch {
	if p.metadata.Mixing == nil {
		return b
	}
	out := *b
	out.Start, out.Index, out.Value = make([]int, 1, len(b.Start)), make([]uint64, 0, len(b.Index)), make([]float64, 0, len(b.Index))
	for i := range b.Rows() {
		lo, hi := b.Start[i], b.Start[i+1]
		out.Index, out.Value = p.metadata.Mixing.AppendRow(out.Index, out.Value, b.Index[lo:hi], b.Value[lo:hi])
		out.Start = append(out.Start, len(out.Index))
	}
	return &out
}

// ColumnMap returns what the Scale, the FeatureScales and the Metric together multiply the difference of two rows by. It
// has a row and a column for each column of features. It is nil if the scaling is not linear, or if there are more than
// MaxMetricColumns.
func (p *Points) ColumnMap() *mat.Dense {
	if p.check() != nil || p.metadata.Ranks != nil || p.columnCount() == 0 || p.columnCount() > MaxMetricColumns {
		return nil
	}
	a, columns := mat.NewDense(p.columnCount(), p.columnCount(), nil), p.sourceColumns()
	for id, c := range columns {
		a.Set(c.number, c.number, p.factor[id])
	}
	if m := p.metadata.Mixing; m != nil {
		for i, weights := range m.Weights {
			for j, weight := range weights {
				a.Set(columns[p.find(m.Features[i])].number, columns[p.find(m.Features[j])].number, weight)
			}
		}
	}
	return a
}
