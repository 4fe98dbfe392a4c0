// Package tall holds m×n matrices with n ≪ m within a memory budget, in memory while they fit and on disk beyond.
// All work on them goes by panels of rows, so the methods never know which.
package tall

import (
	"context"
	"fmt"
	"os"
	"runtime/debug"
	"slices"
	"sync"

	"github.com/dustin/go-humanize"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/problem"
)

const (
	// processBytes is set aside for the binary, the runtime and small allocations.
	processBytes = 36 << 20
	// threadBytes is set aside for each thread's tiles, codec buffers, mapped strips and packed operands.
	threadBytes = 14 << 20
)

// space is an account of memory, and a listener for the progress of the work that uses it.
type space struct {
	*account
	report func(name string, done, total int64)
}

// unlimited returns a space with no limit and no listener.
func unlimited() *space { return &space{account: new(account)} }

// Unreported returns a space with the budget of s, whose work reports no progress.
func Unreported[S AnySpace](s *S) *S { return &S{&space{account: spaceOf(s).account}} }

// account is a memory budget, and a place on disk for what exceeds it.
type account struct {
	threads int
	warn    func(*problem.Problem)
	telling sync.Mutex

	memory  int64 // 0 for no limit
	scratch string

	mu       sync.Mutex
	reserved int64     // working memory, which cannot move to disk
	resident []*matrix // in memory
	garbage  int64     // given back, but perhaps not yet collected

	claims, waiting []*claim // those that are granted, and the others in order
}

// NewSpace returns a space of the given size. With threads ≤ 0 it uses all cores that the memory allows. Progress and
// warnings go to those of the functions that are not nil, one call at a time.
func NewSpace[S AnySpace](threads int, memory int64, scratch string, report func(name string, done, total int64),
	warn func(*problem.Problem),
) *S {
	if threads <= 0 && memory > 0 {
		threads = min(parallel.Threads(0), max(1, int(memory/4/threadBytes)))
	}
	a := &account{threads: parallel.Threads(threads), memory: max(memory, 0), scratch: scratch, warn: warn}
	return &S{&space{a, report}}
}

// Threads returns how many goroutines may compute at once.
func (s *space) Threads() int { return parallel.Threads(s.threads) }

// Report tells the listener how far the named work has come.
func (s *space) Report(name string, done, total int64) {
	if s.report != nil {
		s.telling.Lock()
		defer s.telling.Unlock()
		s.report(name, done, total)
	}
}

// Warn tells the listener something that a user should know.
func (s *space) Warn(warning *problem.Problem) {
	if s.warn != nil {
		s.telling.Lock()
		defer s.telling.Unlock()
		s.warn(warning)
	}
}

// Warn gives the listener of s a warning, whose message is formatted as by problem.New.
func Warn[S AnySpace](s *S, code, format string, args ...any) {
	spaceOf(s).Warn(problem.New(code, format, args...))
}

// MemoryError says that work cannot be done within the budget.
type MemoryError struct {
	What        string
	Need, Limit int64
}

func (e *MemoryError) Error() string { return e.Unwrap().Error() }

// Unwrap returns the same error as a problem, which has a code and the options that cure it.
func (e *MemoryError) Unwrap() error {
	// Buffers grow with the limit, and later steps may need more than this one, so the advice has room to spare.
	const step = 64 << 20
	enough := problem.Memory.To(fmt.Sprintf("%dMiB", (e.Need*3/2/step+1)*step>>20))
	return problem.New("out_of_memory", "%s needs at least %s of memory and the limit is %s: use %s, or fewer %s, %s or %s",
		e.What, humanize.IBytes(uint64(e.Need)), humanize.IBytes(uint64(e.Limit)),
		enough, problem.Threads, problem.Columns, problem.BlockColumns)
}

// Total returns the budget that leaves room for the given bytes beside what is reserved now.
func Total[S AnySpace](w *S, bytes int64) int64 {
	s := spaceOf(w)
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.total(bytes)
}

func (s *space) total(bytes int64) int64 {
	sum := processBytes + int64(s.Threads())*threadBytes + s.reserved + bytes
	return sum + sum/32 // the collector's own tables, and rounding to pages
}

// Limit returns the budget, or 0 when there is none.
func (s *space) Limit() int64 { return s.memory }

// Fits reports whether the given bytes could be reserved, if need be by moving matrices to disk.
func (s *space) Fits(bytes int64) bool { return s.memory == 0 || Total(&Space{s}, bytes) <= s.memory }

// Check returns a MemoryError unless the given bytes fit.
func Check[S AnySpace](s *S, what string, bytes int64) error {
	if spaceOf(s).Fits(bytes) {
		return nil
	}
	return &MemoryError{What: what, Need: Total(s, bytes), Limit: spaceOf(s).memory}
}

// Reserve sets aside working memory until release is called, moving matrices to disk to make room.
func (s *space) Reserve(ctx context.Context, what string, bytes int64) (release func(), err error) {
	bytes = max(bytes, 0)
	s.mu.Lock()
	defer s.mu.Unlock()
	claim, promised := s.claimFor(ctx, bytes)
	if need := s.total(bytes + promised); s.memory > 0 && need > s.memory {
		return nil, &MemoryError{What: what, Need: need, Limit: s.memory}
	}
	for i := 0; i < len(s.resident) && !s.room(bytes); {
		if m := s.resident[i]; m.pins > 0 {
			i++
		} else if err := m.evict(ctx); err != nil {
			return nil, err
		}
	}
	s.collect(bytes)
	s.reserved += bytes
	claim.used += bytes
	return sync.OnceFunc(func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.reserved -= bytes
		claim.used -= bytes
		s.garbage += bytes
		s.grantWaiting()
	}), nil
}

// HasRoom reports whether the given bytes could be reserved without moving a matrix to disk.
func HasRoom[S AnySpace](w *S, bytes int64) bool {
	s := spaceOf(w)
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.room(bytes)
}

// room reports whether bytes fit beside all that is in memory.
func (s *space) room(bytes int64) bool {
	for _, m := range s.resident {
		bytes += m.bytes()
	}
	return s.memory == 0 || s.total(bytes) <= s.memory
}

// collect returns garbage to the system when it would not fit beside a new allocation. The collector's own pace
// would let the old and the new overlap.
func (s *space) collect(bytes int64) {
	if s.garbage > 0 && !s.room(bytes+s.garbage) {
		debug.FreeOSMemory()
		s.garbage = 0
	}
}

func (s *space) forget(m *matrix) {
	if i := slices.Index(s.resident, m); i >= 0 {
		s.resident = slices.Delete(s.resident, i, i+1)
		s.garbage += m.bytes()
	}
	m.memory = nil
}

// ScratchDir returns the folder for scratch files.
func ScratchDir[S AnySpace](s *S) string {
	if spaceOf(s).scratch == "" {
		return os.TempDir()
	}
	return spaceOf(s).scratch
}

// CheckScratch returns an error unless the scratch folder has the given bytes free.
func CheckScratch[S AnySpace](s *S, what string, bytes int64) error {
	dir := ScratchDir(s)
	if free, err := disk.Free(dir); err == nil && free < bytes {
		return problem.New("out_of_scratch", "%s does not fit in memory and needs %s of scratch space, but %s has %s free: "+
			"raise %s or name a larger disk with %s",
			what, humanize.Bytes(uint64(bytes)), dir, humanize.Bytes(uint64(free)), problem.Memory, problem.Scratch)
	}
	return nil
}

// Scratch returns a file that vanishes when it is closed or the process dies.
func Scratch[S AnySpace](ctx context.Context, s *S) (*os.File, error) {
	dir := ScratchDir(s)
	if err := disk.MkdirAll(ctx, dir); err != nil {
		return nil, ScratchError(err)
	}
	f, err := disk.Scratch(ctx, dir)
	return f, ScratchError(err)
}

// ScratchError adds the cure to a failure of a scratch file.
func ScratchError(err error) error {
	if err == nil {
		return nil
	}
	return problem.New("out_of_scratch", "scratch space: %w; free some disk, raise %s or name another folder with %s",
		err, problem.Memory, problem.Scratch)
}
