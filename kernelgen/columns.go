package kernelgen

import (
	"fmt"
	"math"
	"slices"
)

// A sourceColumn is the column of the input that a feature comes from. The features of a category share one.
type sourceColumn struct {
	// number counts the feature columns from 0. Without columns, as in LIBSVM, it counts the indices.
	number   int
	name     string // from the header, or else such as "column 3" or "feature 17"
	category bool
	place    int // among all the file's columns, from 1; 0 without columns
}

// sourceColumns returns the column of each feature, by id. A column that is 0 throughout has no id.
func (p *Points) sourceColumns() []sourceColumn {
	schema := p.Schema()
	others := map[int]bool{schema.LabelColumn: true, schema.WeightColumn: true}
	for _, place := range slices.Concat(schema.LabelColumns, schema.IgnoredColumns) {
		others[place] = true
	}
	columns := make([]sourceColumn, len(p.index))
	for number, place, index := 0, 1, 1; index <= schema.Features; number, place = number+1, place+1 {
		for others[place] {
			place++
		}
		c, width := sourceColumn{number: number, name: fmt.Sprint("column ", place), place: place}, 1
		if number < len(schema.FeatureNames) && schema.FeatureNames[number] != "" {
			c.name = schema.FeatureNames[number]
		}
		if number < len(schema.Codings) {
			c.category, width = schema.Codings[number].Categories != nil, schema.Codings[number].Features()
		}
		for end := index + width; index < end; index++ {
			if id := p.find(uint64(index)); id >= 0 {
				columns[id] = c
			}
		}
	}
	first := uint64(1)
	if p.find(0) >= 0 {
		first = 0
	}
	for id, c := range columns {
		if c.place == 0 {
			number := int(min(p.index[id]-first, math.MaxInt32))
			columns[id] = sourceColumn{number: number, name: fmt.Sprint("feature ", p.index[id])}
		}
	}
	return columns
}

// describeColumn returns what messages call a column, and how to be rid of it.
func (p *Points) describeColumn(c sourceColumn) (name, removal string) {
	name = c.name
	if names := p.Schema().FeatureNames; c.place > 0 && c.number < len(names) {
		name = fmt.Sprintf("column %d (%.48q)", c.place, names[c.number])
	}
	if c.place == 0 || p.Name() == matrixName {
		return name, "remove it from the data"
	}
	return name, fmt.Sprintf("leave it out with Options.IgnoreColumns=%d", c.place)
}
