// Package disk changes files so that a crash or a full disk leaves either the old content or the new.
//
// Every mutating file operation of the project goes through it, so that a test can fail any one of them.
package disk

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

type (
	faultsKey struct{}
	noSyncKey struct{}
)

// WithoutSync returns a context in which nothing waits for the disk. It is for tests, since only a crash of the whole
// machine could show the difference.
func WithoutSync(ctx context.Context) context.Context {
	return context.WithValue(ctx, noSyncKey{}, true)
}

// WithFaults returns a context in which hook is asked before each file operation, and fails it by returning an error.
// The operations are create, write, sync, close, rename, mkdir and remove. Several goroutines may call hook at once.
// A sync that hook allows is skipped, as under WithoutSync.
func WithFaults(ctx context.Context, hook func(op, path string) error) context.Context {
	return context.WithValue(WithoutSync(ctx), faultsKey{}, hook)
}

// do runs one operation, unless the hook fails it.
func do(ctx context.Context, op, path string, run func() error) error {
	if hook, ok := ctx.Value(faultsKey{}).(func(op, path string) error); ok {
		if err := hook(op, path); err != nil {
			return &fs.PathError{Op: op, Path: path, Err: err}
		}
	}
	if op == "sync" && ctx.Value(noSyncKey{}) != nil {
		return nil
	}
	return run()
}

// MkdirAll makes a folder and its missing parents.
func MkdirAll(ctx context.Context, path string) error {
	return do(ctx, "mkdir", path, func() error { return os.MkdirAll(path, 0o777) })
}

// Remove deletes a file or an empty folder. One that is already gone is no error.
func Remove(ctx context.Context, path string) error {
	return do(ctx, "remove", path, func() error {
		return whenClosed(func() error { return ignoreMissing(os.Remove(path)) })
	})
}

// RemoveAll deletes a folder and all that it holds.
func RemoveAll(ctx context.Context, path string) error {
	return do(ctx, "remove", path, func() error {
		return whenClosed(func() error { return os.RemoveAll(path) })
	})
}

// Rename moves a file or a folder.
func Rename(ctx context.Context, from, to string) error {
	return do(ctx, "rename", to, func() error { return rename(from, to) })
}

// SyncDir makes the names in a folder durable.
func SyncDir(ctx context.Context, dir string) error {
	return do(ctx, "sync", dir, func() error { return syncDir(dir) })
}

// Free returns the bytes available to this user in dir, or in its nearest ancestor that exists.
func Free(dir string) (int64, error) { return free(nearest(dir)) }

// Absent reports whether nothing is at path, and no file stands where a folder above it should.
// An error alone does not tell: Windows says "not found" of a file that is taken for a folder.
func Absent(path string) bool {
	_, err := os.Stat(path)
	above, aboveErr := os.Stat(nearest(path))
	return errors.Is(err, fs.ErrNotExist) && (aboveErr != nil || above.IsDir())
}

// nearest returns path, or its nearest ancestor that exists.
func nearest(path string) string {
	path = Resolve(path)
	for !exists(path) && filepath.Dir(path) != path {
		path = filepath.Dir(path)
	}
	return path
}

// Scratch returns a temporary file in dir (the system's folder if empty) that vanishes on close or crash.
func Scratch(ctx context.Context, dir string) (f *os.File, err error) {
	if dir == "" {
		dir = os.TempDir()
	}
	path := tempName(filepath.Join(dir, "scratch"))
	err = do(ctx, "create", path, func() error {
		f, err = scratch(path)
		return err
	})
	return f, err
}

// Resolve returns path made absolute and free of links, so that replacing it replaces the thing and not a link to it.
func Resolve(path string) string {
	if abs, err := filepath.Abs(path); err == nil {
		path = abs
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		return target
	}
	return path
}

// Sibling names a hidden neighbour of path.
func Sibling(path, suffix string) string {
	return filepath.Join(filepath.Dir(path), "."+filepath.Base(path)+"."+suffix)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func ignoreMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
