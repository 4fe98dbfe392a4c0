package farfield

import (
	"context"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tree"
)

// This file picks the far points against which a node's landmarks are chosen. They are spread by geometry and not drawn
// at random, because a sparse region that went unsampled would have errors far above the tolerance.

// A cover lists points of a node, each being the farthest from those before it. So every start of the list is spread
// evenly over the node, whatever its shape.
type cover struct {
	places []int32
	radii  []float32 // the distance from each to the nearest before it, as a share of the node's width
}

const (
	// innerCover is the length of the cover of a node that is no leaf. A finer sample comes from its children.
	innerCover = 48
	// coverBytes is about the memory of all covers, for each point.
	coverBytes = 12
)

// covers returns the cover of each node.
func (p *Partition) covers(ctx context.Context, threads int) ([]cover, error) {
	covers, buffers := make([]cover, len(p.nodes)), make([][]float64, threads)
	for _, level := range p.levels {
		err := parallel.Each(ctx, threads, len(level), func(worker, i int) error {
			n := level[i]
			if n.isLeaf() {
				places := p.placesOf(n)
				covers[n.id] = farthestFirst(p.gather(&buffers[worker], places), places, len(places), n.width)
				return nil
			}
			left, right := covers[n.left.id].places, covers[n.right.id].places
			places := slices.Concat(left[:min(len(left), innerCover)], right[:min(len(right), innerCover)])
			covers[n.id] = farthestFirst(p.gather(&buffers[worker], places), places, innerCover, n.width)
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return covers, nil
}

// farthestFirst returns the cover of up to most of the points x, without duplicates. It overwrites x and places.
func farthestFirst(x linalg.Mat, places []int32, most int, width float64) cover {
	c := cover{make([]int32, 0, most), make([]float32, 0, most)}
	distances, latest := slices.Repeat([]float64{math.Inf(1)}, x.Rows), make([]float64, x.Cols)
	for next := 0; len(c.places) < most && len(distances) > 0 && distances[next] > 0; {
		c.places, c.radii = append(c.places, places[next]), append(c.radii, float32(math.Sqrt(distances[next])/width))
		last := len(distances) - 1
		copy(latest, x.Row(next))
		copy(x.Row(next), x.Row(last))
		places[next], distances[next], distances = places[last], distances[last], distances[:last]
		farthest := 0.0
		next = 0
		for i, nearest := range distances {
			sum := 0.0
			for f, v := range x.Data[i*x.Cols:][:len(latest)] {
				sum += (v - latest[f]) * (v - latest[f])
			}
			nearest = min(nearest, sum)
			if distances[i] = nearest; nearest > farthest {
				next, farthest = i, nearest
			}
		}
	}
	return c
}

// sampler collects the sample of one node at a time.
type sampler struct {
	*Partition
	covers []cover

	own     *node
	spacing float64 // of the sample, as a share of the distance from own
	places  []int32
	x       []float64
}

// The spacing falls by the factor finerSpacing at a time, between these bounds.
const coarsestSpacing, finestSpacing, finerSpacing = 0.25, 0.005, 0.85

// sample returns a place in each node that is far from n or from one of its ancestors, and at least the wanted number of
// others, unless the far nodes run out. extra is the number of those others.
func (s *sampler) sample(n *node, wanted int) (places []int32, extra int) {
	s.own, s.x = n, linalg.Grow(s.x, s.dims)
	for s.spacing = coarsestSpacing; ; s.spacing *= finerSpacing {
		nodes := 0
		s.places = s.places[:0]
		for above := n; above != nil; above = above.parent {
			for _, far := range above.far {
				s.add(far)
			}
			nodes += len(above.far)
		}
		if extra = len(s.places) - nodes; extra >= wanted || s.spacing < finestSpacing {
			return s.places, extra
		}
	}
}

// spacingAt returns the distance between sampled points that lie in a box. The kernel varies most with the nearest.
func (s *sampler) spacingAt(b tree.Box) float64 {
	distance, width := math.Sqrt(s.own.Gap(b)), s.own.width
	if width == 0 { // one landmark is exact
		return math.Inf(1)
	}
	if s.isManhattan() { // far nodes may touch, and the kernel between them has rank 1
		distance += width
	}
	return s.spacing * distance * (1 + distance/width)
}

func (s *sampler) add(far *node) {
	c, finest := s.covers[far.id], s.spacingAt(far.Box)
	radius := func(i int) float64 { return float64(c.radii[i]) * far.width }
	if !far.isLeaf() && len(c.places) == innerCover && radius(innerCover-1) > finest {
		s.add(far.left)
		s.add(far.right)
		return
	}
	s.places = append(s.places, c.places[0])
	for i := 1; i < len(c.places) && radius(i) > finest; i++ {
		if s.point(c.places[i], s.x); radius(i) > s.spacingAt(tree.Point(s.x)) {
			s.places = append(s.places, c.places[i])
		}
	}
}
