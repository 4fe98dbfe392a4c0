package disk

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gofrs/flock"
	"golang.org/x/sys/unix"
)

func TestFreeSpaceIsCountedInFragments(t *testing.T) {
	if got := blockSize(&unix.Statfs_t{Bsize: 1 << 20, Frsize: 4096}); got != 4096 {
		t.Errorf("blocks of %d bytes, want 4096", got)
	}
	if got := blockSize(&unix.Statfs_t{Bsize: 512}); got != 512 {
		t.Errorf("without a fragment size, blocks of %d bytes, want 512", got)
	}
}

func TestFileSystemWithoutLocks(t *testing.T) {
	usual, dir, temp := tryLock, Resolve(t.TempDir()), t.TempDir()
	t.Cleanup(func() { tryLock = usual })
	t.Setenv("TMPDIR", temp)
	refuse := func(under string, errno error) {
		tryLock = func(lock *flock.Flock) (bool, error) {
			if !strings.HasPrefix(lock.Path(), under) {
				return usual(lock)
			}
			must(t, os.WriteFile(lock.Path(), nil, 0o666))
			return false, errno
		}
	}
	save := func() error {
		return WriteDir(t.Context(), filepath.Join(dir, "model"), func(string) bool { return true },
			func(tmp string) error { return os.WriteFile(filepath.Join(tmp, "values"), nil, 0o666) })
	}
	for _, errno := range []error{unix.ENOSYS, unix.ENOLCK, unix.EOPNOTSUPP, errNotSupp} {
		refuse(dir, errno)
		unlock, err := Lock(Sibling(filepath.Join(dir, "model"), "lock"))
		must(t, err)
		if err := save(); !errors.Is(err, ErrLocked) {
			t.Errorf("%v: a second writer on this machine got %v", errno, err)
		}
		must(t, errors.Join(unlock(), save()))
		refuse("/", errno)
		must(t, save())
		wantNames(t, dir, "model")
		wantNames(t, temp)
	}
	refuse(dir, unix.EIO)
	if err := save(); !errors.Is(err, unix.EIO) {
		t.Errorf("a failing disk gave %v", err)
	}
}
