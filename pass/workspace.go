package pass

import (
	"context"
	"errors"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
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
	// OnWarning receives the same warnings with their codes, and the options that cure them.
	OnWarning func(*Problem)
}

// Problem is a warning, or an error that errors.As finds. Its Code names its kind, and does not change between
// releases. Its Options are the settings that its message names as the cure.
type Problem = problem.Problem

// Option is a setting that a Problem names: its Go Field, its Flag in the command, and the Value to try, if any.
type Option = problem.Option

// Progress is how far one named piece of work has come. Its last report has Done == Total.
type Progress struct {
	Name        string
	Done, Total int64
}

// MemoryError says that work does not fit Resources.Memory. Its fields are What, the work, and Need and Limit, in bytes.
type MemoryError = tall.MemoryError

// Workspace shares Resources among all the steps of a job. A nil or zero one has the zero Resources.
type Workspace tall.Space

// NewWorkspace returns a workspace within r.
func NewWorkspace(r Resources) *Workspace {
	var report func(name string, done, total int64)
	if r.Progress != nil {
		report = func(name string, done, total int64) { r.Progress(Progress{name, done, total}) }
	}
	return tall.NewSpace[Workspace](r.Threads, r.Memory, r.Scratch, report, func(warning *Problem) {
		if r.Warn != nil {
			r.Warn(warning.Error())
		}
		if r.OnWarning != nil {
			r.OnWarning(warning)
		}
	})
}

// Threads returns how many goroutines compute at once.
func (w *Workspace) Threads() int { return tall.BudgetOf(w).Threads() }

// Limit returns Resources.Memory.
func (w *Workspace) Limit() int64 { return tall.BudgetOf(w).Limit() }

// Fits reports whether the given bytes could be reserved.
func (w *Workspace) Fits(bytes int64) bool { return tall.BudgetOf(w).Fits(bytes) }

// Reserve sets memory aside for the named work until release is called, moving matrices to disk to make room.
func (w *Workspace) Reserve(ctx context.Context, what string, bytes int64) (release func(), err error) {
	return tall.BudgetOf(w).Reserve(ctx, what, bytes)
}

// Report tells Resources.Progress how far the named work has come.
func (w *Workspace) Report(name string, done, total int64) {
	tall.BudgetOf(w).Report(name, done, total)
}

// Warn gives a warning of the caller's own, under the code "other".
func (w *Workspace) Warn(message string) { tall.Warn(w, "other", "%s", message) }

// Tall is a matrix with many rows and few columns, in memory or on disk.
type Tall tall.Matrix

// Tall views a as a Tall matrix. A *mat.Dense is not copied.
func (w *Workspace) Tall(a mat.Matrix) *Tall {
	if a == nil {
		return nil
	}
	return tall.Wrap(w, linalg.FromGonum(a))
}

// Workspace returns what the matrix counts against.
func (t *Tall) Workspace() *Workspace { return tall.SpaceOf[Workspace](t) }

// Dims returns the numbers of rows and columns.
func (t *Tall) Dims() (rows, cols int) { return tall.Dims(t) }

// Rows returns the number of rows.
func (t *Tall) Rows() int {
	rows, _ := t.Dims()
	return rows
}

// Cols returns the number of columns.
func (t *Tall) Cols() int {
	_, cols := t.Dims()
	return cols
}

// Dense returns a copy of the whole matrix, outside the memory budget.
func (t *Tall) Dense(ctx context.Context) (*mat.Dense, error) {
	a, err := tall.Dense(ctx, t)
	if err != nil {
		return nil, err
	}
	return linalg.ToGonum(a), nil
}

// Each shows f the rows in order, a panel at a time. f must not change or keep the panel.
func (t *Tall) Each(ctx context.Context, f func(row int, panel *mat.Dense) error) error {
	if f == nil {
		return errors.New("there is no function to show the rows to")
	}
	return tall.Sweep(ctx, func(lo int, p []linalg.Mat) error { return f(lo, linalg.ToGonum(p[0])) }, tall.In(t))
}

// Close gives the matrix's memory or disk back to the workspace.
func (t *Tall) Close() { tall.Close(t) }
