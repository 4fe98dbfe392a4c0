package tree

import (
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
)

// Box is the least and the greatest value of each coordinate.
type Box struct{ Lo, Hi []float64 }

// Point returns the box of one point.
func Point(x []float64) Box { return Box{x, x} }

// Gap returns the squared distance between the boxes, which is a lower bound for that between their points.
func (a Box) Gap(b Box) (sum float64) {
	hi, lo2, hi2 := a.Hi[:len(a.Lo)], b.Lo[:len(a.Lo)], b.Hi[:len(a.Lo)]
	for f, lo := range a.Lo {
		if d := lo - hi2[f]; d > 0 {
			sum += d * d
		} else if d := lo2[f] - hi[f]; d > 0 {
			sum += d * d
		}
	}
	return sum
}

// Span returns the largest squared distance between a point of one box and a point of the other.
func (a Box) Span(b Box) (sum float64) {
	for f, lo := range a.Lo {
		d := max(a.Hi[f]-b.Lo[f], b.Hi[f]-lo)
		sum += d * d
	}
	return sum
}

// Clone returns a copy of the box.
func (a Box) Clone() Box { return Box{slices.Clone(a.Lo), slices.Clone(a.Hi)} }

// Extend widens the box, in place, to enclose b.
func (a Box) Extend(b Box) {
	for f := range a.Lo {
		a.Lo[f], a.Hi[f] = min(a.Lo[f], b.Lo[f]), max(a.Hi[f], b.Hi[f])
	}
}

// Leaf is up to a tile's side of points. Near points agree in many coordinates, such as those of categories, so it
// keeps only those in which they differ.
type Leaf struct {
	Box
	Mean    []float64
	Varying []int
	Values  linalg.Mat // a row for each varying coordinate, and a column for each point
	Norms   []float64  // the squared distances to the mean; nil if only the box is kept
}

// NewLeaf returns the leaf of x's rows.
func NewLeaf(x linalg.Mat) Leaf {
	t := x.Transposed()
	l := Leaf{Box: Box{make([]float64, x.Cols), make([]float64, x.Cols)}, Mean: make([]float64, x.Cols)}
	for f := range x.Cols {
		l.Lo[f], l.Hi[f] = floats.Min(t.Row(f)), floats.Max(t.Row(f))
		l.Mean[f] = l.Lo[f]
		if l.Lo[f] < l.Hi[f] {
			l.Mean[f], l.Varying = floats.Sum(t.Row(f))/float64(x.Rows), append(l.Varying, f)
		}
	}
	l.Values, l.Norms = linalg.New(len(l.Varying), x.Rows), make([]float64, x.Rows)
	for v, f := range l.Varying {
		copy(l.Values.Row(v), t.Row(f))
		for j, value := range t.Row(f) {
			l.Norms[j] += (value - l.Mean[f]) * (value - l.Mean[f])
		}
	}
	return l
}

// Point writes the coordinates of point j.
func (l *Leaf) Point(j int, x []float64) {
	copy(x, l.Lo)
	for v, f := range l.Varying {
		x[f] = l.Values.At(v, j)
	}
}

// Gaps returns the squared distance from each point to the box, in out.
func (l *Leaf) Gaps(b Box, out *[2][tiling.Side]float64) []float64 {
	gaps, t := out[0][:len(l.Norms)], out[1][:len(l.Norms)]
	constant := 0.0
	for f, lo := range l.Lo {
		if d := max(lo-b.Hi[f], b.Lo[f]-lo); d > 0 && lo == l.Hi[f] {
			constant += d * d
		}
	}
	clear(gaps)
	linalg.Affine(gaps, 1, constant)
	add := func(values []float64, sign, edge float64) {
		copy(t, values)
		linalg.AffineAbove(t, sign, -sign*edge, 0)
		linalg.Times(t, t)
		linalg.Axpy(1, t, gaps)
	}
	for v, f := range l.Varying {
		if l.Hi[f] > b.Hi[f] {
			add(l.Values.Row(v), 1, b.Hi[f])
		}
		if l.Lo[f] < b.Lo[f] {
			add(l.Values.Row(v), -1, b.Lo[f])
		}
	}
	return gaps
}

// distances writes the squared distance from x to each point. It uses inner products, so it may lose digits.
func (l *Leaf) distances(x, out []float64) []float64 {
	out = append(out[:0], l.Norms...)
	own := linalg.SquaredDistance(x, l.Mean)
	for v, f := range l.Varying {
		d := x[f] - l.Mean[f]
		own += 2 * d * l.Mean[f]
		linalg.Axpy(-2*d, l.Values.Row(v), out)
	}
	linalg.Affine(out, 1, own)
	return out
}
