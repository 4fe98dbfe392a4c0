package linalg

import (
	"math/rand/v2"
	"slices"
)

// SketchEntries is the number of entries in each row of a sparse sign matrix. With 8, such a matrix finds a range as
// well as a Gaussian one does (Martinsson and Tropp, Acta Numerica 2020).
const SketchEntries = 8

// Signs is a run of rows of a random sparse sign matrix Ω. Each row has a ±1 in each eighth of the columns, and depends
// only on the seed and its own number.
type Signs[E Float] struct {
	rows, width, lda, ldc int
	runs, offsets         []int32
	values                []E
	draws, next           []int32
}

// Pack makes s the rows [lo, hi) of an Ω with width ≥ SketchEntries columns, for an A and a C of these strides.
// If order is not nil, those are places in it.
func (s *Signs[E]) Pack(seed uint64, order []int32, lo, hi, width, lda, ldc int) {
	s.rows, s.width, s.lda, s.ldc = hi-lo, width, lda, ldc
	s.draws, s.next = s.draws[:0], append(s.next[:0], make([]int32, width)...)
	var rng rand.PCG
	for i := lo; i < hi; i++ {
		row := i
		if order != nil {
			row = int(order[i])
		}
		rng.Seed(seed, uint64(row))
		rng.Seed(rng.Uint64(), rng.Uint64()) // neighbouring seeds give related streams
		for e := range SketchEntries {
			bits, first, end := rng.Uint64(), width*e/SketchEntries, width*(e+1)/SketchEntries
			column := first + int(bits>>32*uint64(end-first)>>32)
			s.draws = append(s.draws, int32(column<<1)|int32(bits&1))
			s.next[column]++
		}
	}
	// Columns go by their number of entries, so that the branch that ends a run is predictable.
	s.runs = s.runs[:0]
	entry, longest := int32(0), slices.Max(s.next)
	for length := int32(1); length <= longest; length++ {
		for column, n := range s.next {
			if n == length {
				s.runs = append(s.runs, int32(column*ldc), n)
				s.next[column], entry = -entry, entry+n // not positive, so never taken for a length again
			}
		}
	}
	s.offsets, s.values = slices.Grow(s.offsets[:0], len(s.draws))[:len(s.draws)], Grow(s.values, len(s.draws))
	for e, draw := range s.draws {
		at := -s.next[draw>>1]
		s.offsets[at], s.values[at] = int32(e/SketchEntries*lda), E(1-draw&1*2)
		s.next[draw>>1]--
	}
}

// SingleSigns reports whether this processor has the routine for Signs in float32.
func SingleSigns() bool { return active.sparseSingle != nil }

// AddTransposed adds Ωᵀ·a to c. The rows of both need room up to a multiple of 128 columns, where c gets garbage.
func (s *Signs[E]) AddTransposed(c, a View[E]) {
	if a.Rows != s.rows || c.Rows != s.width || a.Stride != s.lda || c.Stride != s.ldc {
		panic("linalg: shapes do not match")
	}
	kernel, double := any(active.sparse).(func(_, _ []int32, _, _, _ []E))
	if !double {
		kernel, _ = any(active.sparseSingle).(func(_, _ []int32, _, _, _ []E))
	}
	for j, w := 0, 8*lanes[E](); j < a.Cols; j += w {
		kernel(s.runs, s.offsets, s.values, a.Data[j:(a.Rows-1)*a.Stride+j+w], c.Data[j:(c.Rows-1)*c.Stride+j+w])
	}
}
