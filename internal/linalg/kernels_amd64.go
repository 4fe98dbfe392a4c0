//go:build !purego

package linalg

import "github.com/nysstream/nysstream/internal/cpu"

func kernelsFor(level cpu.Level) kernels {
	switch level {
	case cpu.AVX512:
		return kernels{
			rows: 8, bytes: 64, cache: 480 << 10,
			mulDouble: [...]micro[float64]{mulDouble1AVX512, mulDouble2AVX512, mulDouble3AVX512},
			mulSingle: [...]micro[float32]{mulSingle1AVX512, mulSingle2AVX512, mulSingle3AVX512},
			absDiff:   [...]micro[float64]{absDiff1AVX512, absDiff2AVX512, absDiff3AVX512},
			sparse:    sparseAVX512, dot: dotAVX512, addScaled: addScaledAVX512, times: timesAVX512,
			affine: affineAVX512, sqrt: sqrtAVX512, reciprocal: reciprocalAVX512, exp: expAVX512,
			distances: distancesAVX512, narrow: narrowAVX512, transpose: transposeAVX2,
			sparseSingle: sparseSingleAVX512, addSingle: addSingleAVX512, transposeSingle: transposeSingleAVX2,
			expSingle: expSingleAVX512,
		}
	case cpu.AVX2:
		return kernels{
			rows: 4, bytes: 32, cache: 192 << 10,
			mulDouble: [...]micro[float64]{mulDouble1AVX2, mulDouble2AVX2, mulDouble3AVX2},
			mulSingle: [...]micro[float32]{mulSingle1AVX2, mulSingle2AVX2, mulSingle3AVX2},
			absDiff:   [...]micro[float64]{absDiff1AVX2, absDiff2AVX2, absDiff3AVX2},
			sparse:    sparseAVX2, dot: dotAVX2, addScaled: addScaledAVX2, times: timesAVX2,
			affine: affineAVX2, sqrt: sqrtAVX2, reciprocal: reciprocalAVX2, exp: expAVX2,
			distances: distancesAVX2, narrow: narrowAVX2, transpose: transposeAVX2,
			sparseSingle: sparseSingleAVX2, addSingle: addSingleAVX2, transposeSingle: transposeSingleAVX2,
			expSingle: expSingleAVX2,
		}
	}
	return portable(4)
}

func integersFor(level cpu.Level) integerKernels {
	if level == cpu.AVX2 { // whose products of bytes saturate
		t := integerKernels{fast: true, rows: 4, bands: 1, leastBits: 16, measure: measureAVX2}
		t.below, t.crossed = belowGo, crossedGo
		t.round[1], t.mul[1][0] = round16BitsAVX2, mul16Bits1AVX2
		return t
	}
	if !cpu.HasVNNI(level) {
		return portableIntegers()
	}
	t := integerKernels{fast: true, rows: 8, bands: maxVectors, leastBits: 8, measure: measureAVX512VNNI}
	t.below, t.crossed = belowAVX512VNNI, crossedAVX512VNNI
	t.round[0], t.round[1] = round8BitsAVX512VNNI, round16BitsAVX512VNNI
	t.mul[0] = [...]integerMicro{mul8Bits1AVX512VNNI, mul8Bits2AVX512VNNI, mul8Bits3AVX512VNNI}
	t.mul[1] = [...]integerMicro{mul16Bits1AVX512VNNI, mul16Bits2AVX512VNNI, mul16Bits3AVX512VNNI}
	return t
}
