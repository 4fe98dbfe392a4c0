package tune

import (
	"cmp"
	"context"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// A candidate is a kernel of bandwidth 1, the scales that multiply the features, and a ridge.
type candidate struct {
	kernel string
	scales []float64 // one for all columns, or one for each
	ridge  float64
	cost   float64 // the negative log marginal likelihood of a row, up to a factor and a constant
}

// The evaluations of the likelihood that each stage of the search may make.
const (
	sharedScaleCalls = 8  // one scale and the ridge
	columnScaleCalls = 20 // a scale for each column, starting from the shared one
	refineCalls      = 16 // the same on twice the blocks
	otherKernelCalls = 12 // another kernel, starting from those scales
)

// startingRidge is where the search for the ridge begins: noise of a twentieth of the signal's variance.
const startingRidge = 0.05

// options returns the matrix of a candidate, with its numbers rounded as a person would type them.
func (t *tuner) options(c candidate) kernelgen.Options {
	o := t.base
	if t.coarsen {
		o.Tolerance = max(o.Tolerance, target.Round(min(c.ridge*t.Policy.ToleranceShare, t.Policy.MostTolerance), 1))
	}
	shared := c.scales[0]
	if len(c.scales) > 1 {
		shared = 1
		for _, scale := range c.scales {
			o.FeatureScales = append(o.FeatureScales, target.Round(scale, 3))
		}
	}
	o.Kernel.Name = c.kernel
	if kernels.Of(c.kernel).Family == kernels.OfManhattan {
		o.Kernel.Gamma = target.Round(shared, 3)
	} else {
		o.Kernel.Alpha = target.Round(1/(shared*shared), 3)
	}
	return o
}

func (t *tuner) kernelsToTry() []string {
	switch {
	case t.Given.Kernel.Name != "":
		return []string{t.Given.Kernel.Name}
	case t.ForLandmarks:
		return t.Policy.Kernels[:1]
	}
	return t.Policy.Kernels
}

func (t *tuner) scalingsToTry() []dataset.Scale {
	switch {
	case t.Given.Scale != "":
		return []dataset.Scale{t.Given.Scale}
	case t.columns == nil: // many columns often share a unit, and standardising would blow the rare ones up
		return []dataset.Scale{dataset.ScaleStandard, dataset.ScaleNone}
	}
	return []dataset.Scale{dataset.ScaleStandard, dataset.ScaleRank}
}

// search returns a candidate for each kernel. If those have a scale for each column, the likeliest candidate with a
// shared scale follows them.
func (t *tuner) search(ctx context.Context) ([]candidate, error) {
	names := t.kernelsToTry()
	shared, byColumn, err := t.chooseScaling(ctx, names[0])
	if err != nil {
		return nil, err
	}
	if len(t.columns) < 2 {
		return t.withEachKernel(ctx, shared, names, sharedScaleCalls), nil
	}
	if shared.cost < byColumn.cost+t.Policy.KernelGain {
		shared = slices.MinFunc(t.withEachKernel(ctx, shared, names, sharedScaleCalls),
			func(a, b candidate) int { return cmp.Compare(a.cost, b.cost) })
	}
	// The scales have changed which rows are near each other, so the blocks are drawn again.
	rows, err := t.drawBlocks(ctx, t.options(byColumn), t.Policy.Blocks)
	if err != nil {
		return nil, err
	}
	if t.sample, err = t.readBlocks(ctx, rows, names[0]); err != nil {
		return nil, err
	}
	byColumn = t.improve(ctx, byColumn, refineCalls)
	return append(t.withEachKernel(ctx, byColumn, names, otherKernelCalls), shared), nil
}

// chooseScaling leaves the scaling with the best likelihood in t.base, and its blocks in t.sample. It returns that
// scaling's candidates with a shared scale, and with one for each column.
func (t *tuner) chooseScaling(ctx context.Context, kernel string) (shared, byColumn candidate, err error) {
	scalings := t.scalingsToTry()
	t.base.Scale = scalings[0]
	rows, err := t.drawBlocks(ctx, t.base, t.Policy.Blocks/2)
	if err != nil {
		return shared, byColumn, err
	}
	bestScaling, bestSample := scalings[0], sample{}
	for i, scaling := range scalings {
		if i > 0 && t.timeIsUp() {
			break
		}
		t.base.Scale = scaling
		if t.sample, err = t.readBlocks(ctx, rows, kernel); err != nil {
			return shared, byColumn, err
		}
		one := t.improve(ctx, candidate{kernel: kernel, scales: []float64{t.sample.typicalScale}, ridge: startingRidge}, sharedScaleCalls)
		each := one
		if len(t.columns) > 1 {
			each.scales = slices.Repeat(one.scales, len(t.columns))
			each = t.improve(ctx, each, columnScaleCalls)
		}
		if i == 0 || each.cost < byColumn.cost {
			shared, byColumn, bestScaling, bestSample = one, each, scaling, t.sample
		}
	}
	t.base.Scale, t.sample = bestScaling, bestSample
	return shared, byColumn, nil
}

// withEachKernel returns first, whose kernel is names[0], and then a candidate for each other kernel that starts from it.
func (t *tuner) withEachKernel(ctx context.Context, first candidate, names []string, maxCalls int) []candidate {
	all := []candidate{first}
	for _, name := range names[1:] {
		start := first
		start.kernel = name
		all = append(all, t.improve(ctx, start, maxCalls))
	}
	return all
}

// inManhattan returns the Laplacian kernel that starts from c, which has a scale for each column. That kernel is the
// product of a rough kernel for each column, which suits a target that depends on the columns one by one.
func (t *tuner) inManhattan(ctx context.Context, c candidate) candidate {
	const shorter = 0.5 // an L1 distance is about twice the Euclidean one
	c.kernel, c.scales = kernelgen.Laplacian, floats.ScaleTo(make([]float64, len(c.scales)), shorter, c.scales)
	return t.improve(ctx, c, otherKernelCalls)
}

// improve maximises the likelihood from c, until the calls or the time run out.
func (t *tuner) improve(ctx context.Context, c candidate, maxCalls int) candidate {
	ctx, cancel := context.WithDeadline(ctx, t.Deadline)
	defer cancel()
	return t.sample.maximiseLikelihood(ctx, t.Space.Threads(), t.Policy, c, maxCalls)
}
