package block

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/codec"
	"github.com/nysstream/nysstream/internal/cpu"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tiling"
)

// Fill writes into dst the tile whose top-left entry is (row, col). Of a tile on the diagonal, only the lower half
// counts. dst lies at the start of a 64-byte-aligned buffer of 256 rows with stride 272, all of which Fill may write.
//
// Workers are numbered from 0 and run at once. Each gets the tiles of a strip one after another, left to right.
type Fill func(worker int, dst *mat.Dense, row, col int) error

var errNilFill = errors.New("the function that fills tiles is nil")

var errOverflow = errors.New("the squares of the matrix's entries overflow: scale the data or the kernel down")

// tileEncoder computes and encodes tiles, on one goroutine.
type tileEncoder struct {
	encoder *codec.Encoder
	values  []float64
	dense   mat.Dense
}

func newTileEncoder(l layout) tileEncoder {
	return tileEncoder{
		encoder: codec.NewEncoder(cpu.Best(), l.step),
		values:  linalg.Aligned[float64](tiling.Side * tiling.Stride),
	}
}

// encode writes a tile's payload to the start of dst. Its sum of squares includes the mirror image.
func (e *tileEncoder) encode(dst []byte, fill Fill, worker int, rows, cols tiling.Span) (codec.Tile, error) {
	a := linalg.Mat{Rows: rows.Len(), Cols: cols.Len(), Stride: tiling.Stride, Data: e.values}
	linalg.Alias(&e.dense, a)
	if err := fill(worker, &e.dense, rows.Lo, cols.Lo); err != nil {
		return codec.Tile{}, err
	}
	if rows == cols {
		a.MirrorLower()
	}
	tile, err := e.encoder.Encode(dst, a)
	if bad, ok := errors.AsType[*codec.NotFiniteError](err); ok {
		row, col := rows.Lo+bad.Row, cols.Lo+bad.Col
		return tile, fmt.Errorf("entry (%d, %d) of the matrix is %v", max(row, col), min(row, col), bad.Value)
	}
	if rows != cols {
		tile.Squares *= 2
	}
	if !finite(tile.Squares) {
		return tile, errOverflow
	}
	return tile, err
}

// maxChunkTiles is how many of the largest tiles a chunk holds. A longer strip takes several chunks.
const maxChunkTiles = 16

// stripWorker has two chunks, so that it fills one while the other waits for its turn.
type stripWorker struct {
	tileEncoder
	hash   tileHash
	chunks [2]chunk
	turn   int
}

func newStripWorker(l layout) *stripWorker {
	w := &stripWorker{tileEncoder: newTileEncoder(l)}
	for i := range w.chunks {
		w.chunks[i].data = make([]byte, 0, min(l.grid.Block(0).TileColumns(), maxChunkTiles)*codec.MaxSize)
	}
	return w
}

// blockJob is a block being encoded.
type blockJob struct {
	id      storeID
	shape   tiling.Block
	fill    Fill
	out     *sequencer
	entries []entry
	squares []float64 // by strip, so that the order of summing is fixed
}

// encodeBlock writes the file of a block to out.
func (l layout) encodeBlock(ctx context.Context, out io.Writer, shape tiling.Block, workers []*stripWorker, fill Fill,
	progress func(entries int64),
) error {
	job := blockJob{
		id: l.id, shape: shape, fill: fill, out: newSequencer(out, progress),
		entries: make([]entry, shape.Before(shape.Strips())), squares: make([]float64, shape.Strips()),
	}
	var taken atomic.Int64
	parallel.Do(len(workers), func(worker int) {
		for s := int(taken.Add(1)) - 1; s < shape.Strips(); s = int(taken.Add(1)) - 1 {
			if err := job.strip(ctx, workers[worker], worker, s); err != nil {
				job.out.fail(err)
				return
			}
		}
	})
	if job.out.err != nil {
		return job.out.err
	}
	var squares float64
	for _, s := range job.squares {
		squares += s
	}
	_, err := out.Write(l.appendIndex(nil, shape.Cols.Lo/l.grid.Width, shape, job.entries, squares))
	return err
}

func (job *blockJob) strip(ctx context.Context, w *stripWorker, worker, s int) error {
	rows, first := job.shape.Rows(s), job.shape.Before(s)
	for t, tiles := 0, job.shape.Tiles(s); t < tiles; {
		c := &w.chunks[w.turn]
		w.turn = 1 - w.turn
		if err := job.out.begin(c, first+t); err != nil {
			return err
		}
		for ; t < tiles && cap(c.data)-len(c.data) >= codec.MaxSize; t++ {
			if err := ctx.Err(); err != nil {
				return err
			}
			cols, room := job.shape.Tile(s, t), c.data[len(c.data):cap(c.data)]
			tile, err := w.encode(room, job.fill, worker, rows, cols)
			if err != nil {
				return err
			}
			crc := w.hash.sum(job.id, rows.Lo, cols.Lo, tile.Kind, room[:tile.Size])
			job.entries[first+t] = entry{size: uint32(tile.Size), crc: crc, kind: tile.Kind}
			job.squares[s] += tile.Squares
			c.data = c.data[:len(c.data)+tile.Size]
			c.tiles++
			c.entries += tiling.TileEntries(rows, cols)
		}
		job.out.submit(c)
	}
	return nil
}
