package locality

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/internal/tree"
	"github.com/nysstream/nysstream/pass"
)

// Searcher finds approximate nearest neighbours in a complete tree, on one goroutine.
type Searcher struct {
	Tree   *Tree
	X      []float64 // the coordinates of the row whose neighbours are wanted
	Places []int32   // of the neighbours found, in rising order
	Hidden []int32   // by place: 1 for a point that Around and AroundX must not find; nil if there are none

	search tree.Search
	buffer []float64
	ends   []int // by coordinate: where its row of differences ends in buffer, or 0 if it has none
}

// NewSearcher returns a searcher of t.
func (t *Tree) NewSearcher() *Searcher { return &Searcher{Tree: t, X: make([]float64, t.Dims)} }

func (t *Tree) point(place int32, x []float64) {
	t.Leaves[place/tiling.Side].Point(int(place%tiling.Side), x)
}

func (s *Searcher) nearest(k int) {
	s.search.Focus(s.Tree.Index, tree.Point(s.X), s.X)
	if s.Hidden != nil {
		s.Places = s.search.Nearest(s.Places[:0], s.X, k, s.Hidden, 1)
		return
	}
	s.Places = s.search.Nearest(s.Places[:0], s.X, k, s.Tree.Rows, math.MaxInt32)
}

// AroundX finds the k points nearest to X.
func (s *Searcher) AroundX(k int) {
	s.nearest(k)
	slices.Sort(s.Places)
}

// Around finds the k other points nearest to the one at a place.
func (s *Searcher) Around(place int32, k int) {
	s.Tree.point(place, s.X)
	s.nearest(k + 1)
	s.Places = slices.DeleteFunc(s.Places, func(found int32) bool { return found == place })
	s.Places = s.Places[:min(k, len(s.Places))]
	slices.Sort(s.Places)
}

// Earlier puts the points in a random sequence, and finds the k nearest earlier points of each. It passes each row to
// visit, with the number of the searcher that holds its neighbours.
//
// The earlier a point comes, the farther its neighbours are. So the later half of the points searches the whole tree,
// and then the same is done to the earlier half, in a tree that holds only them.
func (t *Tree) Earlier(ctx context.Context, space *pass.Workspace, searchers []*Searcher, k int,
	visit func(searcher, row int) error,
) error {
	const task, smallTree = "finding neighbours", 4 * tiling.Side // a small tree is searched whole, so is not halved
	m := len(t.Rows)
	// A point has 12 bytes for its place and rank. Ordering half of the points anew takes 28 bytes for each of those.
	bytes := 12*int64(m) + 28*int64(m/2)
	for _, leaf := range t.Leaves {
		bytes += 6 * int64(len(leaf.Values.Data)) // two trees at once, of a half and a quarter of the points
	}
	release, err := space.Reserve(ctx, task, bytes)
	if err != nil {
		return err
	}
	defer release()
	defer space.Report(task, 1, 1)
	r := &round{index: t.Index, places: make([]int32, m), ranks: make([]int32, m)}
	for i := range int32(m) {
		r.places[i], r.ranks[i] = i, i
	}
	rand.New(rand.NewPCG(1, 1)).Shuffle(m, func(i, j int) { r.ranks[i], r.ranks[j] = r.ranks[j], r.ranks[i] })
	for {
		r.first = int32(len(r.places) / 2)
		if len(r.places) <= smallTree {
			r.first = 0
		}
		space.Report(task, int64(m-len(r.places)), int64(m))
		err := parallel.Each(ctx, len(searchers), len(r.index.Leaves), func(worker, leaf int) error {
			return r.searchLeaf(searchers[worker], leaf, k, func(row int) error { return visit(worker, row) })
		})
		if err != nil || r.first == 0 {
			return err
		}
		if r, err = r.next(ctx, space, t); err != nil {
			return err
		}
	}
}

// round is a step of Earlier. Its index holds the earliest points, and finds neighbours for those whose rank is at least first.
type round struct {
	index         *tree.Index
	places, ranks []int32 // of the index's points: in the whole tree, and in the random sequence
	first         int32
}

func (r *round) searchLeaf(s *Searcher, l, k int, visit func(row int) error) error {
	leaf := &r.index.Leaves[l]
	s.search.Focus(r.index, leaf.Box, leaf.Mean)
	for j := range leaf.Norms {
		i := l*tiling.Side + j
		if r.ranks[i] < r.first {
			continue
		}
		leaf.Point(j, s.X)
		s.Places = s.search.Nearest(s.Places[:0], s.X, k, r.ranks, r.ranks[i])
		for e, found := range s.Places {
			s.Places[e] = r.places[found]
		}
		slices.Sort(s.Places)
		if err := visit(int(s.Tree.Rows[r.places[i]])); err != nil {
			return err
		}
	}
	return nil
}

// next returns the round of the points that have not been searched for. They are ordered anew. Cutting the old order into
// leaves would give some leaves the ends of two distant branches, and the search would miss those points' neighbours.
func (r *round) next(ctx context.Context, space *pass.Workspace, t *Tree) (*round, error) {
	places, ranks := make([]int32, 0, r.first), make([]int32, 0, r.first)
	for i, rank := range r.ranks {
		if rank < r.first {
			places, ranks = append(places, r.places[i]), append(ranks, rank)
		}
	}
	order, err := t.orderOf(ctx, space, places)
	if err != nil {
		return nil, err
	}
	next := &round{places: r.places[:len(order)], ranks: r.ranks[:len(order)]}
	for i, from := range order {
		next.places[i], next.ranks[i] = places[from], ranks[from]
	}
	var leaves []tree.Leaf
	x := linalg.New(tiling.Side, t.Dims)
	for part := range slices.Chunk(next.places, tiling.Side) {
		for i, place := range part {
			t.point(place, x.Row(i))
		}
		leaves = append(leaves, tree.NewLeaf(x.RowRange(0, len(part))))
	}
	next.index = tree.NewIndex(leaves)
	return next, nil
}

// orderOf returns the order of a tree over the points at some places, as indices into that list.
func (t *Tree) orderOf(ctx context.Context, space *pass.Workspace, places []int32) ([]int32, error) {
	x, err := tall.Generate(ctx, space, len(places), t.Dims, func(first int, panels []linalg.Mat) error {
		for i := range panels[0].Rows {
			t.point(places[first+i], panels[0].Row(i))
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	defer x.Close()
	return tree.Order(ctx, x, space.Threads())
}

// Differences returns a column for each neighbour, holding its coordinates minus X, and then columns of zeros. It
// leaves out the coordinates in which all agree with X. Distances taken from these differences hardly cancel.
func (s *Searcher) Differences() linalg.Mat {
	padded := linalg.Padded(len(s.Places) + 1)
	s.buffer, s.ends = linalg.Grow(s.buffer, padded*s.Tree.Dims)[:0], append(s.ends[:0], make([]int, s.Tree.Dims)...)
	row := func(f int) []float64 {
		if s.ends[f] == 0 {
			s.buffer = append(s.buffer, make([]float64, padded)...)
			s.ends[f] = len(s.buffer)
		}
		return s.buffer[s.ends[f]-padded : s.ends[f]]
	}
	for lo, hi := 0, 0; lo < len(s.Places); lo = hi { // the places of a leaf are together
		for hi < len(s.Places) && s.Places[hi]/tiling.Side == s.Places[lo]/tiling.Side {
			hi++
		}
		leaf, v := &s.Tree.Leaves[s.Places[lo]/tiling.Side], 0
		for f, own := range s.X {
			if leaf.Lo[f] < leaf.Hi[f] {
				to, values := row(f)[lo:hi], leaf.Values.Row(v)
				for i, place := range s.Places[lo:hi] {
					to[i] = values[place%tiling.Side] - own
				}
				v++
			} else if leaf.Lo[f] != own {
				floats.AddConst(leaf.Lo[f]-own, row(f)[lo:hi])
			}
		}
	}
	return linalg.Shape(s.buffer, len(s.buffer)/padded, padded)
}
