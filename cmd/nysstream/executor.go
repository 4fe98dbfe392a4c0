package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/block"
	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
	"github.com/nysstream/nysstream/pass/slurm"
)

const (
	executorLocal    = "local"
	executorSlurm    = "slurm"
	executorExternal = "external"
)

// clusterFlags say where passes are made, and hold the cluster once a command has needed it.
type clusterFlags struct {
	kind    string
	command string
	options slurm.Options
	open    *slurm.Cluster
}

func (c *clusterFlags) add(root *cobra.Command) {
	f := root.PersistentFlags()
	f.StringVar(&c.kind, "executor", executorLocal,
		"`where` passes run: local, slurm, or external to start the shards yourself")
	f.IntVar(&c.options.Shards, "shards", 0, "cluster: parts of each pass (default the allocation's nodes, or else 4)")
	f.StringArrayVar(&c.options.Args, "slurm-arg", nil,
		"cluster: an `option` for sbatch or srun, such as --partition=short; repeatable")
	f.StringVar(&c.options.Dir, "work-dir", "", "cluster: a `folder` that all nodes share (default NAME.COMMAND.work)")
	offer(root, "executor", executorLocal, executorSlurm, executorExternal)
}

// validate checks the flags, and makes the command let go of the cluster however it ends.
func (c *clusterFlags) validate(cmd *cobra.Command) error {
	switch c.kind {
	case executorLocal:
		if name := firstGiven(cmd, "shards", "slurm-arg", "work-dir"); name != "" {
			return fmt.Errorf("--%s is for a cluster: add --executor slurm, or leave it out", name)
		}
		return nil
	case executorExternal:
		if len(c.options.Args) > 0 {
			return errors.New("--slurm-arg is for --executor slurm: leave it out")
		}
	case executorSlurm:
	default:
		return fmt.Errorf("there is no --executor %q: choose local, slurm or external", c.kind)
	}
	if err := cmp.Or(positive(cmd, "shards"), c.options.Validate()); err != nil {
		return err
	}
	c.command = cmd.Name()
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			// Said before the data is read, which can take long. Only commands with a kernel make passes.
			if c.kind == executorSlurm && cmd.Flag("kernel") != nil && !cmd.Flags().Changed("dry-run") {
				if err := slurm.Available(); err != nil {
					return err
				}
			}
			err := run(cmd, args)
			if c.open != nil {
				closeInto(&err, c.open)
			}
			return err
		}
	}
	return nil
}

// complete fills in the options that no flag gives. name is that of the matrix.
func (c *clusterFlags) complete(a *app, name string) error {
	self, err := os.Executable()
	if err != nil {
		return fmt.Errorf("cannot tell the nodes where nysstream is: %w", err)
	}
	// Each command has its own folder, or the success of one would clear what another has kept for its restart.
	o := &c.options
	o.Dir, o.Command = cmp.Or(o.Dir, name+"."+c.command+".work"), []string{self, "shard", "--wait=70s"}
	if a.scratch != "" {
		scratch, err := filepath.Abs(a.scratch)
		if err != nil {
			return err
		}
		o.Command = append(o.Command, "--scratch="+scratch)
	}
	o.Memory, o.Progress, o.Note = a.memory, a.progress.report, a.note
	o.Warn = func(text string) { a.warn("shard_trouble", "%s", text) }
	if c.kind == executorExternal {
		o.Submit = func(_ context.Context, plan string, shards []int) error {
			for _, i := range shards {
				a.progress.println(fmt.Sprintf("shard: %d %s", i, plan))
			}
			return nil
		}
	}
	return nil
}

// cluster opens the work folder the first time that it is needed.
func (c *clusterFlags) cluster(ctx context.Context) (_ *slurm.Cluster, err error) {
	if c.open == nil {
		c.open, err = slurm.Open(ctx, c.options)
	}
	return c.open, err
}

// distributeBuild has the blocks of the store in dir computed on the cluster, if there is one.
func (c *clusterFlags) distributeBuild(a *app, o *kernelgen.BuildOptions, dir string) error {
	if c.kind == executorLocal {
		return nil
	}
	o.Remote = func(ctx context.Context, dir string, blocks []int, work []int64, missing kernelgen.MissingFunc) error {
		cluster, err := c.cluster(ctx)
		if err != nil {
			return err
		}
		id, err := unfinishedID(ctx, dir)
		if err != nil {
			return err
		}
		description, err := json.Marshal(shardSource{ID: id, Store: []byte(dir)})
		if err != nil {
			return err
		}
		return cluster.Build(ctx, description, blocks, work, missing)
	}
	return c.complete(a, baseName(dir))
}

func unfinishedID(ctx context.Context, dir string) (string, error) {
	w, err := block.Join(ctx, dir)
	if err != nil {
		return "", err
	}
	return w.Manifest().ID, w.Close()
}

// executor returns what makes the passes over s elsewhere, or nil, and what to call once the whole job has succeeded.
func (c *clusterFlags) executor(ctx context.Context, a *app, s *source,
) (pass.Executor, func(context.Context) error, error) {
	if c.kind == executorLocal {
		return nil, func(context.Context) error { return nil }, nil
	}
	info := s.Info()
	about := shardSource{ID: info.ID}
	var points func(io.Writer) error
	switch _, stored := s.Source.(*kernelgen.Stored); {
	case stored:
		about.Store = []byte(disk.Resolve(s.path))
	case kernels.Of(s.Points().Kernel().Name).Precomputed:
		return nil, nil, usage("other machines cannot compute a precomputed kernel: " +
			"run build-kernel on it without --executor, and name that store")
	default:
		about.BlockColumns, about.Tolerance = info.BlockColumns, info.Tolerance
		points = func(w io.Writer) error { return s.Points().Encode(ctx, w) }
	}
	description, err := json.Marshal(about)
	if err = errors.Join(err, c.complete(a, s.name)); err != nil {
		return nil, nil, err
	}
	cluster, err := c.cluster(ctx)
	if err != nil {
		return nil, nil, err
	}
	a.resumeHint = "; the same command goes on from the finished shards"
	executor, err := cluster.Executor(ctx, slurm.Source{Description: description, Data: points})
	return executor, cluster.Clear, err
}
