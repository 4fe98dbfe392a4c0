package kernelgen

import (
	"context"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// ranking is the part of dataset.ScaleRank that is not linear.
type ranking struct {
	Ranks []knots `json:"ranks,omitempty"` // by id
	// Unranked says that the entries are kept as they came, and ranked as they are read.
	Unranked bool `json:"unranked,omitempty"`
}

// knots are rising values of a feature, a rank apart. Without any, the feature stays as it is.
type knots struct {
	Values []float64 `json:"values,omitempty"`
	Zero   float64   `json:"zero,omitempty"` // the rank of 0, which is taken off so that rows stay sparse
}

func (k knots) rank(v float64) float64 {
	n := len(k.Values)
	if n < 2 {
		return v
	}
	i, _ := slices.BinarySearch(k.Values, v)
	i = min(max(i, 1), n-1)
	share := (v - k.Values[i-1]) / (k.Values[i] - k.Values[i-1])
	if share < 0 { // beyond the ends, outliers are tamed too
		share = -math.Log1p(-share)
	} else if share > 1 {
		share = 1 + math.Log(share)
	}
	return float64(i-1) + share - k.Zero
}

// rank returns what a value of a feature counts as, before the linear scaling.
func (r ranking) rank(id int32, v float64) float64 {
	if uint(id) >= uint(len(r.Ranks)) {
		return v
	}
	return r.Ranks[id].rank(v)
}

// findRanks takes the knots from the distinct values of evenly spaced rows.
func (p *Points) findRanks(ctx context.Context) error {
	const sampled, mostKnots = 1 << 19, 128
	p.metadata.ranking = ranking{}
	if p.metadata.Scale != dataset.ScaleRank {
		return nil
	}
	release, err := p.space.Reserve(ctx, "ranking the features", 32*min(sampled, p.starts[p.Len()])+64*int64(len(p.index)))
	if err != nil {
		return err
	}
	defer release()
	var r rows
	values, stride := make([][]float64, len(p.index)), int(p.starts[p.Len()]/sampled)+1
	for row := 0; row < p.Len(); row += stride {
		r.reset()
		if err := p.read(&r, tiling.Span{Lo: row, Hi: row + 1}); err != nil {
			return err
		}
		for e, id := range r.id {
			values[id] = append(values[id], r.value[e])
		}
	}
	ranks := make([]knots, len(values))
	for id, v := range values {
		if len(v) < tiling.Count(p.Len(), stride) {
			v = append(v, 0)
		}
		slices.Sort(v)
		whole, distinct := dataset.Summary{Min: v[0], Max: v[len(v)-1]}, v[:1]
		for _, x := range v { // rounding must not count as a rank
			if x-distinct[len(distinct)-1] > 0x1p-21*math.Abs(x)+0x1p-46*(whole.Max-whole.Min) {
				distinct = append(distinct, x)
			}
		}
		if n := min(len(distinct), mostKnots); n > 2 && !whole.Constant() {
			for i := range n {
				ranks[id].Values = append(ranks[id].Values, distinct[i*(len(distinct)-1)/(n-1)])
			}
			ranks[id].Zero = ranks[id].rank(0)
		}
	}
	p.metadata.ranking = ranking{Ranks: ranks, Unranked: true}
	return nil
}
