package main

import (
	"context"
	"errors"
	"path/filepath"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/pass"
)

// newEngine returns an engine over s that uses the cluster and the checkpoint folder, if there are any. Once the
// results are safe, the caller calls succeeded to remove what was kept for resuming.
func (a *app) newEngine(ctx context.Context, s *source, checkpointDir string) (e *pass.Engine,
	succeeded func(context.Context) error, err error,
) {
	e = pass.NewEngine(s.Source, a.workspace)
	var tidy func(context.Context) error
	if e.Executor, tidy, err = a.cluster.executor(ctx, a, s); err != nil || checkpointDir == "" {
		return e, tidy, err
	}
	if err := a.lockCheckpoint(ctx, checkpointDir); err != nil {
		return nil, nil, err
	}
	checkpoint := &pass.Checkpoint{Dir: checkpointDir, Next: e.Executor}
	e.Executor = checkpoint
	a.resumeHint = resumeFrom(checkpointDir)
	return e, func(ctx context.Context) error { return errors.Join(checkpoint.Clear(ctx), tidy(ctx)) }, nil
}

func resumeFrom(checkpointDir string) string {
	return "; the same command goes on from the passes saved in " + checkpointDir
}

// lockCheckpoint keeps other commands out of the folder until this one ends, since the first to finish would clear it.
func (a *app) lockCheckpoint(ctx context.Context, dir string) (err error) {
	lock := disk.Sibling(disk.Resolve(dir), "lock")
	if err := disk.MkdirAll(ctx, filepath.Dir(lock)); err != nil {
		return err
	}
	if a.unlock, err = disk.Lock(lock); errors.Is(err, disk.ErrLocked) {
		return problem.New("in_use", "another command is using %s: wait for it to end, or give this one another %s or %s",
			dir, flagNamed("out"), problem.Checkpoint)
	}
	return nil // any other failure, as in a folder that cannot be written, leaves the work unguarded but possible
}

func (a *app) unlockCheckpoint() {
	if a.unlock != nil {
		_ = a.unlock() // a lock file that stays behind locks nothing
	}
}
