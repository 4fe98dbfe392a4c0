package codec

import (
	"bytes"
	"fmt"

	"github.com/klauspost/compress/zstd"
)

const (
	minSparseGroups = 64 // fewer widths do not repay a frame header
	sparseWindow    = 1 << 19
)

// shrink wraps a Fixed payload in zstd when most of its groups are empty, for then widths and zeros are most of it.
func (e *Encoder) shrink(dst []byte, tile Tile, groups int) (_ Tile, err error) {
	if tile.Kind != Fixed || groups < minSparseGroups || 2*bytes.Count(dst[baseSize:][:groups], []byte{0}) <= groups {
		return tile, nil
	}
	if e.zstd == nil {
		e.zstd, err = zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1),
			zstd.WithWindowSize(sparseWindow), zstd.WithLowerEncoderMem(true), zstd.WithEncoderCRC(false),
			zstd.WithAllLitEntropyCompression(true))
		if err != nil {
			return Tile{}, err
		}
	}
	e.frame = e.zstd.EncodeAll(dst[:tile.Size], e.frame[:0])
	if len(e.frame) < tile.Size {
		tile.Kind, tile.Size = Sparse, copy(dst, e.frame)
	}
	return tile, nil
}

// expand undoes shrink.
func (d *Decoder) expand(frame []byte) (payload []byte, err error) {
	if d.zstd == nil {
		d.zstd, err = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxMemory(sparseWindow))
		if err != nil {
			return nil, err
		}
	}
	// A fault on a mapped frame must not strike inside zstd, which would be left in mid-frame.
	if len(frame) > maxFixed {
		return nil, errMalformed
	}
	d.frame = append(d.frame[:0], frame...)
	if payload, err = d.zstd.DecodeAll(d.frame, d.buffer()[:0]); err != nil {
		return nil, fmt.Errorf("%w: %w", errMalformed, err)
	}
	return payload, nil
}
