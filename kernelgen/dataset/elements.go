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
			dst[i] = npy.Half(le.Uint16(src[2*i:]))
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
