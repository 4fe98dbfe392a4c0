package block

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"

	"github.com/nysstream/nysstream/internal/codec"
	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/tiling"
)

// A block file is its payloads, an entry for each, and a trailer.
const (
	entrySize = 9 // length, checksum, codec
	// In a sparse store each entry starts with its tile's row and column, and the entries' number follows them.
	cornerSize, countSize = 8, 8

	// Offsets in the trailer.
	squaresAt   = 0
	numberAt    = 8
	idAt        = 16
	magicAt     = 32
	checksumAt  = 40
	trailerSize = 44

	magic = "NYSTILES"
)

var le = binary.LittleEndian

// entry is a tile's line in the index.
type entry struct {
	size, crc uint32
	kind      codec.Kind
}

// tileHash checksums tiles. It is a buffer, kept by each worker because it would escape to the heap.
type tileHash [len(storeID{}) + 17]byte

func (h *tileHash) sum(id storeID, row, col int, kind codec.Kind, payload []byte) uint32 {
	prefix := le.AppendUint64(le.AppendUint64(append(h[:0], id[:]...), uint64(row)), uint64(col))
	return crc32.Update(crc32.ChecksumIEEE(append(prefix, byte(kind))), crc32.IEEETable, payload)
}

// appendIndex appends all that follows the payloads of block j.
func (l layout) appendIndex(out []byte, j int, shape tiling.Block, entries []entry, squares float64) []byte {
	start := len(out)
	for i, corner := range shape.Corners() {
		e := entries[i]
		if l.sparse && e.kind == codec.Zero {
			continue
		}
		if l.sparse {
			out = le.AppendUint32(le.AppendUint32(out, uint32(corner[0])), uint32(corner[1]))
		}
		out = append(le.AppendUint32(le.AppendUint32(out, e.size), e.crc), byte(e.kind))
	}
	if l.sparse {
		out = le.AppendUint64(out, uint64((len(out)-start)/(cornerSize+entrySize)))
	}
	out = le.AppendUint64(le.AppendUint64(out, math.Float64bits(squares)), uint64(j))
	out = append(append(out, l.id[:]...), magic...)
	return le.AppendUint32(out, crc32.ChecksumIEEE(out[start:]))
}

func indexSize(shape tiling.Block) int64 {
	return int64(shape.Before(shape.Strips()))*entrySize + trailerSize
}

// blockFile is an open block whose index has been checked.
type blockFile struct {
	*os.File
	id      storeID
	sparse  bool
	shape   tiling.Block
	extent       // within the file
	shared  bool // whether other blocks are in the same file
	entries []entry
	offsets []int64 // of each payload, and of the index
	squares float64
}

func (f *blockFile) Close() error {
	if f.shared {
		return nil
	}
	return f.File.Close()
}

func damaged(path, format string, args ...any) error {
	return fmt.Errorf("%s is %w: %s; `nysstream verify --repair %s` recomputes it",
		path, disk.ErrDamaged, fmt.Sprintf(format, args...), filepath.Dir(path))
}

func (l layout) openBlock(dir string, j int) (*blockFile, error) {
	if err := l.checkBlock(j); err != nil {
		return nil, err
	}
	if l.scratch != nil {
		return l.openScratchBlock(j)
	}
	path := blockPath(dir, j)
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, damaged(path, "it is missing")
	}
	if err != nil {
		return nil, err
	}
	f := &blockFile{File: file, id: l.id, sparse: l.sparse, shape: l.grid.Block(j)}
	info, err := file.Stat()
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	f.size = info.Size()
	if err := f.readIndex(file, j); err != nil {
		return nil, errors.Join(damaged(path, "%v", err), file.Close())
	}
	return f, nil
}

// indexExtent returns the bytes of the index with its trailer, and of each entry.
func (f *blockFile) indexExtent(r io.ReaderAt) (size int64, width int, err error) {
	if !f.sparse {
		return indexSize(f.shape), entrySize, nil
	}
	var count [countSize]byte
	_, err = r.ReadAt(count[:], max(0, f.size-trailerSize-countSize))
	n := min(le.Uint64(count[:]), uint64(f.shape.Before(f.shape.Strips())))
	return int64(n)*(cornerSize+entrySize) + countSize + trailerSize, cornerSize + entrySize, err
}

func (f *blockFile) readIndex(r io.ReaderAt, j int) error {
	if f.size < trailerSize {
		return errors.New("it is cut short")
	}
	size, width, err := f.indexExtent(r)
	if err != nil {
		return err
	}
	raw := make([]byte, min(size, f.size))
	if _, err := r.ReadAt(raw, f.size-int64(len(raw))); err != nil {
		return err
	}
	trailer := raw[len(raw)-trailerSize:]
	switch number := le.Uint64(trailer[numberAt:]); {
	case string(trailer[magicAt:checksumAt]) != magic:
		return errors.New("it is cut short, extended or not a block")
	case storeID(trailer[idAt:]) != f.id:
		return errors.New("it carries the id of another store")
	case number != uint64(j):
		return fmt.Errorf("it carries the number of block %d", number)
	case f.size < size || le.Uint32(trailer[checksumAt:]) != crc32.ChecksumIEEE(raw[:len(raw)-4]):
		return errors.New("the checksum of its index does not match")
	}
	f.squares = math.Float64frombits(le.Uint64(trailer[squaresAt:]))
	n := (len(raw) - trailerSize) / width
	var corners []tiling.Corner
	f.entries, f.offsets = make([]entry, n), make([]int64, n+1)
	for i := range n {
		line := raw[i*width:]
		if f.sparse {
			corners = append(corners, tiling.Corner{int(le.Uint32(line)), int(le.Uint32(line[4:]))})
			line = line[cornerSize:]
		}
		e := entry{size: le.Uint32(line), crc: le.Uint32(line[4:]), kind: codec.Kind(line[8])}
		if e.size > codec.MaxSize {
			return errors.New("its index lists an impossible tile")
		}
		f.entries[i], f.offsets[i+1] = e, f.offsets[i]+int64(e.size)
	}
	if want := f.offsets[n] + int64(len(raw)); want != f.size {
		return fmt.Errorf("it has %d bytes, not %d", f.size, want)
	}
	if f.sparse {
		var ok bool
		if f.shape, ok = f.shape.Keep(corners); !ok {
			return errors.New("its index lists an impossible tile")
		}
	}
	return nil
}

// checkTile compares the payload of the i-th tile, which is at (row, col), with its checksum.
func (f *blockFile) checkTile(h *tileHash, i, row, col int, payload []byte) error {
	if e := f.entries[i]; h.sum(f.id, row, col, e.kind, payload) != e.crc {
		return damaged(f.Name(), "the checksum of the tile at (%d, %d) does not match", row, col)
	}
	return nil
}

// verifyBlock checks every byte of block j. It reads through buf, where a mapping would swell the resident size.
func (l layout) verifyBlock(ctx context.Context, dir string, j int, buf *[]byte) (err error) {
	f, err := l.openBlock(dir, j)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	var hash tileHash
	for s := range f.shape.Strips() {
		for t := range f.shape.Tiles(s) {
			if err := ctx.Err(); err != nil {
				return err
			}
			i := f.shape.Before(s) + t
			size := int(f.entries[i].size)
			*buf = slices.Grow((*buf)[:0], size)[:size]
			if _, err := f.ReadAt(*buf, f.offsets[i]); err != nil {
				return damaged(f.Name(), "%v", err)
			}
			if err := f.checkTile(&hash, i, f.shape.Rows(s).Lo, f.shape.Tile(s, t).Lo, *buf); err != nil {
				return err
			}
		}
	}
	return nil
}

// hasMagic reports whether a file ends as a block does.
func hasMagic(path string) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer func() { _ = f.Close() }()
	var got [len(magic)]byte
	if _, err := f.Seek(magicAt-trailerSize, io.SeekEnd); err != nil {
		return false
	}
	_, err = io.ReadFull(f, got[:])
	return err == nil && string(got[:]) == magic
}
