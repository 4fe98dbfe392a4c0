package sparse

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sort"

	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// Ranks holds the knots of each feature, by id. It is the part of dataset.ScaleRank or ScaleLearned that is not linear.
type Ranks []Knots

// Knots are rising values of a feature, and their ranks. Without any, the feature stays as it is.
type Knots struct {
	Values []float64 `json:"values,omitempty"`
	Levels []float64 `json:"levels,omitempty"` // the ranks; 0, 1, 2 and so on if there are none
	Zero   float64   `json:"zero,omitempty"`   // the rank of 0, which is subtracted so that rows stay sparse
}

// rank interpolates between the knots.
func (k Knots) rank(v float64) float64 {
	n := len(k.Values)
	if n < 2 {
		return v
	}
	i, _ := slices.BinarySearch(k.Values, v)
	i = min(max(i, 1), n-1)
	share := (v - k.Values[i-1]) / (k.Values[i] - k.Values[i-1])
	if share < 0 { // beyond the ends the rank grows by the logarithm, so that outliers stay near
		share = -math.Log1p(-share)
	} else if share > 1 {
		share = 1 + math.Log(share)
	}
	if len(k.Levels) != n {
		return float64(i-1) + share - k.Zero
	}
	return k.Levels[i-1] + share*(k.Levels[i]-k.Levels[i-1]) - k.Zero
}

// NewCurve returns the knots that map the values to the levels.
func NewCurve(values, levels []float64) Knots {
	k := Knots{Values: values, Levels: levels}
	k.Zero = k.rank(0)
	return k
}

// Of returns the rank of a feature's value.
func (r Ranks) Of(id int32, v float64) float64 {
	if uint(id) >= uint(len(r)) {
		return v
	}
	return r[id].rank(v)
}

// Value returns the value that has a rank. It undoes Of.
func (r Ranks) Value(id int32, rank float64) float64 {
	if uint(id) >= uint(len(r)) || len(r[id].Values) < 2 {
		return rank
	}
	k := r[id]
	level := func(i int) float64 {
		if len(k.Levels) != len(k.Values) {
			return float64(i) - k.Zero
		}
		return k.Levels[i] - k.Zero
	}
	i := 1 + sort.Search(len(k.Values)-2, func(i int) bool { return level(i+1) >= rank })
	share := (rank - level(i-1)) / cmp.Or(level(i)-level(i-1), 1)
	if share < 0 {
		share = -math.Expm1(-share)
	} else if share > 1 {
		share = math.Exp(share - 1)
	}
	return k.Values[i-1] + share*(k.Values[i]-k.Values[i-1])
}

// FindRanks takes the knots from the values of evenly spaced rows. t.Ranks must be nil.
func (t *Table) FindRanks(ctx context.Context, features int) (Ranks, error) {
	const sampledEntries = 1 << 19 // a few megabytes, and thousands of rows of most tables
	release, err := t.space.Reserve(ctx, "ranking the features", 32*min(sampledEntries, t.Entries())+64*int64(features))
	if err != nil {
		return nil, err
	}
	defer release()
	var r Rows
	values, stride := make([][]float64, features), int(t.Entries()/sampledEntries)+1
	for row := 0; row < t.Len(); row += stride {
		if err := t.Gather(&r, []int{row}); err != nil {
			return nil, err
		}
		for e, id := range r.ID {
			values[id] = append(values[id], r.Value[e])
		}
	}
	ranks := make(Ranks, features)
	for id, v := range values {
		if len(v) < tiling.Count(t.Len(), stride) { // some rows left the feature out
			v = append(v, 0)
		}
		ranks[id] = newKnots(v)
	}
	return ranks, nil
}

// newKnots spaces knots evenly among the distinct values. It overwrites them.
func newKnots(values []float64) (k Knots) {
	const (
		maxKnots = 128
		// Two values differ only by rounding if they are within these shares of their size and of the feature's range.
		// They allow for a few errors in float32 and in float64.
		sizeRounding, rangeRounding = 0x1p-21, 0x1p-46
	)
	slices.Sort(values)
	all, distinct := dataset.Summary{Min: values[0], Max: values[len(values)-1]}, values[:1]
	for _, x := range values {
		if x-distinct[len(distinct)-1] > sizeRounding*math.Abs(x)+rangeRounding*(all.Max-all.Min) {
			distinct = append(distinct, x)
		}
	}
	n := min(len(distinct), maxKnots)
	if n <= 2 || all.Constant() { // two values are evenly spaced already
		return k
	}
	for i := range n {
		k.Values = append(k.Values, distinct[i*(len(distinct)-1)/(n-1)])
	}
	k.Zero = k.rank(0)
	return k
}
