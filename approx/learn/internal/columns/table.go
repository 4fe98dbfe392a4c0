// Package columns looks at the training rows column by column, as they were read. It records their ranges, finds what a
// user should be told about, and learns from the targets which columns matter and where.
package columns

import (
	"context"
	"errors"
	"io"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/kernelgen"
)

// A Table is a sample of the rows, held densely and unscaled.
type Table struct {
	Features []kernelgen.Feature
	// Rows are in rising order.
	Rows []int
	// Values has a row for each feature, and a column for each of Rows.
	Values linalg.Mat
}

// Sample returns a table of random rows, with up to mostRows rows and mostValues values.
func Sample(ctx context.Context, p *kernelgen.Points, mostRows, mostValues int, seed uint64) (*Table, error) {
	features := p.Describe()
	rows := draw.Uniform(rand.New(rand.NewPCG(seed, 4)), p.Len(), min(p.Len(), mostRows, mostValues/max(1, len(features))+1))
	slices.Sort(rows)
	return Read(ctx, p, features, rows)
}

// Read returns the table of the given features, which must be in the order of Points.Describe, at the given rows.
func Read(ctx context.Context, p *kernelgen.Points, features []kernelgen.Feature, rows []int) (*Table, error) {
	t, places := &Table{features, rows, linalg.New(len(features), len(rows))}, Places(features)
	return t, Each(ctx, p, rows, func(i int, indices []uint64, values []float64) {
		for e, index := range indices {
			if f, wanted := places[index]; wanted {
				t.Values.Set(f, i, values[e])
			}
		}
	})
}

// Places returns the place of each feature in the list, by its index.
func Places(features []kernelgen.Feature) map[uint64]int {
	places := make(map[uint64]int, len(features))
	for f, feature := range features {
		places[feature.Index] = f
	}
	return places
}

// Each calls visit with the entries that are not 0 of each listed row, or of all rows for nil. i counts the calls.
func Each(ctx context.Context, p *kernelgen.Points, rows []int, visit func(i int, indices []uint64, values []float64)) error {
	in := p.Rows(rows)
	for i := 0; ctx.Err() == nil; {
		b, err := in.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		for r := range b.Rows() {
			visit(i, b.Index[b.Start[r]:b.Start[r+1]], b.Value[b.Start[r]:b.Start[r+1]])
			i++
		}
	}
	return ctx.Err()
}

// IsMeasured reports whether a feature is a number or a time, as opposed to an indicator or a point of a cycle.
func IsMeasured(f kernelgen.Feature) bool {
	return f.Kind == kernelgen.NumberFeature || f.Kind == kernelgen.TimeFeature
}

// Spread returns what the f-th feature is divided by to standardise it, or 0 if it is left as it is. The coordinates of
// a sphere share one spread, that of a direction along its surface.
func (t *Table) Spread(f int) float64 {
	if IsMeasured(t.Features[f]) {
		return stat.PopStdDev(t.Values.Row(f), nil)
	}
	variance := 0.0
	for other := 0; isOnSphere(t.Features[f]) && other < len(t.Features); other++ {
		if isOnSphere(t.Features[other]) {
			variance += stat.PopVariance(t.Values.Row(other), nil)
		}
	}
	return math.Sqrt(variance / 2)
}

func isOnSphere(f kernelgen.Feature) bool { return f.Kind == kernelgen.SphereFeature }

// distinct returns the different values in rising order.
func distinct(values []float64) []float64 {
	return slices.Compact(slices.Sorted(slices.Values(values)))
}

// evenlySpaced returns up to n of the sorted values, the first and the last among them.
func evenlySpaced(sorted []float64, n int) []float64 {
	if len(sorted) <= n {
		return sorted
	}
	picked := make([]float64, n)
	for i := range picked {
		picked[i] = sorted[i*(len(sorted)-1)/(n-1)]
	}
	return picked
}
