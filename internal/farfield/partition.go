// Package farfield multiplies by the part of a kernel matrix that lies between distant groups of points.
//
// The leaves of package tree are joined into a binary tree, and a [Partition] covers the matrix with far pairs of
// nodes and near pairs of leaves. Between far nodes the matrix has low rank. So a [Field] gives each node a few
// landmarks, picked among its children's, from which the kernel at its other points is interpolated. Far nodes interact
// through their landmarks alone. This is an H² matrix whose bases are interpolative decompositions, and it needs only
// the kernel's values.
//
// Its error is measured on sampled rows, and is not bounded for each entry.
package farfield

import (
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/internal/tree"
)

// Kernel is a kernel that falls with distance, and the error that its matrix may have.
type Kernel struct {
	kernels.Kernel
	// Tolerance bounds the root mean square error of an entry.
	Tolerance float64
}

// A Reason is the error that says why a matrix is better off without a far field.
type Reason string

func (r Reason) Error() string { return string(r) }

// The reasons that this package finds.
const (
	ErrNotFar     Reason = "too few pairs of rows are far apart"
	ErrRanks      Reason = "the ranks grow too large"
	ErrInaccurate Reason = "its error cannot be brought within the tolerance"
)

const (
	// separation is the least gap between far nodes, as a share of the diagonal of the wider one's box.
	separation = 0.25
	// Pairs whose entries are all below negligibleShare of the tolerance are left out altogether.
	negligibleShare = 0.25
	// Each child has at least 1/mostUneven of its parent's leaves, which bounds the depth.
	mostUneven = 16
	// mostNearLeaves bounds the mean number of tiles in a column, and so the memory of their list.
	mostNearLeaves = 1024
)

// node is a run of leaves.
type node struct {
	tree.Box
	id, height int
	leaves     tiling.Span
	width      float64 // the diagonal of the box
	// A product gathers the operand from sources, and scatters the result to targets.
	isSource, isTarget  bool
	parent, left, right *node
	far                 []*node
}

func (n *node) isLeaf() bool { return n.left == nil }

// hasFar reports whether n or one of its ancestors is in a far pair. Only then does it need landmarks.
func (n *node) hasFar() bool { return n != nil && (len(n.far) > 0 || n.parent.hasFar()) }

// Partition covers a kernel matrix with near tiles and far pairs of nodes.
type Partition struct {
	// Near lists, for each leaf, the leaves from itself on that are near it, in rising order.
	Near [][]int32

	kernel           Kernel
	leaves           []tree.Leaf
	dims             int
	sources, targets *node // the roots, which are the same for a symmetric matrix
	nodes            []*node
	levels           [][]*node // by height

	reach             float64 // the squared distance beyond which the kernel is negligible
	largest           float64 // the size of a coordinate beyond which its rounding would show in the kernel
	tiles, mostTiles  int64
	nearEntries, ends int64 // ends counts each far pair twice
}

// Symmetric returns the partition of the matrix among the leaves' points. The leaves must hold their coordinates.
// It gives up with ErrNotFar once it has found more than mostTiles near tiles.
func Symmetric(k Kernel, leaves []tree.Leaf, mostTiles int64) (*Partition, error) {
	p := newPartition(k, leaves, mostTiles)
	p.sources = p.join(tiling.Span{Hi: len(leaves)}, true, true)
	p.targets = p.sources
	return p, p.sortAllPairs()
}

// Between is Symmetric for the matrix that has a row for each target and a column for each source. The leaves are
// numbered with the targets first.
func Between(k Kernel, targets, sources []tree.Leaf, mostTiles int64) (*Partition, error) {
	p := newPartition(k, slices.Concat(targets, sources), mostTiles)
	p.targets = p.join(tiling.Span{Hi: len(targets)}, false, true)
	p.sources = p.join(tiling.Span{Lo: len(targets), Hi: len(p.leaves)}, true, false)
	return p, p.sortAllPairs()
}

func newPartition(k Kernel, leaves []tree.Leaf, mostTiles int64) *Partition {
	const (
		rounding  = 4e-15 // of a distance, as a share of the largest coordinate
		widthEnds = 1e-7  // the kernel's width is the distance at which it has fallen to this
	)
	return &Partition{
		Near: make([][]int32, len(leaves)), kernel: k, leaves: leaves, dims: len(leaves[0].Lo),
		reach:     k.Reach(negligibleShare * k.Tolerance),
		largest:   k.Tolerance * math.Sqrt(k.Reach(widthEnds)) / rounding / 10,
		mostTiles: min(mostTiles, mostNearLeaves*int64(len(leaves))),
	}
}

// join returns the root of a tree over some leaves.
func (p *Partition) join(leaves tiling.Span, isSource, isTarget bool) *node {
	n := &node{Box: p.leaves[leaves.Lo].Box, leaves: leaves, isSource: isSource, isTarget: isTarget}
	if leaves.Len() > 1 {
		cut := leaves.Lo + bestCut(p.leaves[leaves.Lo:leaves.Hi])
		n.left = p.join(tiling.Span{Lo: leaves.Lo, Hi: cut}, isSource, isTarget)
		n.right = p.join(tiling.Span{Lo: cut, Hi: leaves.Hi}, isSource, isTarget)
		n.left.parent, n.right.parent, n.height = n, n, 1+max(n.left.height, n.right.height)
		n.Box = n.left.Clone()
		n.Extend(n.right.Box)
	}
	n.id, n.width = len(p.nodes), math.Sqrt(n.Span(n.Box))
	if n.height == len(p.levels) {
		p.levels = append(p.levels, nil)
	}
	p.nodes, p.levels[n.height] = append(p.nodes, n), append(p.levels[n.height], n)
	return n
}

// bestCut returns where to cut a run of leaves so that both parts have small boxes. An order does not record the splits
// that made it, and this finds them again.
func bestCut(leaves []tree.Leaf) int {
	count := len(leaves)
	costs := make([]float64, count+1)
	before, after := leaves[0].Clone(), leaves[count-1].Clone()
	for i := 1; i < count; i++ {
		before.Extend(leaves[i-1].Box)
		after.Extend(leaves[count-i].Box)
		costs[i] += float64(i) * before.Span(before)
		costs[count-i] += float64(i) * after.Span(after)
	}
	best, least := count/2, max(1, count/mostUneven)
	for cut := least; cut <= count-least; cut++ {
		if costs[cut] < costs[best] {
			best = cut
		}
	}
	return best
}

func (p *Partition) sortAllPairs() error {
	p.sortPairs(p.targets, p.sources)
	if p.tiles > p.mostTiles || p.ends == 0 {
		return ErrNotFar
	}
	for _, near := range p.Near {
		slices.Sort(near)
	}
	return nil
}

// sortPairs covers the entries between a and b with far pairs that are as large as they can be, and with near tiles.
// The leaves of a come before those of b, unless they are the same node.
func (p *Partition) sortPairs(a, b *node) {
	switch gap := a.Gap(b.Box); {
	case p.tiles > p.mostTiles, gap > p.reach:
	case a == b && !a.isLeaf():
		p.sortPairs(a.left, a.left)
		p.sortPairs(a.left, a.right)
		p.sortPairs(a.right, a.right)
	case a != b && p.areFar(a, b, gap):
		a.far, b.far, p.ends = append(a.far, b), append(b.far, a), p.ends+2
	case a.isLeaf() && b.isLeaf():
		p.Near[a.leaves.Lo], p.tiles = append(p.Near[a.leaves.Lo], int32(b.leaves.Lo)), p.tiles+1
		p.nearEntries += int64(p.rows(a) * p.rows(b))
	case b.isLeaf() || !a.isLeaf() && a.width >= b.width:
		p.sortPairs(a.left, b)
		p.sortPairs(a.right, b)
	default:
		p.sortPairs(a, b.left)
		p.sortPairs(a, b.right)
	}
}

// areFar reports whether the kernel is smooth between two nodes, whose boxes are the squared distance gap apart.
func (p *Partition) areFar(a, b *node, gap float64) bool {
	for f := range a.Lo {
		if max(-a.Lo[f], a.Hi[f], -b.Lo[f], b.Hi[f]) > p.largest {
			return false
		}
		overlap := a.Lo[f] < b.Hi[f] && b.Lo[f] < a.Hi[f]
		if overlap && p.isManhattan() { // that distance has a kink wherever two points agree in a coordinate
			return false
		}
	}
	if cutoff := p.kernel.Cutoff; cutoff > 0 && a.Span(b.Box) > cutoff*cutoff {
		return false
	}
	return p.isManhattan() || math.Sqrt(gap) >= separation*max(a.width, b.width)
}

func (p *Partition) isManhattan() bool { return p.kernel.Family == kernels.OfManhattan }

// rows returns the number of points in a node. Only the last leaf under a root may be short.
func (p *Partition) rows(n *node) int {
	return (n.leaves.Len()-1)*tiling.Side + len(p.leaves[n.leaves.Hi-1].Norms)
}

func (p *Partition) isNear(a, b int) bool {
	_, found := slices.BinarySearch(p.Near[min(a, b)], int32(max(a, b)))
	return found
}

// Bytes returns the memory that the partition takes.
func (p *Partition) Bytes() int64 {
	const nodeBytes, spare = 256, 2 // lists grow by doubling
	return int64(len(p.nodes)*(nodeBytes+16*p.dims)) + spare*(4*p.tiles+8*p.ends)
}
