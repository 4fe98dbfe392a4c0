package tune

import (
	"context"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx/learn/internal/columns"
	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/kernelgen"
)

// A Shape says which metrics the candidates may have.
type Shape int

// The shapes.
const (
	AnyShape Shape = iota
	Shared         // one scale for all columns
	Diagonal       // a scale for each column
	Full           // those scales and then shears, so that the kernel can lie at an angle
)

// A shear adds an amount of one scaled column to a later one. to and from are places among a candidate's columns.
type shear struct {
	to, from int
	amount   float64
}

const (
	// metricCalls is the number of evaluations that the search for shears may make.
	metricCalls = 20
	// shearVariance is the prior variance of a shear about 0. It matters where rows are few.
	shearVariance = 0.25
)

// withShape returns the recipes with the kind of scales that the request asks for.
func (t *tuner) withShape(recipes []recipe) (shaped []recipe) {
	for _, r := range recipes {
		switch {
		case t.Shape == Shared:
			r.scales = oneScale
		case t.Shape != AnyShape && len(t.columns) > 1:
			r.scales = columnScales
		}
		if !slices.Contains(shaped, r) {
			shaped = append(shaped, r)
		}
	}
	return shaped
}

// withShears returns c with a scale for each column, and a shear of 0 between any two that hold measurements. It has no
// shears if those are too many, or if its kernel or the matrix takes none.
func (t *tuner) withShears(c candidate) candidate {
	mostColumns := min(t.Policy.MostScales, kernelgen.MaxMetricColumns)
	if t.columns == nil || len(t.columns) > mostColumns || kernels.Of(c.kernel).Family != kernels.OfDistance {
		return c
	}
	if c.columns == nil {
		c.scales = slices.Repeat(c.scales, len(t.columns))
		for column := range t.columns {
			c.columns = append(c.columns, column)
		}
	}
	var places []int
	for _, f := range t.Matrix.Points().Describe() {
		if place, hasScale := slices.BinarySearch(c.columns, f.Column); hasScale && columns.IsMeasured(f) {
			places = append(places, place)
		}
	}
	if len(places) > t.Policy.MostMetricColumns {
		return c
	}
	for i, to := range places {
		for _, from := range places[:i] {
			c.shears = append(c.shears, shear{to: to, from: from})
		}
	}
	return c
}

// tryFullMetric gives the winning kernel shears on each of its folds, and returns the entries with that one added. It gives
// up as soon as enough rows show no gain. If a full metric was asked for, it is the only entry.
func (t *tuner) tryFullMetric(ctx context.Context, entries []*entry) ([]*entry, error) {
	plain, isRequired := t.winner(entries), t.Shape == Full
	canJudge := !t.ForLandmarks && len(t.folds[0].Rows.Rows) > 0 && plain.seconds <= t.Budget
	if isWanted := isRequired || t.Shape == AnyShape && canJudge; !isWanted {
		return entries, nil
	}
	full := &entry{recipe: plain.recipe}
	full.sheared = true
	for i, c := range plain.byFold {
		if c = t.withShears(c); c.shears == nil || !isRequired && t.timeIsUp() {
			return entries, nil
		}
		c, err := t.refine(ctx, t.folds[i], c, t.blockCount(t.folds[i], t.Policy.Blocks, 1), metricCalls)
		if err != nil {
			return nil, err
		}
		if err := t.evaluate(ctx, t.folds[i], full, c, true); err != nil {
			return nil, err
		}
		if !isRequired && (full.seconds > t.Budget || t.showsNoGain(full, plain)) {
			return entries, nil
		}
	}
	if isRequired {
		return []*entry{full}, nil
	}
	return append(entries, full), nil
}

// showsNoGain reports whether a challenger has predicted enough rows to be judged, and has done no better on them.
func (t *tuner) showsNoGain(challenger, best *entry) bool {
	both := t.contenders([]*entry{best, challenger})
	rows := len(both[1].errors)
	both[0].errors = both[0].errors[:rows]
	return rows >= t.Policy.ChallengeRows && t.behind(both)[0] == 0
}

// metric returns the candidate's kernelgen.Options.Metric for the given number of columns.
func (c candidate) metric(columns int) (packed []float64) {
	lower := linalg.Identity(columns)
	for _, s := range c.shears {
		lower.Set(c.columns[s.to], c.columns[s.from], target.Round(s.amount, 3))
	}
	for i := range columns {
		packed = append(packed, lower.Row(i)[:i+1]...)
	}
	return packed
}

// averageShears returns shears halfway to the mean of those of the others.
func averageShears(shears []shear, others []candidate) []shear {
	shears = slices.Clone(shears)
	for i := range shears {
		shears[i].amount /= 2
		for _, o := range others {
			shears[i].amount += o.shears[i].amount / 2 / float64(len(others))
		}
	}
	return shears
}

// eachShear calls visit with the two features of each shear, unless the block lacks one of them.
func (b block) eachShear(shears []shear, visit func(i, to, from int)) {
	for i, s := range shears {
		if to, from := slices.Index(b.columns, s.to), slices.Index(b.columns, s.from); to >= 0 && from >= 0 {
			visit(i, to, from)
		}
	}
}

// shearMatrix returns the U for which a row y of scaled features becomes U·y.
func (b block) shearMatrix(shears []shear) linalg.Mat {
	u := linalg.Identity(len(b.columns))
	b.eachShear(shears, func(i, to, from int) { u.Set(to, from, shears[i].amount) })
	return u
}

// sheared returns the scaled features y after the shears.
func (b block) sheared(y linalg.Mat, shears []shear) linalg.Mat {
	if shears == nil {
		return y
	}
	return linalg.Product(1, y, linalg.N, b.shearMatrix(shears), linalg.T)
}

// addShearedGradient is addEuclideanGradient for the sheared features z of the scaled ones y. The gradient ends with that
// of the shears.
func (l *likelihood) addShearedGradient(gradient []float64, b block, h, y, z linalg.Mat) {
	byZ := linalg.Scratch(&l.buffers.product, z.Rows, z.Cols)
	linalg.Gemm(1, byZ, -4/slopeStep, h, linalg.N, z, linalg.N, 0)
	for i := range z.Rows {
		linalg.Axpy(4/slopeStep*floats.Sum(h.Row(i)), z.Row(i), byZ.Row(i))
	}
	byU, u := linalg.Product(1, byZ, linalg.T, y, linalg.N), b.shearMatrix(l.shears)
	for to := range u.Rows {
		for from, column := range b.columns {
			gradient[column] += u.At(to, from) * byU.At(to, from)
		}
	}
	byShears := gradient[len(gradient)-len(l.shears):]
	b.eachShear(l.shears, func(i, to, from int) { byShears[i] += byU.At(to, from) })
}
