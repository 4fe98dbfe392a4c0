package linalg

import "github.com/nysstream/nysstream/internal/cpu"

// micro computes alpha·A·B for kernels.rows rows and a whole number of vectors, and adds it to C or overwrites C.
// A(i, p) is a[i*rs+p*cs]. B is packed: k ≥ 1 rows of that many vectors, one after another.
type micro[E Float] func(k int, a []E, rs, cs int, b []E, c []float64, ldc int, alpha float64, add bool)

const (
	maxVectors = 3   // in a row of a micro-kernel
	maxRows    = 8   // of a micro-kernel
	maxLanes   = 16  // in a vector
	depth      = 256 // terms summed in registers
	span       = 16  // the elementwise routines take positive multiples of this
)

// kernels is the table of routines and block sizes for one instruction set.
type kernels struct {
	rows  int // of a micro-kernel
	bytes int // in a vector
	cache int // bytes of packed B to keep in the second-level cache

	// Entry i is i+1 vectors wide. absDiff sums |a−b| in place of a·b.
	mulDouble, absDiff [maxVectors]micro[float64]
	mulSingle          [maxVectors]micro[float32]

	// sparse takes pairs (offset in c, count ≥ 1) from runs. For each, it adds count products
	// values[e]·panel[offsets[e]:] to eight vectors of c, e running on through all runs.
	sparse       func(runs, offsets []int32, values, panel, c []float64)
	sparseSingle func(runs, offsets []int32, values, panel, c []float32) // may be nil

	// transpose writes the first n columns of eight rows of a as n rows of b. n is a positive multiple of 4.
	transpose       func(n int, a []float64, lda int, b []float64, ldb int)
	transposeSingle func(n int, a []float32, lda int, b []float32, ldb int) // may be nil

	dot              func(x, y []float64) float64
	addScaled        func(x, y []float64, alpha float64)
	times            func(x, y []float64)
	affine           func(x []float64, scale, offset, floor float64)
	sqrt, reciprocal func(x []float64)
	exp              func(x []float64, scale float64)
	distances        func(x, y []float64, norm, share float64) float64
	narrow           func(x []float64, y []float32)
	expSingle        func(x, y []float64, offset float64, out []float32) // nil where exp and narrow have to do
	addSingle        func(x []float64, y []float32)                      // may be nil
}

// active changes only in tests.
var active = kernelsFor(cpu.Best())
