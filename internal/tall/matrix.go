package tall

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"unsafe"

	"github.com/nysstream/nysstream/internal/linalg"
)

// matrix is a row-major float64 matrix in memory, in a file, or implicit.
type matrix struct {
	space      *space
	rows, cols int

	stride   int  // the space of a row, in float64: cols, unless a transform has dropped columns or single is set
	single   bool // see NewSingle
	memory   []float64
	file     *os.File
	offset   int64 // of row 0 in file
	implicit interface {
		Load(lo int, panel linalg.Mat) error
		Close()
	} // an Implicit
	pins int // users who hold views of memory; guarded by space.mu
}

// New returns a zero matrix, in memory if there is room.
func New[S AnySpace, M AnyMatrix, W Maker[S, M]](ctx context.Context, w W, rows, cols int) (*M, error) {
	m, err := spaceOf(w).newMatrix(ctx, rows, cols)
	return &M{m}, err
}

func (s *space) newMatrix(ctx context.Context, rows, cols int) (*matrix, error) {
	m := &matrix{space: s, rows: rows, cols: cols, stride: cols}
	s.mu.Lock()
	defer s.mu.Unlock()
	// The margin keeps a matrix from going to memory only to be moved out by the next sweep.
	if !s.room(m.bytes() + min(m.bytes(), s.memory/16)) {
		return m, m.createFile(ctx)
	}
	s.collect(m.bytes())
	m.memory = linalg.Aligned[float64](rows * cols)
	adviseHugePages(Bytes(m.memory))
	s.resident = append(s.resident, m)
	return m, nil
}

// Wrap views the caller's matrix, which counts against no budget and never moves.
func Wrap[S AnySpace, M AnyMatrix, W Maker[S, M]](s W, a linalg.Mat) *M {
	return &M{&matrix{space: spaceOf(s), rows: a.Rows, cols: a.Cols, stride: a.Stride, memory: a.Data}}
}

// FromFile reads rows from f as they are needed. Closing it closes f.
func FromFile[S AnySpace, M AnyMatrix, W Maker[S, M]](s W, f *os.File, offset int64, rows, cols int) *M {
	return &M{&matrix{space: spaceOf(s), rows: rows, cols: cols, stride: cols, file: f, offset: offset}}
}

// Implicit is a matrix A that is kept in some smaller form, such as by blocks. It cannot be changed.
type Implicit[M AnyMatrix] interface {
	// Load writes the rows from lo on. Goroutines may call it at once.
	Load(lo int, panel linalg.Mat) error
	// Cross returns Aᵀ·x, and AddTo sets y to scale·y + alpha·A·b, in less work than loading A would be.
	Cross(ctx context.Context, x *M) (linalg.Mat, error)
	AddTo(ctx context.Context, y *M, scale, alpha float64, b linalg.Mat) error
	Close()
}

// FromImplicit returns a as a matrix that every operation can read. Closing it closes a.
func FromImplicit[S AnySpace, M AnyMatrix, W Maker[S, M]](s W, a Implicit[M], rows, cols int) *M {
	return &M{&matrix{space: spaceOf(s), rows: rows, cols: cols, stride: cols, implicit: a}}
}

func (m *matrix) bytes() int64 { return 8 * int64(m.rows) * int64(m.stride) }

// OnDisk reports whether the rows are in a file.
func OnDisk[M AnyMatrix](m *M) bool { return own(m).file != nil }

func (m *matrix) createFile(ctx context.Context) error {
	if err := CheckScratch(&Space{m.space}, fmt.Sprintf("a %d×%d matrix", m.rows, m.cols), m.bytes()); err != nil {
		return err
	}
	f, err := Scratch(ctx, &Space{m.space})
	if err != nil {
		return err
	}
	if err := f.Truncate(m.bytes()); err != nil {
		return ScratchError(errors.Join(err, f.Close()))
	}
	m.file = f
	return nil
}

// evict moves m to disk. The caller holds the space's lock.
func (m *matrix) evict(ctx context.Context) error {
	if err := m.createFile(ctx); err != nil {
		return err
	}
	for piece := range slices.Chunk(Bytes(m.memory), 32<<20) {
		_, err := m.file.Write(piece)
		if err = cmp.Or(ScratchError(err), ctx.Err()); err != nil {
			err = errors.Join(err, m.file.Close())
			m.file = nil
			return err
		}
	}
	m.space.forget(m)
	return nil
}

// Close gives back m's memory or file. It does nothing for nil, or a second time.
func Close[M AnyMatrix](a *M) {
	m := own(a)
	if m.implicit != nil {
		m.implicit.Close()
		m.implicit = nil
	}
	m.space.mu.Lock()
	defer m.space.mu.Unlock()
	m.space.forget(m)
	if m.file != nil {
		_ = m.file.Close() // nothing written to it is wanted any more
		m.file = nil
	}
}

// Pin keeps the matrices where they are until unpin is called. Views from Read are good only that long.
func Pin[M AnyMatrix](matrices ...*M) (unpin func()) {
	add := func(n int) {
		for _, a := range matrices {
			m := own(a)
			m.space.mu.Lock()
			m.pins += n
			m.space.mu.Unlock()
		}
	}
	add(1)
	return func() { add(-1) }
}

var errFreed = errors.New("a matrix is used after it, or its model or predictor, was closed")

// View returns room for rows [lo, hi): the rows themselves when a is in memory, or else a part of *buf.
func View[M AnyMatrix](a *M, lo, hi int, buf *[]float64) linalg.Mat { return own(a).view(lo, hi, buf) }

func (m *matrix) view(lo, hi int, buf *[]float64) linalg.Mat {
	if m.memory != nil && !m.single {
		return linalg.Mat{Rows: m.rows, Cols: m.cols, Stride: m.stride, Data: m.memory}.RowRange(lo, hi)
	}
	return linalg.Scratch(buf, hi-lo, m.panelStride()).ColRange(0, m.cols)
}

// Read is View with the rows' content.
func Read[M AnyMatrix](m *M, lo, hi int, buf *[]float64) (linalg.Mat, error) {
	panel := View(m, lo, hi, buf)
	return panel, own(m).load(lo, panel)
}

func (m *matrix) load(lo int, panel linalg.Mat) error {
	switch {
	case m.single:
		return m.loadSingle(lo, panel)
	case m.memory != nil || len(panel.Data) == 0:
		return nil
	case m.implicit != nil:
		return m.implicit.Load(lo, panel)
	}
	return m.readFile(lo, panel.Data)
}

func (m *matrix) readFile(lo int, rows []float64) error {
	if m.file == nil {
		return errFreed
	}
	_, err := m.file.ReadAt(Bytes(rows), m.position(lo))
	if errors.Is(err, io.EOF) {
		return fmt.Errorf("%s was cut short while in use", m.file.Name())
	}
	return err
}

// Write makes changes to a panel from View or Read last.
func Write[M AnyMatrix](a *M, lo int, panel linalg.Mat) error { return own(a).store(lo, panel) }

func (m *matrix) store(lo int, panel linalg.Mat) error {
	switch {
	case m.single:
		return m.storeSingle(lo, panel)
	case m.memory != nil || len(panel.Data) == 0:
		return nil
	}
	return m.writeFile(lo, panel.Data)
}

func (m *matrix) writeFile(lo int, rows []float64) error {
	if m.file == nil {
		return errFreed
	}
	_, err := m.file.WriteAt(Bytes(rows), m.position(lo))
	return ScratchError(err)
}

func (m *matrix) position(row int) int64 { return m.offset + 8*int64(row)*int64(m.stride) }

// Accumulate adds the first m.Cols columns of a to the rows from lo on.
func Accumulate[M AnyMatrix](m *M, lo int, a linalg.Mat, buf *[]float64) error {
	panel, err := Read(m, lo, lo+a.Rows, buf)
	if err != nil {
		return err
	}
	linalg.Add(panel, 1, a)
	return Write(m, lo, panel)
}

// Bytes views numbers as bytes, little-endian on every machine that the project builds for.
func Bytes[E float64 | int64 | uint64 | int32 | uint32](x []E) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(x))), len(x)*int(unsafe.Sizeof(E(0))))
}
