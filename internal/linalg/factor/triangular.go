package factor

import (
	"sync"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
)

// smallTriangle is the order at which recursion gives way to substitution.
const smallTriangle = 24

// InvertLower overwrites the lower triangle of l with that of its inverse, and zeroes the upper triangle without
// reading it. The diagonal must hold no zero.
func InvertLower(threads int, l linalg.Mat) {
	invert(parallel.Threads(threads), l)
	zeroUpper(l)
}

func invert(threads int, l linalg.Mat) {
	if order(l) <= smallTriangle {
		invertSmall(l)
		return
	}
	// The corner is −L₂₂⁻¹·L₂₁·L₁₁⁻¹. Solving for it is stable where multiplying two computed inverses is not.
	l11, l21, l22 := quarter(l)
	solveRight(threads, l21, l11, linalg.N)
	workers := share(threads, l21.Cols, 64)
	parallel.Do(workers, func(w int) {
		solveLeftNegated(l21.ColRange(w*l21.Cols/workers, (w+1)*l21.Cols/workers), l22)
	})
	shares, halves := [2]int{max(1, threads/2), (threads + 1) / 2}, [2]linalg.Mat{l11, l22}
	workers = min(workers, 2)
	parallel.Do(workers, func(w int) {
		for i := w; i < 2; i += workers {
			invert(shares[i], halves[i])
		}
	})
}

func invertSmall(l linalg.Mat) {
	var sums [smallTriangle]float64
	for i := range l.Rows {
		row := l.Row(i)
		clear(sums[:i])
		for k, v := range row[:i] {
			for j, u := range l.Row(k)[:k+1] {
				sums[j] -= v * u
			}
		}
		row[i] = 1 / row[i]
		for j, sum := range sums[:i] {
			row[j] = sum * row[i]
		}
	}
}

// solveLeftNegated overwrites b with −L⁻¹·b.
func solveLeftNegated(b, l linalg.Mat) {
	if l.Rows <= smallTriangle {
		for i := range l.Rows {
			for k, v := range l.Row(i)[:i] {
				linalg.Axpy(v, b.Row(k), b.Row(i))
			}
			scaleBy(b.Row(i), -1/l.At(i, i))
		}
		return
	}
	l11, l21, l22 := quarter(l)
	b1, b2 := b.RowRange(0, l11.Rows), b.RowRange(l11.Rows, b.Rows)
	solveLeftNegated(b1, l11)
	linalg.Gemm(1, b2, 1, l21, linalg.N, b1, linalg.N, 1)
	solveLeftNegated(b2, l22)
}

// solveRight overwrites b with b·L⁻¹ or b·L⁻ᵀ. Rows are independent, so each thread recurses on its own.
func solveRight(threads int, b, l linalg.Mat, t linalg.Trans) {
	if workers := share(threads, b.Rows, 64); workers > 1 {
		parallel.Do(workers, func(w int) { solveRight(1, b.RowRange(w*b.Rows/workers, (w+1)*b.Rows/workers), l, t) })
		return
	}
	if l.Rows <= smallTriangle {
		solveRightSmall(b, l, t)
		return
	}
	l11, l21, l22 := quarter(l)
	b1, b2 := b.ColRange(0, l11.Rows), b.ColRange(l11.Rows, b.Cols)
	if t == linalg.N {
		b1, b2, l11, l22 = b2, b1, l22, l11
	}
	solveRight(1, b1, l11, t)
	linalg.Gemm(1, b2, -1, b1, linalg.N, l21, t, 1)
	solveRight(1, b2, l22, t)
}

// band is how many rows solveRightSmall takes at once.
const band = 128

// bands spares each of the many small solves an allocation: what the kernels see cannot live on the stack.
var bands = sync.Pool{New: func() any { return new([smallTriangle * band]float64) }}

// solveRightSmall substitutes in transposed bands of b, where the updates are long enough to vectorise.
func solveRightSmall(b, l linalg.Mat, t linalg.Trans) {
	buf := bands.Get().(*[smallTriangle * band]float64)
	defer bands.Put(buf)
	n := l.Rows
	for i0 := 0; i0 < b.Rows; i0 += band {
		rows := b.RowRange(i0, min(i0+band, b.Rows))
		x := linalg.Shape(buf[:], n, rows.Rows)
		rows.TransposeTo(x)
		for step := range n {
			j := step
			if t == linalg.T {
				for k := range j {
					linalg.Axpy(-l.At(j, k), x.Row(k), x.Row(j))
				}
			} else {
				j = n - 1 - step
				for k := j + 1; k < n; k++ {
					linalg.Axpy(-l.At(k, j), x.Row(k), x.Row(j))
				}
			}
			scaleBy(x.Row(j), 1/l.At(j, j))
		}
		x.TransposeTo(rows)
	}
}

// quarter returns the three blocks of a lower triangle, cut near the middle at a multiple of smallTriangle.
func quarter(a linalg.Mat) (a11, a21, a22 linalg.Mat) {
	n := a.Rows
	h := roundUp(n/2, smallTriangle)
	return a.Slice(0, h, 0, h), a.Slice(h, n, 0, h), a.Slice(h, n, h, n)
}

func zeroUpper(a linalg.Mat) {
	for i := range a.Rows {
		clear(a.Row(i)[i+1:])
	}
}
