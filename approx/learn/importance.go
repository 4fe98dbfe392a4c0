package learn

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/kernelgen"
)

// Importance is a column's share in how far predictions move when its values are shuffled among the rows.
type Importance struct {
	Column string  `json:"column"`
	Share  float64 `json:"share"`
}

// importance ranks the columns, by fits to a few blocks. Scales would mislead: a column with a smooth, strong effect
// gets a small one.
func (t *tuner) importance(v verdict) (ranked []Importance) {
	if t.names == nil || t.blocks == nil {
		return nil
	}
	scales := v.FeatureScales
	if scales == nil {
		scales = slices.Repeat([]float64{1}, len(t.names))
	}
	shares, distances, term := make([]float64, len(t.names)), squaredDistances, func(d float64) float64 { return d * d }
	if v.Kernel.Name == kernelgen.Laplacian {
		distances, term = manhattanDistances, math.Abs
	}
	for _, b := range t.blocks[:min(3, len(t.blocks))] {
		n, z := b.x.Rows, b.scaled(new([]float64), scales)
		apart, k := linalg.New(n, n), linalg.New(n, n)
		distances(apart, z)
		k.CopyFrom(apart)
		ofDistances(v.Kernel, k.Data)
		factored, weights, row := k.Clone(), linalg.New(n, b.y.Cols), make([]float64, n)
		if !invert(factored, v.ridge, linalg.New(n, n), b.y, weights) {
			continue
		}
		features, outputs := z.Transposed(), weights.Transposed()
		for column := range shares {
			for i := 0; i < n; i += 4 {
				copy(row, apart.Row(i))
				for f := range b.columns {
					if x := features.Row(f); b.columns[f] == column {
						for j, at := range x {
							row[j] += term(x[(i+n/2)%n]-at) - term(x[i]-at)
						}
					}
				}
				linalg.AffineAbove(row, 1, 0, 0)
				ofDistances(v.Kernel, row)
				floats.Sub(row, k.Row(i))
				for j := range outputs.Rows {
					shares[column] += math.Pow(linalg.Dot(row, outputs.Row(j)), 2)
				}
			}
		}
	}
	for column, share := range shares {
		if share > 0 {
			ranked = append(ranked, Importance{t.names[column], share / floats.Sum(shares)})
		}
	}
	slices.SortStableFunc(ranked, func(a, b Importance) int { return cmp.Compare(b.Share, a.Share) })
	return ranked
}
