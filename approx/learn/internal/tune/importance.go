package tune

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
)

// Importance is a column's share in how far predictions move when its values are shuffled among the rows.
type Importance struct {
	Column string
	Share  float64
}

// importance ranks the columns, by fits to a few blocks. Ranking them by their scales would mislead, because a column
// with a smooth, strong effect gets a small one.
func (t *tuner) importance(c candidate, ridge float64) (ranked []Importance) {
	const blocks = 3
	if t.sample.blocks[0].x.Rows == 0 {
		return nil
	}
	names, scales := t.columns, slices.Repeat(c.scales[:1], len(t.columns))
	if c.columns != nil {
		names, scales = nil, c.scales
		for _, column := range c.columns {
			names = append(names, t.columns[column])
		}
	}
	moves := make([]float64, len(names))
	for i, b := range t.sample.blocks[:min(blocks, len(t.sample.blocks))] {
		if i == 0 || !t.timeIsUp() {
			b.addMoves(moves, UnitKernel(c.kernel), scales, c.shears, ridge)
		}
	}
	for column, move := range moves {
		if move > 0 {
			ranked = append(ranked, Importance{names[column], move / floats.Sum(moves)})
		}
	}
	slices.SortStableFunc(ranked, func(a, b Importance) int { return cmp.Compare(b.Share, a.Share) })
	return ranked
}

// addMoves fits the block, and adds for each column the squared change of some rows' predictions when they take that
// column from another row.
func (b block) addMoves(moves []float64, kernel kernels.Kernel, scales []float64, shears []shear, ridge float64) {
	const everyNthRow = 4
	n, y := b.x.Rows, b.scaled(new([]float64), scales)
	z, shuffled := b.sheared(y, shears), linalg.New(1, y.Cols)
	distances, inverse := linalg.New(n, n), linalg.New(n, n)
	measure(kernel.Family, distances, z)
	values := distances.Clone()
	kernel.ApplyAll(values.Data)
	if _, ok := invert(values.Clone(), ridge, inverse); !ok {
		return
	}
	term := func(difference float64) float64 { return difference * difference }
	if kernel.Family == kernels.OfManhattan {
		term = math.Abs
	}
	weights, features := linalg.Product(1, inverse, linalg.N, b.y, linalg.N), z.Transposed()
	changes := linalg.New((n+everyNthRow-1)/everyNthRow, n) // of the kernel between those rows and the block's
	for column := range moves {
		for r := range changes.Rows {
			own, other, change := r*everyNthRow, (r*everyNthRow+n/2)%n, changes.Row(r)
			copy(change, distances.Row(own))
			for f := range b.columns {
				if shuffled.Set(0, f, y.At(own, f)); b.columns[f] == column {
					shuffled.Set(0, f, y.At(other, f))
				}
			}
			for f, moved := range b.sheared(shuffled, shears).Row(0) {
				if x := features.Row(f); moved != x[own] {
					for j, at := range x {
						change[j] += term(moved-at) - term(x[own]-at)
					}
				}
			}
			linalg.AffineAbove(change, 1, 0, 0)
			kernel.ApplyAll(change)
			floats.Sub(change, values.Row(own))
		}
		moved := linalg.Product(1, changes, linalg.N, weights, linalg.N)
		moves[column] += linalg.Inner(moved, moved)
	}
}
