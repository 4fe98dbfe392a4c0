package block

import (
	"context"
	"io"
	"os"
)

// scratch is the one file that holds all the blocks of a temporary store.
type scratch struct {
	file    *os.File
	extents map[int]extent // by block
	end     int64
}

type extent struct{ start, size int64 }

// Temporary returns a store that keeps its blocks in file, and has no folder and no side files. If the file has no name,
// nothing of the store outlives the process. write must write every block with the Writer that it is given, and call
// nothing else on it but Flush. The caller closes the file when it has finished with the store.
func Temporary(ctx context.Context, file *os.File, spec Spec, write func(*Writer) error) (*Store, error) {
	m, err := newManifest(spec)
	if err != nil {
		return nil, err
	}
	w := newWriter("", m, joined)
	w.scratch = &scratch{file: file, extents: map[int]extent{}}
	if err := write(w); err != nil {
		return nil, err
	}
	if err := w.complete(ctx); err != nil {
		return nil, err
	}
	return &Store{layout: w.layout, manifest: w.manifest}, nil
}

// append adds block j. It starts at a whole segment, where it can be mapped.
func (s *scratch) append(j int, encode func(io.Writer) error) error {
	start := (s.end + segmentSize - 1) / segmentSize * segmentSize
	out := io.NewOffsetWriter(s.file, start)
	if err := encode(out); err != nil {
		return err
	}
	size, err := out.Seek(0, io.SeekCurrent)
	s.extents[j], s.end = extent{start, size}, start+size
	return err
}

func (l layout) openScratchBlock(j int) (*blockFile, error) {
	at := l.scratch.extents[j]
	f := &blockFile{File: l.scratch.file, shared: true, id: l.id, sparse: l.sparse, shape: l.grid.Block(j), extent: at}
	return f, f.readIndex(io.NewSectionReader(f.File, at.start, at.size), j)
}
