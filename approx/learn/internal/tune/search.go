package tune

import (
	"cmp"
	"context"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// A recipe says how to find a candidate from some rows.
type recipe struct {
	scaling   dataset.Scale
	scales    scaleKind
	objective objective
	kernel    string
	sheared   bool // whether the scales grow into a full metric
}

type scaleKind int

const (
	oneScale       scaleKind = iota // for all columns
	selectedScales                  // one for each of a few selected columns, and 0 for the others
	columnScales                    // one for each column
)

// A candidate is a kernel of bandwidth 1, the scales that multiply the features, and a ridge.
type candidate struct {
	base      kernelgen.Options // the scaling that the scales multiply
	kernel    string
	objective objective
	columns   []int     // that have a scale; nil if all share one
	scales    []float64 // one for each of those columns, or the shared one
	shears    []shear   // of a full metric, or nil
	ridge     float64
	cost      float64 // the negative log marginal likelihood of a row, up to a factor and a constant
}

// The evaluations of the likelihood that each stage of the search may make.
const (
	sharedScaleCalls = 8  // one scale and the ridge
	columnScaleCalls = 20 // a scale for each column, starting from the shared one
	refineCalls      = 16 // the same on twice the blocks
	otherKernelCalls = 12 // another kernel, starting from those scales
)

// startingRidge is where the search for the ridge begins: noise of a twentieth of the signal's variance.
// A very noisy target starts from noisyStartingRidge. From the other, the search would explain its noise by a kernel so
// narrow that it predicts nothing.
const startingRidge, noisyStartingRidge = 0.05, 3

// ridgeUnder returns the ridge that a rule gives a candidate, unless the user has given one.
func (t *tuner) ridgeUnder(rule ridgeRule, c candidate) float64 {
	least := t.Policy.LeastRidge
	if t.rowsAreMany() && kernels.Of(c.kernel).Gaussian {
		least = t.Policy.LeastRBFRidge
	}
	return cmp.Or(t.Ridge, max(rule.factor*c.ridge, rule.least, least))
}

// setting returns a candidate's matrix, and its ridge under the rule, with numbers rounded as a person would type them.
func (t *tuner) setting(c candidate, rule ridgeRule) Setting {
	o, ridge := c.base, t.ridgeUnder(rule, c)
	if t.coarsen {
		o.Tolerance = max(o.Tolerance, target.Round(min(ridge*t.Policy.ToleranceShare, t.Policy.MostTolerance), 1))
	}
	shared := c.scales[0]
	if c.columns != nil {
		shared, o.FeatureScales = 1, make([]float64, len(t.columns))
		for i, column := range c.columns {
			o.FeatureScales[column] = target.Round(c.scales[i], 3)
		}
	}
	if c.shears != nil {
		o.Metric = c.metric(len(t.columns))
	}
	o.Kernel.Name = c.kernel
	if kernels.Of(c.kernel).Family == kernels.OfManhattan {
		o.Kernel.Gamma = target.Round(shared, 3)
	} else {
		o.Kernel.Alpha = target.Round(1/(shared*shared), 3)
	}
	return Setting{o, cmp.Or(t.Ridge, target.Round(ridge, 2))}
}

// scaled returns the given options under a scaling, which is learnt from the known rows if it is of that kind.
func (t *tuner) scaled(ctx context.Context, scaling dataset.Scale, known *target.Set) kernelgen.Options {
	o := t.Given
	if o.Scale = scaling; scaling == dataset.ScaleLearned && o.Curves == nil {
		o.Curves = t.Table.LearnCurves(ctx, known)
	}
	return o
}

// scalingRecipes returns the ways to scale the features that are worth trying, in order of preference: as a rule, the simplest first.
func (t *tuner) scalingRecipes(canEvaluate bool) (recipes []recipe) {
	kernel, first := cmp.Or(t.Given.Kernel.Name, t.Policy.Kernels[0]), cmp.Or(t.Given.Scale, dataset.ScaleStandard)
	add := func(scaling dataset.Scale, scales scaleKind) {
		if scaling == first || t.Given.Scale == "" {
			recipes = append(recipes, recipe{scaling: scaling, scales: scales, objective: t.objective(scaling), kernel: kernel})
		}
	}
	// Selected columns and learned curves have seen the targets, so their likelihood flatters them. Only rows that were
	// held out can judge them.
	canLearn := canEvaluate && t.Table != nil
	add(first, oneScale)
	if len(t.columns) > 2 && canLearn && t.tellingRows() < t.Policy.SelectBelowRows*float64(len(t.columns)) {
		add(first, selectedScales)
	}
	if t.columns == nil || len(t.columns) > t.Policy.MostScales {
		add(dataset.ScaleNone, oneScale) // many columns often share a unit, and standardising would blow the rare ones up
		return slices.Compact(recipes)
	}
	scales := oneScale
	if len(t.columns) > 1 {
		scales = columnScales
		add(first, scales)
	}
	add(dataset.ScaleRank, scales)
	if canLearn {
		add(dataset.ScaleLearned, scales)
	}
	if recipes = slices.Compact(recipes); scales == columnScales && t.tellingRows() >= t.Policy.SelectBelowRows*float64(len(t.columns)) {
		recipes = append(recipes[1:], recipes[0]) // with rows enough, a scale for each column is the safer choice
	}
	return recipes
}

func (t *tuner) rowsAreMany() bool { return t.Targets.Counted > t.Policy.SeveralFoldsRows }

// objective returns the leave-one-out error where there are rows enough for it to be steady. It says little about how
// far a kernel should reach, which decides the predictions across a gap. And among many rows, a block's error is mostly
// that of its random half, whose rows are far sparser than the fit's will be. There only the learned scale tries it.
func (t *tuner) objective(scaling dataset.Scale) objective {
	least := t.Policy.LeaveOneOutSearchRows
	if t.Targets.Classes > 0 {
		least = t.Policy.LeaveOneOutSearchClassRows
	}
	if t.Extrapolates || t.tellingRows() < least || t.rowsAreMany() && scaling != dataset.ScaleLearned {
		return byLikelihood
	}
	return byLeaveOneOut
}

// tellingRows is about the number of independent rows, counting a rare class by its own rows.
func (t *tuner) tellingRows() float64 {
	known := t.folds[0].known
	if known.Classes == 2 {
		return float64(known.Counted) * known.Variances[0]
	}
	return float64(known.Counted)
}

// drawFirstBlocks gives a fold the blocks on which every scaling is first tried, unless it has them.
func (t *tuner) drawFirstBlocks(ctx context.Context, f *fold) (err error) {
	if f.blocks == nil {
		standard := kernelgen.Options{Scale: dataset.ScaleStandard, FeatureScales: t.Given.FeatureScales, Metric: t.Given.Metric}
		f.blocks, err = t.drawBlocks(ctx, f.known, standard, t.blockCount(f, t.Policy.Blocks/2, 1))
	}
	return err
}

// fit finds a recipe's candidate from the first blocks of a fold, and leaves those in t.sample.
func (t *tuner) fit(ctx context.Context, f *fold, r recipe) (c candidate, err error) {
	if err := t.drawFirstBlocks(ctx, f); err != nil {
		return c, err
	}
	c = candidate{base: t.scaled(ctx, r.scaling, f.known), kernel: r.kernel, objective: r.objective}
	if r.scales == selectedScales {
		c.columns = t.Table.Select(f.known)
	}
	if r.scales != oneScale && len(c.columns) == 0 {
		c.columns = make([]int, len(t.columns))
		for column := range c.columns {
			c.columns[column] = column
		}
	}
	if t.sample, err = t.readBlocks(ctx, f.blocks, f.known, c); err != nil {
		return c, err
	}
	c = t.fitSharedScale(ctx, c)
	if len(c.columns) > 1 {
		c.scales = slices.Repeat(c.scales, len(c.columns))
		c = t.improve(ctx, c, columnScaleCalls)
	}
	return c, nil
}

// fitSharedScale starts from several bandwidths. From a wide one alone, a target that changes fast would pass for noise.
func (t *tuner) fitSharedScale(ctx context.Context, c candidate) candidate {
	const narrower, nearBest = 5, 0.15 // a start is worth following if it is within nearBest of the best cost so far
	c.scales, c.ridge = []float64{t.sample.typicalScale}, startingRidge
	noisy := c
	if noisy.ridge = noisyStartingRidge; t.improve(ctx, noisy, 1).cost < t.improve(ctx, c, 1).cost {
		c = noisy
	}
	best := t.improve(ctx, c, sharedScaleCalls)
	for range 2 {
		c.scales, c.ridge = []float64{narrower * c.scales[0]}, narrower*startingRidge
		if c.scales[0] < 2*best.scales[0] || t.improve(ctx, c, 1).cost > best.cost+nearBest {
			continue
		}
		if other := t.improve(ctx, c, sharedScaleCalls); other.cost < best.cost {
			best = other
		}
	}
	return best
}

// refine improves c on up to count new blocks, and leaves those in t.sample. Its scales have changed which rows are near
// each other.
func (t *tuner) refine(ctx context.Context, f *fold, c candidate, count, maxCalls int) (_ candidate, err error) {
	rows := f.blocks
	if c.columns != nil && len(rows) > fewBlocks {
		if rows, err = t.drawBlocks(ctx, f.known, t.setting(c, ownRidge).Options, count); err != nil {
			return c, err
		}
	}
	if t.sample, err = t.readBlocks(ctx, rows, f.known, c); err != nil {
		return c, err
	}
	return t.improve(ctx, c, maxCalls), nil
}

// withKernel returns the start for another kernel.
func (c candidate) withKernel(kernel string) candidate {
	if kernel != c.kernel && kernels.Of(kernel).Family == kernels.OfManhattan { // whose distances are longer
		c.scales = floats.ScaleTo(make([]float64, len(c.scales)), floats.Norm(c.scales, 2)/floats.Norm(c.scales, 1), c.scales)
	}
	c.kernel = kernel
	return c
}

// fitOnAllRows finds the winner's candidate once more. That is done only once, so it can take more blocks and calls.
func (t *tuner) fitOnAllRows(ctx context.Context, r recipe) (candidate, error) {
	all, kernel := t.newFold(validate.Rows{}), r.kernel
	r.kernel = cmp.Or(t.Given.Kernel.Name, t.Policy.Kernels[0])
	c, err := t.fit(ctx, all, r)
	if err != nil {
		return c, err
	}
	blocks := t.blockCount(all, t.Policy.FinalBlocks, 2)
	if c, err = t.refine(ctx, all, c.withKernel(kernel), blocks, refineCalls+otherKernelCalls); err != nil || !r.sheared {
		return c, err
	}
	return t.refine(ctx, all, t.withShears(c), blocks, metricCalls)
}

// averagedWith returns c halfway to the mean of those others that have the same columns. Much of how they differ is the
// chance of their blocks, which averages out.
func (c candidate) averagedWith(others []candidate) candidate {
	others = slices.DeleteFunc(slices.Clone(others), func(o candidate) bool { return !slices.Equal(o.columns, c.columns) })
	if len(others) == 0 {
		return c
	}
	c.shears = averageShears(c.shears, others)
	// Only the ratios of the scales are averaged, since their overall size trades off against the ridge.
	size := floats.Norm(c.scales, 2)
	c.scales = floats.ScaleTo(make([]float64, len(c.scales)), 0.5, c.scales)
	for _, o := range others {
		floats.AddScaled(c.scales, 0.5*size/floats.Norm(o.scales, 2)/float64(len(others)), o.scales)
	}
	return c
}

// blockCount returns up to most blocks, but no more than hold the fold's known rows the given number of times.
func (t *tuner) blockCount(f *fold, most, times int) int {
	return min(most, times*tiling.Count(f.known.Counted, t.Policy.BlockRows))
}

// improve maximises the likelihood of t.sample from c, until the calls or the time run out.
func (t *tuner) improve(ctx context.Context, c candidate, maxCalls int) candidate {
	ctx, cancel := context.WithDeadline(ctx, t.Deadline)
	defer cancel()
	return t.sample.maximiseLikelihood(ctx, t.Space.Threads(), t.Policy, c, maxCalls)
}
