package pass

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Accumulator gathers something from the tiles of a pass.
type Accumulator interface {
	// Name says what it gathers, for the ledger.
	Name() string
	// Add is called once for each tile. Workers call it at the same time, each under its own number below
	// Engine.Workers. A worker's tiles, and their order, are the same in every run.
	Add(worker int, t *Tile) error
}

// Entry is a pass in a ledger.
type Entry struct {
	Name      string  `json:"name"`
	Blocks    int     `json:"blocks"`
	BytesRead int64   `json:"bytes_read"`
	Seconds   float64 `json:"seconds"`
	// Flops counts the accumulators' arithmetic, not the work of decoding or computing K.
	Flops float64 `json:"flops"`
	// Columns is the width of its widest accumulator, and Single marks a pass that multiplied in float32.
	Columns int  `json:"columns,omitempty"`
	Single  bool `json:"float32,omitempty"`
	// IntegerBits is 8 or 16 if it multiplied in integers instead.
	IntegerBits int `json:"integer_bits,omitempty"`
	// Kept is the share of the tiles that an ordered source keeps, or 0 if the source is not ordered.
	Kept float64 `json:"tiles_kept,omitempty"`
	// FarField marks a pass that visited only the near tiles, and took the rest from the far field.
	FarField bool `json:"far_field,omitempty"`
	// Evaluation marks a pass that only measured an error.
	Evaluation bool `json:"evaluation,omitempty"`
	// Shared marks a pass that also served other jobs. The bytes, seconds and flops are then those of the whole pass.
	Shared bool `json:"shared,omitempty"`
	// Restored marks a pass whose results came from a checkpoint.
	Restored bool `json:"restored,omitempty"`
}

// Executor makes the passes of an Engine somewhere else, or spares them.
type Executor interface {
	// Execute leaves in the plan's accumulators what Plan.Run over all blocks would.
	Execute(ctx context.Context, p *Plan) (Entry, error)
}

// Engine makes passes over a source and counts them. It serves one goroutine; see Together for several jobs.
type Engine struct {
	// Executor, if set, is given every pass that has only built-in accumulators.
	Executor Executor

	source   Source
	space    *Workspace
	ledger   []Entry
	backward bool // whether the last pass over a large source ended at its first block

	start  time.Time
	idle   time.Duration                // spent waiting for other jobs
	submit func(request) (Entry, error) // set for a job of Together
}

// NewEngine returns an engine with an empty ledger. A nil workspace means the zero Resources.
func NewEngine(source Source, w *Workspace) *Engine {
	return &Engine{source: source, space: w, start: time.Now()}
}

// Source returns the matrix that the engine reads.
func (e *Engine) Source() Source {
	if e == nil || e.source == nil {
		return noSource
	}
	return e.source
}

// Workspace returns the engine's workspace.
func (e *Engine) Workspace() *Workspace {
	if e == nil {
		return nil
	}
	return e.space
}

// Workers returns the number of goroutines that feed the accumulators.
func (e *Engine) Workers() int { return e.space.Threads() }

// Ledger returns the passes finished so far.
func (e *Engine) Ledger() []Entry { return slices.Clone(e.ledger) }

// Elapsed returns the time since the engine was made, less what it spent waiting while other jobs of Together computed.
func (e *Engine) Elapsed() time.Duration { return time.Since(e.start) - e.idle }

// Run makes one pass that feeds all the accumulators.
func (e *Engine) Run(ctx context.Context, accumulators ...Accumulator) error {
	_, err := e.run(ctx, request{accumulators, false})
	return err
}

// Evaluate is Run for a pass that only measures an error, and is marked so in the ledger.
func (e *Engine) Evaluate(ctx context.Context, accumulators ...Accumulator) error {
	_, err := e.run(ctx, request{accumulators, true})
	return err
}

type request struct {
	accumulators []Accumulator
	evaluation   bool
}

// name lists what the accumulators gather, each thing once.
func (r request) name() string {
	var names []string
	for _, a := range r.accumulators {
		if !slices.Contains(names, a.Name()) {
			names = append(names, a.Name())
		}
	}
	return strings.Join(names, ", ")
}

func (e *Engine) run(ctx context.Context, r request) (entry Entry, err error) {
	if e.Source().Info().Size < 1 {
		return entry, errors.New("the source is nil or empty: it needs at least one row")
	}
	if len(r.accumulators) == 0 || slices.Contains(r.accumulators, nil) {
		return entry, errors.New("a pass needs accumulators, and none may be nil")
	}
	if e.submit != nil {
		entry, err = e.submit(r)
	} else {
		entry, err = e.execute(ctx, r)
	}
	if err != nil {
		return entry, err
	}
	entry.Name, entry.Evaluation = r.name(), r.evaluation
	e.ledger = append(e.ledger, entry)
	return entry, nil
}

// turningRows is the size from which a store may be larger than the page cache. Each pass then starts at the end where
// the build or the pass before it stopped. The size is fixed, so that rounding does not depend on the machine.
const turningRows = 100_000

func (e *Engine) execute(ctx context.Context, r request) (entry Entry, err error) {
	start := time.Now()
	p, err := newPlan(ctx, e.source, e.space, fmt.Sprintf("pass %d: %s", len(e.ledger)+1, r.name()), r.accumulators)
	if err != nil {
		return entry, err
	}
	p.takeShortcuts()
	p.takeFarField()
	if p.grid.Size >= turningRows && len(p.custom) == 0 && p.visits() {
		e.backward = !e.backward
		p.backward = e.backward
	}
	if entry, err = e.runInOrder(ctx, p); err != nil {
		p.discard()
		return entry, err
	}
	if err := p.finish(ctx); err != nil {
		p.discard()
		return entry, err
	}
	p.describe(&entry)
	entry.Seconds = time.Since(start).Seconds()
	return entry, nil
}

// runInOrder makes the pass in the source's order of rows, and leaves its results in the caller's.
func (e *Engine) runInOrder(ctx context.Context, p *Plan) (entry Entry, err error) {
	restore, err := p.reorder(ctx)
	defer func() { err = cmp.Or(err, restore(err == nil)) }()
	switch {
	case err != nil:
		return entry, err
	case e.Executor != nil && p.portable():
		entry, err = e.Executor.Execute(ctx, p)
	default:
		entry, err = p.Run(ctx, nil)
	}
	if err != nil {
		return entry, err
	}
	return entry, p.addFarField(ctx)
}
