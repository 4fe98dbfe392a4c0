package disk

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync"

	"github.com/gofrs/flock"
)

// ErrLocked means that another writer holds the lock.
var ErrLocked = errors.New("locked by another writer")

// Lock takes the lock file at path, without waiting. Unlocking removes the file; a crash leaves it, but unlocked.
func Lock(path string) (unlock func() error, err error) {
	for {
		lock := flock.New(path, flock.SetPermissions(0o666), flock.SetFlag(os.O_CREATE|os.O_RDWR))
		locked, err := lock.TryLock()
		if err != nil {
			return nil, err
		}
		if !locked {
			return nil, fmt.Errorf("%s is %w", path, ErrLocked)
		}
		held, heldErr := lock.Stat()
		current, currentErr := os.Stat(path)
		if heldErr == nil && currentErr == nil && os.SameFile(held, current) {
			return sync.OnceValue(func() error { return release(lock) }), nil
		}
		// The last holder removed the file between our opening and locking it.
		if err := errors.Join(ignoreMissing(heldErr), ignoreMissing(currentErr), lock.Unlock()); err != nil {
			return nil, err
		}
	}
}

func release(lock *flock.Flock) error {
	if runtime.GOOS == "windows" {
		// An open file cannot be removed there, so this fails just when the next holder needs the file.
		err := lock.Unlock()
		_ = os.Remove(lock.Path())
		return err
	}
	return errors.Join(ignoreMissing(os.Remove(lock.Path())), lock.Unlock())
}
