// Package cpu says which vector instructions the tuned routines may use.
package cpu

import (
	"maps"
	"os"
	"runtime"
	"slices"

	"github.com/klauspost/cpuid/v2"
	"golang.org/x/sys/cpu"
)

// Level names an instruction set that has routines of its own.
type Level string

// The instruction sets. Every routine has a Portable twin.
const (
	Portable Level = "portable"
	AVX2     Level = "avx2"   // with FMA, BMI2 and LZCNT
	AVX512   Level = "avx512" // F, DQ, BW and VL
	NEON     Level = "neon"
)

// extensions says what each x86 level needs beyond the one before, by the names in the assembly's "Requires" lines,
// and whether this processor has it.
var extensions = map[Level]map[string]bool{
	AVX2: {
		"AVX": cpu.X86.HasAVX, "AVX2": cpu.X86.HasAVX2, "FMA3": cpu.X86.HasFMA, "BMI2": cpu.X86.HasBMI2,
		"LZCNT": cpuid.CPU.Has(cpuid.LZCNT), // without it the instruction runs as BSR, and gives another number
	},
	AVX512: {
		"AVX512F": cpu.X86.HasAVX512F, "AVX512DQ": cpu.X86.HasAVX512DQ, "AVX512BW": cpu.X86.HasAVX512BW,
		"AVX512VL": cpu.X86.HasAVX512VL, "POPCNT": cpu.X86.HasPOPCNT,
	},
}

// HasVNNI reports whether a level may also use AVX-512's dot products of 8- and 16-bit integers.
func HasVNNI(level Level) bool { return level == AVX512 && cpu.X86.HasAVX512VNNI }

// Supported lists the levels that this binary can run here, slowest first.
func Supported() []Level {
	levels := []Level{Portable}
	if !assembly {
		return levels
	}
	if runtime.GOARCH == "arm64" {
		return append(levels, NEON)
	}
	for _, level := range []Level{AVX2, AVX512} {
		if slices.Contains(slices.Collect(maps.Values(extensions[level])), false) {
			break
		}
		levels = append(levels, level)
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
