package sparse

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// Summary describes the values of a feature, zeros included.
type Summary struct {
	dataset.Summary
	Count int // of the rows in which it is not zero
}

// Summarise describes the features by id. Sums are taken about a feature's first value, so a large mean does not cancel.
func (t *Table) Summarise(ctx context.Context, features int) ([]Summary, error) {
	type sums struct {
		first, lo, hi, sum, squares float64
		count                       int
	}
	all := make([]sums, features)
	err := t.Each(ctx, nil, func(_ int, r *Rows) error {
		for e, id := range r.ID {
			s, v := &all[id], r.Value[e]
			if s.count == 0 {
				s.first, s.lo, s.hi = v, v, v
			}
			if v < s.lo {
				s.lo = v
			} else if v > s.hi {
				s.hi = v
			}
			v -= s.first
			s.sum, s.squares, s.count = s.sum+v, s.squares+v*v, s.count+1
		}
		return nil
	})
	summaries, m := make([]Summary, len(all)), float64(t.Len())
	for id, s := range all {
		if s.count == 0 {
			continue
		}
		n := float64(s.count)
		mean := s.first + s.sum/n // of the entries that are not zero
		variance := max(0, s.squares-s.sum*(s.sum/n)) / m
		if s.count < t.Len() {
			s.lo, s.hi, variance = min(s.lo, 0), max(s.hi, 0), variance+mean*mean*(n/m)*(1-n/m)
		}
		summaries[id] = Summary{dataset.Summary{Min: s.lo, Max: s.hi, Mean: mean * (n / m), Variance: variance}, s.count}
	}
	return summaries, err
}

// Medians returns the median of each listed feature, leaving out NaN. It is NaN for a feature that has nothing else.
// Unless exact is set, a large table gives the medians of evenly spaced rows.
func (t *Table) Medians(ctx context.Context, ids []int, exact bool) (medians []float64, err error) {
	const (
		leastRows, sampledValues = 1 << 12, 1 << 22 // the size of that sample
		heldValues               = 1 << 24          // the most in memory at once; more features take more sweeps
	)
	n, sample := t.Len(), []int(nil)
	if enough := max(leastRows, sampledValues/max(len(ids), 1)); !exact && enough < n {
		n, sample = enough, Evenly(enough, n)
	}
	width := max(1, min(len(ids), heldValues/n))
	for width > 1 && !t.space.Fits(2*valueBytes*int64(width*n)) {
		width /= 2
	}
	release, err := t.space.Reserve(ctx, "finding the medians of the columns", valueBytes*int64(width*n))
	if err != nil {
		return nil, err
	}
	defer release()
	columns := linalg.Shape(make([]float64, width*n), width, n)
	for group := range slices.Chunk(ids, width) {
		if err := t.readColumns(ctx, columns, group, sample); err != nil {
			return nil, err
		}
		for k := range group {
			medians = append(medians, median(slices.DeleteFunc(columns.Row(k), math.IsNaN)))
		}
	}
	return medians, nil
}

// readColumns overwrites row k of columns with the values of the feature ids[k] in the listed rows, or in all for nil.
func (t *Table) readColumns(ctx context.Context, columns linalg.Mat, ids, rows []int) error {
	columns.Zero()
	wanted := make([][]float64, slices.Max(ids)+1)
	for k, id := range ids {
		wanted[id] = columns.Row(k)
	}
	return t.Each(ctx, rows, func(lo int, r *Rows) error {
		for i := range r.Len() {
			ids, values := r.Row(i)
			for e, id := range ids {
				if int(id) < len(wanted) && wanted[id] != nil {
					wanted[id][lo+i] = values[e]
				}
			}
		}
		return nil
	})
}

// median uses Hoare's selection, which is several times faster than a sort. It reorders x.
func median(x []float64) float64 {
	if len(x) == 0 {
		return math.NaN()
	}
	k, rng := len(x)/2, rand.NewPCG(1, 1)
	for lo, hi := 0, len(x)-1; lo < hi; {
		pivot, i, j := x[lo+int(rng.Uint64()%uint64(hi-lo+1))], lo, hi
		for i <= j {
			for x[i] < pivot {
				i++
			}
			for x[j] > pivot {
				j--
			}
			if i <= j {
				x[i], x[j], i, j = x[j], x[i], i+1, j-1
			}
		}
		if j < k {
			lo = i
		}
		if k < i {
			hi = j
		}
	}
	if len(x)%2 == 1 {
		return x[k]
	}
	return (slices.Max(x[:k]) + x[k]) / 2
}
