package pass

import (
	"context"
	"fmt"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
)

// DefaultBlockColumns is the block width of a source that names none.
const DefaultBlockColumns = 2000

// Info describes a source. Only Size is required.
type Info struct {
	Size         int // K is Size×Size
	BlockColumns int
	// Tolerance is the error allowed in each entry, as a share of Scale. From 6e-8 up, products run in float32 with
	// float64 sums.
	Tolerance float64
	// Scale is the largest magnitude of an entry, or a lower bound near it.
	Scale float64
	// Noise bounds the error that the entries do have, beyond float64 rounding. Pseudo-inverses cut off there.
	Noise float64
	// SquaredNorm is ‖K‖²_F, or 0 if it would take a pass to know.
	SquaredNorm float64
	// Indefinite is set when the formula behind K is known to allow negative eigenvalues.
	Indefinite bool
	// ID changes whenever the entries do. Checkpoints and clusters need it.
	ID string
	// Ordering is nil unless the blocks hold K with its rows and columns in another order.
	Ordering Ordering
	// Far is nil unless products with an ordered source can leave its far tiles out.
	Far FarField
}

func (i Info) grid() tiling.Grid {
	if i.BlockColumns <= 0 {
		i.BlockColumns = DefaultBlockColumns
	}
	return tiling.Grid{Size: i.Size, Width: min(i.BlockColumns, i.Size)}
}

// Single reports whether products with this source run in float32.
func (i Info) Single() bool { return i.Tolerance >= 6e-8 && i.fitsSingle() }

// fitsSingle reports whether the entries are known to lie well within the range of float32.
func (i Info) fitsSingle() bool { return i.Scale >= 0x1p-20 && i.Scale <= 0x1p40 }

// Source is a symmetric matrix that can be visited a column block at a time.
type Source interface {
	Info() Info
	// Diagonal returns K's diagonal, which the caller must not change. It costs no pass.
	Diagonal(ctx context.Context) ([]float64, error)
	// Open prepares the columns [lo, hi) for that many workers. One block is open at a time.
	Open(ctx context.Context, lo, hi, workers int) (Block, error)
}

// Block is an open run of columns.
type Block interface {
	// Fill overwrites dst with the tile whose first entry is (row, col). Workers call it at the same time, each under
	// its own number. Tiles are at most 256×256 and start a multiple of 256 columns into the block.
	Fill(worker int, dst *mat.Dense, row, col int) error
	Close() error
}

// ColumnSource is a Source that can produce chosen columns without visiting the others.
type ColumnSource interface {
	Source
	// OpenColumns prepares the matrix K[:, index]. In Fill, col counts along index.
	OpenColumns(ctx context.Context, index []int, workers int) (Block, error)
}

// ShortcutSource is a Source that holds its entries, but can sometimes produce chosen columns faster than it reads them.
type ShortcutSource interface {
	Source
	// HasShortcut reports whether it now can, for that many columns.
	HasShortcut(columns int) bool
	// OpenShortcut is ColumnSource's OpenColumns.
	OpenShortcut(ctx context.Context, index []int, workers int) (Block, error)
}

// FillFunc overwrites dst with the part of a matrix whose first entry is (row, col). It must be safe to call from
// several goroutines at once.
type FillFunc func(dst *mat.Dense, row, col int) error

// Fill makes f a Block.
func (f FillFunc) Fill(_ int, dst *mat.Dense, row, col int) error { return f(dst, row, col) }

// Close does nothing.
func (FillFunc) Close() error { return nil }

type funcSource struct {
	info Info
	fill FillFunc
}

// noSource stands in for a nil one, so that a pass refuses it as empty.
var noSource Source = funcSource{}

// FromFunc returns the source whose tiles fill computes. To gather a few columns, it asks fill for those alone.
func FromFunc(info Info, fill FillFunc) Source {
	if fill == nil || info.Size < 1 {
		return noSource
	}
	return funcSource{info, fill}
}

func (s funcSource) Info() Info { return s.info }

func (s funcSource) Open(context.Context, int, int, int) (Block, error) { return s.fill, nil }

// OpenColumns takes the part of a column above the diagonal from its row, for fill need know only the lower triangle.
func (s funcSource) OpenColumns(_ context.Context, index []int, _ int) (Block, error) {
	return FillFunc(func(dst *mat.Dense, row, col int) error {
		out := linalg.FromGonum(dst)
		line := make([]float64, out.Rows)
		for j, column := range index[col : col+out.Cols] {
			above := min(max(column-row, 0), out.Rows)
			if above > 0 {
				if err := s.fill(mat.NewDense(1, above, line[:above]), column, row); err != nil {
					return err
				}
			}
			if above < out.Rows {
				if err := s.fill(mat.NewDense(out.Rows-above, 1, line[above:]), row+above, column); err != nil {
					return err
				}
			}
			dst.SetCol(j, line)
		}
		return nil
	}), nil
}

func (s funcSource) Diagonal(ctx context.Context) ([]float64, error) {
	diagonal := make([]float64, s.info.Size)
	var entry mat.Dense
	for i := range diagonal {
		linalg.Alias(&entry, linalg.Shape(diagonal[i:], 1, 1))
		if err := s.fill(&entry, i, i); err != nil {
			return nil, err
		}
		if err := checkFinite(linalg.FromGonum(&entry), i, i); err != nil {
			return nil, err
		}
	}
	return diagonal, ctx.Err()
}

// FromMatrix returns k as a source with float64 arithmetic, in blocks of the given width or, for 0, the default.
func FromMatrix(k mat.Symmetric, blockColumns int) Source {
	if k == nil {
		return noSource
	}
	return FromFunc(Info{Size: k.SymmetricDim(), BlockColumns: blockColumns}, func(dst *mat.Dense, row, col int) error {
		tile := linalg.FromGonum(dst)
		for i := range tile.Rows {
			for j := range tile.Cols {
				tile.Set(i, j, k.At(row+i, col+j))
			}
		}
		return nil
	})
}

func checkFinite(tile linalg.Mat, row, col int) error {
	if linalg.Finite(tile) {
		return nil
	}
	for i := range tile.Rows {
		for j, v := range tile.Row(i) {
			if math.IsNaN(v) || math.IsInf(v, 0) {
				return fmt.Errorf("entry (%d, %d) of the matrix is %g: every entry must be a finite number",
					row+i, col+j, v)
			}
		}
	}
	return nil
}
