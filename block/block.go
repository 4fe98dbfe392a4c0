package block

import (
	"errors"
	"fmt"
	"runtime/debug"
	"sort"
	"sync/atomic"

	"github.com/edsrzf/mmap-go"

	"github.com/nysstream/nysstream/internal/codec"
	"github.com/nysstream/nysstream/internal/cpu"
	"github.com/nysstream/nysstream/internal/linalg"
)

// Block is one block, mapped into memory. Workers may use it at once, each under its own number, until Close.
type Block struct {
	store   *Store
	file    *blockFile
	data    mmap.MMap
	pager   *pager
	readers []*tileReader // by worker, taken on first use
	read    atomic.Int64
}

// tileReader is one worker's buffers.
type tileReader struct {
	decoder *codec.Decoder
	hash    tileHash
}

// Map checks the index of block j and maps it, for workers numbered from 0.
func (s *Store) Map(j, workers int) (*Block, error) {
	if err := s.check(); err != nil {
		return nil, err
	}
	f, err := s.openBlock(s.dir, j)
	if err != nil {
		return nil, err
	}
	data, err := mmap.MapRegion(f.File, int(f.size), mmap.RDONLY, 0, f.start)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("map %s: %w", f.Name(), err), f.Close())
	}
	b := &Block{store: s, file: f, data: data, pager: newPager(f, data), readers: make([]*tileReader, max(workers, 1))}
	b.read.Store(f.size - f.offsets[len(f.entries)])
	return b, nil
}

func (s *Store) takeReader() *tileReader {
	s.mu.Lock()
	defer s.mu.Unlock()
	if n := len(s.idle); n > 0 {
		r := s.idle[n-1]
		s.idle = s.idle[:n-1]
		return r
	}
	return &tileReader{decoder: codec.NewDecoder(cpu.Best(), s.step)}
}

// IsZero reports whether the tile at (row, col) holds only zeros. It touches nothing but the index.
func (b *Block) IsZero(row, col int) bool {
	if b == nil || b.file == nil {
		return false
	}
	if s, t, kept := b.file.shape.Find(row, col); kept {
		return b.file.entries[b.file.shape.Before(s)+t].kind == codec.Zero
	}
	_, _, exists := b.file.shape.Whole().Find(row, col)
	return exists
}

// Read checks the tile at (row, col) and decodes it into dst, whose rows are stride apart. Each row, the last too,
// must have room up to the next multiple of 16 columns, which Read may overwrite.
func (b *Block) Read(worker int, dst []float64, stride, row, col int) error {
	return read(b, worker, dst, stride, row, col)
}

// Read32 is Read, rounded to float32. That is exact for entries up to the Scale at a Tolerance of 1e-7 or more.
func (b *Block) Read32(worker int, dst []float32, stride, row, col int) error {
	return read(b, worker, dst, stride, row, col)
}

func read[T linalg.Float](b *Block, worker int, dst []T, stride, row, col int) (err error) {
	if b == nil || b.file == nil {
		return errNotOpened
	}
	f := b.file
	s, t, ok := f.shape.Whole().Find(row, col)
	switch {
	case b.data == nil:
		return fmt.Errorf("%s is closed", f.Name())
	case !ok:
		return fmt.Errorf("%s has no tile at (%d, %d)", f.Name(), row, col)
	case worker < 0 || worker >= len(b.readers):
		return fmt.Errorf("%s is mapped for %d workers, so not for worker %d", f.Name(), len(b.readers), worker)
	}
	if b.readers[worker] == nil {
		b.readers[worker] = b.store.takeReader()
	}
	tile := linalg.View[T]{Rows: f.shape.Whole().Rows(s).Len(), Cols: f.shape.Columns(t).Len(), Stride: stride, Data: dst}
	r := b.readers[worker]
	if s, t, ok = f.shape.Find(row, col); !ok {
		return codec.Decode(r.decoder, tile, codec.Zero, nil)
	}
	i := f.shape.Before(s) + t
	b.pager.enter(s)

	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if fault := recover(); fault != nil {
			b.readers[worker] = nil // it stopped in mid-tile
			err = damaged(f.Name(), "it shrank or became unreadable while in use (%v)", fault)
		}
	}()
	payload := b.data[f.offsets[i]:f.offsets[i+1]]
	if err := f.checkTile(&r.hash, i, row, col, payload); err != nil {
		return err
	}
	b.read.Add(int64(len(payload)))
	if err := codec.Decode(r.decoder, tile, f.entries[i].kind, payload); err != nil {
		return fmt.Errorf("read the tile at (%d, %d) of %s: %w", row, col, f.Name(), err)
	}
	return nil
}

// Release says that the strip starting at row is done with, so that its pages need not stay resident.
func (b *Block) Release(row int) {
	if b == nil || b.data == nil {
		return
	}
	shape := b.file.shape
	if s := sort.Search(shape.Strips(), func(s int) bool { return shape.Rows(s).Lo >= row }); s < shape.Strips() &&
		shape.Rows(s).Lo == row {
		b.pager.leave(s)
	}
}

// BytesRead returns the size of the index and of the tiles read so far.
func (b *Block) BytesRead() int64 { return b.read.Load() }

// Close unmaps the block. It fails if the file shrank meanwhile, for a cut within a page turns the rest of that page
// to zeros without a fault.
func (b *Block) Close() error {
	if b == nil || b.data == nil {
		return nil
	}
	b.pager.stop()
	b.store.mu.Lock()
	for _, r := range b.readers {
		if r != nil {
			b.store.idle = append(b.store.idle, r)
		}
	}
	b.store.mu.Unlock()
	info, err := b.file.Stat()
	if err == nil && info.Size() < b.file.size {
		err = damaged(b.file.Name(), "it shrank while in use")
	}
	err = errors.Join(err, b.data.Unmap(), b.file.Close())
	b.data = nil
	return err
}
