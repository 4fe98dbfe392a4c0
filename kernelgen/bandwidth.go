package kernelgen

import (
	"context"
	"fmt"
	"math"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// checkBandwidth warns when a sample of K looks like the identity or like a constant.
func (p *Points) checkBandwidth(ctx context.Context) error {
	const (
		columns, strips = 64, 32
		negligible      = 1e-3
	)
	k, m := p.function(), p.Len()
	if !k.Takes(kernels.Bandwidth) || p.spread == 0 || m < 8 {
		return nil
	}
	all := tiling.Count(m, tiling.Side)
	strip := func(s int) tiling.Span { return tiling.Span{Hi: m}.Piece(s*all/min(strips, all), tiling.Side) }
	sample, places := make([]int, min(columns, m)), make([]int, min(columns, m))
	for j := range sample {
		sample[j], places[j] = j*m/len(sample), j*m/len(sample)
		if p.order != nil { // a row's few neighbours are then in its own strip
			span := strip(j % min(strips, all))
			places[j] = span.Lo + j*span.Len()/len(sample)
			sample[j] = int(p.order[places[j]])
		}
	}
	if !p.space.Fits(p.WorkingBytes(len(sample), false)) { // a warning is not worth a refusal
		return nil
	}
	t, err := p.openTiles(ctx, p.geometry, 1, len(sample), func(r *rows, _ tiling.Span) error {
		return p.gather(r, sample)
	})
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
		tile := t.workers[0].tile(&t.panels[0])
		for i := range tile.Rows {
			for j, v := range tile.Row(i) {
				least, most = min(least, v), max(most, v)
				if span.Lo+i != places[j] {
					nearest[j] = max(nearest[j], v)
				}
			}
		}
	}
	isolated := 0
	for _, v := range nearest {
		if v < negligible {
			isolated++
		}
	}
	switch {
	case k.Family != kernels.OfProduct && 10*isolated >= 9*len(sample):
		p.space.Warn(fmt.Sprintf("with %s, K is almost the identity, which no approximation captures: %s", k, p.advice()))
	case most-least < negligible*math.Abs(most):
		p.space.Warn(fmt.Sprintf("with %s, K is almost constant, and tells the points hardly apart: %s", k, p.advice()))
	}
	return nil
}

func (p *Points) advice() string {
	var advice string
	switch k := p.function(); k.Family {
	case kernels.OfDistance:
		advice = fmt.Sprintf("try Kernel.Alpha=%.3g", p.spread/2)
		if k.Takes(kernels.Cutoff) {
			advice += fmt.Sprintf(" Kernel.Cutoff=%.3g", k.Nu*math.Sqrt(p.spread))
		}
	case kernels.OfManhattan:
		entries := min(p.geometry.entries, int64(len(p.index)))
		advice = fmt.Sprintf("try Kernel.Gamma=%.3g", 1/math.Sqrt(p.spread*float64(entries)))
	default:
		advice = fmt.Sprintf("try Kernel.Gamma=%.3g", 1/p.spread)
	}
	if p.metadata.Scale == dataset.ScaleNone {
		advice += ", or scale the features with Options.Scale=unit or Options.Scale=standard"
	}
	return advice
}
