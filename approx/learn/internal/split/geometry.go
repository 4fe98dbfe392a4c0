package split

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx/learn/internal/columns"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/kernelgen"
)

// Dimensions is the most coordinates that a row gets. A random projection to this many keeps distances to about a fifth.
const Dimensions = 12

// Place returns a row of coordinates for each point, in which distances are about those between the given features once
// each number is standardised. The sample gives their spreads.
func Place(ctx context.Context, p *kernelgen.Points, sample *columns.Table, features []kernelgen.Feature) (linalg.Mat, error) {
	rng, inSample := rand.New(rand.NewPCG(1, 5)), columns.Places(sample.Features)
	directions := linalg.New(len(features), max(1, min(len(features), Dimensions)))
	for f, feature := range features {
		if len(features) <= Dimensions {
			directions.Set(f, f, 1)
		} else {
			for d := range Dimensions {
				directions.Set(f, d, rng.NormFloat64())
			}
		}
		if spread := sample.Spread(inSample[feature.Index]); spread > 0 {
			linalg.Affine(directions.Row(f), 1/spread, 0)
		}
	}
	x, places := linalg.New(p.Len(), directions.Cols), columns.Places(features)
	return x, columns.Each(ctx, p, nil, func(row int, indices []uint64, values []float64) {
		for e, index := range indices {
			if f, wanted := places[index]; wanted {
				linalg.Axpy(values[e], directions.Row(f), x.Row(row))
			}
		}
	})
}

// Blocks returns compact blocks of about size rows each, by halving the rows again and again along their widest
// coordinate. Rows that are together in within stay together, in the block of the first of them.
func Blocks(x linalg.Mat, within Groups, size float64) Groups {
	var firsts []int
	for row := range x.Rows {
		if within.Of(row) == row {
			firsts = append(firsts, row)
		}
	}
	blocks := alone(x.Rows)
	var halve func(rows []int, count int)
	halve = func(rows []int, count int) {
		if count <= 1 || len(rows) <= 1 {
			for _, row := range rows {
				blocks.join(rows[0], row)
			}
			return
		}
		d := widestCoordinate(x, rows)
		slices.SortFunc(rows, func(a, b int) int { return cmp.Or(cmp.Compare(x.At(a, d), x.At(b, d)), a-b) })
		middle := len(rows) * (count / 2) / count
		halve(rows[:middle], count/2)
		halve(rows[middle:], count-count/2)
	}
	halve(firsts, int(math.Round(float64(x.Rows)/size)))
	return blocks.flatten().Union(within)
}

func widestCoordinate(x linalg.Mat, rows []int) (widest int) {
	values, largest := make([]float64, len(rows)), 0.0
	for d := range x.Cols {
		for i, row := range rows {
			values[i] = x.At(row, d)
		}
		if variance := stat.Variance(values, nil); variance > largest {
			widest, largest = d, variance
		}
	}
	return widest
}
