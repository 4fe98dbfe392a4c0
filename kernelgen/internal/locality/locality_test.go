package locality

import (
	"cmp"
	"math"
	"slices"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
)

// treeOf returns random points near a line, so that most pairs are far apart, and their tree.
func treeOf(t *testing.T, rows, features int) (*mat.Dense, *Tree) {
	t.Helper()
	return stretchedTreeOf(t, rows, features, 100)
}

// stretchedTreeOf returns Gaussian points whose first feature is multiplied by stretch, and their tree.
func stretchedTreeOf(t *testing.T, rows, features int, stretch float64) (*mat.Dense, *Tree) {
	t.Helper()
	x, table := oracle.Gaussian(oracle.Rand(1), rows, features), sparse.NewTable(nil)
	var r sparse.Rows
	r.Reset()
	for i := range rows {
		x.Set(i, 0, stretch*x.At(i, 0))
		for id, v := range x.RawRowView(i) {
			r.Add(int32(id), v)
		}
		r.EndRow()
	}
	if err := table.Append(t.Context(), &r); err != nil {
		t.Fatal(err)
	}
	p := Points{Table: &table, Factor: slices.Repeat([]float64{1}, features), Density: make([]float32, features)}
	return x, oracle.Must(New(t.Context(), p, nil))
}

func distance(x *mat.Dense, i, j int32) float64 {
	return floats.Distance(x.RawRowView(int(i)), x.RawRowView(int(j)), 2)
}

func TestSkippedTilesHoldNoNearPair(t *testing.T) {
	const m, reach = 1300, 25
	for _, features := range []int{3, MaxCoordinates + 2} {
		x, tree := treeOf(t, m, features)
		o := oracle.Must(NewOrdering(t.Context(), tree, tiling.Grid{Size: m, Width: m}, reach*reach, 2))
		kept := oracle.Must(o.Tiles(0))
		if o.Kept() > 0.8 {
			t.Errorf("%d features: %.2f of the tiles are kept", features, o.Kept())
		}
		for i := range m {
			for j := range i {
				corner := [2]int{i / tiling.Side * tiling.Side, j / tiling.Side * tiling.Side}
				if !slices.Contains(kept, corner) && distance(x, tree.Rows[i], tree.Rows[j]) <= reach {
					t.Fatalf("%d features: the places %d and %d are near, and their tile is skipped", features, i, j)
				}
			}
		}
	}
}

// The tree has fewer leaves than a search looks at, so the neighbours are exact.
func TestAroundFindsTheNearestOtherRows(t *testing.T) {
	const k = 7
	x, tree := treeOf(t, 1300, 3)
	s := tree.NewSearcher()
	for _, place := range []int32{0, 255, 256, 1299} {
		own, want := tree.Rows[place], slices.Clone(tree.Rows)
		slices.SortFunc(want, func(a, b int32) int { return cmp.Compare(distance(x, own, a), distance(x, own, b)) })
		s.Around(place, k)
		if len(s.Places) != k {
			t.Fatalf("found the places %v", s.Places)
		}
		differences := linalg.ToGonum(s.Differences())
		for j, found := range s.Places {
			if !slices.Contains(want[1:k+1], tree.Rows[found]) {
				t.Errorf("row %d is not among the nearest to row %d", tree.Rows[found], own)
			}
			oracle.Near(t, "a distance", mat.Norm(differences.ColView(j), 2), distance(x, own, tree.Rows[found]), 1e-10)
		}
	}
}

func TestEarlierNeighboursFormNoCycle(t *testing.T) {
	const m, k = 2500, 4
	_, tree := treeOf(t, m, 3)
	s, neighbours := tree.NewSearcher(), map[int][]int32{}
	err := tree.Earlier(t.Context(), nil, []*Searcher{s}, k, func(_, row int) error {
		neighbours[row] = slices.Clone(s.Places)
		return nil
	})
	if err != nil || len(neighbours) != m {
		t.Fatalf("%d rows were visited, with the error %v", len(neighbours), err)
	}
	found := 0
	for _, places := range neighbours {
		found += len(places)
	}
	if want := m*k - k*(k+1)/2; found != want { // the first k rows have fewer before them
		t.Errorf("found %d neighbours, want %d", found, want)
	}
	// Rows whose neighbours have all gone are removed in turn. Only a cycle leaves some behind.
	remains := func(place int32) bool { _, ok := neighbours[int(tree.Rows[place])]; return ok }
	for before := 0; len(neighbours) != before; {
		before = len(neighbours)
		for row, places := range neighbours {
			if !slices.ContainsFunc(places, remains) {
				delete(neighbours, row)
			}
		}
	}
	if len(neighbours) > 0 {
		t.Errorf("%d rows depend on a cycle", len(neighbours))
	}
}

// A neighbour's own neighbours come earlier still, so a row that passes over a near one of those has missed it. A few such
// misses among many rows are enough to triple the iterations of an exact fit.
func TestEarlierNeighboursInThePlaneAreTheNearest(t *testing.T) {
	const m, k = 60_000, 6
	_, tree := stretchedTreeOf(t, m, 2, 1)
	s, neighbours := tree.NewSearcher(), make([][]int32, m)
	err := tree.Earlier(t.Context(), nil, []*Searcher{s}, k, func(_, row int) error {
		neighbours[row] = slices.Clone(s.Places)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	x, y, missed := make([]float64, 2), make([]float64, 2), 0
	distanceTo := func(place int32) float64 {
		tree.point(place, y)
		return math.Hypot(x[0]-y[0], x[1]-y[1])
	}
	for place, row := range tree.Rows {
		tree.point(int32(place), x)
		farthest := 0.0
		for _, near := range neighbours[row] {
			farthest = max(farthest, distanceTo(near))
		}
		for _, near := range neighbours[row] {
			for _, earlier := range neighbours[tree.Rows[near]] {
				if distanceTo(earlier) < 0.999*farthest && !slices.Contains(neighbours[row], earlier) {
					missed++
				}
			}
		}
	}
	if missed > 0 {
		t.Errorf("%d nearer rows were missed", missed)
	}
}
