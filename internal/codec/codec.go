// Package codec encodes one tile of a matrix, within an error bound or losslessly. docs/store-format.md draws the
// bytes. Every instruction set writes the same ones.
package codec

import (
	"errors"
	"fmt"
	"math"

	"github.com/klauspost/compress/huff0"
	"github.com/klauspost/compress/zstd"

	"github.com/nysstream/nysstream/internal/cpu"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
)

// Kind says how a tile is encoded. The values are part of the store format.
type Kind uint8

// The encodings.
const (
	Zero   Kind = 0 // no payload
	Fixed  Kind = 1 // bit-packed multiples of the step
	Sparse Kind = 2 // a Fixed payload in a zstd frame
	Planes Kind = 3 // the byte planes of float64 values
)

const (
	groupSize = 16 // values that vector code handles at once
	tileSize  = tiling.Side * tiling.Side
	slack     = 64 // bytes that vector code may touch past the end of packed data

	// MaxSize bounds a payload, and the room that encoding it takes.
	MaxSize = 8*tileSize + 8 + slack
)

var errMalformed = errors.New("malformed tile")

// NotFiniteError locates a NaN or an infinity within a tile.
type NotFiniteError struct {
	Row, Col int
	Value    float64
}

func (e *NotFiniteError) Error() string {
	return fmt.Sprintf("entry (%d, %d) is %v", e.Row, e.Col, e.Value)
}

// Step returns the power of two to whose multiples entries are rounded, or 0 for no rounding. Rounding uses at most
// 99% of bound, and leaves the rest to the arithmetic that made the entries.
func Step(bound float64) float64 {
	if !(bound >= 0x1p-1000) {
		return 0
	}
	_, exp := math.Frexp(1.98 * min(bound, 0x1p1000))
	return math.Ldexp(0.5, exp)
}

// Encoder encodes tiles, on one goroutine. It allocates each buffer on first use, and keeps it.
type Encoder struct {
	kernels
	step    float64
	levels  []int32
	squares [groupSize]float64
	planes  []byte
	frame   []byte
	zstd    *zstd.Encoder
	huff    *huff0.Scratch
}

// NewEncoder returns an encoder that rounds to a step returned by Step.
func NewEncoder(level cpu.Level, step float64) *Encoder {
	return &Encoder{kernels: kernelsFor(level), step: step}
}

// Tile describes an encoded tile.
type Tile struct {
	Kind    Kind
	Size    int     // of the payload
	Squares float64 // the sum of squares of the values as stored
}

// Encode writes the payload of a to the start of dst, which has MaxSize bytes. It may overwrite a, and its rows up to
// the next multiple of 16 columns, for which a.Data must have the capacity.
func (e *Encoder) Encode(dst []byte, a linalg.Mat) (Tile, error) {
	a.Data = a.Data[:extent(a)]
	dst = dst[:MaxSize]
	if e.step > 0 {
		if tile, ok := e.fixed(dst, a); ok {
			return e.shrink(dst, tile, a.Rows*groups(a.Cols))
		}
		Round(a, e.step)
	}
	return e.lossless(dst, a)
}

// Decoder decodes tiles, on one goroutine. It allocates each buffer on first use, and keeps it.
type Decoder struct {
	kernels
	step   float64
	widths [tileSize / groupSize]byte
	row    [tiling.Side]float64
	buf    []byte
	frame  []byte
	zstd   *zstd.Decoder
	huff   *huff0.Scratch
}

// NewDecoder returns a decoder for the tiles of an encoder with the same step.
func NewDecoder(level cpu.Level, step float64) *Decoder {
	return &Decoder{kernels: kernelsFor(level), step: step}
}

// Decode fills dst, which has the shape of the tile, and may write its rows up to the next multiple of 16 columns.
// It may read src beyond its length, but not beyond its capacity.
func Decode[T linalg.Float](d *Decoder, dst linalg.View[T], kind Kind, src []byte) error {
	if dst.Stride < groups(dst.Cols)*groupSize || len(dst.Data) < extent(dst) {
		return fmt.Errorf("%d values with stride %d cannot hold a padded %d×%d tile",
			len(dst.Data), dst.Stride, dst.Rows, dst.Cols)
	}
	switch {
	case kind == Zero && len(src) == 0:
		dst.Zero()
		return nil
	case kind == Fixed:
		return decodeFixed(d, dst, src)
	case kind == Sparse:
		payload, err := d.expand(src)
		if err != nil {
			return err
		}
		return decodeFixed(d, dst, payload)
	case kind == Planes:
		return decodePlanes(d, dst, src)
	}
	return errMalformed
}

// buffer has room for the planes or the payload of any tile.
func (d *Decoder) buffer() []byte {
	if d.buf == nil {
		d.buf = make([]byte, 8*planeStride)
	}
	return d.buf
}

func groups(cols int) int { return tiling.Count(cols, groupSize) }

// extent is the length of a's data when its last row is padded to whole groups.
func extent[T linalg.Float](a linalg.View[T]) int {
	return (a.Rows-1)*a.Stride + groups(a.Cols)*groupSize
}
