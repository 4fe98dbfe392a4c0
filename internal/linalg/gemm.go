package linalg

import (
	"math"
	"sync"

	"github.com/nysstream/nysstream/internal/parallel"
)

const (
	gemmRows = 1024 // of A, multiplied by one packing of B
	// GemmBytes bounds the scratch that each thread of a running Gemm holds.
	GemmBytes = 3 << 20
	// threadFlops is the least work worth waking a thread for.
	threadFlops = 4 << 20
)

type gemmScratch struct {
	Multiplier[float64]
	a []float64
	b Packed[float64]
}

var gemmPool = sync.Pool{New: func() any { return new(gemmScratch) }}

// gemm is one call's operands.
type gemm struct {
	c, a, b     Mat
	ta, tb      Trans
	alpha, beta float64
	inner       int
	lower       bool
}

// Gemm sets c to alpha·op(a)·op(b) + beta·c. With beta = 0, c is not read. c must not overlap a or b.
func Gemm(threads int, c Mat, alpha float64, a Mat, ta Trans, b Mat, tb Trans, beta float64) {
	g := gemm{c: c, a: a, b: b, ta: ta, tb: tb, alpha: alpha, beta: beta}
	g.run(threads)
}

// GemmLower is Gemm for the part of a square c on and below the diagonal. It leaves garbage above.
func GemmLower(threads int, c Mat, alpha float64, a Mat, ta Trans, b Mat, tb Trans, beta float64) {
	g := gemm{c: c, a: a, b: b, ta: ta, tb: tb, alpha: alpha, beta: beta, lower: true}
	g.run(threads)
}

// Product returns op(a)·op(b) in a new matrix.
func Product(threads int, a Mat, ta Trans, b Mat, tb Trans) Mat {
	rows, _, _, _ := a.op(ta)
	_, cols, _, _ := b.op(tb)
	c := New(rows, cols)
	Gemm(threads, c, 1, a, ta, b, tb, 0)
	return c
}

// run gives each thread a part of C of its own, so no sum depends on the number of threads.
func (g *gemm) run(threads int) {
	rows, inner, _, _ := g.a.op(g.ta)
	inner2, cols, _, _ := g.b.op(g.tb)
	if rows != g.c.Rows || cols != g.c.Cols || inner != inner2 {
		panic("linalg: shapes do not match")
	}
	if rows == 0 || cols == 0 {
		return
	}
	g.inner = inner
	threads = max(1, min(threads, 2*rows*cols*inner/threadFlops))
	cut := func(n, part, unit int) int {
		share := float64(part) / float64(threads)
		if g.lower {
			share = math.Sqrt(share) // equal areas of the triangle
		}
		return min(n, (int(share*float64(n))+unit-1)/unit*unit)
	}
	parallel.Do(threads, func(t int) {
		if g.lower || rows >= cols {
			g.part(cut(rows, t, maxRows), cut(rows, t+1, maxRows), 0, cols)
		} else {
			g.part(0, rows, cut(cols, t, maxLanes), cut(cols, t+1, maxLanes))
		}
	})
}

// part computes rows [i0, i1) and columns [j0, j1) of C.
func (g *gemm) part(i0, i1, j0, j1 int) {
	if i0 == i1 || j0 == j1 {
		return
	}
	if g.beta != 1 && (g.beta != 0 || g.inner == 0) {
		c := g.c.Slice(i0, i1, j0, j1)
		for i := range c.Rows {
			if g.beta == 0 {
				clear(c.Row(i))
			} else {
				Affine(c.Row(i), g.beta, 0)
			}
		}
	}
	s := gemmPool.Get().(*gemmScratch) //nolint:errcheck // the pool holds nothing else
	defer gemmPool.Put(s)
	for i := i0; i < i1; i += gemmRows {
		for k := 0; k < g.inner; k += depth {
			g.slab(s, i, min(i+gemmRows, i1), j0, j1, k, min(k+depth, g.inner))
		}
	}
}

// slab adds the terms [k0, k1) to a part of C.
func (g *gemm) slab(s *gemmScratch, i0, i1, j0, j1, k0, k1 int) {
	k, mr, l := k1-k0, active.rows, lanes[float64]()
	a := g.a.opSlice(g.ta, i0, i1, k0, k1)
	if g.ta {
		s.packTransposed(a)
	}
	if g.lower {
		j1 = min(j1, i1)
	}
	chunk := chunkWidth(j1-j0, k, l)
	for j := j0; j < j1; j += chunk {
		end := min(j+chunk, j1)
		s.b.Pack(g.b.opSlice(g.tb, k0, k1, j, end), g.tb)
		slab, _ := s.b.slab(0)
		for i := i0; i < i1; i += mr {
			limit := s.b.padded
			if g.lower {
				limit = i + mr - j + maxVectors*l - 1 // every panel that reaches the diagonal
			}
			var strip operand[float64]
			if g.ta {
				strip = operand[float64]{s.a[(i-i0)*k:], 1, mr}
			} else {
				strip = operand[float64]{a.Data[(i-i0)*a.Stride:], a.Stride, 1}
			}
			c := g.c.Slice(i, min(i+mr, i1), j, end)
			s.strip(&active.mulDouble, c, g.alpha, strip, slab, k, 0, limit, g.beta != 0 || k0 > 0)
		}
	}
}

// packTransposed copies aᵀ strip by strip. Read in place, each step of a micro-kernel would touch another page.
func (s *gemmScratch) packTransposed(a Mat) {
	const quad = 4 // divides the rows of every micro-kernel
	mr, k := active.rows, a.Rows
	s.a = Grow(s.a, (a.Cols+mr)*k)
	for p0 := 0; p0 < k; p0 += maxRows { // a few rows at a time, so that writes to one strip fall together
		p1 := min(p0+maxRows, k)
		for i := 0; i < a.Cols; i += mr {
			for p := p0; p < p1; p++ {
				in, out := a.Data[p*a.Stride+i:], s.a[i*k+p*mr:]
				if i+mr > a.Cols {
					copy(out, in[:a.Cols-i])
					continue
				}
				for e := 0; e < mr; e += quad {
					v := [quad]float64(in[e:])
					*(*[quad]float64)(out[e:]) = v
				}
			}
		}
	}
}
