package tall

import (
	"context"
	"errors"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
)

// Use is a matrix and what a sweep does with it.
type Use struct {
	m           *matrix
	read, write bool
}

// In is read.
func In[M AnyMatrix](m *M) Use { return Use{own(m), true, false} }

// Out is overwritten.
func Out[M AnyMatrix](m *M) Use { return Use{own(m), false, true} }

// InOut is changed.
func InOut[M AnyMatrix](m *M) Use { return Use{own(m), true, true} }

// PanelRows returns how many rows of that many columns, summed over its matrices, a sweep takes at a time. It is a
// multiple of the products' slab, so that sums do not depend on it.
func PanelRows[S AnySpace](s *S, cols int) int {
	const slab, most = 256, 4096
	bytes := int64(32 << 20)
	if spaceOf(s).memory > 0 {
		bytes = min(bytes, spaceOf(s).memory/32)
	}
	return min(most, max(slab, int(bytes/8)/max(cols, 1)/slab*slab))
}

// SweepBytes bounds the working memory of a sweep over matrices with that many rows and, together, columns.
func SweepBytes[S AnySpace](s *S, rows, cols int) int64 {
	return 2 * 8 * int64(min(rows, PanelRows(s, cols))) * int64(cols)
}

// Sweep calls f on the same rows of each matrix, panel after panel from the top. The budget covers scratch in f as
// large as the panels.
func Sweep(ctx context.Context, f func(lo int, panels []linalg.Mat) error, uses ...Use) error {
	if uses[0].m.stride == 0 && uses[0].m.rows == 0 {
		return errors.New("the matrix is empty: an accumulator has a result only after its pass")
	}
	s, rows, cols := uses[0].m.space, uses[0].m.rows, 0
	matrices := make([]*Matrix, len(uses))
	for i, u := range uses {
		matrices[i] = &Matrix{u.m}
		cols += u.m.panelStride()
	}
	release, err := s.Reserve(ctx, "a panel of rows", SweepBytes(&Space{s}, rows, cols))
	if err != nil {
		return err
	}
	defer release()
	defer Pin(matrices...)()

	step := PanelRows(&Space{s}, cols)
	buffers, panels := make([][]float64, len(uses)), make([]linalg.Mat, len(uses))
	for lo := 0; lo < rows; lo += step {
		if err := ctx.Err(); err != nil {
			return err
		}
		for i, u := range uses {
			panels[i] = u.m.view(lo, min(lo+step, rows), &buffers[i])
			if u.read {
				if err := u.m.loadParallel(ctx, lo, panels[i]); err != nil {
					return err
				}
			}
		}
		if err := f(lo, panels); err != nil {
			return err
		}
		for i, u := range uses {
			if u.write {
				if err := u.m.store(lo, panels[i]); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// loadParallel shares the copying out of the page cache among the threads.
func (m *matrix) loadParallel(ctx context.Context, lo int, panel linalg.Mat) error {
	if m.memory != nil && !m.single {
		return nil
	}
	parts := max(1, min(m.space.Threads(), len(panel.Data)>>17))
	return parallel.Each(ctx, parts, parts, func(_, p int) error {
		i0, i1 := panel.Rows*p/parts, panel.Rows*(p+1)/parts
		return m.load(lo+i0, panel.RowRange(i0, i1))
	})
}
