package pass

import (
	"context"
	"errors"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
)

// Tile is a part of K on or below the diagonal. One on the diagonal (Row == Col) is a whole symmetric square. Any
// other lies wholly below it and also stands for its transpose at (Col, Row), which the pass does not visit.
//
// If the source has an Ordering, Row and Col are places in that order.
//
// Entries are decoded or computed only when an accumulator asks for them, and then once for all accumulators.
type Tile struct {
	Row, Col, Rows, Cols int

	block   Block
	worker  int
	skipped bool // whether the source has left it out
	// ofColumns marks a tile of some listed columns, whose Col counts along the list. None is on the diagonal.
	ofColumns bool
	mixed     bool // whether both precisions are likely to be wanted, so that one decoding should serve them

	hasDouble, hasSingle bool
	doubles              []float64
	singles              []float32
	dense                mat.Dense
}

// Dense returns the entries. They are good until Add returns, and must not be changed.
func (t *Tile) Dense() (*mat.Dense, error) {
	if t.block == nil {
		return nil, errors.New("only the engine makes tiles")
	}
	_, err := t.double()
	return &t.dense, err
}

// IsZero reports whether the source knows every entry to be 0 without looking at them.
func (t *Tile) IsZero() bool {
	stored, ok := t.block.(*storeBlock)
	return t.skipped || ok && stored.IsZero(t.Row, t.Col)
}

// columnTiles returns a tile of the listed columns for each worker.
func columnTiles(columns Block, workers int) []Tile {
	tiles := make([]Tile, workers)
	for i := range tiles {
		tiles[i] = Tile{block: columns, worker: i, ofColumns: true}
	}
	return tiles
}

func (t *Tile) move(rows, cols tiling.Span) {
	t.Row, t.Rows, t.Col, t.Cols = rows.Lo, rows.Len(), cols.Lo, cols.Len()
	t.hasDouble, t.hasSingle = false, false
}

func (t *Tile) onDiagonal() bool { return t.Row == t.Col && !t.ofColumns }

// weight is the number of times that the tile occurs in K.
func (t *Tile) weight() float64 {
	if t.onDiagonal() {
		return 1
	}
	return 2
}

func tileView[E linalg.Float](buf *[]E, rows, cols int) linalg.View[E] {
	*buf = linalg.Grow(*buf, tiling.Side*tiling.Stride)
	return linalg.View[E]{Rows: rows, Cols: cols, Stride: tiling.Stride, Data: *buf}
}

func (t *Tile) double() (linalg.Mat, error) {
	a := tileView(&t.doubles, t.Rows, t.Cols)
	if t.hasDouble {
		return a, nil
	}
	t.hasDouble = true
	linalg.Alias(&t.dense, a)
	if t.skipped {
		a.Zero()
		return a, nil
	}
	if stored, ok := t.block.(*storeBlock); ok {
		return a, stored.enter(t.worker, t.Row).Read(t.worker, a.Data, a.Stride, t.Row, t.Col)
	}
	if err := t.block.Fill(t.worker, &t.dense, t.Row, t.Col); err != nil {
		return a, err
	}
	if t.onDiagonal() {
		a.MirrorLower()
	}
	return a, checkFinite(a, t.Row, t.Col)
}

// singleFiller is a Block that can give some tiles in float32 for less work. It reports whether it did.
type singleFiller interface {
	FillSingle(worker int, dst linalg.View[float32], row, col int) bool
}

// prepareSingle tells a block that its tiles will be wanted in float32, if it needs to know.
func prepareSingle(ctx context.Context, b Block) error {
	if b, ok := b.(interface{ PrepareSingle(context.Context) error }); ok {
		return b.PrepareSingle(ctx)
	}
	return nil
}

func (t *Tile) single() (linalg.View[float32], error) {
	a := tileView(&t.singles, t.Rows, t.Cols)
	if t.hasSingle {
		return a, nil
	}
	t.hasSingle = true
	if stored, ok := t.block.(*storeBlock); ok && !t.mixed && !t.hasDouble {
		return a, stored.enter(t.worker, t.Row).Read32(t.worker, a.Data, a.Stride, t.Row, t.Col)
	}
	if b, ok := t.block.(singleFiller); ok && !t.mixed && !t.hasDouble && !t.skipped &&
		b.FillSingle(t.worker, a, t.Row, t.Col) {
		if t.onDiagonal() {
			a.MirrorLower()
		}
		return a, nil
	}
	wide, err := t.double()
	for i := range a.Rows {
		linalg.Narrow(wide.Row(i), a.Row(i))
	}
	return a, err
}
