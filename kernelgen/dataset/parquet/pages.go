package parquet

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/bits"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/encoding"
	"github.com/parquet-go/parquet-go/encoding/rle"
	"github.com/parquet-go/parquet-go/format"

	"github.com/nysstream/nysstream/kernelgen/dataset/internal/cell"
)

// A page is what is left to read of a decoded page.
type page struct {
	left int // values, with the nulls
	// A value's repetition level is 0 if it starts a row, and its definition level is below maxDefinition if it is null.
	// Each kind of level is nil for a column that has no need of it.
	repetitions, definitions []byte
	maxDefinition            byte

	// The values that are not null come from a dictionary, or else from a reader.
	dictionary parquet.Dictionary
	indices    []int32
	values     parquet.ValueReader
	value      [1]parquet.Value
}

var errValueCount = errors.New("a page does not hold as many values as it says")

func (p *page) next() (parquet.Value, error) {
	p.left--
	if p.repetitions != nil {
		p.repetitions = p.repetitions[1:]
	}
	if p.definitions != nil {
		level := p.definitions[0]
		if p.definitions = p.definitions[1:]; level != p.maxDefinition {
			return parquet.Value{}, nil
		}
	}
	if p.values != nil {
		if n, _ := p.values.ReadValues(p.value[:]); n == 0 { // the last value comes with io.EOF
			return parquet.Value{}, damaged(errValueCount)
		}
		return p.value[0], nil
	}
	if len(p.indices) == 0 || p.indices[0] < 0 || int(p.indices[0]) >= p.dictionary.Len() {
		return parquet.Value{}, damaged(errors.New("a value is not in its dictionary"))
	}
	index := p.indices[0]
	p.indices = p.indices[1:]
	return p.dictionary.Index(index), nil
}

// decodePage takes the bytes of a page that is no longer compressed.
func (c *cursor) decodePage(header *format.PageHeader, data []byte) error {
	var lengths [2]int // of the levels; a page of version 1 has each before them instead
	var used format.Encoding
	switch v1, v2 := &header.DataPageHeader.V, &header.DataPageHeaderV2.V; header.Type {
	case format.DictionaryPage:
		return c.decodeDictionary(int(header.DictionaryPageHeader.V.NumValues), data)
	case format.DataPage:
		c.page.left, used, lengths = int(v1.NumValues), v1.Encoding, [2]int{prefixed, prefixed}
	case format.DataPageV2:
		c.page.left, used = int(v2.NumValues), v2.Encoding
		lengths = [2]int{int(v2.RepetitionLevelsByteLength), int(v2.DefinitionLevelsByteLength)}
	default:
		return nil
	}
	if used == format.PlainDictionary { //nolint:staticcheck // older files have this name for it
		used = format.RLEDictionary
	}
	p := &c.page
	var err error
	if p.repetitions, data, err = decodeLevels(data, lengths[0], c.column.MaxRepetitionLevel(), p.left); err != nil {
		return damaged(err)
	}
	if p.definitions, data, err = decodeLevels(data, lengths[1], c.column.MaxDefinitionLevel(), p.left); err != nil {
		return damaged(err)
	}
	count := p.left
	if p.maxDefinition = byte(c.column.MaxDefinitionLevel()); p.definitions != nil {
		count = bytes.Count(p.definitions, []byte{p.maxDefinition})
	}
	if count == 0 { // writers may then leave out even the header of the encoding
		return nil
	}
	growth, err := checkEncoding(used, data, uint64(count))
	if err != nil {
		return damaged(err)
	}
	if err := c.take(growth); err != nil {
		return err
	}
	if err := c.decodeData(used, data, count); err != nil {
		return damaged(err)
	}
	return nil
}

func (c *cursor) decodeDictionary(count int, data []byte) error {
	if count == 0 {
		return nil
	}
	values, err := decodeValues(c.column.Type(), format.Plain, data, count)
	if err != nil {
		return damaged(err)
	}
	c.dictionary = c.column.Type().NewDictionary(0, count, values)
	c.pageBytes = 0 // the dictionary's memory stays reserved until the row group ends
	return nil
}

func (c *cursor) decodeData(used format.Encoding, data []byte, count int) (err error) {
	if used != format.RLEDictionary {
		values, err := decodeValues(c.column.Type(), used, data, count)
		if err != nil {
			return err
		}
		c.page.values = c.column.Type().NewPage(0, count, values).Values()
		return nil
	}
	if c.page.dictionary = c.dictionary; c.dictionary == nil {
		return errors.New("a column lacks its dictionary")
	}
	c.page.indices, err = parquet.RLEDictionary.DecodeInt32(make([]int32, 0, count), data)
	return err
}

func decodeValues(t parquet.Type, used format.Encoding, data []byte, count int) (encoding.Values, error) {
	if t.Kind() == parquet.FixedLenByteArray && (t.Length() < 1 || t.Length() > cell.MaxLength) {
		return encoding.Values{}, errors.New("a column has an impossible width")
	}
	values, err := t.Decode(t.NewValues(nil, nil), data, parquet.LookupEncoding(used))
	if err != nil {
		return values, err
	}
	raw, offsets := values.Data()
	held := len(offsets) - 1
	switch t.Kind() {
	case parquet.ByteArray: // its offsets have counted it
	case parquet.FixedLenByteArray:
		held = len(raw) / t.Length()
	default:
		held = 8 * len(raw) / t.Length() // the length of these types is in bits
	}
	if held < count {
		return values, errValueCount
	}
	return values, nil
}

// prefixed stands for the length of levels that have it in the four bytes before them.
const prefixed = -1

// decodeLevels returns the count levels that start data, and the rest. They go from 0 to highest.
// The length from a page's header has been checked against its size already.
func decodeLevels(data []byte, length, highest, count int) (levels, rest []byte, err error) {
	if highest == 0 {
		return nil, data[max(length, 0):], nil
	}
	if length == prefixed && len(data) >= 4 {
		length, data = int(binary.LittleEndian.Uint32(data)), data[4:]
	}
	width := bits.Len(uint(highest))
	if length < 0 || length > len(data) || !runsFit(data[:length], width, uint64(count)) {
		return nil, nil, errValueCount
	}
	if levels, err = (&rle.Encoding{BitWidth: width}).DecodeLevels(make([]byte, 0, count), data[:length]); err != nil {
		return nil, nil, err
	}
	if len(levels) < count {
		return nil, nil, errValueCount
	}
	return levels[:count], data[length:], nil
}

// checkEncoding refuses data that would decode to more than count values, for the library would make room for them all.
// It returns the bytes by which strings grow as they are decoded.
func checkEncoding(used format.Encoding, data []byte, count uint64) (growth int64, err error) {
	fits := len(data) > 0
	switch used {
	case format.RLEDictionary:
		fits = fits && runsFit(data[1:], int(data[0]), count)
	case format.RLE:
		fits = len(data) >= 4 && runsFit(data[4:], 1, count)
	case format.DeltaBinaryPacked, format.DeltaLengthByteArray:
		_, fits = skipDeltas(data, count)
	case format.DeltaByteArray:
		return sharedPrefixes(data, count)
	}
	if !fits {
		return 0, errValueCount
	}
	return 0, nil
}

// runsFit reports whether runs of repeated or bit-packed values hold no more than count, give or take their padding.
func runsFit(data []byte, width int, count uint64) bool {
	const padding = 1 << 12
	for left := count + padding; len(data) > 0; {
		header, n := binary.Uvarint(data)
		if n <= 0 || header>>1 > left {
			return false
		}
		values, size := header>>1, uint64(width+7)/8
		if header&1 == 1 {
			values, size = 8*values, values*uint64(width)
		}
		if values > left {
			return false
		}
		left, data = left-values, data[min(uint64(n)+size, uint64(len(data))):]
	}
	return true
}

// skipDeltas returns what follows a run of DELTA_BINARY_PACKED numbers, and whether they are count at most.
func skipDeltas(data []byte, count uint64) (rest []byte, fits bool) {
	next := func() uint64 {
		v, n := binary.Uvarint(data)
		data = data[max(n, min(1, len(data))):]
		return v
	}
	perBlock, miniblocks, total, _ := next(), next(), next(), next()
	if total > count || miniblocks == 0 || perBlock < miniblocks || perBlock > 1<<16 {
		return nil, false
	}
	for done := uint64(1); done < total && len(data) > 0; {
		next() // the block's least difference
		widths := data[:min(miniblocks, uint64(len(data)))]
		data = data[len(widths):]
		for _, width := range widths {
			if done < total {
				done += perBlock / miniblocks
				data = data[min(perBlock/miniblocks*uint64(width)/8, uint64(len(data))):]
			}
		}
	}
	return data, true
}

// sharedPrefixes adds up the bytes that the strings of a DELTA_BYTE_ARRAY page take from those before them.
func sharedPrefixes(data []byte, count uint64) (total int64, err error) {
	suffixes, fits := skipDeltas(data, count)
	if _, suffixesFit := skipDeltas(suffixes, count); !fits || !suffixesFit {
		return 0, errValueCount
	}
	lengths, err := parquet.DeltaBinaryPacked.DecodeInt32(nil, data[:len(data)-len(suffixes)])
	for _, n := range lengths {
		total += int64(max(n, 0))
	}
	return total, err
}
