package pass

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
)

// Plan is a pass that is about to be made, as an Executor sees it.
type Plan struct {
	name   string
	source Source
	space  *Workspace
	grid   tiling.Grid
	tasks  []*task
	custom []Accumulator
	key    string // once computed

	backward bool // whether all the blocks are visited from the last to the first
}

var errNoPlan = errors.New("a plan comes from the engine, or from LoadPlan")

func newPlan(ctx context.Context, source Source, s *Workspace, name string, all []Accumulator) (*Plan, error) {
	p := &Plan{name: name, source: source, space: s, grid: source.Info().grid()}
	for _, a := range all {
		t, own := taskOf(a)
		if !own {
			p.custom = append(p.custom, a)
		}
		if t == nil || slices.Contains(p.tasks, t) {
			continue
		}
		if err := t.prepare(ctx, s, p.grid.Size); err != nil {
			p.discard()
			return nil, err
		}
		t.embedded, p.tasks = !own, append(p.tasks, t)
	}
	return p, nil
}

// Name returns the pass's number and what it gathers.
func (p *Plan) Name() string { return p.name }

// Work returns a measure of the work in each block.
func (p *Plan) Work() []int64 {
	work := make([]int64, tiling.Count(p.grid.Size, max(p.grid.Width, 1)))
	for j := range work {
		work[j] = int64(p.grid.Block(j).Cols.Len())
		if p.visits() {
			visited, _, _ := p.block(j) // the pass itself meets any error again
			work[j] = max(visited.Entries(), 1)
		}
	}
	return work
}

// visits reports whether the pass reads tiles of K.
func (p *Plan) visits() bool {
	return len(p.custom) > 0 || slices.ContainsFunc(p.tasks, func(t *task) bool { return p.direct(t) == nil })
}

// block returns block j with the tiles that the pass visits, and with those that may not be zero.
func (p *Plan) block(j int) (visited, kept tiling.Block, err error) {
	kept, err = p.info().block(j)
	if len(p.custom) > 0 || slices.ContainsFunc(p.tasks, func(t *task) bool { return t.kind.zeros }) {
		return kept.Whole(), kept, err
	}
	return kept, kept, err
}

func (p *Plan) portable() bool {
	return len(p.custom) == 0 && !slices.ContainsFunc(p.tasks, func(t *task) bool { return t.open != nil })
}

// direct returns the way to compute a task's columns without visiting K's tiles, if there is one.
func (p *Plan) direct(t *task) OpenFunc {
	if source, ok := p.source.(ColumnSource); ok && t.kind.direct != nil && t.open == nil && !t.embedded {
		return func(ctx context.Context, workers int) (Block, error) {
			return source.OpenColumns(ctx, t.Index, workers)
		}
	}
	if source, ok := p.source.(ShortcutSource); ok && t.Shortcut && t.kind.direct != nil {
		return func(ctx context.Context, workers int) (Block, error) {
			return source.OpenShortcut(ctx, t.Index, workers)
		}
	}
	return t.open
}

// takeShortcuts marks the columns that the source can produce faster, unless its tiles must be read anyway.
func (p *Plan) takeShortcuts() {
	source, ok := p.source.(ShortcutSource)
	columns := 0
	for _, t := range p.tasks {
		ok, columns = ok && t.kind.direct != nil && t.open == nil, columns+t.listed()
		if t.kind == columnProductKind { // a shortcut also lets it use float32, which repays half of the computing
			columns -= t.listed() / 2
		}
	}
	ok = ok && len(p.custom) == 0 && source.HasShortcut(columns)
	for _, t := range p.tasks {
		t.Shortcut = ok
	}
}

// inSingle reports whether the task multiplies in float32. One that collects listed columns from the tiles does not.
func (p *Plan) inSingle(t *task) bool {
	return t.kind.single && !t.Exact && t.allowsSingle(p.source.Info()) && (t.kind.direct == nil || p.direct(t) != nil)
}

// describe adds to an entry what the pass gathered.
func (p *Plan) describe(e *Entry) {
	if info := p.info(); info.Ordering != nil && p.visits() {
		e.Kept, e.FarField = info.Ordering.Kept(), p.usesFarField()
	}
	for _, t := range p.tasks {
		e.Columns = max(e.Columns, t.Width, t.listed())
		e.Single = e.Single || p.inSingle(t)
		e.IntegerBits = max(e.IntegerBits, t.integerBits(p.inSingle(t)))
	}
}

func (p *Plan) finish(ctx context.Context) (err error) {
	for _, t := range p.tasks {
		if t.kind.tall {
			continue
		}
		if t.small, err = tall.Dense(ctx, t.sum); err != nil {
			return err
		}
		t.sum.Close()
		if !linalg.Finite(t.small) {
			return fmt.Errorf("%s overflowed: scale the data or the kernel down", t.Label)
		}
	}
	return nil
}

func (p *Plan) discard() {
	for _, t := range p.tasks {
		t.sum.Close()
		t.sum = nil
	}
}

// Run visits the listed blocks on this machine, or all of them for nil, and adds what it finds to the results.
func (p *Plan) Run(ctx context.Context, blocks []int) (entry Entry, err error) {
	if p.source == nil {
		return entry, errNoPlan
	}
	if blocks == nil {
		for j := range p.grid.Blocks() {
			blocks = append(blocks, j)
		}
		if p.backward {
			slices.Reverse(blocks)
		}
	}
	r := &runner{Plan: p, tiles: make([]Tile, p.space.Threads())}
	work := p.Work()
	for _, j := range blocks {
		if j < 0 || j >= len(work) {
			return entry, fmt.Errorf("there is no block %d: the matrix has %d", j, len(work))
		}
		r.total += work[j]
	}
	defer func() { err = errors.Join(err, r.close()) }()
	if err := r.open(ctx); err != nil {
		return entry, err
	}
	r.advance(0)
	for _, j := range blocks {
		r.entry.Flops += r.rowFlops * float64(p.grid.Block(j).Cols.Len())
		for _, d := range r.directs {
			if err := d.fill(ctx, p.grid.Block(j).Cols); err != nil {
				return entry, err
			}
		}
		if len(r.custom)+len(r.feeders) == 0 {
			r.advance(work[j])
		} else if err := r.visit(ctx, j); err != nil {
			return entry, err
		}
		r.entry.Blocks++
	}
	return r.entry, nil
}

// runner is the state of Plan.Run.
type runner struct {
	*Plan
	feeders   []feeder
	receivers []func(worker int, t *Tile) error // of each tile: the caller's accumulators, and the feeders that none embeds
	directs   []*directColumns
	tiles     []Tile // one for each worker
	cleanup   []func()
	flops     float64 // for each entry
	rowFlops  float64 // for each row, in products with listed columns
	singles   bool    // whether a feeder wants tiles in float32
	mixed     bool    // see Tile.mixed
	entry     Entry

	mu          sync.Mutex
	done, total int64
}

func (p *Plan) layout(t *task) layout {
	return layout{
		grid: p.grid, workers: p.space.Threads(), single: t.allowsSingle(p.source.Info()),
		listed: t.listed(), direct: p.direct(t) != nil,
	}
}

func (r *runner) open(ctx context.Context) error {
	r.mixed = len(r.custom) > 0
	for _, a := range r.custom {
		r.receivers = append(r.receivers, a.Add)
	}
	var order []int32
	if ordering := r.source.Info().Ordering; ordering != nil {
		var err error
		if order, err = ordering.Order(ctx); err != nil {
			return err
		}
	}
	var need int64
	var matrices []*Tall
	for _, t := range r.tasks {
		bytes, flops := t.kind.cost(t.Width, r.layout(t))
		need, r.flops, matrices = need+bytes, r.flops+flops, append(matrices, t.sum)
		if t.kind.operand {
			matrices = append(matrices, t.operand)
			r.rowFlops += 2 * float64(t.listed()) * float64(t.Width)
		}
	}
	release, err := r.space.Reserve(ctx, r.name, need)
	if err != nil {
		return err
	}
	r.cleanup = append(r.cleanup, release)
	for _, t := range r.tasks {
		open, s := r.direct(t), r.layout(t)
		if open == nil {
			t.order, t.feed = order, t.kind.feeder(t, s)
			r.feeders, r.singles = append(r.feeders, t.feed), r.singles || r.inSingle(t)
			r.mixed = r.mixed || !r.inSingle(t) && t.kind != normKind // which takes a tile as the others have
			if !t.embedded {
				r.receivers = append(r.receivers, t.feed.add)
			}
			continue
		}
		block, err := open(ctx, s.workers)
		if err != nil {
			return err
		}
		r.directs = append(r.directs, newDirectColumns(t, block, s.workers))
		if r.inSingle(t) {
			if err := prepareSingle(ctx, block); err != nil {
				return err
			}
		}
	}
	r.cleanup = append(r.cleanup, tall.Pin(matrices...))
	for _, d := range r.directs { // only now, since opening a block may move an operand to disk
		if d.scan != nil {
			continue
		}
		if d.strip, err = d.kind.direct(d.task, d.block, r.layout(d.task)); err != nil {
			return err
		}
	}
	return nil
}

func (r *runner) close() (err error) {
	for _, d := range r.directs {
		err = errors.Join(err, d.block.Close())
	}
	for _, t := range r.tasks {
		t.feed = nil
	}
	for _, f := range r.cleanup {
		f()
	}
	return err
}

func (r *runner) advance(work int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.done += work
	r.space.Report(r.name, r.done, r.total)
}

// visit feeds one block to the accumulators. Each worker takes whole strips.
func (r *runner) visit(ctx context.Context, j int) (err error) {
	b, kept, err := r.block(j)
	if err != nil {
		return err
	}
	r.entry.Flops += r.flops * float64(b.Entries())
	block, err := r.source.Open(ctx, b.Cols.Lo, b.Cols.Hi, len(r.tiles))
	if err != nil {
		return err
	}
	stored, isStored := block.(*storeBlock)
	defer func() {
		if isStored {
			r.entry.BytesRead += stored.BytesRead()
		}
		err = errors.Join(err, block.Close())
	}()
	if r.singles && !r.mixed {
		if err := prepareSingle(ctx, block); err != nil {
			return err
		}
	}
	for _, f := range r.feeders {
		if err := f.begin(b); err != nil {
			return err
		}
	}
	err = parallel.Each(ctx, len(r.tiles), b.Strips(), func(worker, s int) error {
		t := &r.tiles[worker]
		t.block, t.worker, t.mixed = block, worker, r.mixed
		defer r.advance(b.StripEntries(s))
		return r.visitStrip(ctx, t, b, kept, s)
	})
	if err != nil {
		return err
	}
	for _, f := range r.feeders {
		if err := f.end(b); err != nil {
			return err
		}
	}
	return nil
}

func (r *runner) visitStrip(ctx context.Context, t *Tile, b, kept tiling.Block, s int) error {
	for i := range b.Tiles(s) {
		t.move(b.Rows(s), b.Tile(s, i))
		_, _, found := kept.Find(t.Row, t.Col)
		t.skipped = !found
		if err := ctx.Err(); err != nil {
			return err
		}
		for _, add := range r.receivers {
			if err := add(t.worker, t); err != nil {
				return err
			}
		}
	}
	for _, f := range r.feeders {
		if err := f.endStrip(t.worker, b.Rows(s)); err != nil {
			return err
		}
	}
	return nil
}
