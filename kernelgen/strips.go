package kernelgen

import (
	"context"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/pass"
)

// readAheadColumns is how much of a strip is read at once. Each of its rows takes a system call, which for one tile's width
// costs more than the copy does.
const readAheadColumns = 8 * tiling.Side

// matrixBlock is an open block of a precomputed kernel. A worker takes the tiles of a strip in turn, so it reads ahead.
type matrixBlock struct {
	*matrix
	end     int // of the block's columns
	release func()
}

// readAhead is the part of the matrix that one worker has read last. Its first entry is (row, col).
type readAhead struct {
	row, col int
	part     linalg.Mat
	buffer   []float64
}

// open returns the block that ends before the column hi. If memory is short, it reads tile by tile.
func (k *matrix) open(ctx context.Context, space *pass.Workspace, hi, workers int) (pass.Block, error) {
	const budgetShare = 16
	bytes := 8 * int64(workers) * tiling.Side * readAheadColumns
	if !space.Fits(budgetShare * bytes) {
		k.ahead = nil
		return pass.FillFunc(k.fill), nil
	}
	release, err := space.Reserve(ctx, "reading the matrix", bytes)
	if err != nil {
		return nil, err
	}
	if len(k.ahead) != workers {
		k.ahead = make([]readAhead, workers)
	}
	return &matrixBlock{k, hi, release}, nil
}

func (b *matrixBlock) Fill(worker int, dst *mat.Dense, row, col int) error {
	size := len(b.starts) - 1
	if err := checkTile(dst, row, col, size, size); err != nil {
		return err
	}
	out, a := linalg.FromGonum(dst), &b.ahead[worker]
	if isRead := row == a.row && out.Rows <= a.part.Rows && col >= a.col && col+out.Cols <= a.col+a.part.Cols; !isRead {
		end := min(col+readAheadColumns, b.end, row+out.Rows) // a pass stays on and below the diagonal
		part := linalg.Scratch(&a.buffer, out.Rows, max(end-col, out.Cols))
		if err := b.read(part, row, col); err != nil {
			a.part = linalg.Mat{}
			return err
		}
		a.row, a.col, a.part = row, col, part
	}
	out.CopyFrom(a.part.Slice(0, out.Rows, col-a.col, col-a.col+out.Cols))
	return nil
}

func (b *matrixBlock) Close() error {
	b.release()
	return nil
}
