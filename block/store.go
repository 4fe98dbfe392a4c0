package block

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/nysstream/nysstream/internal/disk"
)

// Store is a finished store. It holds no open file, and any number of goroutines and processes may read it.
type Store struct {
	layout
	dir      string
	manifest Manifest

	mu   sync.Mutex
	idle []*tileReader // kept from block to block
}

// Open reads the manifest of the store in dir. The error may be ErrNotStore or ErrUnfinished.
func Open(dir string) (*Store, error) {
	disk.Restore(dir)
	m, err := readManifest(filepath.Join(dir, manifestName))
	if err != nil {
		f, err := inspect(dir)
		if err = errors.Join(err, f.problem); err != nil {
			return nil, err
		}
		m = f.manifest // it was finished just now
	}
	return &Store{layout: m.layout(), dir: dir, manifest: m}, nil
}

var errNotOpened = errors.New("this Store, Block or Writer was never opened: use Open, Store.Map or Create")

func (s *Store) check() error {
	if s == nil || s.grid.Size == 0 {
		return errNotOpened
	}
	return nil
}

// Manifest returns the store's manifest.
func (s *Store) Manifest() Manifest { return s.manifest.clone() }

// Dir returns the store's folder.
func (s *Store) Dir() string { return s.dir }

// Bytes returns the total size of the store's files.
func (s *Store) Bytes() (int64, error) {
	if err := s.check(); err != nil {
		return 0, err
	}
	info, err := os.Stat(filepath.Join(s.dir, manifestName))
	if err != nil {
		return 0, err
	}
	total := info.Size()
	for _, a := range s.manifest.Attachments {
		total += a.Bytes
	}
	for j := range s.grid.Blocks() {
		path := blockPath(s.dir, j)
		if info, err = os.Stat(path); errors.Is(err, fs.ErrNotExist) {
			return 0, damaged(path, "it is missing")
		} else if err != nil {
			return 0, err
		}
		total += info.Size()
	}
	return total, nil
}

// OpenAttachment opens a side file, after checking it. The error is fs.ErrNotExist only if the manifest lists none
// of that name.
func (s *Store) OpenAttachment(ctx context.Context, name string) (*os.File, error) {
	if err := s.check(); err != nil {
		return nil, err
	}
	return openAttachment(ctx, s.dir, s.manifest, name)
}

// Tiles lists the tiles that block j keeps, as Writer.WriteTiles takes them.
func (s *Store) Tiles(j int) ([][2]int, error) {
	if err := s.check(); err != nil {
		return nil, err
	}
	f, err := s.openBlock(s.dir, j)
	if err != nil {
		return nil, err
	}
	return f.shape.Corners(), f.Close()
}
