package parquet

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/parquet-go/parquet-go/encoding/thrift"
	"github.com/parquet-go/parquet-go/format"

	"github.com/nysstream/nysstream/internal/problem"
)

// The library allocates whatever a length in the file says. So the lengths are walked here first, with a decoder that
// skips what it has no field for.

// skim decodes the start of data into v, and returns the bytes taken.
func skim[T any](data []byte, v *T) (int, error) {
	r := new(thrift.CompactProtocol).NewReaderFromBytes(data)
	err := thrift.NewDecoder(r).Decode(v)
	return r.BytesRead(), err
}

func checkFooter(file *io.SectionReader, memory int64) error {
	var tail [8]byte
	if _, err := file.ReadAt(tail[:], file.Size()-8); err != nil || string(tail[4:]) != "PAR1" {
		return damaged(errors.New("it has no footer"))
	}
	size := int64(binary.LittleEndian.Uint32(tail[:]))
	if size > file.Size()-8 {
		return damaged(errors.New("its footer is longer than the file"))
	}
	const growth = 16 // of a footer as it is decoded
	if size > memory/2/growth {
		return problem.New("out_of_memory", "the Parquet footer is too long for the memory allowed; raise %s", problem.ReadMemory)
	}
	footer := make([]byte, size)
	_, err := file.ReadAt(footer, file.Size()-8-size)
	if err == nil {
		_, err = skim(footer, &struct{}{})
	}
	if err != nil {
		return damaged(err)
	}
	return nil
}

type pageCount struct {
	Values int32 `thrift:"1,optional"`
}

// pageV2 starts with levels, which are never compressed.
type pageV2 struct {
	Values      int32 `thrift:"1,optional"`
	Definitions int32 `thrift:"5,optional"`
	Repetitions int32 `thrift:"6,optional"`
}

// pageSizes is the part of a page's header that says what reading it takes.
type pageSizes struct {
	Uncompressed int32     `thrift:"2,required"`
	Compressed   int32     `thrift:"3,required"`
	Data         pageCount `thrift:"5,optional"`
	Dictionary   pageCount `thrift:"7,optional"`
	DataV2       pageV2    `thrift:"8,optional"`
}

// checkPages refuses a row group unless memory holds each column's dictionary and largest page at once.
func checkPages(file *io.SectionReader, group *format.RowGroup, memory int64) error {
	const valueBytes, columnBytes = 10, 16 << 10
	var need int64
	for i := range group.Columns {
		chunk := &group.Columns[i].MetaData
		at := chunk.DataPageOffset
		if chunk.DictionaryPageOffset != 0 {
			at = chunk.DictionaryPageOffset
		}
		if at < 0 || chunk.TotalCompressedSize < 0 || chunk.TotalCompressedSize > file.Size()-at {
			return damaged(errors.New("a column lies outside it"))
		}
		var largest, values int64
		for end := at + chunk.TotalCompressedSize; at < end; {
			page, n, err := readPageSizes(file, at, end)
			if err != nil {
				return damaged(err)
			}
			at += int64(n) + int64(page.Compressed)
			count := int64(page.Data.Values) + int64(page.DataV2.Values)
			if at > end || min(page.Compressed, page.Uncompressed, page.Data.Values, page.DataV2.Values,
				page.Dictionary.Values) < 0 {
				return damaged(errors.New("a page has an impossible size"))
			}
			levels := min(max(0, int64(page.DataV2.Definitions)+int64(page.DataV2.Repetitions)), int64(page.Compressed))
			content := io.NewSectionReader(file, at-int64(page.Compressed)+levels, int64(page.Compressed)-levels)
			if int64(page.Uncompressed) <= memory/2 && swells(chunk.Codec, content, int64(page.Uncompressed), memory) {
				return damaged(errors.New("a page is larger than it says"))
			}
			size := int64(page.Compressed) + int64(page.Uncompressed) + valueBytes*(count+int64(page.Dictionary.Values))
			if values += count; count == 0 {
				need += size
			} else {
				largest = max(largest, size)
			}
		}
		if values != chunk.NumValues {
			return damaged(errors.New("the pages of a column do not add up"))
		}
		need += largest + columnBytes
	}
	if need > memory/2 {
		return problem.New("out_of_memory", "a page of each Parquet column takes %d MiB, which is over half the memory "+
			"allowed; raise %s, or write the file with smaller row groups", need>>20, problem.ReadMemory)
	}
	return nil
}

func readPageSizes(file *io.SectionReader, at, end int64) (page pageSizes, n int, err error) {
	for _, size := range []int64{256, 16 << 10, 1 << 20} { // statistics can make a header long
		data := make([]byte, min(size, end-at))
		if _, err = file.ReadAt(data, at); err != nil {
			break
		}
		if n, err = skim(data, &page); err == nil {
			break
		}
	}
	return page, n, err
}

// swells reports whether a page decompresses to more than most bytes. Any other fault is for the library to find.
func swells(codec format.CompressionCodec, page *io.SectionReader, most, memory int64) bool {
	var content io.Reader
	switch codec {
	case format.Snappy:
		size, _ := binary.ReadUvarint(bufio.NewReaderSize(page, 16))
		return size > uint64(most) && page.Size() != most // or else the page may be stored as it is
	case format.Brotli:
		content = brotli.NewReader(page)
	case format.Gzip:
		r, err := gzip.NewReader(page)
		if err != nil {
			return false
		}
		content = r
	case format.Zstd:
		r, err := zstd.NewReader(page, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxMemory(uint64(max(memory/4, 8<<20))))
		if err != nil {
			return false
		}
		defer r.Close()
		content = r
	default: // LZ4 grows 255 times at most
		return false
	}
	n, err := io.CopyN(io.Discard, content, most+1)
	return n > most || errors.Is(err, zstd.ErrWindowSizeExceeded) || errors.Is(err, zstd.ErrDecoderSizeExceeded)
}
