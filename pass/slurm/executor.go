package slurm

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/pass"
)

// Source tells shards how to open the matrix.
type Source struct {
	// Description goes to Worker.Open as it is. It must differ between matrices.
	Description json.RawMessage
	// Data, if set, writes what is too large for that, such as the points. It becomes a file in the work folder.
	Data func(io.Writer) error
}

// Executor returns what makes the passes over a source on the cluster. Finished passes and finished shards stay in
// the work folder until Clear, and are not made again.
func (c *Cluster) Executor(ctx context.Context, s Source) (pass.Executor, error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	e := &executor{Cluster: c, source: s.Description}
	if s.Data != nil {
		name := "source-" + digest(s.Description) + ".data"
		sum, err := disk.WriteFile(ctx, c.folder.path(name), s.Data)
		if err != nil {
			return nil, err
		}
		e.data = &dataFile{name, sum}
	}
	return e, nil
}

type executor struct {
	*Cluster
	source json.RawMessage
	data   *dataFile
}

// Execute keeps the sum of a pass in place of its partials and operands, which are several times as large.
func (e *executor) Execute(ctx context.Context, p *pass.Plan) (pass.Entry, error) {
	if err := e.check(); err != nil {
		return pass.Entry{}, err
	}
	if p == nil {
		return pass.Entry{}, errors.New("the plan of the pass is nil")
	}
	key, err := p.Key(ctx)
	if err != nil {
		return pass.Entry{}, err
	}
	shards := e.newPlan("pass", p.Name(), key, e.source, p.Work())
	shards.Data = e.data
	checkpoint := pass.Checkpoint{Dir: e.folder.dir, Next: sharded{e.Cluster, shards}}
	entry, err := checkpoint.Execute(ctx, p)
	if err != nil {
		return entry, err
	}
	return entry, e.folder.sweep(ctx, shards.ID)
}

// sharded makes one pass.
type sharded struct {
	*Cluster
	plan *plan
}

func (s sharded) Execute(ctx context.Context, p *pass.Plan) (total pass.Entry, err error) {
	if err := p.Save(ctx, s.folder.path(s.plan.ID+operandsSuffix)); err != nil {
		return total, err
	}
	r := s.newRound(s.plan, p.Work())
	r.check = func(ctx context.Context, shard int) error {
		return p.CheckResult(ctx, r.partial(shard), s.plan.Shards[shard])
	}
	if err := r.run(ctx); err != nil {
		return total, err
	}
	for shard, blocks := range s.plan.Shards {
		entry, err := p.AddResult(ctx, r.partial(shard), blocks)
		if err != nil {
			return total, err
		}
		total.Blocks += entry.Blocks
		total.BytesRead += entry.BytesRead
		total.Flops += entry.Flops
	}
	return total, nil
}

// Build has Worker.Build called with the description for the listed blocks of a store. work measures every block of
// the store, and missing checks which are still absent or damaged: the blocks themselves are the partial results.
func (c *Cluster) Build(ctx context.Context, description json.RawMessage, blocks []int, work []int64,
	missing func(context.Context) ([]int, error),
) error {
	if err := c.check(); err != nil {
		return err
	}
	if len(work) == 0 || missing == nil {
		return errors.New("a build needs the work of each block, and a function that lists the missing ones")
	}
	// Finished blocks are dealt out too. So a shard keeps its number and its blocks across restarts, and one that is
	// still running need not be started again.
	p := c.newPlan("build", "build", "", description, work)
	r, dealt := c.newRound(p, work), slices.Clone(p.Shards)
	keepOnly := func(blocks []int) error {
		wanted := make([]bool, len(work))
		for _, j := range blocks {
			if j < 0 || j >= len(work) {
				return fmt.Errorf("there is no block %d in a store of %d blocks", j, len(work))
			}
			wanted[j] = true
		}
		for i := range dealt {
			p.Shards[i] = slices.DeleteFunc(slices.Clone(dealt[i]), func(j int) bool { return !wanted[j] })
		}
		return nil
	}
	if err := keepOnly(blocks); err != nil {
		return err
	}
	r.rescan = func(ctx context.Context) error {
		blocks, err := missing(ctx)
		if err != nil {
			return err
		}
		if err := keepOnly(blocks); err != nil {
			return err
		}
		return p.write(ctx, c.folder.dir)
	}
	if err := r.run(ctx); err != nil {
		return err
	}
	c.stop(ctx) // no second copy of a shard may write to a finished store
	return c.folder.sweep(ctx, p.ID)
}
