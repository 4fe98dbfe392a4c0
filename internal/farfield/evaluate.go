package farfield

import (
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/internal/tree"
)

// evaluator computes blocks of the kernel on one goroutine. Its matrices of points have a row for each point.
type evaluator struct {
	*Partition
	mul     linalg.Multiplier[float64]
	packed  linalg.Packed[float64]
	scratch kernels.Scratch

	centre             []float64
	left               linalg.Mat
	right, block, term []float64
}

// gather returns the points at some places, in *buffer. A place is a leaf's number times a tile's side, plus the
// point's number in that leaf.
func (p *Partition) gather(buffer *[]float64, places []int32) linalg.Mat {
	x := linalg.Scratch(buffer, len(places), p.dims)
	for i, place := range places {
		p.point(place, x.Row(i))
	}
	return x
}

func (p *Partition) point(place int32, x []float64) {
	p.leaves[place/tiling.Side].Point(int(place%tiling.Side), x)
}

// placesOf returns the places of a leaf's points.
func (p *Partition) placesOf(leaf *node) []int32 {
	places := make([]int32, p.rows(leaf))
	for j := range places {
		places[j] = int32(leaf.leaves.Lo*tiling.Side + j)
	}
	return places
}

// focus makes some points of a node the rows of the blocks that follow. A squared distance is then the inner product of
// (x, ‖x‖², 1) and (−2y, 1, ‖y‖²). Measured from the node's centre, that hardly cancels for any y that is far from it.
func (e *evaluator) focus(n *node, x linalg.Mat) {
	if e.isManhattan() {
		e.left = x
		return
	}
	e.centre = linalg.Grow(e.centre, e.dims)
	for f := range e.centre {
		e.centre[f] = (n.Lo[f] + n.Hi[f]) / 2
	}
	e.left = linalg.Scratch(&e.left.Data, x.Rows, e.dims+2)
	for i := range x.Rows {
		row, norm := e.left.Row(i), 0.0
		for f, v := range x.Row(i) {
			row[f] = v - e.centre[f]
			norm += row[f] * row[f]
		}
		row[e.dims], row[e.dims+1] = norm, 1
	}
}

// against returns the kernel between the rows in focus and the points y, which must be far from their node.
func (e *evaluator) against(y linalg.Mat) linalg.Mat {
	stride := vectorWidth * tiling.Count(y.Rows, vectorWidth)
	e.block = linalg.Grow(e.block, linalg.Padded(e.left.Rows*stride))
	block := linalg.Shape(e.block, e.left.Rows, stride)
	clear(e.block[len(block.Data):])
	if stride == 0 {
		return block
	}
	right := linalg.Scratch(&e.right, e.left.Cols, stride)
	clear(right.Data)
	if e.isManhattan() {
		y.TransposeTo(right)
		e.packed.Pack(right, linalg.N)
		linalg.AbsDiff(&e.mul, block, 1, e.left, linalg.N, &e.packed, false)
	} else {
		e.lift(right, y)
		e.packed.Pack(right, linalg.N)
		linalg.MulDouble(&e.mul, block, 1, e.left, linalg.N, &e.packed, false)
	}
	for part := range slices.Chunk(e.block, tiling.Side) { // across the ends of rows, which are short
		e.kernel.Apply(part, &e.scratch)
	}
	return block.ColRange(0, y.Rows)
}

// vectorWidth is the number of float64 in the widest vector. Products are fastest on multiples of it.
const vectorWidth = 8

// lift writes (−2y, 1, ‖y‖²) for each point y as a column of right.
func (e *evaluator) lift(right, y linalg.Mat) {
	for j := range y.Rows {
		norm := 0.0
		for f, v := range y.Row(j) {
			v -= e.centre[f]
			norm += v * v
			right.Set(f, j, -2*v)
		}
		right.Set(e.dims, j, 1)
		right.Set(e.dims+1, j, norm)
	}
}

// exactRow writes the kernel between x and a leaf's points. It subtracts coordinates, so they may be at any distance.
func (e *evaluator) exactRow(row, x []float64, leaf *tree.Leaf) {
	e.term = linalg.Grow(e.term, len(row))
	clear(row)
	constant, varying := 0.0, 0
	for f, own := range x {
		if d := leaf.Lo[f] - own; leaf.Lo[f] == leaf.Hi[f] {
			constant += e.measure(d)
			continue
		}
		copy(e.term, leaf.Values.Row(varying))
		linalg.Affine(e.term, 1, -own)
		if varying++; e.isManhattan() {
			for j, d := range e.term {
				row[j] += math.Abs(d)
			}
			continue
		}
		linalg.Times(e.term, e.term)
		linalg.Axpy(1, e.term, row)
	}
	if constant > 0 {
		linalg.Affine(row, 1, constant)
	}
	e.kernel.Apply(row, &e.scratch)
}

// measure returns what a difference in one coordinate adds to the kernel's argument.
func (e *evaluator) measure(difference float64) float64 {
	if e.isManhattan() {
		return math.Abs(difference)
	}
	return difference * difference
}

// addProduct adds op(a)·b to c.
func (e *evaluator) addProduct(c, a linalg.Mat, op linalg.Trans, b linalg.Mat) {
	if a.Rows > 0 && a.Cols > 0 {
		e.packed.Pack(b, linalg.N)
		linalg.MulDouble(&e.mul, c, 1, a, op, &e.packed, true)
	}
}
