package kernelgen

import (
	"context"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
)

// checkBandwidth warns when a sample of K looks like the identity or like a constant.
func (p *Points) checkBandwidth(ctx context.Context) error {
	const (
		columns, strips = 64, 32 // the size of the sample
		leastRows       = 8      // fewer say nothing of the bandwidth
		negligible      = 1e-3   // an entry, or a relative difference between entries, that counts as none
		isolatedShare   = 0.9    // of the columns that have no neighbour, in a matrix that is almost the identity
	)
	k, m := p.function(), p.Len()
	if !k.Takes(kernels.Bandwidth) || p.spread == 0 || m < leastRows {
		return nil
	}
	all := tiling.Count(m, tiling.Side)
	strip := func(s int) tiling.Span { return p.strip(s * all / min(strips, all)) }
	sample := sparse.Evenly(min(columns, m), m)
	places := slices.Clone(sample)
	for j := range sample {
		if p.order != nil { // take the columns from the sampled strips, which hold their few neighbours
			span := strip(j % min(strips, all))
			places[j] = span.Lo + j*span.Len()/len(sample)
			sample[j] = int(p.order[places[j]])
		}
	}
	if !p.space.Fits(p.WorkingBytes(len(sample), false)) { // a warning is not worth a refusal
		return nil
	}
	t, err := p.openColumns(ctx, p.geometry.Load(), 1, sample)
	if err != nil {
		return err
	}
	defer t.release()

	nearest, least, most := make([]float64, len(sample)), math.Inf(1), math.Inf(-1)
	t.workers[0].order = p.order
	for s := range min(strips, all) {
		span := strip(s)
		if err := t.workers[0].seek(p, span); err != nil {
			return err
		}
		tile, err := t.workers[0].tile(&t.panels[0])
		if err != nil {
			return err
		}
		for i := range tile.Rows {
			for j, v := range tile.Row(i) {
				least, most = min(least, v), max(most, v)
				if span.Lo+i != places[j] {
					nearest[j] = max(nearest[j], v)
				}
			}
		}
	}
	isolated := floats.Count(func(v float64) bool { return v < negligible }, nearest)
	switch {
	case k.Decays() && float64(isolated) >= isolatedShare*float64(len(sample)):
		p.warnOfBandwidth("kernel_too_narrow", "the identity, which no approximation captures")
	case most-least < negligible*math.Abs(most):
		p.warnOfBandwidth("kernel_too_wide", "constant, and tells the points hardly apart")
	}
	return nil
}

// warnOfBandwidth says what K is almost equal to, and suggests parameters that suit the spread of the points.
func (p *Points) warnOfBandwidth(code, almost string) {
	k, format := p.function(), "with %s, K is almost %s: try %s"
	rounded := func(v float64) string { return fmt.Sprintf("%.3g", v) }
	cure := problem.Gamma.To(rounded(1 / p.spread))
	switch k.Family {
	case kernels.OfDistance:
		cure = problem.Alpha.To(rounded(p.spread / 2))
	case kernels.OfManhattan:
		entries := min(p.geometry.Load().entries, int64(len(p.index)))
		cure = problem.Gamma.To(rounded(1 / math.Sqrt(p.spread*float64(entries))))
	}
	args := []any{k, almost, cure}
	if k.Takes(kernels.Cutoff) {
		format, args = format+" %s", append(args, problem.Cutoff.To(rounded(k.Nu*math.Sqrt(p.spread))))
	}
	if p.Scale() == dataset.ScaleNone {
		format += ", or scale the features with %s or %s"
		args = append(args, problem.Scale.To("unit"), problem.Scale.To("standard"))
	}
	tall.Warn(p.space, code, format, args...)
}
