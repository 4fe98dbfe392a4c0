package codec

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"

	"github.com/klauspost/compress/huff0"

	"github.com/nysstream/nysstream/internal/linalg"
)

// How one plane is stored.
const (
	constantPlane = 0
	rawPlane      = 1
	huffmanPlane  = 2
)

const (
	planeStride = tileSize + 5*slack // the padding also keeps the planes out of each other's cache sets
	minHuffman  = 256                // a shorter plane does not repay its table
	sampleSize  = 1024
)

// Round moves each entry to the nearest multiple of step.
func Round(a linalg.Mat, step float64) {
	inverse := 1 / step
	for i := range a.Rows {
		row := a.Row(i)
		for j, v := range row {
			if level := v * inverse; math.Abs(level) < 1<<52 { // larger values are multiples already
				row[j] = math.RoundToEven(level) * step
			}
		}
	}
}

// sumSquares gives the same bits on every system: the conversions forbid fused multiply-adds.
func sumSquares(a linalg.Mat) (sum float64) {
	for i := range a.Rows {
		var s0, s1, s2, s3 float64
		row := a.Row(i)
		for ; len(row) >= 4; row = row[4:] {
			s0 += float64(row[0] * row[0])
			s1 += float64(row[1] * row[1])
			s2 += float64(row[2] * row[2])
			s3 += float64(row[3] * row[3])
		}
		for _, v := range row {
			s0 += float64(v * v)
		}
		sum += (s0 + s1) + (s2 + s3)
	}
	return sum
}

func finite(v float64) bool { return math.Abs(v) <= math.MaxFloat64 }

func (e *Encoder) lossless(dst []byte, a linalg.Mat) (Tile, error) {
	squares := sumSquares(a)
	for i := 0; !finite(squares) && i < a.Rows; i++ {
		for j, v := range a.Row(i) {
			if !finite(v) {
				return Tile{}, &NotFiniteError{Row: i, Col: j, Value: v}
			}
		}
	}
	if e.planes == nil {
		e.planes = make([]byte, 8*planeStride)
		e.huff = &huff0.Scratch{Reuse: huff0.ReusePolicyNone, WantLogLess: 4}
	}
	for i := range a.Rows {
		e.split(e.planes[i*a.Cols:], a.Data[i*a.Stride:][:groups(a.Cols)*groupSize], planeStride)
	}
	out := dst[:0]
	for p := range 8 {
		out = e.appendPlane(out, e.planes[p*planeStride:][:a.Rows*a.Cols])
	}
	if len(out) == 16 && [16]byte(out) == [16]byte{} { // eight constant planes of zeros
		return Tile{Kind: Zero}, nil
	}
	return Tile{Kind: Planes, Size: len(out), Squares: squares}, nil
}

func (e *Encoder) appendPlane(out, plane []byte) []byte {
	if bytes.Equal(plane[1:], plane[:len(plane)-1]) {
		return append(out, constantPlane, plane[0])
	}
	if len(plane) >= minHuffman && skewed(plane) {
		// huff0 fails when it would save too little.
		if coded, _, err := huff0.Compress4X(plane, e.huff); err == nil {
			out = binary.LittleEndian.AppendUint16(append(out, huffmanPlane), uint16(len(coded)))
			return append(out, coded...)
		}
	}
	return append(append(out, rawPlane), plane...)
}

// skewed reports whether two bytes of a sample agree half again as often as random ones. It spares the low planes,
// which are noise, a full histogram.
func skewed(plane []byte) bool {
	var counts [256]int32
	n, pairs := 0, 0
	for i, skip := 0, len(plane)/sampleSize|1; i < len(plane); i += skip {
		pairs += int(counts[plane[i]])
		counts[plane[i]]++
		n++
	}
	return 4*256*pairs > 3*n*(n-1)
}

func decodePlanes[T linalg.Float](d *Decoder, dst linalg.View[T], src []byte) (err error) {
	planes, n := d.buffer(), dst.Rows*dst.Cols
	for p := range 8 {
		if src, err = d.readPlane(planes[p*planeStride:][:n:n], src); err != nil {
			return err
		}
	}
	if len(src) > 0 {
		return errMalformed
	}
	padded := groups(dst.Cols) * groupSize
	for i := range dst.Rows {
		switch row := any(dst.Data[i*dst.Stride:][:padded]).(type) {
		case []float64:
			d.join(row, planes[i*dst.Cols:], planeStride)
		case []float32:
			d.join(d.row[:padded], planes[i*dst.Cols:], planeStride)
			for j, v := range d.row[:padded] {
				row[j] = float32(v)
			}
		}
		clear(dst.Data[i*dst.Stride:][dst.Cols:padded]) // stray bytes could spell NaN
	}
	return nil
}

// readPlane fills plane from the start of src, and returns the rest.
func (d *Decoder) readPlane(plane, src []byte) ([]byte, error) {
	if len(src) < 2 {
		return nil, errMalformed
	}
	switch mode, src := src[0], src[1:]; {
	case mode == constantPlane:
		plane[0] = src[0]
		for n := 1; n < len(plane); n *= 2 {
			copy(plane[n:], plane[:n])
		}
		return src[1:], nil
	case mode == rawPlane && len(src) >= len(plane):
		return src[copy(plane, src):], nil
	case mode == huffmanPlane && len(src) >= 2 && len(plane) >= minHuffman:
		if end := 2 + int(binary.LittleEndian.Uint16(src)); end <= len(src) {
			return src[end:], d.readHuffman(plane, src[2:end])
		}
	}
	return nil, errMalformed
}

func (d *Decoder) readHuffman(plane, coded []byte) (err error) {
	if d.huff, coded, err = huff0.ReadTable(coded, d.huff); err != nil {
		return fmt.Errorf("%w: %w", errMalformed, err)
	}
	if coded, err = d.huff.Decoder().Decompress4X(plane[:0], coded); err != nil {
		return fmt.Errorf("%w: %w", errMalformed, err)
	}
	if len(coded) != len(plane) {
		return errMalformed
	}
	return nil
}
