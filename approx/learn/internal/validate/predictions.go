package validate

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx/learn/internal/split"
	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// Data is a file of validation rows, held in memory. Its gaps are not filled.
type Data struct {
	Batch   dataset.Batch
	Targets *target.Set
}

// Pick returns a batch of some rows of b, without their labels.
func Pick(b *dataset.Batch, rows []int) *dataset.Batch {
	picked := &dataset.Batch{Start: []int{0}}
	for _, row := range rows {
		AppendRow(picked, b, row)
	}
	return picked
}

// AppendRow copies a row of from, without its label, to a batch whose Start is not empty.
func AppendRow(to, from *dataset.Batch, row int) {
	lo, hi := from.Start[row], from.Start[row+1]
	to.Index, to.Value = append(to.Index, from.Index[lo:hi]...), append(to.Value, from.Value[lo:hi]...)
	to.Start = append(to.Start, len(to.Index))
	width := len(from.Covariates) / from.Rows()
	to.Covariates = append(to.Covariates, from.Covariates[row*width:][:width]...)
	if len(from.Diagonal) > 0 {
		to.Diagonal = append(to.Diagonal, from.Diagonal[row])
	}
}

// Rows are some rows that one fit predicts. Each is unknown to that fit, even if Unseen does not list it.
type Rows struct {
	split.Fold
	// Data is the file in which the rows are counted, or nil if they are training rows.
	Data *Data
}

// Neighbourhoods calls visit with the k nearest known rows of each row, and its place in the list. t holds the
// targets of the training rows, of which those without weight are not known.
func (r Rows) Neighbourhoods(ctx context.Context, search *kernelgen.Neighbours, t *target.Set, k int,
	visit func(i int, n kernelgen.Neighbourhood),
) error {
	if t.Weights != nil || r.Unseen != nil {
		known := t.Weights.Without(t.Rows(), r.Unseen)
		search = search.Among(func(row int) bool { return known[row] > 0 })
	}
	if r.Data != nil {
		return search.AroundNew(ctx, Pick(&r.Data.Batch, r.Rows), k, func(n kernelgen.Neighbourhood) error {
			visit(n.Row, n)
			return nil
		})
	}
	return search.Around(ctx, r.Rows, k, func(n kernelgen.Neighbourhood) error {
		i, _ := slices.BinarySearch(r.Rows, n.Row)
		visit(i, n)
		return nil
	})
}

// Predictions are those of some rows, each by a fit that did not see it.
type Predictions struct {
	// Targets are those of the predicted rows, with the weights by which they count in an error.
	Targets *target.Set
	Groups  split.Groups
	// Loss is over all the rows that were added. Rows lists those that were also kept, and Fits lists them fit by fit.
	Loss Loss
	Rows []int
	Fits []Rows

	outputs   []float64 // row after row
	keepEvery int
}

// NewPredictions expects about the given number of rows, and keeps an evenly spaced selection of up to about kept.
func NewPredictions(t *target.Set, groups split.Groups, expected, kept int) *Predictions {
	return &Predictions{Targets: t, Groups: groups, keepEvery: max(1, (expected+kept-1)/kept)}
}

// Begin says that the rows to come, in rising order, are predicted by a fit that did not see the given ones. data is as
// in Rows.
func (p *Predictions) Begin(unseen []int, data *Data) {
	p.Fits = append(p.Fits, Rows{split.Fold{Unseen: unseen}, data})
}

// Add takes the outputs that were predicted for a row.
func (p *Predictions) Add(row int, outputs []float64) {
	if fit := &p.Fits[len(p.Fits)-1]; p.Loss.Rows%p.keepEvery == 0 {
		p.Rows, fit.Rows, p.outputs = append(p.Rows, row), append(fit.Rows, row), append(p.outputs, outputs...)
	}
	p.Loss.Add(p.Targets, row, outputs)
}

// Outputs returns what was predicted for Rows[i].
func (p *Predictions) Outputs(i int) []float64 {
	return p.outputs[i*p.Targets.Outputs:][:p.Targets.Outputs]
}

// LossAt returns the loss of Rows[i] alone, as if its weight were 1.
func (p *Predictions) LossAt(i int) (l Loss) {
	l.Add(p.Targets, p.Rows[i], p.Outputs(i))
	return Loss{Rows: 1, Weight: 1, Wrong: l.Wrong / l.Weight, Squares: l.Squares / l.Weight, Baseline: l.Baseline / l.Weight}
}

// Neighbourhoods is Rows.Neighbourhoods for all the kept rows.
func (p *Predictions) Neighbourhoods(ctx context.Context, search *kernelgen.Neighbours, t *target.Set, k int,
	visit func(i int, n kernelgen.Neighbourhood),
) error {
	before := 0
	for _, fit := range p.Fits {
		if len(fit.Rows) == 0 {
			continue
		}
		if err := fit.Neighbourhoods(ctx, search, t, k, func(i int, n kernelgen.Neighbourhood) { visit(before+i, n) }); err != nil {
			return err
		}
		before += len(fit.Rows)
	}
	return nil
}

// Mean returns the weighted mean of a number for each kept row, and the standard error of that mean over all the rows.
func (p *Predictions) Mean(value func(i int) float64) (mean, standardError float64) {
	values, weights, groups := make([]float64, len(p.Rows)), make([]float64, len(p.Rows)), make([]int, len(p.Rows))
	for i, row := range p.Rows {
		values[i], weights[i], groups[i] = value(i), p.Targets.Weights.Of(row), p.Groups.Of(row)
	}
	mean, standardError = GroupedMean(values, weights, groups)
	if p.Groups == nil {
		standardError *= math.Sqrt(float64(len(p.Rows)) / float64(p.Loss.Rows))
	}
	return mean, standardError
}

// BeatsMeans reports whether the outputs for the kept rows have a lower squared error than the targets' means have.
func (p *Predictions) BeatsMeans() bool {
	var own, ofMeans Loss
	for i, row := range p.Rows {
		own.Add(p.Targets, row, p.Outputs(i))
		ofMeans.Add(p.Targets, row, p.Targets.Means)
	}
	return own.Squares < ofMeans.Squares
}

// Independent returns the number of groups among the kept rows.
func (p *Predictions) Independent() int {
	groups := map[int]bool{}
	for _, row := range p.Rows {
		groups[p.Groups.Of(row)] = true
	}
	return len(groups)
}

// GroupedMean returns a weighted mean and its standard error. The values of one group may depend on each other, so only
// the spread between the groups' sums counts. A single group says nothing of that, and gets the mean's own size.
func GroupedMean(values, weights []float64, groups []int) (mean, standardError float64) {
	mean = stat.Mean(values, weights)
	places, sums := map[int]int{}, []float64(nil) // a slice, so that the order of the sum is fixed
	for i, group := range groups {
		if _, seen := places[group]; !seen {
			places[group], sums = len(sums), append(sums, 0)
		}
		sums[places[group]] += weights[i] * (values[i] - mean)
	}
	if n := float64(len(sums)); n > 1 {
		return mean, floats.Norm(sums, 2) * math.Sqrt(n/(n-1)) / floats.Sum(weights)
	}
	return mean, math.Abs(mean)
}
