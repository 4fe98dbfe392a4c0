//go:build amd64 && !purego

package factor

import "github.com/nysstream/nysstream/internal/cpu"

//go:generate go run -C ../../asmgen ./factor -out ../linalg/factor/simd_amd64.s -stubs ../linalg/factor/simd_amd64.go -pkg factor

func kernelsFor(level cpu.Level) kernelSet {
	switch level {
	case cpu.AVX512:
		return kernelSet{
			symmetricAVX512, dotsAVX512, subtractAVX512,
			poleSumsAVX512, gapRatiosAVX512, quotientsAVX512, scaleByAVX512,
		}
	case cpu.AVX2:
		return kernelSet{symmetricAVX2, dotsAVX2, subtractAVX2, poleSumsAVX2, gapRatiosAVX2, quotientsAVX2, scaleByAVX2}
	default:
		return portable
	}
}
