// Package spool holds bytes that are appended once and then read at random.
package spool

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

const (
	pageSize = 1 << 20
	// A spool stays in memory while it takes at most 1/ownShare of the budget, and leaves 1/freeShare of it free.
	ownShare, freeShare = 12, 4
)

// Spool keeps its bytes in memory up to a share of the budget, and in a scratch file beyond it.
type Spool struct {
	space    *pass.Workspace
	size     int64
	pages    [][]byte
	releases []func()

	file    *os.File
	offset  int64 // of the first byte in file
	scratch bool  // whether file is ours to close
}

// New returns an empty spool.
func New(space *pass.Workspace) Spool { return Spool{space: space} }

// InFile returns a spool that reads size bytes of f from offset on. It does not close f.
func InFile(f *os.File, offset, size int64) Spool { return Spool{file: f, offset: offset, size: size} }

// Append adds b at the end.
func (s *Spool) Append(ctx context.Context, b []byte) error {
	limit, total := s.space.Limit(), s.size+int64(len(b))
	tooLarge := limit > 0 && (total > limit/ownShare || !s.space.Fits(int64(len(b))+limit/freeShare))
	if s.file == nil && total > pageSize && tooLarge {
		if err := s.Spill(ctx); err != nil {
			return err
		}
	}
	if s.file != nil {
		s.size += int64(len(b))
		_, err := s.file.Write(b)
		return tall.ScratchError(err)
	}
	for len(b) > 0 {
		if s.size%pageSize == 0 {
			if err := s.addPage(ctx); err != nil {
				return err
			}
		}
		page := &s.pages[len(s.pages)-1]
		n := min(len(b), pageSize-len(*page))
		*page, b, s.size = append(*page, b[:n]...), b[n:], s.size+int64(n)
	}
	return nil
}

// addPage lets the first page grow by itself, so that a few points take little memory.
func (s *Spool) addPage(ctx context.Context) error {
	if len(s.pages) == 0 {
		s.pages = append(s.pages, nil)
		return nil
	}
	release, err := s.space.Reserve(ctx, "holding the points", pageSize)
	if err != nil {
		return err
	}
	s.pages, s.releases = append(s.pages, make([]byte, 0, pageSize)), append(s.releases, release)
	return nil
}

// Spill moves the bytes to a scratch file, where later ones go too.
func (s *Spool) Spill(ctx context.Context) (err error) {
	if s.file, err = tall.Scratch(ctx, s.space); err != nil {
		return err
	}
	s.scratch = true
	for _, page := range s.pages {
		if _, err := s.file.Write(page); err != nil {
			return tall.ScratchError(err)
		}
	}
	s.dropPages()
	return nil
}

func (s *Spool) dropPages() {
	for _, release := range s.releases {
		release()
	}
	s.pages, s.releases = nil, nil
}

// ErrClosed is the error of reading points that are closed.
var ErrClosed = errors.New("the points have been closed")

// Read fills b from the given position. Goroutines may call it at once.
func (s *Spool) Read(b []byte, at int64) error {
	if s.file != nil {
		_, err := s.file.ReadAt(b, s.offset+at)
		if errors.Is(err, io.EOF) {
			return fmt.Errorf("%s was cut short while in use", s.file.Name())
		}
		return err
	}
	for len(b) > 0 {
		if s.pages == nil {
			return ErrClosed
		}
		n := copy(b, s.pages[at/pageSize][at%pageSize:])
		b, at = b[n:], at+int64(n)
	}
	return nil
}

// CopyTo writes all the bytes to w.
func (s *Spool) CopyTo(ctx context.Context, w io.Writer) error {
	buf := make([]byte, min(s.size, pageSize))
	for at := int64(0); at < s.size; at += pageSize {
		part := buf[:min(pageSize, s.size-at)]
		if err := errors.Join(ctx.Err(), s.Read(part, at)); err != nil {
			return err
		}
		if _, err := w.Write(part); err != nil {
			return err
		}
	}
	return nil
}

// Close gives back the memory and the scratch file.
func (s *Spool) Close() {
	s.dropPages()
	if s.scratch {
		_ = s.file.Close() // nothing written to it is wanted any more
	}
	s.file, s.scratch = nil, false
}
