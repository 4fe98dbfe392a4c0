package disk

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"syscall"

	"github.com/gofrs/flock"
)

// ErrLocked means that another writer holds the lock.
var ErrLocked = errors.New("locked by another writer")

// errNotSupp is Linux's internal ENOTSUPP, which some network file systems let out.
const errNotSupp = syscall.Errno(524)

// tryLock is a variable so that a test can stand in for a file system without locks.
var tryLock = (*flock.Flock).TryLock

// Lock takes the lock file at path, without waiting. Unlocking removes the file; a crash leaves it, but unlocked.
//
// Where the file system has no locks, as on Lustre without its flock option, a file in the temporary folder is locked
// instead, which keeps out the writers on this machine only. If that fails too, the work goes on unguarded.
func Lock(path string) (unlock func() error, err error) {
	unlock, err = lockFile(path)
	if !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, syscall.ENOLCK) && !errors.Is(err, errNotSupp) {
		return unlock, err
	}
	local := filepath.Join(os.TempDir(), fmt.Sprintf("nysstream-%x.lock", sha256.Sum256([]byte(Resolve(path)))))
	unlockLocal, err := lockFile(local)
	if errors.Is(err, ErrLocked) {
		return nil, fmt.Errorf("%s is %w", path, ErrLocked)
	}
	return sync.OnceValue(func() error {
		if unlockLocal == nil {
			_ = os.Remove(local) // it may never have been made
			return ignoreMissing(os.Remove(path))
		}
		return errors.Join(ignoreMissing(os.Remove(path)), unlockLocal())
	}), nil
}

func lockFile(path string) (unlock func() error, err error) {
	for {
		lock := flock.New(path, flock.SetPermissions(0o666), flock.SetFlag(os.O_CREATE|os.O_RDWR))
		var locked bool
		err := whenClosed(func() (err error) { // the last holder may be removing the file
			locked, err = tryLock(lock)
			return err
		})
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
