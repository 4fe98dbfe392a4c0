package pass

import (
	"context"
	"errors"
	"math"
	"slices"
)

// FarField is a quicker way to multiply by a source that has an Ordering. The product is split into near tiles, which the
// engine visits as it does any others, and one more term for all the rest.
//
// A pass uses it if only products read its tiles. The engine adds that term on its own machine, after any Executor.
type FarField interface {
	// Near lists the near tiles, in the source's own order of rows.
	Near() Ordering
	// ID changes whenever that list does.
	ID() string
	// AddProduct adds the rest of K·x to sum. Both are in the source's order.
	AddProduct(ctx context.Context, sum, x *Tall) error
	// Share returns the cost of a whole product, as a share of that of visiting all the tiles.
	Share() float64
	// EntryError returns the root mean square error of an entry.
	EntryError() float64
}

// NoiseNorm returns about the factor by which the errors in the source's entries multiply the length of a vector.
func (i Info) NoiseNorm() float64 {
	if i.Far != nil {
		return (i.Noise + i.Far.EntryError()) * math.Sqrt(float64(i.Size))
	}
	return i.Noise * math.Sqrt(float64(i.Size)*i.Kept())
}

// takeFarField marks the products that leave the far tiles out, unless something else needs their entries.
func (p *Plan) takeFarField() {
	id := ""
	needsEntries := func(t *task) bool { return t.kind != productKind && p.direct(t) == nil }
	if far := p.source.Info().Far; far != nil && len(p.custom) == 0 && !slices.ContainsFunc(p.tasks, needsEntries) {
		id = far.ID()
	}
	for _, t := range p.tasks {
		if t.kind == productKind {
			t.Far = id
		}
	}
}

func (p *Plan) usesFarField() bool {
	return slices.ContainsFunc(p.tasks, func(t *task) bool { return t.Far != "" })
}

// info describes the source with the tiles that this pass keeps.
func (p *Plan) info() Info {
	info := p.source.Info()
	if p.usesFarField() {
		info.Ordering = info.Far.Near()
	}
	return info
}

// checkFarField refuses a saved task whose near tiles are not the source's.
func (s spec) checkFarField(info Info) error {
	if s.Far != "" && (info.Far == nil || info.Far.ID() != s.Far) {
		return errors.New("this machine finds other near tiles than the one that made the plan: " +
			"run the same nysstream on the same kind of processor everywhere, with the same memory")
	}
	return nil
}

// addFarField completes the products once their near tiles have been visited.
func (p *Plan) addFarField(ctx context.Context) error {
	for _, t := range p.tasks {
		if t.Far == "" {
			continue
		}
		if err := p.source.Info().Far.AddProduct(ctx, t.sum, t.operand); err != nil {
			return err
		}
	}
	return nil
}
