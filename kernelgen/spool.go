package kernelgen

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

const spoolPage = 1 << 20

// spool is bytes that are appended once and then read at random: in memory up to a share of the budget, and in a file
// beyond it.
type spool struct {
	space    *pass.Workspace
	size     int64
	pages    [][]byte
	releases []func()

	file    *os.File
	offset  int64 // of the first byte in file
	scratch bool  // whether file is ours to close
}

func (s *spool) append(ctx context.Context, b []byte) error {
	limit := s.space.Limit()
	if s.file == nil && limit > 0 && (s.size+int64(len(b)) > limit/12 || !s.space.Fits(int64(len(b))+limit/4)) &&
		s.size+int64(len(b)) > spoolPage {
		if err := s.spill(ctx); err != nil {
			return err
		}
	}
	if s.file != nil {
		s.size += int64(len(b))
		_, err := s.file.Write(b)
		return tall.ScratchError(err)
	}
	for len(b) > 0 {
		if s.size%spoolPage == 0 {
			if err := s.addPage(ctx); err != nil {
				return err
			}
		}
		page := &s.pages[len(s.pages)-1]
		n := min(len(b), spoolPage-len(*page))
		*page, b, s.size = append(*page, b[:n]...), b[n:], s.size+int64(n)
	}
	return nil
}

// addPage lets the first page grow by itself, so that a few points take little memory.
func (s *spool) addPage(ctx context.Context) error {
	if len(s.pages) == 0 {
		s.pages = append(s.pages, nil)
		return nil
	}
	release, err := s.space.Reserve(ctx, "holding the points", spoolPage)
	if err == nil {
		s.pages, s.releases = append(s.pages, make([]byte, 0, spoolPage)), append(s.releases, release)
	}
	return err
}

func (s *spool) spill(ctx context.Context) (err error) {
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

func (s *spool) dropPages() {
	for _, release := range s.releases {
		release()
	}
	s.pages, s.releases = nil, nil
}

var errClosed = errors.New("the points have been closed")

// read fills b from the given position. Goroutines may call it at once.
func (s *spool) read(b []byte, at int64) error {
	if s.file != nil {
		_, err := s.file.ReadAt(b, s.offset+at)
		if errors.Is(err, io.EOF) {
			return fmt.Errorf("%s was cut short while in use", s.file.Name())
		}
		return err
	}
	for len(b) > 0 {
		if s.pages == nil {
			return errClosed
		}
		n := copy(b, s.pages[at/spoolPage][at%spoolPage:])
		b, at = b[n:], at+int64(n)
	}
	return nil
}

func (s *spool) writeTo(ctx context.Context, w io.Writer) error {
	buf := make([]byte, min(s.size, spoolPage))
	for at := int64(0); at < s.size; at += spoolPage {
		part := buf[:min(spoolPage, s.size-at)]
		if err := errors.Join(ctx.Err(), s.read(part, at)); err != nil {
			return err
		}
		if _, err := w.Write(part); err != nil {
			return err
		}
	}
	return nil
}

func (s *spool) close() {
	s.dropPages()
	if s.scratch {
		_ = s.file.Close() // nothing written to it is wanted any more
	}
	s.file, s.scratch = nil, false
}
