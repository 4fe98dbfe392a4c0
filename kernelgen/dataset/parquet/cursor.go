package parquet

import (
	"errors"
	"hash/crc32"
	"io"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"

	"github.com/nysstream/nysstream/internal/problem"
)

// A budget is the memory that the pages of a row group's columns share.
type budget struct{ used, limit int64 }

func (b *budget) take(bytes int64) error {
	if b.used += bytes; b.used > b.limit {
		return problem.New("out_of_memory", "a page of each Parquet column takes %d MiB or more, which is over half the "+
			"memory allowed; raise %s, or write the file with smaller row groups", b.used>>20, problem.ReadMemory)
	}
	return nil
}

// A cursor reads the values of one column in one row group. It takes the pages apart itself, and leaves only their
// encodings to the library, whose own reader neither keeps to the sizes that pages state nor knows Hadoop's LZ4.
type cursor struct {
	file    *io.SectionReader
	column  *parquet.Column
	codec   format.CompressionCodec
	at, end int64 // of the pages still to read
	budget  *budget

	dictionary parquet.Dictionary
	page       page
	pageBytes  int64 // taken from the budget
}

func newCursor(file *io.SectionReader, column *parquet.Column, chunk *format.ColumnMetaData, b *budget) (*cursor, error) {
	const cursorBytes = 4 << 10
	at := chunk.DataPageOffset
	if chunk.DictionaryPageOffset > 0 && (at == 0 || chunk.DictionaryPageOffset < at) {
		at = chunk.DictionaryPageOffset
	}
	if at < 0 || chunk.TotalCompressedSize < 0 || chunk.TotalCompressedSize > file.Size()-at {
		return nil, damaged(errors.New("a column lies outside it"))
	}
	c := &cursor{file: file, column: column, codec: chunk.Codec, at: at, end: at + chunk.TotalCompressedSize, budget: b}
	return c, b.take(cursorBytes)
}

// next returns the next value, which may be null.
func (c *cursor) next() (parquet.Value, error) {
	if err := c.fill(); err != nil {
		return parquet.Value{}, err
	}
	if c.page.left == 0 {
		return parquet.Value{}, damaged(errors.New("the column ends too early"))
	}
	return c.page.next()
}

// eachOfRow calls f for the values of the next row. A list that is null or empty has none.
func (c *cursor) eachOfRow(f func(parquet.Value) error) error {
	for first, last := true, false; !last; first = false {
		v, err := c.next()
		if err != nil {
			return err
		}
		if err := c.fill(); err != nil {
			return err
		}
		last = len(c.page.repetitions) == 0 || c.page.repetitions[0] == 0
		if first && last && v.IsNull() {
			break
		}
		if err := f(v); err != nil {
			return err
		}
	}
	return nil
}

// fill makes sure that the page has a value left, unless the column has ended.
func (c *cursor) fill() error {
	for c.page.left == 0 && c.at < c.end {
		c.budget.used -= c.pageBytes
		c.page, c.pageBytes = page{}, 0
		if err := c.readPage(); err != nil {
			return err
		}
	}
	return nil
}

// readPage takes in the next page, which may be the dictionary.
func (c *cursor) readPage() error {
	const valueBytes = 10 // its levels, and an index or an offset
	header, err := c.readHeader()
	if err != nil {
		return damaged(err)
	}
	v1, v2, dictionary := &header.DataPageHeader.V, &header.DataPageHeaderV2.V, &header.DictionaryPageHeader.V
	stored, size := int64(header.CompressedPageSize), int64(header.UncompressedPageSize)
	levels := int64(v2.DefinitionLevelsByteLength) + int64(v2.RepetitionLevelsByteLength) // are never compressed
	if stored > c.end-c.at || levels > min(stored, size) || v2.NumNulls > v2.NumValues || min(v1.NumValues, v2.NumNulls,
		dictionary.NumValues, v2.DefinitionLevelsByteLength, v2.RepetitionLevelsByteLength) < 0 {
		return damaged(errors.New("a page has an impossible size"))
	}
	count := int64(v1.NumValues) + int64(v2.NumValues) + int64(dictionary.NumValues)
	if err := c.take(stored + size + valueBytes*count); err != nil {
		return err
	}
	data := make([]byte, stored)
	if n, err := c.file.ReadAt(data, c.at); n < len(data) {
		return damaged(err)
	}
	c.at += stored
	if header.CRC != 0 && uint32(header.CRC) != crc32.ChecksumIEEE(data) {
		return damaged(errors.New("a page does not match its checksum"))
	}
	if isStored := v2.IsCompressed.Valid && !v2.IsCompressed.V; c.codec != format.Uncompressed && !isStored {
		plain := make([]byte, size)
		copy(plain, data[:levels])
		if err := decompress(c.codec, plain[levels:], data[levels:]); err != nil {
			return err
		}
		data = plain
	}
	return c.decodePage(header, data)
}

// take reserves memory for the current page.
func (c *cursor) take(bytes int64) error {
	c.pageBytes += bytes
	return c.budget.take(bytes)
}

func (c *cursor) readHeader() (*format.PageHeader, error) {
	var err error
	for _, size := range []int64{256, 16 << 10, 1 << 20} { // statistics can make a header long
		data := make([]byte, min(size, c.end-c.at))
		if _, err := c.file.ReadAt(data, c.at); err != nil {
			return nil, err
		}
		header, n := new(format.PageHeader), 0
		if n, err = unmarshal(data, header); err == nil {
			c.at += int64(n)
			return header, nil
		}
	}
	return nil, err
}
