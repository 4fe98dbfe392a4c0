package kernelgen

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// FeatureKind says what a feature stands for.
type FeatureKind int

// The kinds of feature. Only numbers and times are scaled, and the sphere as a whole.
const (
	NumberFeature   FeatureKind = iota
	TimeFeature                 // in days
	CategoryFeature             // 1 in the rows of one category
	GapFeature                  // see Options.GapIndicators
	CalendarFeature             // see Options.Calendar
	SphereFeature               // one of the three coordinates of Options.LonLat, in kilometres
)

func (k FeatureKind) isMeasured() bool { return k == NumberFeature || k == TimeFeature }

// A Feature says where one coordinate of the points comes from.
type Feature struct {
	Index uint64 // as in a dataset.Batch
	Kind  FeatureKind
	// Column is the feature's place in Options.FeatureScales and Points.ColumnNames, from 0.
	Column int
	// Name is that of the input's column, or else such as "column 3" or "feature 17".
	Name string
	// Position is the number of that column in the file, from 1. It is 0 for LIBSVM.
	Position int
	// Filled are the rows that had a gap, and got the median. Only the first million gaps of a file are listed, and one
	// for each feature. They are not saved with the points.
	Filled []int
	// Axis is "x", "y" or "z" for a SphereFeature.
	Axis string
}

// Describe returns the features that are not 0 in every row, by rising index.
func (p *Points) Describe() []Feature {
	if p.check() != nil {
		return nil
	}
	var features []Feature
	for id, c := range p.sourceColumns() {
		index := p.index[id]
		features = append(features, Feature{index, c.kind, c.number, c.name, c.position, widen(p.filled[index]), ""})
	}
	for axis, id := range p.sphereIDs() {
		if id >= 0 {
			features[id].Axis = "xyz"[axis:][:1]
		}
	}
	slices.SortFunc(features, func(a, b Feature) int { return cmp.Compare(a.Index, b.Index) })
	return features
}

// A sourceColumn is the column of the input that a feature comes from. The features of a category share one.
type sourceColumn struct {
	// number counts the feature columns from 0. Without columns, as in LIBSVM, it counts the indices.
	number     int
	name       string // from the header, or else such as "column 3" or "feature 17"
	kind       FeatureKind
	derivation derivation // empty for the input's own columns
	position   int        // among all the file's columns, from 1; 0 without columns
}

func (c sourceColumn) isDerived() bool { return c.derivation != "" }

// An inputColumn is a column of a table or an array, and the run of indices that its features take.
type inputColumn struct {
	sourceColumn
	index, width uint64
}

// tableColumns returns the input's columns of features as they are read, before a sphere joins two. LIBSVM has none.
func (p *Points) tableColumns() (columns []inputColumn) {
	schema := p.Schema()
	others := map[int]bool{schema.LabelColumn: true, schema.WeightColumn: true, schema.GroupColumn: true}
	for _, position := range slices.Concat(schema.LabelColumns, schema.IgnoredColumns) {
		others[position] = true
	}
	for _, c := range schema.Covariates {
		others[c.Column] = true
	}
	for number, position, index := 0, 1, 1; index <= schema.Features; number, position = number+1, position+1 {
		for others[position] {
			position++
		}
		c, width := sourceColumn{number: number, name: fmt.Sprint("column ", position), position: position}, 1
		if number < len(schema.FeatureNames) {
			c.name = cmp.Or(schema.FeatureNames[number], c.name)
		}
		if number < len(schema.Codings) {
			c.kind, width = kindOf(schema.Codings[number]), schema.Codings[number].Features()
		}
		columns = append(columns, inputColumn{c, uint64(index), uint64(width)})
		index += width
	}
	return columns
}

// columnAt returns the column whose first feature has the index.
func (p *Points) columnAt(index uint64) sourceColumn {
	for _, c := range p.tableColumns() {
		if c.index == index {
			return c.sourceColumn
		}
	}
	return sourceColumn{}
}

// sourceColumns returns the column of each feature, by id. A column that is 0 throughout has no id.
func (p *Points) sourceColumns() []sourceColumn {
	columns, sources := make([]sourceColumn, len(p.index)), map[uint64]sourceColumn{}
	for _, d := range p.metadata.Derived {
		sources[d.Source] = sourceColumn{}
	}
	for _, c := range p.tableColumns() {
		if _, isSource := sources[c.index]; isSource {
			sources[c.index] = c.sourceColumn
		}
		for index := c.index; index < c.index+c.width; index++ {
			if id := p.find(index); id >= 0 {
				columns[id] = c.sourceColumn
			}
		}
	}
	p.addDerivedColumns(columns, sources)
	if s := p.metadata.Sphere; s != nil {
		p.joinSphere(columns, p.columnAt(s.Longitude), p.columnAt(s.Latitude))
	}
	first := uint64(1)
	if p.find(0) >= 0 {
		first = 0
	}
	for id, c := range columns {
		if c.position == 0 {
			number := int(min(p.index[id]-first, math.MaxInt32))
			columns[id] = sourceColumn{number: number, name: fmt.Sprint("feature ", p.index[id])}
		}
	}
	return columns
}

func kindOf(c dataset.Coding) FeatureKind {
	switch {
	case c.Categories != nil:
		return CategoryFeature
	case c.Date:
		return TimeFeature
	}
	return NumberFeature
}

// addDerivedColumns describes the derived features in columns by their sources, which are given by index.
func (p *Points) addDerivedColumns(columns []sourceColumn, sources map[uint64]sourceColumn) {
	index := uint64(p.Schema().Features) + 1
	for k, d := range p.metadata.Derived {
		c := sources[d.Source]
		c.number, c.kind, c.derivation = p.inputColumns()+k, CalendarFeature, d.Kind
		if d.Kind == derivedGap {
			c.kind = GapFeature
		}
		for range d.Kind.width() {
			if id := p.find(index); id >= 0 {
				columns[id] = c
			}
			index++
		}
	}
}

// fullName tells a derived column from its source.
func (c sourceColumn) fullName() string {
	if !c.isDerived() {
		return c.name
	}
	return fmt.Sprintf("%s (%s)", c.name, c.derivation)
}

// describeColumn returns what messages call a column.
func (p *Points) describeColumn(c sourceColumn) string {
	if c.position > 0 && p.Schema().FeatureNames != nil {
		return fmt.Sprintf("column %d (%.48q)", c.position, c.name)
	}
	return c.name
}

// warnOfColumn gives a warning that begins with a column's name, and ends by saying how to leave the column out.
func (p *Points) warnOfColumn(c sourceColumn, code, format string, args ...any) {
	removal := "remove it from the data"
	if c.position > 0 && p.Name() != matrixName {
		removal, args = "leave it out with %s", append(args, problem.IgnoreColumns.To(fmt.Sprint(c.position)))
	}
	tall.Warn(p.space, code, "%s: %s "+format+" "+removal, append([]any{p.Name(), p.describeColumn(c)}, args...)...)
}
