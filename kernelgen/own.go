package kernelgen

import (
	"errors"
	"fmt"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
)

// This file calls a caller's own kernel, in either form, and checks what comes back.

// UseFunc gives points that were read from a file their caller's kernel again. Files record only its name.
// It replaces any TileFunc, and does nothing to points of a built-in kernel.
func (p *Points) UseFunc(f func(x, y []float64) float64) { p.orZero().useOwn(f, nil) }

// UseTileFunc is UseFunc for a Kernel.TileFunc. Files do not record the form, so either serves the same points.
// It is an error if f is nil or the points' kernel is built in.
func (p *Points) UseTileFunc(f func(dst, x, y *mat.Dense) error) error {
	switch {
	case p.Len() == 0:
		return errNoPoints
	case f == nil:
		return errors.New("the TileFunc is nil")
	case p.Kernel().BuiltIn():
		return fmt.Errorf("the points of %s have the built-in kernel %s, which takes no TileFunc", p.Name(), p.Kernel().Name)
	}
	p.useOwn(nil, f)
	return nil
}

func (p *Points) useOwn(ofPair func(x, y []float64) float64, ofTile func(dst, x, y *mat.Dense) error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if k := &p.metadata.Kernel; !k.BuiltIn() {
		k.Func, k.TileFunc = ofPair, ofTile
		p.geometry.Store(nil)
	}
}

// tileFuncCopies is how many dense copies of a strip's rows a worker may hold for a TileFunc: its two arguments, and
// the three that SquaredDistances makes of them.
const tileFuncCopies = 5

// ownBuffers are one worker's arguments to a TileFunc.
type ownBuffers struct{ x, y, diagonal []float64 }

// callOwn writes the caller's kernel between the rows of x and those of y to out.
func (e *evaluator) callOwn(out, x, y linalg.Mat) (err error) {
	// The caller could not recover from a panic in a worker's goroutine, and gonum panics at any mismatch of shapes.
	defer func() {
		if cause := recover(); cause != nil {
			err = problem.New("own_kernel", "kernel %q panicked on %d and %d rows of %d features: %v",
				e.kernel.Name, x.Rows, y.Rows, x.Cols, cause)
		}
	}()
	if e.kernel.TileFunc != nil {
		return e.callTileFunc(out, x, y)
	}
	for i := range x.Rows {
		for j := range y.Rows {
			out.Set(i, j, e.kernel.Func(x.Row(i), y.Row(j)))
		}
	}
	return nil
}

func (e *evaluator) callTileFunc(out, x, y linalg.Mat) error {
	// The function gets copies, since x serves further tiles and other workers read y.
	ownX, ownY := linalg.Scratch(&e.ownBuffers.x, x.Rows, x.Cols), linalg.Scratch(&e.ownBuffers.y, y.Rows, y.Cols)
	ownX.CopyFrom(x)
	ownY.CopyFrom(y)
	out.Zero()
	dst := linalg.ToGonum(out)
	if err := e.kernel.TileFunc(dst, linalg.ToGonum(ownX), linalg.ToGonum(ownY)); err != nil {
		return problem.New("own_kernel", "kernel %q: %w", e.kernel.Name, err)
	}
	result := linalg.FromGonum(dst)
	if result.Rows != out.Rows || result.Cols != out.Cols {
		return problem.New("own_kernel", "kernel %q made its %d×%d tile %d×%d: it needs a row for each row of x, and a column "+
			"for each row of y", e.kernel.Name, out.Rows, out.Cols, result.Rows, result.Cols)
	}
	if &result.Data[0] != &out.Data[0] || result.Stride != out.Stride { // as after CloneFrom
		out.CopyFrom(result.Clone())
	}
	return nil
}

// ownDiagonal writes the caller's k(x, x) for each row of x.
func (e *evaluator) ownDiagonal(dst []float64, x linalg.Mat) error {
	side := 1
	if e.kernel.TileFunc != nil {
		side = 16 // small tiles waste few entries, and still spread the cost of a call
	}
	for lo := 0; lo < len(dst); lo += side {
		rows := x.RowRange(lo, min(lo+side, len(dst)))
		tile := linalg.Scratch(&e.ownBuffers.diagonal, rows.Rows, rows.Rows)
		if err := e.callOwn(tile, rows, rows); err != nil {
			return err
		}
		for i := range rows.Rows {
			dst[lo+i] = tile.At(i, i)
		}
	}
	return nil
}

// checkOwnTile returns an error that names the line of the first unusable entry. The tile is the one that e has just
// computed for a strip of p.
func (e *evaluator) checkOwnTile(p *Points, tile linalg.Mat) error {
	if linalg.Inner(tile, tile) <= largestEntry {
		return nil
	}
	for i := range tile.Rows {
		row := e.span.Lo + i
		if e.order != nil {
			row = int(e.order[row])
		}
		for _, v := range tile.Row(i) {
			if !(math.Abs(v) <= largestEntry) {
				return errOwnValue(p.Where(row), e.kernel.Name, v)
			}
		}
	}
	return nil
}

// errOwnValue is the error for a value of a caller's kernel that is NaN or too large.
func errOwnValue(where, kernel string, value float64) error {
	code := "kernel_too_large"
	if math.IsNaN(value) {
		code = "own_kernel"
	}
	return problem.New(code, "%s: kernel %q gives %g for this row: it must give a finite number, of at most %g in size, "+
		"for every pair of rows", where, kernel, value, largestEntry)
}

// errNewRowNotFinite is the error for a new row whose kernel values are not all finite.
func errNewRowNotFinite(k kernels.Kernel, file string, line int) error {
	if k.Family == kernels.OfVectors {
		return problem.New("own_kernel", "%s:%d: kernel %q gives NaN or overflows on this row: it must give a finite number "+
			"for every pair of rows", file, line, k.Name)
	}
	return fmt.Errorf("%s:%d: the kernel overflows on this row: its values are far beyond the training data's", file, line)
}
