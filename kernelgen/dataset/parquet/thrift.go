package parquet

import (
	"encoding/binary"
	"errors"

	"github.com/parquet-go/parquet-go/encoding/thrift"
)

// maxDepth limits how deeply structs and lists may lie within each other.
const maxDepth = 100

// unmarshal decodes the struct that starts data into v, and returns the bytes taken. The library allocates whatever
// a length in the data says, and follows any nesting, so the struct is walked here first.
func unmarshal[T any](data []byte, v *T) (int, error) {
	w := thriftWalker{rest: data}
	if w.skip(thriftStruct, 0); w.failed {
		return 0, errors.New("a header does not end")
	}
	r := new(thrift.CompactProtocol).NewReaderFromBytes(data)
	err := thrift.NewDecoder(r).Decode(v)
	return r.BytesRead(), err
}

// The types of Thrift's compact protocol.
const (
	thriftTrue = 1 + iota
	thriftFalse
	thriftByte
	thriftInt16
	thriftInt32
	thriftInt64
	thriftDouble
	thriftBinary
	thriftList
	thriftSet
	thriftMap // which Parquet does not use
	thriftStruct
)

// A thriftWalker passes over values. After a failure it reads zeros.
type thriftWalker struct {
	rest   []byte
	failed bool
}

// take passes over n bytes, and returns the first.
func (w *thriftWalker) take(n uint64) (first byte) {
	if w.failed = w.failed || n > uint64(len(w.rest)); w.failed || n == 0 {
		return 0
	}
	first, w.rest = w.rest[0], w.rest[n:]
	return first
}

func (w *thriftWalker) number() uint64 {
	v, n := binary.Uvarint(w.rest)
	w.failed = w.failed || n <= 0
	w.take(uint64(max(n, 0)))
	return v
}

func (w *thriftWalker) skip(kind byte, depth int) {
	if w.failed = w.failed || depth > maxDepth; w.failed {
		return
	}
	switch kind {
	case thriftTrue, thriftFalse, thriftByte:
		w.take(1)
	case thriftInt16, thriftInt32, thriftInt64:
		w.number()
	case thriftDouble:
		w.take(8)
	case thriftBinary:
		w.take(w.number())
	case thriftList, thriftSet:
		header := w.take(1) // the length, if it is short, and the elements' type
		length := uint64(header >> 4)
		if length == 0xf {
			length = w.number()
		}
		for ; length > 0 && !w.failed; length-- {
			w.skip(header&0xf, depth+1)
		}
	case thriftStruct:
		for header := w.take(1); header != 0; header = w.take(1) { // the step from the last field's number, and the type
			if header>>4 == 0 {
				w.number()
			}
			if field := header & 0xf; field != thriftTrue && field != thriftFalse { // which have no more than their header
				w.skip(field, depth+1)
			}
		}
	default:
		w.failed = true
	}
}
