package kernelgen

import (
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// WithCovariates returns the same rows, with a row of x as the covariates of each. Those enter the trend of a fit, and
// not the kernel. names is nil, or has one for each column. New rows need the same columns. NaN is a gap, and gets the
// median of its column. A file names its covariates in dataset.Options instead.
func WithCovariates(in Rows, x mat.Matrix, names []string) Rows {
	if isNil(in) {
		return nil
	}
	c := &covariateRows{Rows: in, names: names}
	if !isNil(x) {
		c.x = linalg.FromGonum(x)
	}
	return c
}

type covariateRows struct {
	Rows
	x     linalg.Mat
	names []string
	next  int
}

func (c *covariateRows) Schema() dataset.Schema {
	schema := c.Rows.Schema()
	schema.Covariates = make([]dataset.Covariate, c.x.Cols)
	for j := range schema.Covariates {
		if schema.Covariates[j].Name = fmt.Sprint("COVAR", j+1); j < len(c.names) {
			schema.Covariates[j].Name = c.names[j]
		}
	}
	return schema
}

func (c *covariateRows) Next() (*dataset.Batch, error) {
	if c.x.Cols == 0 || c.names != nil && len(c.names) != c.x.Cols {
		return nil, fmt.Errorf("the covariates have %d columns and %d names: give at least one column", c.x.Cols, len(c.names))
	}
	b, err := c.Rows.Next()
	first := c.next
	c.next += b.Rows()
	ended := errors.Is(err, io.EOF)
	if c.next > c.x.Rows || ended && first < c.x.Rows {
		c.next = 0
		return nil, fmt.Errorf("the covariates have %d rows, and %s has another number", c.x.Rows, c.Name())
	}
	if err != nil || b == nil {
		c.next = 0 // a matrix's rows start again
		return b, err
	}
	with := *b
	with.Covariates = c.x.RowRange(first, c.next).Clone().Data
	return &with, nil
}

// Covariates returns a row for each point, as a dataset.Batch has them, or nil if the rows came without.
func (p *Points) Covariates() *mat.Dense {
	if p = p.orZero(); p.covariates == nil {
		return nil
	}
	return mat.NewDense(p.Len(), len(p.Schema().Covariates), slices.Clone(p.covariates))
}

// checkCovariates returns an error unless each of the rows has a usable value for each column.
func checkCovariates(values []float64, rows int, columns []dataset.Covariate) error {
	if len(values) != rows*len(columns) {
		return fmt.Errorf("there are %d covariates for %d rows, and the Schema lists %d a row", len(values), rows, len(columns))
	}
	for i, v := range values {
		c := columns[i%len(columns)]
		isPlace := v >= 0 && v <= float64(len(c.Categories)) && v == math.Trunc(v)
		if v*v > math.MaxFloat64 || c.Categories != nil && !isPlace && !math.IsNaN(v) {
			return fmt.Errorf("the covariate %.48q has the value %g, which is too large or none of its categories", c.Name, v)
		}
	}
	return nil
}

// Complete returns a batch of in as Points.Rows has its rows: with the gaps filled and with the derived features, but not scaled.
func (p *Points) Complete(in Rows, b *dataset.Batch) (*dataset.Batch, error) {
	if _, isOwn := unwatched(in).(*ownRows); isOwn {
		return b, nil
	}
	if isNil(in) || b == nil {
		return nil, errNilRows
	}
	return p.orZero().completeNew(in.Name(), b, new(dataset.Batch))
}

// unwatched returns the rows within any calls of Watch.
func unwatched(in Rows) Rows {
	if w, ok := in.(watched); ok {
		return unwatched(w.Rows)
	}
	return in
}
