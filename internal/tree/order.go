// Package tree puts near points next to each other, and then finds the runs of points that are near a given one.
//
// [Order] splits the points in two again and again, at multiples of the tile size. Each run of a tile's size is a
// [Leaf], and an [Index] keeps a bounding box for each leaf and for each range of leaves.
package tree

import (
	"context"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
)

const (
	// Each split is the best of splitRuns runs of 2-means, of splitSteps steps, on at most splitSample rows. A rough
	// split is enough, because the boxes are exact whatever the order.
	splitRuns, splitSteps, splitSample = 3, 4, 512
	// Each side of a split gets at least 1/mostUneven of the leaves, which bounds the depth.
	mostUneven = 16
	// parallelRows is the least number of rows whose two halves are worth two goroutines.
	parallelRows = 16 * tiling.Side
)

// keyed is the number of a row, point or leaf, with the key by which it is selected.
type keyed struct {
	key float64
	row int32
}

// Order returns the rows of x in the order of a 2-means tree. It depends on x alone, and needs 20 bytes for each row.
func Order[M tall.AnyMatrix](ctx context.Context, x *M, threads int) ([]int32, error) {
	defer tall.Pin(x)()
	m, _ := tall.Dims(x)
	rows := make([]keyed, m)
	for i := range rows {
		rows[i].row = int32(i)
	}
	err := split(ctx, x, rows, 4*threads-3) // the halves are uneven, so there are more parts than threads
	order := make([]int32, m)
	for i, r := range rows {
		order[i] = r.row
	}
	return order, err
}

func split[M tall.AnyMatrix](ctx context.Context, x *M, rows []keyed, threads int) error {
	if len(rows) <= tiling.Side {
		return ctx.Err()
	}
	rng := rand.New(rand.NewPCG(uint64(rows[0].row), uint64(len(rows))))
	index := make([]int, min(len(rows)/2, splitSample))
	for i := range index {
		index[i] = int(rows[rng.IntN(len(rows))].row)
	}
	sample, err := tall.Gather(x, index)
	if err != nil {
		return err
	}
	normal, threshold := twoMeans(sample, rng)
	below := 0
	var buf []float64
	for i := range rows {
		point, err := tall.Read(x, int(rows[i].row), int(rows[i].row)+1, &buf)
		if err != nil {
			return err
		}
		if rows[i].key = linalg.Dot(normal, point.Data); rows[i].key < threshold {
			below++
		}
	}
	leaves := tiling.Count(len(rows), tiling.Side)
	least := max(1, leaves/mostUneven)
	cut := min(max((below+tiling.Side/2)/tiling.Side, least), leaves-least) * tiling.Side
	selectLeast(rows, cut)
	halves, shares := [2][]keyed{rows[:cut], rows[cut:]}, 1
	if threads > 1 && len(rows) > parallelRows {
		shares = 2
	}
	return parallel.Each(ctx, shares, 2, func(_, i int) error { return split(ctx, x, halves[i], threads/2) })
}

// twoMeans returns the plane between two clusters of the points, as its normal and its offset.
func twoMeans(points linalg.Mat, rng *rand.Rand) (best []float64, threshold float64) {
	best, gain := make([]float64, points.Cols), 0.0
	for range splitRuns {
		centres := linalg.New(2, points.Cols)
		copy(centres.Row(0), points.Row(rng.IntN(points.Rows)))
		copy(centres.Row(1), points.Row(rng.IntN(points.Rows)))
		normal, counts := make([]float64, points.Cols), [2]float64{}
		plane := func() float64 {
			floats.SubTo(normal, centres.Row(1), centres.Row(0))
			return (linalg.Dot(normal, centres.Row(0)) + linalg.Dot(normal, centres.Row(1))) / 2
		}
		for range splitSteps {
			middle := plane()
			centres.Zero()
			counts = [2]float64{}
			for i := range points.Rows {
				side := 0
				if linalg.Dot(normal, points.Row(i)) >= middle {
					side = 1
				}
				linalg.Axpy(1, points.Row(i), centres.Row(side))
				counts[side]++
			}
			floats.Scale(1/max(counts[0], 1), centres.Row(0))
			floats.Scale(1/max(counts[1], 1), centres.Row(1))
		}
		if middle := plane(); counts[0]*counts[1]*linalg.Dot(normal, normal) > gain {
			best, threshold, gain = normal, middle, counts[0]*counts[1]*linalg.Dot(normal, normal)
		}
	}
	return best, threshold
}

// selectLeast moves the n least keys to the front, by Hoare's selection.
func selectLeast(a []keyed, n int) {
	for lo, hi := 0, len(a)-1; lo < hi && n <= hi; {
		x, y, z := a[lo].key, a[(lo+hi)/2].key, a[hi].key
		pivot, i, j := max(min(x, y), min(max(x, y), z)), lo, hi
		for i <= j {
			for a[i].key < pivot {
				i++
			}
			for a[j].key > pivot {
				j--
			}
			if i <= j {
				a[i], a[j] = a[j], a[i]
				i, j = i+1, j-1
			}
		}
		switch {
		case n <= j:
			hi = j
		case n >= i:
			lo = i
		default:
			return
		}
	}
}
