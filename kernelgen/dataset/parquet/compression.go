package parquet

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/snappy"
	"github.com/klauspost/compress/zstd"
	"github.com/parquet-go/parquet-go/format"
	"github.com/pierrec/lz4/v4"
)

var errPageSize = errors.New("a page is not of the size that it says")

// zstdDecoder writes no more than its destination has room for.
var zstdDecoder = sync.OnceValues(func() (*zstd.Decoder, error) {
	return zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecodeAllCapLimit(true))
})

// decompress fills page, and never takes more memory than that.
func decompress(codec format.CompressionCodec, page, stored []byte) error {
	if len(page) == 0 { // as in a page of nulls, for which writers may store nothing
		return nil
	}
	var err error
	switch codec {
	case format.Snappy:
		if n, _ := snappy.DecodedLen(stored); n != len(page) {
			return damaged(errPageSize)
		}
		_, err = snappy.Decode(page, stored)
	case format.Gzip:
		err = inflate(page, stored)
	case format.Brotli:
		err = readExactly(brotli.NewReader(bytes.NewReader(stored)), page)
	case format.Zstd:
		err = decodeZstd(page, stored)
	case format.Lz4Raw:
		err = decodeLZ4(page, stored)
	case format.Lz4:
		if err = decodeHadoopLZ4(page, stored); err != nil { // some writers gave this name to a bare block
			err = decodeLZ4(page, stored)
		}
	default:
		return fmt.Errorf("the Parquet file is compressed by %s, which cannot be read; write it with Snappy or zstd", codec)
	}
	if err != nil {
		return damaged(err)
	}
	return nil
}

func inflate(page, stored []byte) error {
	r, err := gzip.NewReader(bytes.NewReader(stored))
	if err != nil {
		return err
	}
	return readExactly(r, page)
}

func readExactly(r io.Reader, page []byte) error {
	if _, err := io.ReadFull(r, page); err != nil {
		return err
	}
	if _, err := io.ReadFull(r, make([]byte, 1)); !errors.Is(err, io.EOF) {
		return errPageSize
	}
	return nil
}

func decodeZstd(page, stored []byte) error {
	d, err := zstdDecoder()
	if err != nil {
		return err
	}
	decoded, err := d.DecodeAll(stored, page[:0:len(page)])
	if err != nil {
		return err
	}
	if copy(page, decoded); len(decoded) != len(page) {
		return errPageSize
	}
	return nil
}

func decodeLZ4(page, stored []byte) error {
	n, err := lz4.UncompressBlock(stored, page)
	if err == nil && n != len(page) {
		return errPageSize
	}
	return err
}

// decodeHadoopLZ4 reads frames of a decoded length and then blocks, each after its stored length. Lengths are big-endian.
func decodeHadoopLZ4(page, stored []byte) error {
	length := func(most int) (int, bool) {
		if len(stored) < 4 {
			return 0, false
		}
		n := int64(binary.BigEndian.Uint32(stored))
		stored = stored[4:]
		return int(n), n <= int64(most)
	}
	for len(page) > 0 {
		size, ok := length(len(page))
		if !ok {
			return errPageSize
		}
		frame := page[:size]
		for page = page[size:]; len(frame) > 0; {
			if size, ok = length(len(stored) - 4); !ok {
				return errPageSize
			}
			n, err := lz4.UncompressBlock(stored[:size], frame)
			if err != nil {
				return err
			}
			frame, stored = frame[n:], stored[size:]
		}
	}
	return nil
}
