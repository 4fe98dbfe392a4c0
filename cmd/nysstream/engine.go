package main

import (
	"context"
	"errors"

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
	checkpoint := &pass.Checkpoint{Dir: checkpointDir, Next: e.Executor}
	e.Executor = checkpoint
	a.resumeHint = "; the same command goes on from the passes saved in " + checkpointDir
	return e, func(ctx context.Context) error { return errors.Join(checkpoint.Clear(ctx), tidy(ctx)) }, nil
}
