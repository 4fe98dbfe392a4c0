package farfield

import (
	"context"
	"os"
	"sync"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

const (
	task = "the far field"
	// The coefficients stay in memory up to 1/memoryShare of the limit, and the rest go to a scratch file.
	memoryShare = 6
	// reserveStep is the least memory that is reserved at a time.
	reserveStep = 1 << 20
)

// shelf keeps many small matrices within the memory budget. Goroutines may use it at once.
type shelf struct {
	space *pass.Workspace

	mu             sync.Mutex
	used, reserved int64
	releases       []func()
	file           *os.File // nil until it is needed
	end            int64
}

// shelved is a matrix on a shelf. It has no Data if it is in the file.
type shelved struct {
	linalg.Mat
	offset int64
}

// hold counts some bytes against the budget until the shelf is closed.
func (s *shelf) hold(ctx context.Context, bytes int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.used += bytes; s.used <= s.reserved {
		return nil
	}
	step := max(s.used-s.reserved, reserveStep)
	release, err := s.space.Reserve(ctx, task, step)
	if err != nil {
		return err
	}
	s.reserved, s.releases = s.reserved+step, append(s.releases, release)
	return nil
}

// put keeps a copy of a compact matrix.
func (s *shelf) put(ctx context.Context, a linalg.Mat) (shelved, error) {
	bytes := 8 * int64(len(a.Data))
	offset, inFile, err := s.allot(ctx, bytes)
	if err != nil {
		return shelved{}, err
	}
	if !inFile {
		return shelved{Mat: a.Clone()}, s.hold(ctx, bytes+bytes/16) // the allocator rounds sizes up
	}
	_, err = s.file.WriteAt(tall.Bytes(a.Data), offset)
	return shelved{linalg.Mat{Rows: a.Rows, Cols: a.Cols}, offset}, tall.ScratchError(err)
}

// allot decides whether some bytes go to the file, and where.
func (s *shelf) allot(ctx context.Context, bytes int64) (offset int64, inFile bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	limit := s.space.Limit()
	if limit == 0 || bytes == 0 || s.used+bytes <= limit/memoryShare && s.space.Fits(limit/3) {
		return 0, false, nil
	}
	if s.file == nil {
		if s.file, err = tall.Scratch(ctx, s.space); err != nil {
			return 0, false, err
		}
	}
	s.end += bytes
	return s.end - bytes, true, nil
}

// get returns a matrix, in *buffer if it has to be read.
func (s *shelf) get(m shelved, buffer *[]float64) (linalg.Mat, error) {
	if m.Data != nil || m.Rows*m.Cols == 0 {
		return m.Mat, nil
	}
	a := linalg.Scratch(buffer, m.Rows, m.Cols)
	_, err := s.file.ReadAt(tall.Bytes(a.Data), m.offset)
	return a, tall.ScratchError(err)
}

func (s *shelf) close() {
	for _, release := range s.releases {
		release()
	}
	if s.file != nil {
		_ = s.file.Close() // nothing in it is wanted any more
	}
	s.releases, s.file = nil, nil
}
