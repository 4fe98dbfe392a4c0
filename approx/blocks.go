package approx

import (
	"context"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/pass"
)

// blockBasis is Q·rotation·diag(scale) for a block-diagonal Q, as a tall.Implicit.
type blockBasis struct {
	rows     *pass.Tall // each row's entries in its own block of Q, and last the number of that block
	widths   []int      // of the blocks
	rotation linalg.Mat
	scale    []float64 // nil for ones
	release  func()    // of the rotation's memory; nil if the rows and the rotation are another's
}

func (b *blockBasis) tall() *pass.Tall {
	return tall.FromImplicit(b.rows.Workspace(), b, b.rows.Rows(), b.rotation.Cols)
}

// reserve counts the rotation against the budget, until b is closed.
func (b *blockBasis) reserve(ctx context.Context, rows, cols int) (err error) {
	b.release, err = b.rows.Workspace().Reserve(ctx, fmt.Sprintf("a core of rank %d", rows), 8*int64(rows)*int64(cols))
	return err
}

func (b *blockBasis) Close() {
	if b.release != nil {
		b.rows.Close()
		b.release()
	}
}

// eachPart shows f the rows of a panel that lie in one part, a few at a time: their numbers, their entries, and where
// the part's columns start in Q.
func (b *blockBasis) eachPart(panel linalg.Mat, f func(rows []int, q linalg.Mat, first int)) error {
	groups, err := tall.ByPart(panel, len(b.widths))
	var buf []float64
	first := 0
	for p, group := range groups {
		for rows := range slices.Chunk(group, tiling.Side) {
			f(rows, tall.Pick(panel, rows, b.widths[p], &buf), first)
		}
		first += b.widths[p]
	}
	return err
}

// addProduct adds a panel of Q times a to y.
func (b *blockBasis) addProduct(threads int, y, panel, a linalg.Mat) error {
	var buf []float64
	return b.eachPart(panel, func(rows []int, q linalg.Mat, first int) {
		sum := tall.Pick(y, rows, y.Cols, &buf)
		linalg.Gemm(threads, sum, 1, q, linalg.N, a.RowRange(first, first+q.Cols), linalg.N, 1)
		for i, row := range rows {
			copy(y.Row(row), sum.Row(i))
		}
	})
}

func (b *blockBasis) Load(lo int, panel linalg.Mat) error {
	defer tall.Pin(b.rows)()
	var buf []float64
	q, err := tall.Read(b.rows, lo, lo+panel.Rows, &buf)
	if err != nil {
		return err
	}
	panel.Zero()
	err = b.addProduct(1, panel, q, b.rotation)
	if b.scale != nil {
		panel.ScaleColumns(b.scale)
	}
	return err
}

func (b *blockBasis) Cross(ctx context.Context, x *pass.Tall) (linalg.Mat, error) {
	threads, sum := b.rows.Workspace().Threads(), linalg.New(b.rotation.Rows, x.Cols())
	var buf []float64
	err := tall.Sweep(ctx, func(_ int, p []linalg.Mat) error {
		return b.eachPart(p[0], func(rows []int, q linalg.Mat, first int) {
			picked := tall.Pick(p[1], rows, sum.Cols, &buf)
			linalg.Gemm(threads, sum.RowRange(first, first+q.Cols), 1, q, linalg.T, picked, linalg.N, 1)
		})
	}, tall.In(b.rows), tall.In(x))
	product := linalg.Product(threads, b.rotation, linalg.T, sum, linalg.N)
	linalg.ScaleRows(product, b.scale)
	return product, err
}

func (b *blockBasis) AddTo(ctx context.Context, y *pass.Tall, scale, alpha float64, a linalg.Mat) error {
	threads, rotated := b.rows.Workspace().Threads(), linalg.New(b.rotation.Rows, a.Cols)
	a = a.Clone()
	linalg.ScaleRows(a, b.scale)
	linalg.Gemm(threads, rotated, alpha, b.rotation, linalg.N, a, linalg.N, 0)
	return tall.Sweep(ctx, func(_ int, p []linalg.Mat) error {
		for i := range p[0].Rows {
			linalg.Affine(p[0].Row(i), scale, 0)
		}
		return b.addProduct(threads, p[0], p[1], rotated)
	}, tall.InOut(y), tall.In(b.rows))
}

// blockWeights returns V·Λ⁻¹, the usual extension of eigenvectors. No continuous map of a row's kernel values could
// give the rows of V themselves, short of solving with K. This one gives K·V·Λ⁻¹, whose projection on V is V.
func (m *Model) blockWeights() *pass.Tall {
	b := *m.blocks
	b.scale, b.release = inverseAbove(m.Values, m.valueFloor()), nil
	return b.tall()
}

// valueFloor is the size below which a value may be all noise.
func (m *Model) valueFloor() float64 {
	size := float64(m.Vectors.Rows())
	return max(m.noise*math.Sqrt(size), 2*roundoff*size*floats.Norm(m.Values, math.Inf(1)))
}
