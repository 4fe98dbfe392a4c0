package pass

import (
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

// Workspace shares Resources among all the steps of a job. A nil or zero one has the zero Resources. Its methods are:
//
//	Threads() int                     how many goroutines compute at once
//	Tall(a mat.Matrix) *Tall          a as an operand; a *mat.Dense is not copied
//	Limit() int64                     Resources.Memory
//	Fits(bytes int64) bool            whether Reserve would succeed
//	Reserve(ctx, what, bytes)         sets memory aside, until the function that it returns is called
//	Report(name, done, total)         tells Resources.Progress
//	Warn(message string)              tells Resources.Warn
type Workspace = tall.Workspace

// NewWorkspace returns a workspace within r.
func NewWorkspace(r Resources) *Workspace {
	w := tall.NewWorkspace(r.Threads, r.Memory, r.Scratch)
	var report func(name string, done, total int64)
	if r.Progress != nil {
		report = func(name string, done, total int64) { r.Progress(Progress{name, done, total}) }
	}
	tall.Listen(w, report, r.Warn)
	return w
}

// Tall is a matrix with many rows and few columns, in memory or on disk. Its methods are:
//
//	Dims() (rows, cols int)           its shape, which Rows and Cols give too
//	Dense(ctx) (*mat.Dense, error)    a copy of it all, outside the memory budget
//	Each(ctx, f) error                shows f(row, panel) the rows in order; f must not change or keep the panel
//	Workspace() *Workspace            what it counts against
//	Close()                           gives its memory or disk back
type Tall = tall.Tall
