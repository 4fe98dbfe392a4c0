package pass

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/tall"
)

// Checkpoint is an Executor that saves each pass's results in a folder, and restores them when the same pass is asked
// for again. Methods are deterministic, so a job that is run again with the same threads skips the passes it finished.
type Checkpoint struct {
	Dir string
	// Next makes the passes that are not in Dir. If it is nil, this machine does.
	Next Executor
}

var checkpointFile = regexp.MustCompile(`^pass-[0-9a-f]{32}\.result$`)

// isCheckpoint reports whether a file is a saved result, or the half of one that a killed job left.
func isCheckpoint(name string) bool {
	if disk.IsTemp(name) {
		name = strings.TrimSuffix(name[1:], filepath.Ext(name))
	}
	return checkpointFile.MatchString(name)
}

// Execute restores the pass or makes it.
func (c *Checkpoint) Execute(ctx context.Context, p *Plan) (Entry, error) {
	key, err := p.Key(ctx)
	if err != nil {
		return Entry{}, err
	}
	path := filepath.Join(c.Dir, "pass-"+key+".result")
	entry, err := p.AddResult(ctx, path, nil)
	if !errors.Is(err, ErrNoResult) {
		entry.Restored, entry.BytesRead, entry.Flops = true, 0, 0
		return entry, err
	}
	if errors.Is(err, disk.ErrDamaged) {
		tall.Warn(p.space, "damaged_checkpoint", "%s is damaged, so its pass is made again", path)
	}
	if err := disk.MkdirAll(ctx, c.Dir); err != nil {
		return entry, fmt.Errorf("checkpoint: %w", err)
	}
	if c.Next != nil {
		entry, err = c.Next.Execute(ctx, p)
	} else {
		entry, err = p.Run(ctx, nil)
	}
	if err != nil {
		return entry, err
	}
	return entry, p.SaveResult(ctx, path, nil, entry)
}

// Clear removes the saved results, and the folder if it holds nothing else.
func (c *Checkpoint) Clear(ctx context.Context) error {
	entries, err := os.ReadDir(c.Dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	left := len(entries)
	for _, e := range entries {
		if err == nil && isCheckpoint(e.Name()) {
			err = disk.Remove(ctx, filepath.Join(c.Dir, e.Name()))
			left--
		}
	}
	if err != nil || left > 0 || disk.Resolve(c.Dir) == disk.Resolve(".") {
		return err
	}
	// A link is the user's, and a mount point or a folder in a closed parent cannot go. An empty folder does no harm.
	if info, err := os.Lstat(filepath.Clean(c.Dir)); err == nil && info.IsDir() {
		_ = disk.Remove(ctx, c.Dir)
	}
	return nil
}
