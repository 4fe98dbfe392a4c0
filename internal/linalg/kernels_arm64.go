//go:build !purego

package linalg

import "github.com/nysstream/nysstream/internal/cpu"

func kernelsFor(level cpu.Level) kernels {
	if level != cpu.NEON {
		return portable(4)
	}
	return kernels{
		rows: 8, bytes: 16, cache: 192 << 10,
		mulDouble: [...]micro[float64]{mulDouble1NEON, mulDouble2NEON, mulDouble3NEON},
		mulSingle: [...]micro[float32]{mulSingle1NEON, mulSingle2NEON, mulSingle3NEON},
		absDiff:   [...]micro[float64]{absDiff1NEON, absDiff2NEON, absDiff3NEON},
		transpose: transposeGo,
		sparse:    sparseNEON, dot: dotNEON, addScaled: addScaledNEON, times: timesNEON,
		affine: affineNEON, sqrt: sqrtNEON, reciprocal: reciprocalNEON, exp: expNEON,
		distances: distancesNEON, narrow: narrowNEON,
	}
}

//go:noescape
func mulDouble1NEON(k int, a []float64, rs, cs int, b, c []float64, ldc int, alpha float64, add bool)

//go:noescape
func mulDouble2NEON(k int, a []float64, rs, cs int, b, c []float64, ldc int, alpha float64, add bool)

//go:noescape
func mulDouble3NEON(k int, a []float64, rs, cs int, b, c []float64, ldc int, alpha float64, add bool)

//go:noescape
func mulSingle1NEON(k int, a []float32, rs, cs int, b []float32, c []float64, ldc int, alpha float64, add bool)

//go:noescape
func mulSingle2NEON(k int, a []float32, rs, cs int, b []float32, c []float64, ldc int, alpha float64, add bool)

//go:noescape
func mulSingle3NEON(k int, a []float32, rs, cs int, b []float32, c []float64, ldc int, alpha float64, add bool)

//go:noescape
func absDiff1NEON(k int, a []float64, rs, cs int, b, c []float64, ldc int, alpha float64, add bool)

//go:noescape
func absDiff2NEON(k int, a []float64, rs, cs int, b, c []float64, ldc int, alpha float64, add bool)

//go:noescape
func absDiff3NEON(k int, a []float64, rs, cs int, b, c []float64, ldc int, alpha float64, add bool)

//go:noescape
func sparseNEON(runs, offsets []int32, values, panel, c []float64)

//go:noescape
func dotNEON(x, y []float64) float64

//go:noescape
func addScaledNEON(x, y []float64, alpha float64)

//go:noescape
func timesNEON(x, y []float64)

//go:noescape
func affineNEON(x []float64, scale, offset, floor float64)

//go:noescape
func sqrtNEON(x []float64)

//go:noescape
func reciprocalNEON(x []float64)

//go:noescape
func expNEON(x []float64, scale float64)

//go:noescape
func distancesNEON(x, y []float64, norm, share float64) float64

//go:noescape
func narrowNEON(x []float64, y []float32)

func integersFor(cpu.Level) integerKernels { return portableIntegers() }
