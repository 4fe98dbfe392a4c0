package tall

import (
	"context"
	"unsafe"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
)

// NewSingle is New for a matrix that is stored in float32, in half the space. It needs an even number of columns.
// Panels are float64 as for any matrix, and storing one rounds it and spoils the panel.
//
// Transform turns the matrix into float64 within the same space, so it must keep at most half of the columns.
func NewSingle[S AnySpace, M AnyMatrix, W Maker[S, M]](ctx context.Context, w W, rows, cols int) (*M, error) {
	m, err := spaceOf(w).newMatrix(ctx, rows, cols/2)
	m.cols, m.single = cols, true
	return &M{m}, err
}

// panelStride returns the stride of m's panels.
func (m *matrix) panelStride() int {
	if m.single {
		return m.cols
	}
	return m.stride
}

// singles views the space of x as twice as many float32.
func singles(x []float64) []float32 {
	return unsafe.Slice((*float32)(unsafe.Pointer(unsafe.SliceData(x))), 2*len(x))
}

// loadSingle reads the stored rows into the second half of the panel, and widens them from the front. No number is
// overwritten before it has been read.
func (m *matrix) loadSingle(lo int, panel linalg.Mat) error {
	wide := panel.Data
	stored := wide[len(wide)/2:]
	if m.memory != nil {
		stored = m.memory[lo*m.stride:][:len(stored)]
	} else if err := m.readFile(lo, stored); err != nil {
		return err
	}
	for i, v := range singles(stored)[:len(wide)] {
		wide[i] = float64(v)
	}
	return nil
}

// storeSingle rounds the panel into its own first half, and writes that.
func (m *matrix) storeSingle(lo int, panel linalg.Mat) error {
	wide := panel.Data
	stored := wide[:len(wide)/2]
	if m.memory != nil {
		stored = m.memory[lo*m.stride:][:len(stored)]
	}
	narrow := singles(stored)[:len(wide)]
	for i, v := range wide {
		narrow[i] = float32(v)
	}
	if m.memory != nil {
		return nil
	}
	return m.writeFile(lo, stored)
}

// transformSingle is Transform for a matrix in float32. Each row of the product takes the place of the row it came from.
func (m *matrix) transformSingle(ctx context.Context, b linalg.Mat) error {
	if b.Cols > m.stride {
		panic("tall: the product does not fit in the space of a float32 matrix")
	}
	buffers := make([][]float64, m.space.Threads())
	err := Sweep(ctx, func(lo int, p []linalg.Mat) error {
		double := *m // taken here, where the sweep keeps the rows from moving to disk
		double.cols, double.single = b.Cols, false
		return parallel.Each(ctx, len(buffers), len(buffers), func(_, i int) error {
			first, end := p[0].Rows*i/len(buffers), p[0].Rows*(i+1)/len(buffers)
			out := double.view(lo+first, lo+end, &buffers[i])
			linalg.Gemm(1, out, 1, p[0].RowRange(first, end), linalg.N, b, linalg.N, 0)
			return double.store(lo+first, out)
		})
	}, In(&Matrix{m}))
	m.cols, m.single = b.Cols, false
	return err
}
