package block

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/problem"
)

// Create starts a store in dir, or resumes an unfinished one with the same spec, and keeps other writers out.
//
// It returns ErrFinished if the store is there already, and ErrDiffers if another one is. With force it replaces
// either, and a finished store stays whole until Commit. It always refuses a folder that is no store, with
// ErrNotStore, and never deletes a file that the store does not own.
func Create(ctx context.Context, dir string, spec Spec, force bool) (*Writer, error) {
	if dir == "" {
		return nil, errors.New("a store needs the name of a folder")
	}
	m, err := newManifest(spec)
	if err != nil {
		return nil, err
	}
	dir = disk.Resolve(dir)
	if err := disk.MkdirAll(ctx, filepath.Dir(dir)); err != nil {
		return nil, err
	}
	w := newWriter(dir, m, building)
	if w.unlock, err = lock(dir); err != nil {
		// A store that is finished needs no writer, so it may be read-only, or locked by another who is finding that out.
		if f, inspectErr := inspect(dir); inspectErr == nil && !force && f.state == finished && f.manifest.ID == m.ID {
			return nil, errFinished(dir)
		}
		return nil, err
	}
	if err := w.chooseDir(ctx, force); err != nil {
		return nil, errors.Join(err, w.Close())
	}
	return w, nil
}

func errFinished(dir string) error {
	return problem.New("store_exists", "%s is %w: use %s to build it again", dir, ErrFinished, problem.Force)
}

// chooseDir decides where to build.
func (w *Writer) chooseDir(ctx context.Context, force bool) error {
	f, err := inspect(w.dir)
	if err != nil {
		return err
	}
	if f.state != foreign {
		if err := disk.Recover(ctx, w.dir, f.owns); err != nil {
			return err
		}
		if f, err = inspect(w.dir); err != nil {
			return err
		}
	}
	if f.state == finished {
		// A store that cannot be tidied, being read-only perhaps, is no less finished.
		_ = f.tidy(ctx)
	}
	switch {
	case f.state == foreign, f.state == vacant:
	case force && f.state != unfinished:
		old := f
		w.replaces, w.dir = &old, w.dir+rebuildSuffix
		if f, err = inspect(w.dir); err != nil {
			return err
		}
	case force:
	case f.state == unreadable:
		return f.problem
	case f.manifest.ID != w.manifest.ID:
		return problem.New("store_exists", "%s is %w (%s): use %s to replace it, or name another folder",
			w.dir, ErrDiffers, strings.Join(differences(f.manifest.Spec, w.manifest.Spec), "; "), problem.Force)
	case f.state == finished:
		return errFinished(w.dir)
	}
	return w.prepare(ctx, f)
}

// prepare turns f into an unfinished store with our id, keeping what it can. Each step leaves a folder that the next
// run knows for ours: the marker or the old manifest is the last to go.
func (w *Writer) prepare(ctx context.Context, f folder) error {
	if f.state == foreign {
		return fmt.Errorf("%w; name a new or empty folder", f.problem)
	}
	stale := func(name string) bool { return f.owns(name) && name != markerName && name != manifestName }
	if f.manifest.ID == w.manifest.ID {
		w.manifest.Attachments, stale = f.manifest.Attachments, disk.IsTemp
	}
	if err := disk.MkdirAll(ctx, w.dir); err != nil {
		return err
	}
	if err := f.sweep(ctx, stale); err != nil {
		return err
	}
	if err := w.manifest.write(ctx, filepath.Join(w.dir, markerName)); err != nil {
		return err
	}
	return f.sweep(ctx, func(name string) bool { return name == manifestName })
}

// Join opens the unfinished store in another writer's Dir, to write some of its blocks. It takes no lock, and cannot
// Attach or Commit. Two writers may write the same block.
func Join(ctx context.Context, dir string) (*Writer, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	f, err := inspect(dir)
	switch {
	case err != nil:
		return nil, err
	case f.state == finished:
		return nil, fmt.Errorf("%s is %w", dir, ErrFinished)
	case f.state != unfinished:
		return nil, f.problem
	}
	return newWriter(dir, f.manifest, joined), nil
}

// Reopen locks a finished store, so that its damaged blocks can be written again. Readers may stay meanwhile.
func Reopen(ctx context.Context, dir string) (*Writer, error) {
	if _, err := Open(dir); err != nil {
		return nil, err
	}
	dir = disk.Resolve(dir)
	unlock, err := lock(dir)
	if err != nil {
		return nil, err
	}
	f, err := inspect(dir) // again, now that it cannot change
	if err := errors.Join(err, f.problem); err != nil {
		return nil, errors.Join(err, unlock())
	}
	if err := f.tidy(ctx); err != nil {
		return nil, errors.Join(err, unlock())
	}
	w := newWriter(dir, f.manifest, repairing)
	w.unlock = unlock
	return w, nil
}
