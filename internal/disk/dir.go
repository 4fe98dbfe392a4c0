package disk

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// Suffixes of the hidden neighbours of a folder being replaced.
const (
	fillingSuffix = "nysstream-new"  // being filled: all of it is ours
	swapSuffix    = "nysstream-swap" // the new folder before the swap, the old one after
	asideSuffix   = "nysstream-old"  // the old folder, between renames, where there is no atomic exchange
)

// WriteDir makes the folder that fill writes appear at path, whole or not at all. Entries of an old folder that are
// not owned are carried over. The caller has checked that the old folder may be replaced.
func WriteDir(ctx context.Context, path string, owned func(name string) bool, fill func(tmp string) error) (err error) {
	path = Resolve(path)
	if err := MkdirAll(ctx, filepath.Dir(path)); err != nil {
		return err
	}
	unlock, err := Lock(Sibling(path, "lock"))
	if err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	defer func() { err = errors.Join(err, unlock()) }()
	if err := Recover(ctx, path, owned); err != nil {
		return err
	}
	tmp := Sibling(path, fillingSuffix)
	if err := RemoveAll(ctx, tmp); err != nil {
		return err
	}
	if err := MkdirAll(ctx, tmp); err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(tmp) }() // gone already, unless there is a better error to report
	if err := fill(tmp); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	return Replace(ctx, tmp, path, owned)
}

// Replace moves the finished folder fresh to path, which is resolved, locked and recovered. A failure up to and
// including the swap leaves both folders as they were; a later one says that path was replaced.
func Replace(ctx context.Context, fresh, path string, owned func(name string) bool) error {
	undoCtx := WithFaults(ctx, func(string, string) error { return nil }) // no test fails an undo
	parent := filepath.Dir(path)
	if !exists(path) {
		if err := Rename(ctx, fresh, path); err != nil {
			return err
		}
		if err := SyncDir(ctx, parent); err != nil {
			return errors.Join(err, Rename(undoCtx, path, fresh))
		}
		return nil
	}
	// The user's files must never sit under the name fresh, which the next run may wipe.
	other := Sibling(path, swapSuffix)
	if err := Rename(ctx, fresh, other); err != nil {
		return err
	}
	if err := swap(ctx, undoCtx, other, path); err != nil {
		return errors.Join(err, Rename(undoCtx, other, fresh))
	}
	if err := SyncDir(ctx, parent); err != nil {
		if undo := swap(undoCtx, undoCtx, other, path); undo != nil {
			return errors.Join(err, undo)
		}
		return errors.Join(err, Rename(undoCtx, other, fresh))
	}
	if err := removeOld(ctx, other, path, owned); err != nil {
		return fmt.Errorf("%s was replaced, but some old files remain in %s: %w", path, other, err)
	}
	return nil
}

// swap exchanges two folders, atomically where the system can.
func swap(ctx, undoCtx context.Context, other, path string) error {
	err := do(ctx, "rename", path, func() error { return exchange(other, path) })
	if !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	aside := Sibling(path, asideSuffix)
	if err := Rename(ctx, path, aside); err != nil {
		return err
	}
	if err := Rename(ctx, other, path); err != nil {
		return errors.Join(err, Rename(undoCtx, aside, path))
	}
	_ = Rename(undoCtx, aside, other) // the swap is done, and Recover finds the old folder under either name
	return nil
}

// Recover finishes or undoes a Replace of path that was killed. The caller holds the lock.
func Recover(ctx context.Context, path string, owned func(name string) bool) error {
	for _, suffix := range []string{asideSuffix, swapSuffix} {
		var err error
		switch left := Sibling(path, suffix); {
		case !exists(left):
		case !exists(path):
			err = Rename(ctx, left, path)
		default:
			err = removeOld(ctx, left, path, owned)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Restore is for a reader of path. Where there is no atomic exchange, a Replace that is killed between its renames
// leaves nothing there, and this puts the old folder back. If it cannot, the next writer does.
func Restore(path string) {
	path = Resolve(path)
	aside := Sibling(path, asideSuffix)
	halfway := func() bool { return !exists(path) && exists(aside) && exists(Sibling(path, swapSuffix)) }
	if !halfway() {
		return
	}
	if unlock, err := Lock(Sibling(path, "lock")); err == nil {
		if halfway() {
			_ = rename(aside, path)
		}
		_ = unlock()
	}
}

// removeOld deletes the folder old, but moves what is not owned to dst.
func removeOld(ctx context.Context, old, dst string, owned func(name string) bool) error {
	entries, err := os.ReadDir(old)
	if err != nil {
		return ignoreMissing(err)
	}
	for _, e := range entries {
		from, to := filepath.Join(old, e.Name()), filepath.Join(dst, e.Name())
		if owned(e.Name()) || IsTemp(e.Name()) {
			err = RemoveAll(ctx, from)
		} else {
			for exists(to) {
				to += ".old"
			}
			err = Rename(ctx, from, to)
		}
		if err != nil {
			return err
		}
	}
	return Remove(ctx, old)
}
