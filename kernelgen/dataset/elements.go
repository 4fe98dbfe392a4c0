package dataset

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/npy"
)

// decodeElements converts len(dst) elements of an array. It may overwrite src.
func decodeElements(dst []float64, src []byte, t npy.Type) {
	if t.BigEndian && t.Size > 1 {
		for element := range slices.Chunk(src, t.Size) {
			slices.Reverse(element)
		}
	}
	le := binary.LittleEndian
	switch {
	case t.Kind == 'f' && t.Size == 8:
		for i := range dst {
			dst[i] = math.Float64frombits(le.Uint64(src[8*i:]))
		}
	case t.Kind == 'f' && t.Size == 4:
		for i := range dst {
			dst[i] = float64(math.Float32frombits(le.Uint32(src[4*i:])))
		}
	case t.Kind == 'f':
		for i := range dst {
			dst[i] = halfFloat(le.Uint16(src[2*i:]))
		}
	case t.Kind != 'i' && t.Size == 1:
		for i := range dst {
			dst[i] = float64(src[i])
		}
	default:
		shift := 64 - 8*t.Size
		for i := range dst {
			var word [8]byte
			copy(word[:], src[t.Size*i:][:t.Size])
			if u := le.Uint64(word[:]); t.Kind == 'u' {
				dst[i] = float64(u)
			} else {
				dst[i] = float64(int64(u<<shift) >> shift)
			}
		}
	}
}

// halfFloat converts IEEE 754 binary16.
func halfFloat(h uint16) float64 {
	exponent, fraction := int(h>>10&0x1f), float64(h&0x3ff)
	var v float64
	switch {
	case exponent == 0:
		v = math.Ldexp(fraction, -24)
	case exponent < 0x1f:
		v = math.Ldexp(1024+fraction, exponent-25)
	case fraction == 0:
		v = math.Inf(1)
	default:
		v = math.NaN()
	}
	if h>>15 == 1 {
		return -v
	}
	return v
}
