package kernelgen

import (
	"fmt"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
)

// A sourceColumn is the column of the input that a feature comes from. The features of a category share one.
type sourceColumn struct {
	// number counts the feature columns from 0. Without columns, as in LIBSVM, it counts the indices.
	number   int
	name     string // from the header, or else such as "column 3" or "feature 17"
	category bool
	position int // among all the file's columns, from 1; 0 without columns
}

// sourceColumns returns the column of each feature, by id. A column that is 0 throughout has no id.
func (p *Points) sourceColumns() []sourceColumn {
	schema := p.Schema()
	others := map[int]bool{schema.LabelColumn: true, schema.WeightColumn: true}
	for _, position := range slices.Concat(schema.LabelColumns, schema.IgnoredColumns) {
		others[position] = true
	}
	columns := make([]sourceColumn, len(p.index))
	for number, position, index := 0, 1, 1; index <= schema.Features; number, position = number+1, position+1 {
		for others[position] {
			position++
		}
		c, width := sourceColumn{number: number, name: fmt.Sprint("column ", position), position: position}, 1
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
		if c.position == 0 {
			number := int(min(p.index[id]-first, math.MaxInt32))
			columns[id] = sourceColumn{number: number, name: fmt.Sprint("feature ", p.index[id])}
		}
	}
	return columns
}

// describeColumn returns what messages call a column.
func (p *Points) describeColumn(c sourceColumn) string {
	if names := p.Schema().FeatureNames; c.position > 0 && c.number < len(names) {
		return fmt.Sprintf("column %d (%.48q)", c.position, names[c.number])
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
