package learn

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/nysstream/nysstream/approx/internal/trend"
	"github.com/nysstream/nysstream/approx/learn/internal/terms"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// A Trend is the part of a fit that the ridge does not shrink: F·β in y = F·β + a Gaussian process + noise. Any
// covariates that the rows were read with join it, and bring an intercept. See [dataset.Options] and [kernelgen.WithCovariates].
type Trend string

// The trends.
const (
	ConstantTrend Trend = "constant" // an intercept, as Bias gives
	LinearTrend   Trend = "linear"   // an intercept, and a coefficient for each feature as it was before scaling
)

// mostTerms bounds the columns of a trend. Each widens the passes of an exact fit, and the other work grows with their square.
const mostTerms = 2000

// planTrend gives the targets the columns of the trend.
func (p *Plan) planTrend(ctx context.Context) error {
	covariates := p.schema().Covariates
	p.job.Bias = p.job.Bias || p.job.Trend != "" || covariates != nil
	if !p.job.Bias {
		return nil
	}
	if p.Trend = ConstantTrend; p.job.Trend == LinearTrend {
		p.Trend = LinearTrend
	}
	if p.Trend == ConstantTrend && covariates == nil {
		return nil
	}
	found, err := p.findTrend(ctx, p.Trend)
	if err != nil {
		return err
	}
	p.cleanup = append(p.cleanup, func() error { found.release(); return nil })
	if found.leftOut != nil {
		p.warn("collinear", "the trend leaves out %s", abridged(found.leftOut, "; "))
	}
	p.terms, p.targets.Trend = found.terms, found.columns
	return nil
}

// A foundTrend is the terms of a trend, and their values in the training rows.
type foundTrend struct {
	terms   terms.List
	columns trend.Columns
	leftOut []string // the features that add nothing to it, each with the reason
	release func()   // gives back the memory of the columns
}

func (p *Plan) findTrend(ctx context.Context, kind Trend) (f foundTrend, err error) {
	if f.terms.Variables, err = p.trendVariables(kind); err != nil {
		return f, err
	}
	width := 0
	for _, v := range f.terms.Variables {
		width += max(1, len(v.Categories)-1)
	}
	if width > mostTerms {
		return f, errWideTrend(kind, fmt.Sprintf("%d columns, and the limit is %d", width, mostTerms))
	}
	const squares = 8 // about how many matrices of the trend's width a solver holds at once
	if f.release, err = p.space.Reserve(ctx, "the trend's columns", 8*int64(width)*int64(2*p.targets.Rows()+squares*width)); err != nil {
		return f, err
	}
	if err := p.fitTerms(ctx, &f, kind); err != nil {
		f.release()
		return f, err
	}
	return f, nil
}

// fitTerms gives the trend's variables their terms and their columns.
func (p *Plan) fitTerms(ctx context.Context, f *foundTrend, kind Trend) error {
	values, err := p.trendValues(ctx, f.terms)
	if err != nil {
		return err
	}
	for _, v := range f.terms.Fit(values, p.targets.Weights) {
		if v.Covariate > 0 {
			return problem.New("collinear", "the covariate %.48q is the same in every row of the fit, so it is collinear with the "+
				"intercept: leave it out", v.Name)
		}
	}
	if count := 1 + len(f.terms.Terms); count > 1 && count >= p.targets.Counted {
		return errWideTrend(kind, fmt.Sprintf("%d columns, and needs more rows than that, but the fit has %d", count, p.targets.Counted))
	}
	_, dependent := trend.Basis(trend.Columns{Others: f.terms.Expand(values)}.Gram(values.Rows, p.targets.Weights))
	if err := f.leaveOut(dependent); err != nil {
		return err
	}
	f.columns.Others = f.terms.Expand(values)
	return nil
}

func errWideTrend(kind Trend, has string) error {
	if kind == LinearTrend {
		return problem.New("wide_trend", "the trend has %s: leave out %s, or some features", has, problem.Trend.To(string(kind)))
	}
	return problem.New("wide_trend", "the trend has %s: leave out some covariates, above all any with many categories", has)
}

// leaveOut drops the features that are collinear with earlier terms, since the kernel may still need them. A collinear
// covariate is an error, for it has no other use.
func (f *foundTrend) leaveOut(dependent []trend.Dependence) error {
	all := f.terms.Terms
	name := func(column int) string {
		if column == 0 {
			return "the intercept"
		}
		return fmt.Sprintf("%.48q", f.terms.Name(all[column-1]))
	}
	f.terms.Terms = nil
	for j, term := range all {
		i := slices.IndexFunc(dependent, func(d trend.Dependence) bool { return d.Column == j+1 })
		if i < 0 {
			f.terms.Terms = append(f.terms.Terms, term)
			continue
		}
		var others []string
		for _, column := range dependent[i].On {
			others = append(others, name(column))
		}
		if f.terms.Variables[term.Variable].Covariate > 0 {
			return problem.New("collinear", "the covariate %s is collinear with %s in the rows of the fit, so their coefficients cannot "+
				"be told apart: leave one of them out", name(j+1), abridged(others, ", "))
		}
		f.leftOut = append(f.leftOut, fmt.Sprintf("%s, which is collinear with %s", name(j+1), abridged(others, ", ")))
	}
	return nil
}

func abridged(items []string, separator string) string {
	const most = 5
	if len(items) > most {
		items = append(items[:most:most], fmt.Sprintf("and %d more", len(items)-most))
	}
	return strings.Join(items, separator)
}

// trendVariables lists the covariates and then, for a linear trend, the input's own columns of features.
func (p *Plan) trendVariables(kind Trend) (variables []terms.Variable, err error) {
	schema := p.schema()
	for j, c := range schema.Covariates {
		variables = append(variables, terms.Variable{Name: c.Name, Covariate: j + 1, Categories: c.Categories})
	}
	switch option := problem.Trend.To(string(kind)); {
	case kind != LinearTrend:
		return variables, nil
	case p.engine == nil:
		return nil, refuse("%s needs the rows themselves, which a model does not keep: name the data file or its store", option)
	case kernels.Of(p.points().Kernel().Name).Precomputed:
		return nil, refuse("a precomputed kernel has no features for %s: give the trend's columns with %s", option, problem.CovariatesFile)
	}
	categories, listed := categoryVariables(schema), uint64(0) // listed is the index that follows the last category
	for _, f := range p.points().Describe() {
		switch f.Kind {
		case kernelgen.NumberFeature, kernelgen.TimeFeature:
			variables = append(variables, terms.Variable{Name: f.Name, Feature: f.Index})
		case kernelgen.SphereFeature:
			variables = append(variables, terms.Variable{Name: fmt.Sprintf("%s (%s)", f.Name, f.Axis), Feature: f.Index})
		case kernelgen.CategoryFeature:
			if f.Index < listed {
				continue
			}
			v := categories[slices.IndexFunc(categories, func(v terms.Variable) bool { return f.Index < v.Feature+uint64(len(v.Categories)) })]
			v.Name, listed = f.Name, v.Feature+uint64(len(v.Categories))
			variables = append(variables, v)
		case kernelgen.GapFeature, kernelgen.CalendarFeature:
		}
	}
	return variables, nil
}

// categoryVariables returns a variable without a name for each column of categories.
func categoryVariables(schema dataset.Schema) (variables []terms.Variable) {
	index := uint64(1)
	for _, coding := range schema.Codings {
		if coding.Categories != nil {
			variables = append(variables, terms.Variable{Feature: index, Categories: coding.Categories})
		}
		index += uint64(coding.Features())
	}
	return variables
}

// trendValues returns the value of each variable in each training row.
func (p *Plan) trendValues(ctx context.Context, list terms.List) (linalg.Mat, error) {
	if p.engine == nil {
		covariates := p.job.Model.Training.Covariates()
		if covariates == nil {
			return linalg.Mat{}, errors.New("the model has lost its rows' covariates: name the data file or its store")
		}
		return linalg.FromGonum(covariates), nil
	}
	values, in := linalg.New(p.targets.Rows(), len(list.Variables)), p.points().Rows(nil)
	for first := 0; ctx.Err() == nil; {
		b, err := in.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return values, err
		}
		list.Read(values.RowRange(first, first+b.Rows()), b)
		first += b.Rows()
	}
	return values, ctx.Err()
}
