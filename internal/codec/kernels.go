package codec

import (
	"encoding/binary"
	"math"
	"math/bits"
	"unsafe"

	"github.com/nysstream/nysstream/internal/linalg"
)

// kernels are the inner loops for one instruction set. All work on whole groups, at least one, and check no bounds.
type kernels struct {
	// quantize rounds src times inverse to levels, row after row, and returns the least, or overflow. squares[k] gets
	// the sum of squares of the k-th levels of the groups.
	quantize func(levels []int32, src []float64, rows, perRow, stride int, inverse float64, squares *[16]float64) int32
	// pack fills widths, a byte a group, packs the levels less base into dst, and returns the bytes packed.
	pack func(dst, widths []byte, levels []int32, base int32) int
	// unpack32 and unpack64 undo both, for as many groups as there are widths.
	unpack32 func(dst []float32, src, widths []byte, perRow, stride int, base int32, step float64)
	unpack64 func(dst []float64, src, widths []byte, perRow, stride int, base int32, step float64)
	// split puts byte p of row[j] in planes[p*stride+j], and join undoes it.
	split func(planes []byte, row []float64, stride int)
	join  func(row []float64, planes []byte, stride int)
}

var portable = kernels{
	quantize: quantizePortable,
	pack:     packPortable,
	unpack32: unpackPortable[float32],
	unpack64: unpackPortable[float64],
	split:    splitPortable,
	join:     joinPortable,
}

// aligned returns a zero T that starts on a cache line. T holds no pointers.
func aligned[T any]() *T {
	var zero *T
	return (*T)(unsafe.Pointer(&linalg.Aligned[float64](int(unsafe.Sizeof(*zero)+7) / 8)[0]))
}

func quantizePortable(levels []int32, src []float64, rows, perRow, stride int, inverse float64,
	squares *[groupSize]float64,
) int32 {
	clear(squares[:])
	least := int32(math.MaxInt32)
	n := perRow * groupSize
	for i := range rows {
		out := levels[i*n:][:n]
		for j, v := range src[i*stride:][:n] {
			level := math.RoundToEven(v * inverse)
			if !(math.Abs(level) <= math.MaxInt32) {
				return overflow
			}
			out[j] = int32(level)
			least = min(least, int32(level))
			squares[j%groupSize] += float64(level * level)
		}
	}
	return least
}

func packPortable(dst, widths []byte, levels []int32, base int32) (size int) {
	for g := range widths {
		group := (*[groupSize]int32)(levels[g*groupSize:])
		var all uint32
		for _, level := range group {
			all |= uint32(level - base)
		}
		width := uint(bits.Len32(all))
		widths[g] = byte(width)
		var pending uint64
		var used uint
		for _, level := range group {
			pending |= uint64(uint32(level-base)) << (used & 63)
			used += width
			binary.LittleEndian.PutUint64(dst[size:], pending)
			size += int(used / 8)
			pending >>= used & 56
			used %= 8
		}
	}
	return size
}

func unpackPortable[T linalg.Float](dst []T, src, widths []byte, perRow, stride int, base int32, step float64) {
	for i := 0; len(widths) > 0; i, widths = i+1, widths[perRow:] {
		for g, width := range widths[:perRow] {
			out := (*[groupSize]T)(dst[i*stride+g*groupSize:])
			mask := uint64(1)<<width - 1
			var bit uint
			for j := range out {
				offset := binary.LittleEndian.Uint64(src[bit/8:]) >> (bit % 8) & mask
				out[j] = T(float64(base+int32(offset)) * step)
				bit += uint(width)
			}
			src = src[bit/8:]
		}
	}
}

func splitPortable(planes []byte, row []float64, stride int) {
	for j := 0; j < len(row); j += 8 {
		var words [8]uint64
		for k, v := range row[j : j+8] {
			words[k] = math.Float64bits(v)
		}
		transposeBytes(&words)
		for p := range words {
			binary.LittleEndian.PutUint64(planes[p*stride+j:], words[p])
		}
	}
}

func joinPortable(row []float64, planes []byte, stride int) {
	for j := 0; j < len(row); j += 8 {
		var words [8]uint64
		for p := range words {
			words[p] = binary.LittleEndian.Uint64(planes[p*stride+j:])
		}
		transposeBytes(&words)
		for k := range words {
			row[j+k] = math.Float64frombits(words[k])
		}
	}
}

// transposeBytes transposes an 8×8 matrix of bytes by exchanging its off-diagonal blocks of side 1, 2 and 4.
func transposeBytes(w *[8]uint64) {
	const ones, twos, fours = 0x00ff00ff00ff00ff, 0x0000ffff0000ffff, 0x00000000ffffffff
	a, b := exchange(w[0], w[1], 8, ones)
	c, d := exchange(w[2], w[3], 8, ones)
	e, f := exchange(w[4], w[5], 8, ones)
	g, h := exchange(w[6], w[7], 8, ones)
	a, c = exchange(a, c, 16, twos)
	b, d = exchange(b, d, 16, twos)
	e, g = exchange(e, g, 16, twos)
	f, h = exchange(f, h, 16, twos)
	w[0], w[4] = exchange(a, e, 32, fours)
	w[1], w[5] = exchange(b, f, 32, fours)
	w[2], w[6] = exchange(c, g, 32, fours)
	w[3], w[7] = exchange(d, h, 32, fours)
}

func exchange(a, b uint64, shift uint, mask uint64) (_, _ uint64) {
	t := (a>>shift ^ b) & mask
	return a ^ t<<shift, b ^ t
}
