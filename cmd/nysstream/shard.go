package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/block"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
	"github.com/nysstream/nysstream/pass/slurm"
)

func shardCommand(a *app) *cobra.Command {
	var index int
	var wait time.Duration
	cmd := &cobra.Command{
		Use:     "shard PLAN --index I",
		GroupID: groupApproximate,
		Short:   "Do one node's part of a pass on a cluster",
		Long: `Make shard I of the pass that PLAN describes, and publish its partial result beside PLAN.

A command with --executor slurm writes the plans and runs this for you. With --executor external it prints a line
"shard: I PLAN" for each shard, and waits while you run them under any batch system.

A result appears whole or not at all, and running a shard twice is harmless. Unless --threads and --memory say
otherwise, a shard uses the cores that it was given and the driver's --memory, or its allocation if that is smaller.`,
		Example: `  nysstream shard mnist.approximate.work/pass-*.plan --index 0
  nysstream shard "$PLAN" --index "$PBS_ARRAY_INDEX" --threads 16 --wait 1m`,
		Args: arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error { return a.shard(cmd, args[0], index, wait) },
	}
	cmd.Flags().IntVar(&index, "index", 0, "the shard's `number`, from 0")
	cmd.Flags().DurationVar(&wait, "wait", 0, "how long to wait for files that this node does not see yet")
	_ = cmd.MarkFlagRequired("index") // fails only for a flag that does not exist
	return cmd
}

func (a *app) shard(cmd *cobra.Command, plan string, index int, wait time.Duration) error {
	if a.cluster.kind != executorLocal {
		return usage("a shard runs where it is started: leave --executor out")
	}
	host, _ := os.Hostname() // only for the log
	a.note(fmt.Sprintf("shard %d on %s, process %d", index, cmp.Or(os.Getenv("SLURMD_NODENAME"), host), os.Getpid()))
	worker := slurm.Worker{Open: openShardSource, Build: buildShard, Adjust: a.adjustShard, Wait: wait}
	outcome, err := slurm.RunShard(cmd.Context(), plan, index, worker)
	switch {
	case errors.Is(err, slurm.ErrNoShard):
		return usageError{err}
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w; every node must see the work folder and the store under the driver's paths, "+
			"and a plan is removed once its pass is over", err)
	case err != nil:
		return err
	case a.json:
		return printJSON(a, outcome)
	case outcome.Existed:
		_, err = fmt.Fprintf(a.stdout, "%s: shard %d is finished already\n", outcome.Name, index)
	default:
		_, err = fmt.Fprintf(a.stdout, "%s: shard %d, %s, %s\n", outcome.Name, index, several(outcome.Blocks, "block"),
			seconds(outcome.Seconds))
	}
	return err
}

// adjustShard lets the shard's own flags, and its node's size, overrule the plan.
func (a *app) adjustShard(r *pass.Resources) {
	if a.memoryFlag != "" || r.Memory == 0 {
		r.Memory = a.memory
	} else if a.memory > 0 {
		r.Memory = min(r.Memory, 2*a.memory) // the default is half of the node or the cgroup
	}
	r.Threads, r.Scratch, r.Progress, r.OnWarning = cmp.Or(a.threads, r.Threads), a.scratch, a.progress.report, a.warning
	a.boundHeap(r.Memory, r.Threads)
	a.note(fmt.Sprintf("threads: %d, memory: %s", parallel.Threads(r.Threads), memorySize(r.Memory)))
}

// shardSource describes the matrix in a plan: a store, or else the kernel of the points that come with the plan.
type shardSource struct {
	ID           string  `json:"id"`
	Store        []byte  `json:"store,omitempty"` // not a string, for JSON would mend a path that is not UTF-8
	BlockColumns int     `json:"block_columns,omitempty"`
	Tolerance    float64 `json:"tolerance,omitempty"`
}

func openShardSource(ctx context.Context, w *pass.Workspace, description json.RawMessage, data *os.File,
) (pass.Source, error) {
	var s shardSource
	if err := json.Unmarshal(description, &s); err != nil {
		return nil, err
	}
	if data == nil {
		return kernelgen.Open(ctx, w, string(s.Store))
	}
	points, err := kernelgen.DecodePoints(ctx, w, data)
	if err != nil {
		return nil, err
	}
	computed, err := kernelgen.New(ctx, points, s.BlockColumns, s.Tolerance)
	if err != nil {
		return nil, errors.Join(err, points.Close())
	}
	return computed, nil
}

func buildShard(ctx context.Context, w *pass.Workspace, description json.RawMessage, blocks []int) error {
	var s shardSource
	if err := json.Unmarshal(description, &s); err != nil {
		return err
	}
	switch id, err := unfinishedID(ctx, string(s.Store)); {
	case errors.Is(err, block.ErrFinished):
		return nil
	case err != nil:
		return err
	case id != s.ID:
		return fmt.Errorf("%s is now a store of other data or parameters than this plan's", s.Store)
	}
	return kernelgen.BuildBlocks(ctx, w, string(s.Store), blocks)
}
