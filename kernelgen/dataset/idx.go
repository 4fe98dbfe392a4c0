package dataset

import (
	"encoding/binary"
	"errors"
	"io"

	"github.com/nysstream/nysstream/internal/npy"
)

// An IDX file is two zero bytes, the element type, the number of axes, their lengths as uint32, and the elements in C
// order, all big-endian.
var idxTypes = map[byte]npy.Type{
	0x08: {Kind: 'u', Size: 1, BigEndian: true},
	0x09: {Kind: 'i', Size: 1, BigEndian: true},
	0x0b: {Kind: 'i', Size: 2, BigEndian: true},
	0x0c: {Kind: 'i', Size: 4, BigEndian: true},
	0x0d: {Kind: 'f', Size: 4, BigEndian: true},
	0x0e: {Kind: 'f', Size: 8, BigEndian: true},
}

func idxType(head string) (npy.Type, bool) {
	if len(head) < 4 || head[:2] != "\x00\x00" || head[3] == 0 {
		return npy.Type{}, false
	}
	t, ok := idxTypes[head[2]]
	return t, ok
}

func readIDXHeader(s *stream) (npy.Info, error) {
	head, err := s.head(4)
	if err != nil {
		return npy.Info{}, err
	}
	t, ok := idxType(head)
	if !ok {
		return npy.Info{}, errors.New("not an IDX file")
	}
	header := make([]byte, 4+4*int(head[3]))
	if _, err := io.ReadFull(s, header); isShort(err) {
		return npy.Info{}, errors.New("the IDX header is cut short")
	} else if err != nil {
		return npy.Info{}, err
	}
	info := npy.Info{Type: t, Offset: int64(len(header))}
	for axes := header[4:]; len(axes) > 0; axes = axes[4:] {
		info.Shape = append(info.Shape, int(binary.BigEndian.Uint32(axes)))
	}
	return info, nil
}
