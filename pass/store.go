package pass

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/block"
	"github.com/nysstream/nysstream/internal/codec"
	"github.com/nysstream/nysstream/internal/tall"
)

// DiagonalFile is the attachment in which a store keeps K's exact diagonal, as little-endian float64.
const DiagonalFile = "diagonal.f64"

type storeSource struct{ store *block.Store }

// FromStore returns the source that maps a store's blocks, one at a time.
func FromStore(s *block.Store) Source { return storeSource{s} }

func (s storeSource) Info() Info {
	m := s.store.Manifest()
	return Info{
		Size: m.Size, BlockColumns: m.BlockColumns, Tolerance: m.Tolerance, Scale: m.Scale,
		Noise: m.Tolerance * m.Scale, SquaredNorm: m.SquaredNorm, ID: m.ID,
	}
}

func (s storeSource) Diagonal(ctx context.Context) ([]float64, error) {
	f, err := s.store.OpenAttachment(ctx, DiagonalFile)
	if err != nil {
		return nil, err
	}
	diagonal := make([]float64, s.Info().Size)
	bytes := tall.Bytes(diagonal)
	if _, err = io.ReadFull(io.NewSectionReader(f, 0, int64(len(bytes))), bytes); err != nil {
		err = fmt.Errorf("%s: %w", f.Name(), err)
	}
	// K is the matrix as stored. With any other trace, shifts and errors would be those of no matrix at all.
	if step := codec.Step(s.Info().Noise); step > 0 {
		for i, d := range diagonal {
			diagonal[i] = math.RoundToEven(d/step) * step
		}
	}
	return diagonal, errors.Join(err, f.Close())
}

func (s storeSource) Open(_ context.Context, lo, _, workers int) (Block, error) {
	b, err := s.store.Map(lo/s.Info().grid().Width, workers)
	if err != nil {
		return nil, err
	}
	return storeBlock{b}, nil
}

// storeBlock is a mapped block. The engine knows it, and decodes from it straight into its own padded tiles.
type storeBlock struct{ *block.Block }

func (b storeBlock) Fill(worker int, dst *mat.Dense, row, col int) error {
	rows, cols := dst.Dims()
	t := Tile{Row: row, Col: col, Rows: rows, Cols: cols, block: b, worker: worker}
	src, err := t.Dense()
	if err == nil {
		dst.Copy(src)
	}
	return err
}
