package pass

import (
	"context"
	"fmt"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/block"
	"github.com/nysstream/nysstream/internal/codec"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
)

// DiagonalFile is the attachment in which a store keeps K's exact diagonal, as little-endian float64.
const DiagonalFile = "diagonal.f64"

type storeSource struct {
	store    *block.Store
	ordering Ordering
}

// FromStore returns the source that maps a store's blocks, one at a time.
func FromStore(s *block.Store) Source {
	if s == nil {
		return noSource
	}
	if s.Manifest().Sparse {
		return storeSource{s, &storeOrdering{store: s}}
	}
	return storeSource{store: s}
}

func (s storeSource) Info() Info {
	m := s.store.Manifest()
	return Info{
		Size: m.Size, BlockColumns: m.BlockColumns, Tolerance: m.Tolerance, Scale: m.Scale,
		Noise: m.Tolerance * m.Scale, SquaredNorm: m.SquaredNorm, ID: m.ID, Ordering: s.ordering,
	}
}

func (s storeSource) Diagonal(ctx context.Context) ([]float64, error) {
	diagonal := make([]float64, s.Info().Size)
	if err := readAttachment(ctx, s.store, DiagonalFile, tall.Bytes(diagonal)); err != nil {
		return nil, err
	}
	// K is the matrix as stored. With any other trace, shifts and errors would be those of no matrix at all.
	if step := codec.Step(s.Info().Noise); step > 0 {
		for i, d := range diagonal {
			diagonal[i] = math.RoundToEven(d/step) * step
		}
	}
	return diagonal, nil
}

func (s storeSource) Open(_ context.Context, lo, _, workers int) (Block, error) {
	b, err := s.store.Map(lo/s.Info().grid().Width, workers)
	if err != nil {
		return nil, err
	}
	return &storeBlock{b, make([]int, max(workers, 1)), make([]Tile, max(workers, 1))}, nil
}

// storeBlock is a mapped block. The engine knows it, and decodes from it straight into its own padded tiles.
type storeBlock struct {
	*block.Block
	strips []int  // by worker: one more than the first row of the strip that it last read
	tiles  []Tile // by worker, for Fill
}

// enter lets go of a worker's last strip when it moves on, so that mapped pages stay bounded whoever reads.
func (b *storeBlock) enter(worker, row int) *block.Block {
	if b.strips[worker] != row+1 {
		b.Release(b.strips[worker] - 1)
		b.strips[worker] = row + 1
	}
	return b.Block
}

func (b *storeBlock) Fill(worker int, dst *mat.Dense, row, col int) error {
	if worker < 0 || worker >= len(b.tiles) {
		return fmt.Errorf("the block is open for %d workers, so not for worker %d", len(b.tiles), worker)
	}
	t, out := &b.tiles[worker], linalg.FromGonum(dst)
	t.block, t.worker = b, worker
	t.move(tiling.Span{Lo: row, Hi: row + out.Rows}, tiling.Span{Lo: col, Hi: col + out.Cols})
	src, err := t.double()
	if err != nil {
		return err
	}
	out.CopyFrom(src)
	return nil
}
