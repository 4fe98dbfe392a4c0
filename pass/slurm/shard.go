package slurm

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/pass"
)

// ErrNoShard marks an index that the plan does not have.
var ErrNoShard = errors.New("no such shard")

// Worker is what a shard needs to know beyond its plan.
type Worker struct {
	// Open returns the matrix of a Source. data holds Source.Data, or is nil; Open owns it. The matrix is closed
	// afterwards if it is an io.Closer.
	Open func(ctx context.Context, w *pass.Workspace, description json.RawMessage, data *os.File) (pass.Source, error)
	// Build writes some blocks for Cluster.Build. Doing so twice must be harmless.
	Build func(ctx context.Context, w *pass.Workspace, description json.RawMessage, blocks []int) error
	// Adjust, if set, may change the resources, which start as what the driver and the allocation allow.
	Adjust func(*pass.Resources)
	// Wait is how long to wait for files that this node does not see yet.
	Wait time.Duration
}

// Outcome is what a shard did.
type Outcome struct {
	pass.Entry
	// Existed is set if the partial result was there already.
	Existed bool `json:"existed"`
}

// RunShard makes one shard of the plan at path and publishes its partial result, whole or not at all. It can be
// called for the same shard any number of times, also at once.
func RunShard(ctx context.Context, path string, index int, w Worker) (Outcome, error) {
	start := time.Now()
	for pause := 50 * time.Millisecond; ; pause = min(2*pause, 5*time.Second) {
		outcome, err := w.attempt(ctx, path, index)
		if !errors.Is(err, fs.ErrNotExist) || time.Since(start) >= w.Wait {
			outcome.Seconds = time.Since(start).Seconds()
			return outcome, err
		}
		if err := sleep(ctx, pause); err != nil {
			return outcome, err
		}
		_, _ = os.ReadDir(filepath.Dir(path)) // makes NFS forget that a name was missing
	}
}

func (w Worker) attempt(ctx context.Context, path string, index int) (Outcome, error) {
	p, err := readPlan(path)
	if err != nil {
		return Outcome{}, err
	}
	if index < 0 || index >= len(p.Shards) {
		return Outcome{}, fmt.Errorf("%w: %s has shards 0 to %d, not %d", ErrNoShard, path, len(p.Shards)-1, index)
	}
	threads, memory := granted()
	resources := pass.Resources{Threads: lower(p.Threads, threads), Memory: lower(p.Memory, memory)}
	if w.Adjust != nil {
		w.Adjust(&resources)
	}
	s := shard{w, p, filepath.Dir(path), index, pass.NewWorkspace(resources)}
	outcome := Outcome{Entry: pass.Entry{Blocks: len(p.Shards[index])}}
	switch {
	case p.Key != "" && w.Open != nil:
		outcome, err = s.pass(ctx)
	case p.Key == "" && w.Build != nil:
		err = s.build(ctx)
	default:
		err = fmt.Errorf("%s: this program cannot run a shard of %q", path, p.Name)
	}
	outcome.Name = p.Name
	return outcome, err
}

type shard struct {
	Worker
	plan      *plan
	dir       string
	index     int
	workspace *pass.Workspace
}

// build writes the shard's blocks, and then an empty result to say that they are done.
func (s shard) build(ctx context.Context) error {
	if err := s.Build(ctx, s.workspace, s.plan.Source, s.plan.Shards[s.index]); err != nil {
		return err
	}
	return disk.WriteBytes(ctx, s.partial(), nil)
}

func (s shard) partial() string { return filepath.Join(s.dir, partialName(s.plan.ID, s.index)) }

func (s shard) pass(ctx context.Context) (o Outcome, err error) {
	var data *os.File
	if d := s.plan.Data; d != nil {
		if data, err = disk.OpenChecked(ctx, filepath.Join(s.dir, d.Name), d.Sum); err != nil {
			return o, err
		}
	}
	source, err := s.Open(ctx, s.workspace, s.plan.Source, data)
	if err != nil {
		return o, err
	}
	if source == nil {
		return o, errors.New("no matrix came from Worker.Open")
	}
	if closer, ok := source.(io.Closer); ok {
		defer func() { err = errors.Join(err, closer.Close()) }()
	}
	path, blocks := filepath.Join(s.dir, s.plan.ID+operandsSuffix), s.plan.Shards[s.index]
	p, err := pass.LoadPlan(ctx, path, source, s.workspace)
	if err != nil {
		return o, err
	}
	defer p.Close()
	if key, err := p.Key(ctx); err != nil || key != s.plan.Key {
		return o, errors.Join(err, fmt.Errorf("%s belongs to another pass: run the driver again", path))
	}
	o.Existed = p.CheckResult(ctx, s.partial(), blocks) == nil
	if o.Existed {
		return o, nil
	}
	if o.Entry, err = p.Run(ctx, blocks); err != nil {
		return o, err
	}
	return o, p.SaveResult(ctx, s.partial(), blocks, o.Entry)
}
