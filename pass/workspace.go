package pass

import (
	"context"
	"fmt"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
)

// Resources says what a job may use, and whom it tells. The zero value means all cores, no memory limit and silence.
type Resources struct {
	// Memory bounds the job's resident bytes, mapped pages included. Matrices that do not fit go to Scratch; work that
	// cannot fit even so fails with a *MemoryError. For the tightest bound, also call debug.SetMemoryLimit.
	Memory  int64
	Threads int
	// Scratch is the folder for temporary files, the system's by default. They vanish however the process ends.
	Scratch string
	// Progress is called often during long work, by one goroutine at a time.
	Progress func(Progress)
	// Warn receives what a user should know about a result, as a sentence.
	Warn func(message string)
}

// Progress is how far one named piece of work has come. Its last report has Done == Total.
type Progress struct {
	Name        string
	Done, Total int64
}

// MemoryError says that work does not fit Resources.Memory. Its fields are What, the work, and Need and Limit, in bytes.
type MemoryError = tall.MemoryError

// Workspace shares Resources among all the steps of a job. Make one with NewWorkspace. Functions that take one
// also take nil, for the zero Resources.
type Workspace tall.Space

// NewWorkspace returns a workspace within r.
func NewWorkspace(r Resources) *Workspace {
	s := tall.NewSpace(r.Threads, r.Memory, r.Scratch)
	var report func(name string, done, total int64)
	if r.Progress != nil {
		report = func(name string, done, total int64) { r.Progress(Progress{name, done, total}) }
	}
	s.Listen(report, r.Warn)
	return (*Workspace)(s)
}

// Threads returns how many goroutines compute at once.
func (w *Workspace) Threads() int { return (*tall.Space)(w).Threads() }

// Tall is a matrix with many rows and few columns, in memory or on disk.
type Tall tall.Matrix

// Tall views a as a Tall matrix. A *mat.Dense is not copied.
func (w *Workspace) Tall(a mat.Matrix) *Tall {
	if w == nil {
		w = NewWorkspace(Resources{})
	}
	return (*Tall)((*tall.Space)(w).Wrap(linalg.FromGonum(a)))
}

// Dims returns the numbers of rows and columns.
func (t *Tall) Dims() (rows, cols int) { return (*tall.Matrix)(t).Rows(), (*tall.Matrix)(t).Cols() }

// Dense returns a copy of the whole matrix, outside the memory budget.
func (t *Tall) Dense(ctx context.Context) (*mat.Dense, error) {
	a, err := (*tall.Matrix)(t).Dense(ctx)
	if err != nil {
		return nil, err
	}
	return linalg.ToGonum(a), nil
}

// Each shows f the rows in order, a panel at a time. f must not change or keep the panel.
func (t *Tall) Each(ctx context.Context, f func(row int, panel *mat.Dense) error) error {
	return tall.Sweep(ctx, func(lo int, p []linalg.Mat) error {
		return f(lo, linalg.ToGonum(p[0]))
	}, tall.In((*tall.Matrix)(t)))
}

// Close gives the matrix's memory or disk back to the workspace.
func (t *Tall) Close() { (*tall.Matrix)(t).Free() }

func checkRows(name string, x *tall.Matrix, m int) error {
	if x == nil || x.Cols() == 0 {
		return fmt.Errorf("%s: the operand has no columns", name)
	}
	if x.Rows() != m {
		return fmt.Errorf("%s: the operand has %d rows and K has %d", name, x.Rows(), m)
	}
	return nil
}
