package sparse

import (
	"math"
	"slices"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/internal/tiling"
)

// tableOf returns the entries of x that are not zero.
func tableOf(t *testing.T, x *mat.Dense) *Table {
	t.Helper()
	var r Rows
	r.Reset()
	for i := range x.RawMatrix().Rows {
		for id, v := range x.RawRowView(i) {
			if v != 0 {
				r.Add(int32(id), v)
			}
		}
		r.EndRow()
	}
	table := NewTable(nil)
	if err := table.Append(t.Context(), &r); err != nil {
		t.Fatal(err)
	}
	return &table
}

// sample has a dense column, one with a huge mean, and one that is mostly zero.
func sample(rows int) *mat.Dense {
	x := oracle.Gaussian(oracle.Rand(1), rows, 3)
	for i := range rows {
		x.Set(i, 1, x.At(i, 1)+1e8)
		x.Set(i, 2, max(0, x.At(i, 2)-0.5))
	}
	return x
}

func TestSummariesCountTheZeros(t *testing.T) {
	x := sample(700)
	for id, s := range oracle.Must(tableOf(t, x).Summarise(t.Context(), 3)) {
		column := mat.Col(nil, id, x)
		mean, variance := stat.PopMeanVariance(column, nil)
		oracle.Near(t, "the mean", s.Mean, mean, 1e-6)
		oracle.Near(t, "the variance", s.Variance, variance, 1e-9)
		count := floats.Count(func(v float64) bool { return v != 0 }, column)
		if s.Min != floats.Min(column) || s.Max != floats.Max(column) || s.Count != count {
			t.Errorf("feature %d has the summary %+v", id, s)
		}
	}
}

func TestMediansLeaveOutGaps(t *testing.T) {
	for _, rows := range []int{2, 3, 600, 601} {
		x := sample(rows)
		x.Set(0, 0, math.NaN())
		x.SetCol(1, slices.Repeat([]float64{math.NaN()}, rows))
		ids := []int{2, 0, 1}
		got := oracle.Must(tableOf(t, x).Medians(t.Context(), ids, true))
		for k, id := range ids[:2] {
			known := slices.DeleteFunc(mat.Col(nil, id, x), math.IsNaN)
			slices.Sort(known)
			oracle.Near(t, "the median", got[k], (known[(len(known)-1)/2]+known[len(known)/2])/2, 0)
		}
		if !math.IsNaN(got[2]) {
			t.Errorf("a column of gaps has the median %g", got[2])
		}
	}
}

func TestRanksAreAppliedAsRowsAreRead(t *testing.T) {
	table := tableOf(t, mat.NewDense(5, 1, []float64{1e6, 0, 10, -1, 10}))
	table.Ranks = oracle.Must(table.FindRanks(t.Context(), 1))
	var r Rows
	if err := table.Read(&r, tiling.Span{Lo: 1, Hi: 5}, []int32{4, 3, 2, 1, 0}); err != nil {
		t.Fatal(err)
	}
	if !slices.Equal(r.Value, []float64{-1, 1, 2}) || !slices.Equal(r.Start, []int{0, 1, 2, 2, 3}) {
		t.Errorf("read %+v", r)
	}
	if err := table.Gather(&r, []int{5}); err == nil {
		t.Error("a row beyond the end was read")
	}
}
