package tree

import (
	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
)

// Index is a binary tree of boxes. Its root encloses all the leaves, and each node halves its range of them.
type Index struct {
	Leaves []Leaf
	boxes  []Box // by the middle of a range of two leaves or more
}

// NewIndex returns the index of at least one leaf.
func NewIndex(leaves []Leaf) *Index {
	x := &Index{leaves, make([]Box, len(leaves))}
	x.enclose(0, len(leaves))
	return x
}

func (x *Index) enclose(lo, hi int) Box {
	if mid := (lo + hi) / 2; hi-lo > 1 {
		a, b := x.enclose(lo, mid), x.enclose(mid, hi)
		x.boxes[mid] = a.Clone()
		x.boxes[mid].Extend(b)
	}
	return x.box(lo, hi)
}

func (x *Index) box(lo, hi int) Box {
	if hi-lo == 1 {
		return x.Leaves[lo].Box
	}
	return x.boxes[(lo+hi)/2]
}

// Within calls visit, in order, for each leaf from first on whose squared gap to b is at most reach.
func (x *Index) Within(b Box, reach float64, first int, visit func(leaf int)) {
	var descend func(lo, hi int)
	descend = func(lo, hi int) {
		switch {
		case hi <= first || b.Gap(x.box(lo, hi)) > reach:
		case hi-lo == 1:
			visit(lo)
		default:
			descend(lo, (lo+hi)/2)
			descend((lo+hi)/2, hi)
		}
	}
	descend(0, len(x.Leaves))
}

// Near returns the runs of leaves from j on that may have a point within the squared distance reach of one of leaf j's.
func (x *Index) Near(j int, reach float64) (runs []tiling.Span) {
	a, buf := &x.Leaves[j], new([2][tiling.Side]float64)
	// Boxes have empty corners, so if the leaves hold their points, test each one's against the other's box.
	isOutOfReach := func(b *Leaf) bool {
		return a.Norms != nil && a != b && linalg.SquaredDistance(a.Mean, b.Mean) > reach &&
			(floats.Min(a.Gaps(b.Box, buf)) > reach || floats.Min(b.Gaps(a.Box, buf)) > reach)
	}
	var descend func(lo, hi int)
	descend = func(lo, hi int) {
		switch box := x.box(lo, hi); {
		case hi <= j || a.Gap(box) > reach:
		case hi-lo > 1 && a.Span(box) >= reach: // a range that is wholly within reach is taken at once
			descend(lo, (lo+hi)/2)
			descend((lo+hi)/2, hi)
		case hi-lo > 1 || !isOutOfReach(&x.Leaves[lo]):
			runs = AppendRun(runs, tiling.Span{Lo: max(lo, j), Hi: hi})
		}
	}
	descend(0, len(x.Leaves))
	return runs
}

// AppendRun adds a run of leaves to those before it, as a part of the last one if they touch.
func AppendRun(runs []tiling.Span, run tiling.Span) []tiling.Span {
	if n := len(runs); n > 0 && runs[n-1].Hi == run.Lo {
		runs[n-1].Hi = run.Hi
		return runs
	}
	return append(runs, run)
}
