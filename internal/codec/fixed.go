package codec

import (
	"encoding/binary"
	"math"

	"github.com/nysstream/nysstream/internal/linalg"
)

const (
	baseSize = 4
	maxWidth = 32
	maxFixed = baseSize + tileSize/groupSize + 4*tileSize

	// overflow is the level of a value that has none. It is what x86 conversions give.
	overflow = math.MinInt32
)

// fixed encodes a as bit-packed levels (multiples of the step), unless one does not fit in 32 bits.
func (e *Encoder) fixed(dst []byte, a linalg.Mat) (Tile, bool) {
	perRow := groups(a.Cols)
	count := a.Rows * perRow
	if e.levels == nil {
		e.levels = aligned[[tileSize]int32]()[:]
	}
	// Repeating the last entry of a row changes neither the minimum nor a width.
	pad := perRow*groupSize - a.Cols
	for i := 0; pad > 0 && i < a.Rows; i++ {
		tail := a.Data[i*a.Stride+a.Cols-1:][:pad+1]
		for j := range tail {
			tail[j] = tail[0]
		}
	}
	base := e.quantize(e.levels, a.Data, a.Rows, perRow, a.Stride, 1/e.step, &e.squares)
	if base == overflow {
		return Tile{}, false
	}
	packed := e.pack(dst[baseSize+count:], dst[baseSize:baseSize+count], e.levels, base)
	if packed == 0 && base == 0 {
		return Tile{Kind: Zero}, true
	}
	binary.LittleEndian.PutUint32(dst, uint32(base))
	var squares, padding float64
	for _, s := range e.squares {
		squares += s
	}
	for i := 1; pad > 0 && i <= a.Rows; i++ {
		last := float64(e.levels[i*perRow*groupSize-1])
		padding += float64(last * last)
	}
	squares -= float64(float64(pad) * padding)
	return Tile{Kind: Fixed, Size: baseSize + count + packed, Squares: squares * e.step * e.step}, true
}

func decodeFixed[T linalg.Float](d *Decoder, dst linalg.View[T], src []byte) error {
	perRow := groups(dst.Cols)
	count := dst.Rows * perRow
	if d.step == 0 || len(src) < baseSize+count {
		return errMalformed
	}
	// The widths steer unchecked loads, so they are copied out of a mapping that could change after the check.
	widths := d.widths[:count]
	copy(widths, src[baseSize:])
	base := int32(binary.LittleEndian.Uint32(src))
	packed := src[baseSize+count:]
	if sum, ok := sumWidths(widths); !ok || len(packed) != sum*groupSize/8 {
		return errMalformed
	}
	if cap(packed)-len(packed) < slack {
		packed = append(d.buffer()[:0], packed...)
	}
	packed = packed[:len(packed)+slack]
	switch data := any(dst.Data).(type) {
	case []float64:
		d.unpack64(data, packed, widths, perRow, dst.Stride, base, d.step)
	case []float32:
		if d.step < 0x1p-126 || d.step > 0x1p127 { // vector code scales in float32
			unpackPortable(data, packed, widths, perRow, dst.Stride, base, d.step)
		} else {
			d.unpack32(data, packed, widths, perRow, dst.Stride, base, d.step)
		}
	}
	return nil
}

// sumWidths adds the widths, eight at a time, and reports whether all are legal.
func sumWidths(widths []byte) (sum int, ok bool) {
	const ones, pairs, highBits = 0x0101010101010101, 0x00ff00ff00ff00ff, 0x8080808080808080
	var seen, lanes uint64 // 512 words of legal widths cannot overflow a 16-bit lane
	for ; len(widths) >= 8; widths = widths[8:] {
		x := binary.LittleEndian.Uint64(widths)
		seen |= x | (x + (127-maxWidth)*ones)
		lanes += (x + x>>8) & pairs
	}
	for _, w := range widths {
		seen |= uint64(w | (w + 127 - maxWidth))
		sum += int(w)
	}
	for ; lanes != 0; lanes >>= 16 {
		sum += int(lanes & 0xffff)
	}
	return sum, seen&highBits == 0
}
