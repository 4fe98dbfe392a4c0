package pass

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
)

// kind is all that the engine knows of one sort of built-in accumulator.
type kind struct {
	name    string // in a saved plan
	operand bool   // whether it takes a tall operand
	single  bool   // whether it may multiply in float32
	tall    bool   // whether its result has a row for each row of K
	zeros   bool   // whether it must see the tiles that are zero too
	// result checks the task against an m×m matrix, and returns the shape of its result.
	result func(t *task, m int) (rows, cols int, err error)
	// cost returns the feeder's working memory, and its arithmetic for each entry visited.
	cost   func(width int, s layout) (bytes int64, flops float64)
	feeder func(t *task, s layout) feeder
	// direct is set if it needs only the listed columns of K. It stands in for the feeder where a source gives those.
	direct func(t *task, columns Block, s layout) (stripFunc, error)
}

// stripFunc does a worker's share of a task for some rows of the listed columns.
type stripFunc func(worker int, rows tiling.Span) error

var kinds = []*kind{
	columnsKind, productKind, sketchKind, coreKind, residualKind, normKind, columnNormsKind, partProductKind, partCoreKind,
	columnProductKind, submatrixKind,
}

// spec is all that defines a built-in accumulator, beside its tall operand. It is the accumulator's wire form.
type spec struct {
	Kind    string    `json:"kind"`
	Label   string    `json:"name"`
	Index   []int     `json:"index,omitempty"`
	Weights []float64 `json:"weights,omitempty"`
	Shift   float64   `json:"shift,omitempty"`
	Parts   []int     `json:"parts,omitempty"` // the widths of a block-diagonal operand's blocks
	Seed    uint64    `json:"seed,omitempty"`
	Exact   bool      `json:"exact,omitempty"`
	Bits    int       `json:"bits,omitempty"` // of the integers that may stand in for float32
	// Rounded multiplies in float32 whatever the source's tolerance.
	Rounded bool `json:"rounded,omitempty"`
	// StoredSingle keeps a tall result in float32.
	StoredSingle bool `json:"stored_float32,omitempty"`
	// Shortcut is settled before a pass is shared out, because its blocks give other parts of C than visits do.
	Shortcut bool `json:"shortcut,omitempty"`
	// Far is the ID of the far field, if the blocks give only the near tiles' part of a product.
	Far   string `json:"far,omitempty"`
	Width int    `json:"width,omitempty"` // columns of the operand, or of the result if there is none
}

// task is a built-in accumulator: a spec and an operand go in, and one matrix comes out that is a sum over blocks.
// That is what lets a pass be written to a file, split and added up again.
type task struct {
	spec
	kind     *kind
	operand  *Tall
	open     OpenFunc  // for columns that are no part of K
	embedded bool      // in a caller's accumulator, whose Add decides which tiles it sees
	scan     *scanning // for those, if they are not kept
	sum      *Tall
	small    linalg.Mat // sum, once the pass is over, unless it is tall
	order    []int32    // the source's, while a pass runs; nil if it has none
	feed     feeder     // while a pass runs
}

// allowsSingle reports whether the task may multiply by this source in float32.
func (t *task) allowsSingle(info Info) bool { return info.Single() || t.Rounded && info.fitsSingle() }

// feeder is a task's working state during a pass. In each block, a worker adds the tiles of a strip and then ends it.
type feeder interface {
	begin(b tiling.Block) error
	add(worker int, t *Tile) error
	endStrip(worker int, rows tiling.Span) error
	end(b tiling.Block) error
}

// accumulator makes a task an Accumulator without showing its fields to callers.
type accumulator struct{ t task }

func newAccumulator(k *kind, s spec, operand *Tall) accumulator {
	if k.operand {
		s.Width = operand.Cols()
	}
	s.Kind = k.name
	return accumulator{task{spec: s, kind: k, operand: operand}}
}

// Name returns the name in the ledger.
func (a *accumulator) Name() string { return a.t.Label }

// Add is called by the engine, or by the Add of an accumulator that embeds this one.
func (a *accumulator) Add(worker int, tile *Tile) error {
	if a.t.feed == nil {
		return errors.New("a built-in accumulator must be given to the engine, itself or embedded in another")
	}
	return a.t.feed.add(worker, tile)
}

func (a *accumulator) builtin() *task { return &a.t }

// taskOf returns the task in a, or nil. own is false for a caller's type that embeds a built-in one: its Add may differ.
func taskOf(a Accumulator) (t *task, own bool) {
	if b, ok := a.(interface{ builtin() *task }); ok {
		t = b.builtin()
	}
	switch a.(type) {
	case *accumulator, *Columns, *Scan, *Product, *Sketch, *Core, *Residual, *Norm, *ColumnNorms, *PartCore,
		*ColumnProduct, *Submatrix:
		return t, true
	}
	return t, false
}

// prepare checks the task against an m×m matrix and gives it a zero sum.
func (t *task) prepare(ctx context.Context, w *Workspace, m int) error {
	switch {
	case t.kind == nil:
		return fmt.Errorf("unknown accumulator %q: make one with its New function", t.Kind)
	case t.Bits != 0 && t.Bits != 8 && t.Bits != 16:
		return fmt.Errorf("%s: there are no products in %d bits", t.Label, t.Bits)
	case t.StoredSingle && (t.kind != columnProductKind || t.Width%2 != 0):
		return fmt.Errorf("%s: only a product of listed columns with an even width can be stored in float32", t.Label)
	case t.kind.operand && t.Width == 0:
		return fmt.Errorf("%s: the operand has no columns", t.Label)
	case t.kind.operand && t.kind.direct == nil && t.operand.Rows() != m:
		return fmt.Errorf("%s: the operand has %d rows and K has %d", t.Label, t.operand.Rows(), m)
	case t.kind.operand && t.kind.direct != nil && t.operand.Rows() != t.listed():
		return fmt.Errorf("%s: the operand has %d rows for %d columns", t.Label, t.operand.Rows(), t.listed())
	}
	rows, cols, err := t.kind.result(t, m)
	if err != nil {
		return fmt.Errorf("%s: %w", t.Label, err)
	}
	if t.StoredSingle {
		t.sum, err = tall.NewSingle(ctx, w, rows, cols)
	} else {
		t.sum, err = tall.New(ctx, w, rows, cols)
	}
	return err
}

// listed returns how many columns the task reads, or 0 if it reads all of K.
func (t *task) listed() int {
	switch {
	case t.open == nil && t.kind.direct != nil:
		return len(t.Index)
	case t.open == nil:
		return 0
	case t.kind.operand:
		return t.operand.Rows()
	}
	return t.Width
}

// scalar returns entry j of a result of one row, or NaN before the pass.
func (t *task) scalar(j int) float64 {
	if t.small.Rows == 0 {
		return math.NaN()
	}
	return t.small.At(0, j)
}

// layout is what a feeder must know about its pass.
type layout struct {
	grid    tiling.Grid
	workers int
	single  bool
	listed  int  // see task.listed
	direct  bool // whether the source gives those columns without a visit to its tiles
}

// bytes returns the memory that a matrix of that width takes in the given numbers of blocks, and of strips for each worker.
func (s layout) bytes(width, blocks, strips int) int64 {
	rows := int64(blocks)*int64(s.grid.Width) + int64(strips*s.workers*min(tiling.Side, s.grid.Size))
	return 8 * rows * int64(linalg.Padded(width))
}

// WorkingBytes bounds the memory that a pass needs, beside operands and results, for one built-in accumulator of the
// given width.
func (e *Engine) WorkingBytes(width int) (most int64) {
	for _, k := range kinds {
		bytes, _ := k.cost(width, layout{grid: e.Source().Info().grid(), workers: e.Workers()})
		most = max(most, bytes)
	}
	return most
}
