package tree

import (
	"cmp"
	"container/heap"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
)

// Search finds approximate nearest neighbours, on one goroutine. Points are numbered leaf by leaf, tiling.Side to each.
type Search struct {
	index      *Index
	candidates []keyed // leaves
	ranked     []keyed
	found      []keyed
	queue      ranges
	distances  []float64
}

const (
	// candidateLeaves is the number of leaves that Focus picks, from which each point takes its nearest.
	candidateLeaves = 40
	// meanWeight is how much the distance between two means counts beside the gap between their boxes. With many
	// coordinates all boxes overlap, and only the means tell leaves apart.
	meanWeight = 1.0 / 8
	// searchedLeaves bounds the work for one point. Exact neighbours would make a preconditioner hardly better.
	searchedLeaves = 12
)

// Focus picks the leaves in which to search for the points in a box, whose mean is given.
func (s *Search) Focus(x *Index, b Box, mean []float64) {
	s.index, s.candidates, s.queue = x, s.candidates[:0], append(s.queue[:0], span{0, 0, len(x.Leaves)})
	push := func(lo, hi int) {
		key := b.Gap(x.box(lo, hi))
		if hi-lo == 1 {
			key += meanWeight * linalg.SquaredDistance(mean, x.Leaves[lo].Mean)
		}
		heap.Push(&s.queue, span{key, lo, hi})
	}
	for len(s.queue) > 0 && len(s.candidates) < candidateLeaves {
		r := s.queue[0]
		heap.Pop(&s.queue)
		if r.hi-r.lo == 1 {
			s.candidates = append(s.candidates, keyed{row: int32(r.lo)})
		} else {
			push(r.lo, (r.lo+r.hi)/2)
			push((r.lo+r.hi)/2, r.hi)
		}
	}
}

// Nearest appends to near the k approximate nearest neighbours of x, among those whose rank is below limit.
func (s *Search) Nearest(near []int32, x []float64, k int, ranks []int32, limit int32) []int32 {
	s.ranked, s.found = s.ranked[:0], s.found[:0]
	for _, c := range s.candidates {
		s.ranked = append(s.ranked, keyed{linalg.SquaredDistance(x, s.index.Leaves[c.row].Mean), c.row})
	}
	slices.SortFunc(s.ranked, func(a, b keyed) int { return cmp.Compare(a.key, b.key) })
	worst, searched := math.Inf(1), 0
	trim := func() {
		if len(s.found) > k {
			selectLeast(s.found, k)
			s.found, worst = s.found[:k], s.found[k].key
		}
	}
	for _, c := range s.ranked {
		leaf := &s.index.Leaves[c.row]
		if searched >= searchedLeaves && len(s.found) >= k {
			break
		}
		if searched > 0 && Point(x).Gap(leaf.Box) >= worst {
			continue
		}
		searched++
		s.distances = leaf.distances(x, s.distances)
		first := c.row * tiling.Side
		for j, d := range s.distances {
			if d < worst && ranks[int(first)+j] < limit {
				s.found = append(s.found, keyed{d, first + int32(j)})
			}
		}
		if len(s.found) > k+k/2 {
			trim()
		}
	}
	trim()
	for _, f := range s.found {
		near = append(near, f.row)
	}
	return near
}

// span is a range of leaves, and ranges a heap of them.
type span struct {
	key    float64
	lo, hi int
}

type ranges []span

func (q ranges) Len() int           { return len(q) }
func (q ranges) Less(i, j int) bool { return q[i].key < q[j].key }
func (q ranges) Swap(i, j int)      { q[i], q[j] = q[j], q[i] }
func (q *ranges) Push(x any)        { *q = append(*q, x.(span)) } //nolint:errcheck // nothing else is pushed

func (q *ranges) Pop() any {
	*q = (*q)[:len(*q)-1]
	return nil
}
