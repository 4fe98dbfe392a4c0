package pass

import (
	"context"
	"errors"
	"fmt"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
)

type kind string

const (
	columnsKind     kind = "columns"
	productKind     kind = "product"
	sketchKind      kind = "sketch"
	coreKind        kind = "core"
	residualKind    kind = "residual"
	normKind        kind = "norm"
	columnNormsKind kind = "column_norms"
)

// spec is all that defines a built-in accumulator, beside its tall operand.
type spec struct {
	Kind    kind      `json:"kind"`
	Label   string    `json:"name"`
	Index   []int     `json:"index,omitempty"`
	Weights []float64 `json:"weights,omitempty"`
	Shift   float64   `json:"shift,omitempty"`
	Seed    uint64    `json:"seed,omitempty"`
	Exact   bool      `json:"exact,omitempty"`
	Width   int       `json:"width,omitempty"` // columns of the operand, or of the result if there is none
}

// task is a built-in accumulator: a spec and an operand go in, and one matrix comes out that is a sum over blocks.
// That is what lets a pass be written to a file, split and added up again.
type task struct {
	spec
	operand *Tall
	open    OpenFunc // for columns that are no part of K
	sum     *Tall
	small   linalg.Mat // sum, once the pass is over, unless it is tall
	feed    feeder     // while a pass runs
}

// feeder is a task's working state during a pass.
type feeder interface {
	begin(b tiling.Block) error
	add(worker int, t *Tile) error
	end(b tiling.Block) error
}

// Name returns the name in the ledger.
func (t *task) Name() string { return t.Label }

// Add is called by the engine.
func (t *task) Add(worker int, tile *Tile) error {
	if t.feed == nil {
		return errors.New("a built-in accumulator must be given to the engine itself, not called from another")
	}
	return t.feed.add(worker, tile)
}

func (t *task) builtin() *task { return t }

// accumulator makes a task an Accumulator without showing its fields to callers.
type accumulator struct{ t task }

// Name returns the name in the ledger.
func (a *accumulator) Name() string { return a.t.Name() }

// Add is called by the engine.
func (a *accumulator) Add(worker int, tile *Tile) error { return a.t.Add(worker, tile) }

func (a *accumulator) builtin() *task { return &a.t }

func withOperand(k kind, name string, x *Tall) accumulator {
	t := task{spec: spec{Kind: k, Label: name}, operand: x}
	if x != nil {
		t.Width = t.operand.Cols()
	}
	return accumulator{t}
}

func withSpec(s spec) accumulator { return accumulator{task{spec: s}} }

func (t *task) hasOperand() bool {
	return t.Kind == productKind || t.Kind == coreKind || t.Kind == residualKind
}

func (t *task) tallResult() bool {
	return t.Kind == columnsKind || t.Kind == productKind || t.Kind == sketchKind || t.Kind == columnNormsKind
}

// prepare checks the task against an m×m matrix and gives it a zero sum.
func (t *task) prepare(ctx context.Context, s *Workspace, m int) (err error) {
	if t.hasOperand() {
		if err := checkRows(t.Label, t.operand, m); err != nil {
			return err
		}
	}
	rows, cols := m, t.Width
	switch t.Kind {
	case columnsKind:
		err = t.checkIndex(m)
	case productKind:
	case sketchKind:
		if t.Width < linalg.SketchEntries || t.Width > m {
			err = fmt.Errorf("%s: a sketch has from %d to %d columns, not %d", t.Label, linalg.SketchEntries, m, t.Width)
		}
	case coreKind:
		rows = t.Width
	case residualKind:
		if rows, cols = 1, 2; len(t.Weights) != t.Width {
			err = fmt.Errorf("%s: %d values for %d vectors", t.Label, len(t.Weights), t.Width)
		}
	case normKind:
		rows, cols = 1, 1
	case columnNormsKind:
		cols = 1
	default:
		err = fmt.Errorf("unknown accumulator %q", t.Kind)
	}
	if err != nil {
		return err
	}
	t.sum, err = tall.New(ctx, s, rows, cols)
	return err
}

// shape is what a feeder must know about its pass.
type shape struct {
	grid    tiling.Grid
	workers int
	single  bool
}

// cost returns the feeder's working memory, and its arithmetic for each entry visited.
func (t *task) cost(s shape) (bytes int64, flops float64) {
	n, w := int64(linalg.Padded(t.Width)), int64(s.workers)
	block, strip := 8*n*int64(s.grid.Width), 8*n*int64(min(tiling.Side, s.grid.Size))
	switch t.Kind {
	case columnsKind:
		return 2*block + w*strip, 0
	case productKind:
		return (w+2)*block + 3*w*strip, 4 * float64(t.Width)
	case sketchKind:
		parts := int64(tiling.Count(s.grid.Width, tiling.Side) + 3)
		return w * 8 * tiling.Stride * (parts*n + tiling.Side), 4 * linalg.SketchEntries
	case coreKind:
		return (w+1)*block + 2*w*strip + 2*8*n*n, 2 * float64(t.Width)
	case residualKind:
		return 3*block + w*(strip+8*tiling.Side*tiling.Stride), 2 * float64(t.Width)
	default:
		return (w + 1) * 8 * int64(s.grid.Width), 2
	}
}

func (t *task) newFeeder(s shape) feeder {
	s.single = s.single && !t.Exact
	switch t.Kind {
	case columnsKind:
		return newColumnFeeder(t, s)
	case productKind:
		return newProductFeeder(t, s)
	case sketchKind:
		return newSketchFeeder(t, s)
	case coreKind:
		return newCoreFeeder(t, s)
	case residualKind:
		return newResidualFeeder(t, s)
	case normKind:
		return &normFeeder{t, make([]float64, s.workers)}
	default:
		return newColumnNormFeeder(t, s)
	}
}

// WorkingBytes bounds the memory that a pass needs, beside operands and results, for one built-in accumulator of the
// given width.
func (e *Engine) WorkingBytes(width int) int64 {
	most := int64(0)
	for _, k := range []kind{columnsKind, productKind, sketchKind, coreKind, residualKind} {
		t := task{spec: spec{Kind: k, Width: width}}
		bytes, _ := t.cost(shape{grid: e.source.Info().grid(), workers: e.Workers()})
		most = max(most, bytes)
	}
	return most
}
