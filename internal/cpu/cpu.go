// Package cpu says which vector instructions the tuned routines may use.
package cpu

import (
	"os"
	"runtime"

	"golang.org/x/sys/cpu"
)

// Level names an instruction set that has routines of its own.
type Level string

// The instruction sets. Every routine has a Portable twin.
const (
	Portable Level = "portable"
	AVX2     Level = "avx2"   // with FMA and BMI2
	AVX512   Level = "avx512" // F, DQ, BW and VL
	NEON     Level = "neon"
)

// Supported lists the levels that this binary can run here, slowest first.
func Supported() []Level {
	levels := []Level{Portable}
	if !assembly {
		return levels
	}
	if runtime.GOARCH == "arm64" {
		return append(levels, NEON)
	}
	x := &cpu.X86
	if x.HasAVX2 && x.HasFMA && x.HasBMI2 {
		levels = append(levels, AVX2)
		if x.HasAVX512F && x.HasAVX512DQ && x.HasAVX512BW && x.HasAVX512VL {
			levels = append(levels, AVX512)
		}
	}
	return levels
}

// Best returns the fastest supported level, or the supported one that NYSSTREAM_SIMD names.
func Best() Level {
	levels := Supported()
	for _, l := range levels {
		if string(l) == os.Getenv("NYSSTREAM_SIMD") {
			return l
		}
	}
	return levels[len(levels)-1]
}
