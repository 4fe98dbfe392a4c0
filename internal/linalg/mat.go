package linalg

import (
	"unsafe"

	"gonum.org/v1/gonum/blas/blas64"
	"gonum.org/v1/gonum/mat"
)

// Float is an element type that has micro-kernels.
type Float interface{ float32 | float64 }

// View is a row-major matrix in memory that someone else may own. Unlike mat.Dense it may be empty.
type View[E Float] struct {
	Rows, Cols, Stride int
	Data               []E
}

// Mat is the float64 matrix that most routines take.
type Mat = View[float64]

// New returns a zero matrix.
func New(rows, cols int) Mat { return Shape(Aligned[float64](rows*cols), rows, cols) }

// Shape lays a matrix over the start of buf.
func Shape[E Float](buf []E, rows, cols int) View[E] {
	return View[E]{Rows: rows, Cols: cols, Stride: cols, Data: buf[:rows*cols]}
}

// Aligned returns n zeros that start on a cache line.
func Aligned[E Float](n int) []E {
	const line = 64
	size := int(unsafe.Sizeof(E(0)))
	buf := make([]E, n+line/size)
	skip := int(-uintptr(unsafe.Pointer(&buf[0]))%line) / size
	return buf[skip : skip+n : skip+n]
}

// Grow returns n aligned elements with any content, in buf when they fit.
func Grow[E Float](buf []E, n int) []E {
	if cap(buf) < n {
		return Aligned[E](n)
	}
	return buf[:n]
}

// Identity returns the n×n identity.
func Identity(n int) Mat {
	a := New(n, n)
	AddToDiagonal(a, 1)
	return a
}

// FromGonum views a when it is a *mat.Dense, and copies it otherwise.
func FromGonum(a mat.Matrix) Mat {
	d, ok := a.(*mat.Dense)
	if !ok {
		d = mat.DenseCopyOf(a)
	}
	raw := d.RawMatrix()
	return Mat{Rows: raw.Rows, Cols: raw.Cols, Stride: raw.Stride, Data: raw.Data}
}

// ToGonum views a as a *mat.Dense.
func ToGonum(a Mat) *mat.Dense {
	var d mat.Dense
	Alias(&d, a)
	return &d
}

// Alias makes d a view of a without allocating.
func Alias(d *mat.Dense, a Mat) {
	d.SetRawMatrix(blas64.General{Rows: a.Rows, Cols: a.Cols, Stride: a.Stride, Data: a.Data})
}

// At returns entry (i, j).
func (a View[E]) At(i, j int) E { return a.Data[i*a.Stride+j] }

// Set writes entry (i, j).
func (a View[E]) Set(i, j int, v E) { a.Data[i*a.Stride+j] = v }

// Row returns row i, not a copy.
func (a View[E]) Row(i int) []E {
	if a.Cols == 0 {
		return nil
	}
	return a.Data[i*a.Stride : i*a.Stride+a.Cols]
}

// Slice views rows [i0, i1) and columns [j0, j1).
func (a View[E]) Slice(i0, i1, j0, j1 int) View[E] {
	s := View[E]{Rows: i1 - i0, Cols: j1 - j0, Stride: a.Stride}
	if s.Rows > 0 && s.Cols > 0 {
		s.Data = a.Data[i0*a.Stride+j0 : (i1-1)*a.Stride+j1]
	}
	return s
}

// RowRange views rows [lo, hi).
func (a View[E]) RowRange(lo, hi int) View[E] { return a.Slice(lo, hi, 0, a.Cols) }

// ColRange views columns [lo, hi).
func (a View[E]) ColRange(lo, hi int) View[E] { return a.Slice(0, a.Rows, lo, hi) }

// Zero clears a.
func (a View[E]) Zero() {
	for i := range a.Rows {
		clear(a.Row(i))
	}
}

// CopyFrom overwrites a with src, which has the same shape.
func (a View[E]) CopyFrom(src View[E]) {
	for i := range a.Rows {
		copy(a.Row(i), src.Row(i))
	}
}

// Clone returns a compact copy of a.
func (a View[E]) Clone() View[E] {
	c := Shape(Aligned[E](a.Rows*a.Cols), a.Rows, a.Cols)
	c.CopyFrom(a)
	return c
}

// Transposed returns a copy of aᵀ.
func (a View[E]) Transposed() View[E] {
	t := Shape(Aligned[E](a.Rows*a.Cols), a.Cols, a.Rows)
	a.TransposeTo(t)
	return t
}

// TransposeTo overwrites dst with aᵀ.
func (a View[E]) TransposeTo(dst View[E]) {
	const band = 8 // rows of a read together, so that each line of dst is written whole
	kernel, _ := any(active.transpose).(func(int, []E, int, []E, int))
	if kernel == nil {
		kernel, _ = any(active.transposeSingle).(func(int, []E, int, []E, int))
	}
	from, to := a.Data, dst.Data
	for i0 := 0; i0 < a.Rows; i0 += band {
		i1, done := min(i0+band, a.Rows), 0
		if kernel != nil && i1-i0 == band && a.Cols >= 4 {
			done = a.Cols &^ 3
			_, _ = from[(i1-1)*a.Stride+done-1], to[(done-1)*dst.Stride+i1-1]
			kernel(done, from[i0*a.Stride:], a.Stride, to[i0:], dst.Stride)
		}
		for j := done; j < a.Cols; j++ {
			for i := i0; i < i1; i++ {
				dst.Set(j, i, a.At(i, j))
			}
		}
	}
}

// MirrorLower copies the part of a square matrix below the diagonal to the part above.
func (a View[E]) MirrorLower() {
	const band = 16
	for i0 := 0; i0 < a.Rows; i0 += band {
		i1 := min(i0+band, a.Rows)
		a.Slice(i0, i1, 0, i0).TransposeTo(a.Slice(0, i0, i0, i1))
		for i := i0; i < i1; i++ {
			for j := i0; j < i; j++ {
				a.Set(j, i, a.At(i, j))
			}
		}
	}
}

// ScaleColumns multiplies column j by s[j].
func (a View[E]) ScaleColumns(s []E) {
	for i := range a.Rows {
		row := a.Row(i)
		for j := range row {
			row[j] *= s[j]
		}
	}
}

// Trace returns the sum of the diagonal.
func (a View[E]) Trace() (sum E) {
	for i := range min(a.Rows, a.Cols) {
		sum += a.At(i, i)
	}
	return sum
}

// ScaleRows multiplies row i of a by s[i].
func ScaleRows(a Mat, s []float64) {
	for i, factor := range s {
		Affine(a.Row(i), factor, 0)
	}
}

// AddToRows adds alpha·x to each row of a.
func AddToRows(a Mat, alpha float64, x []float64) {
	for i := range a.Rows {
		Axpy(alpha, x, a.Row(i))
	}
}

// AddToDiagonal adds v·I to a square matrix.
func AddToDiagonal(a Mat, v float64) {
	for i := range a.Rows {
		a.Set(i, i, a.At(i, i)+v)
	}
}

// AddTranspose sets a square matrix to a + aᵀ, which is exactly symmetric.
func AddTranspose(a Mat) {
	for i := range a.Rows {
		for j := range i + 1 {
			a.Set(i, j, a.At(i, j)+a.At(j, i))
		}
	}
	a.MirrorLower()
}

// Scratch returns a rows×cols matrix with any content, in *buffer, which it grows if need be.
func Scratch[E Float](buffer *[]E, rows, cols int) View[E] {
	*buffer = Grow(*buffer, rows*cols)
	return Shape(*buffer, rows, cols)
}
