package kernelgen

import (
	"errors"
	"fmt"
	"math"
	"sync"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
)

// This file lends a Kernel.TileFunc the vector code of the built-in kernels.

// tileScratch is the working memory of one call. It is about the size of that call's arguments.
type tileScratch struct {
	mul                linalg.Multiplier[float64]
	packed             linalg.Packed[float64]
	x, y, mean, yNorms []float64
}

var tileScratches = sync.Pool{New: func() any { return new(tileScratch) }}

// InnerProducts sets dst to x·yᵀ, several times faster than gonum does. It is meant for a Kernel.TileFunc, and so
// runs on the calling goroutine alone. An empty dst is given its shape. dst must not share memory with x or y.
func InnerProducts(dst *mat.Dense, x, y mat.Matrix) error {
	if err := shapeTile(dst, x, y); err != nil {
		return err
	}
	s := tileScratches.Get().(*tileScratch)
	defer tileScratches.Put(s)
	s.multiply(linalg.FromGonum(dst), linalg.FromGonum(x), linalg.FromGonum(y))
	return nil
}

// SquaredDistances sets entry (i, j) of dst to the squared Euclidean distance between row i of x and row j of y, and
// is otherwise like [InnerProducts]. Each result has about 11 correct digits, also far from the origin. It is never
// negative, and is exactly 0 for equal rows.
func SquaredDistances(dst *mat.Dense, x, y mat.Matrix) error {
	const recomputeBelow = 0x1p-12 // of the two squared norms; a larger distance has lost at most 12 bits
	if err := shapeTile(dst, x, y); err != nil {
		return err
	}
	s := tileScratches.Get().(*tileScratch)
	defer tileScratches.Put(s)
	out, a, b := linalg.FromGonum(dst), linalg.FromGonum(x), linalg.FromGonum(y)
	centredA, centredB := s.centre(a, b)
	s.multiply(out, centredA, centredB)
	s.yNorms = linalg.Grow(s.yNorms, b.Rows)
	for j := range b.Rows {
		s.yNorms[j] = linalg.Dot(centredB.Row(j), centredB.Row(j))
	}
	for i := range a.Rows {
		row, norm := out.Row(i), linalg.Dot(centredA.Row(i), centredA.Row(i))
		if !linalg.Distances(row, s.yNorms, norm, recomputeBelow) {
			continue
		}
		for j, d := range row {
			if d < recomputeBelow*(norm+s.yNorms[j]) {
				row[j] = linalg.SquaredDistance(a.Row(i), b.Row(j))
			}
		}
	}
	return nil
}

// Exp replaces each entry v of a by exp(scale·v), to about an ulp and several times faster than math.Exp does.
// NaN stays NaN. A finite exponent above 709 counts as 709, and one below −708.7 gives 0.
func Exp(a *mat.Dense, scale float64) {
	if a == nil {
		return
	}
	values := linalg.FromGonum(a)
	for i := range values.Rows {
		row := values.Row(i)
		if math.Abs(scale) <= math.MaxFloat64 && linalg.Finite(values.RowRange(i, i+1)) {
			linalg.Exp(row, scale)
			continue
		}
		for j, v := range row { // the vector code would turn NaN into a number
			row[j] = math.Exp(scale * v)
		}
	}
}

// shapeTile returns an error unless dst is, or can be made, a tile between the rows of x and those of y.
func shapeTile(dst *mat.Dense, x, y mat.Matrix) error {
	if dst == nil || isNil(x) || isNil(y) {
		return errors.New("a tile needs three matrices, and one is nil")
	}
	rows, features := x.Dims()
	cols, otherFeatures := y.Dims()
	if features != otherFeatures || min(rows, cols, features) == 0 {
		return fmt.Errorf("x is %d×%d and y is %d×%d: both need rows, of the same length", rows, features, cols, otherFeatures)
	}
	if dst.IsEmpty() {
		dst.ReuseAs(rows, cols)
	}
	if r, c := dst.Dims(); r != rows || c != cols {
		return fmt.Errorf("dst is %d×%d: it must be %d×%d, for the rows of x and those of y, or empty", r, c, rows, cols)
	}
	return nil
}

func (s *tileScratch) multiply(out, x, y linalg.Mat) {
	s.packed.Pack(y, linalg.T)
	linalg.MulDouble(&s.mul, out, 1, x, linalg.N, &s.packed, false)
}

// centre returns copies of x and y, less the mean of y's rows. Their inner products then cancel less.
func (s *tileScratch) centre(x, y linalg.Mat) (centredX, centredY linalg.Mat) {
	s.mean = linalg.Grow(s.mean, y.Cols)
	clear(s.mean)
	for j := range y.Rows {
		linalg.Axpy(1/float64(y.Rows), y.Row(j), s.mean)
	}
	centredX, centredY = linalg.Scratch(&s.x, x.Rows, x.Cols), linalg.Scratch(&s.y, y.Rows, y.Cols)
	centredX.CopyFrom(x)
	centredY.CopyFrom(y)
	linalg.AddToRows(centredX, -1, s.mean)
	linalg.AddToRows(centredY, -1, s.mean)
	return centredX, centredY
}
