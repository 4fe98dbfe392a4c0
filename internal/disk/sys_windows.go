package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/windows"
)

func free(dir string) (int64, error) {
	name, err := windows.UTF16PtrFromString(dir)
	if err != nil {
		return 0, err
	}
	var available uint64
	if err := windows.GetDiskFreeSpaceEx(name, &available, nil, nil); err != nil {
		return 0, &os.PathError{Op: "GetDiskFreeSpaceEx", Path: dir, Err: err}
	}
	return int64(available), nil
}

// patience is how long whenClosed waits. It is a variable so that tests need not.
var patience = 2 * time.Second

// whenClosed repeats an operation that fails as it would on an open file. Virus scanners and indexers hold new files
// for a moment.
func whenClosed(run func() error) error {
	for start := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		err := run()
		if !errors.Is(err, windows.ERROR_SHARING_VIOLATION) && !errors.Is(err, windows.ERROR_ACCESS_DENIED) {
			return err
		}
		if time.Since(start) >= patience {
			return fmt.Errorf("%w (Windows cannot replace or remove what is open: close it if it is, and try again)", err)
		}
	}
}

func rename(from, to string) error {
	return whenClosed(func() error {
		if err := checkClosed(from); err != nil {
			return err
		}
		return os.Rename(from, to)
	})
}

// checkClosed names a file in root that is open. Windows refuses to rename a folder that holds one, without saying
// which. Wine does not refuse, so this also holds the tests there to the rule.
func checkClosed(root string) error {
	const shareAll = windows.FILE_SHARE_READ | windows.FILE_SHARE_WRITE | windows.FILE_SHARE_DELETE
	return filepath.WalkDir(root, func(path string, entry fs.DirEntry, walkErr error) error {
		name, err := windows.UTF16PtrFromString(path)
		if walkErr != nil || err != nil || !entry.Type().IsRegular() {
			return nil //nolint:nilerr // the rename reports what stands in its way
		}
		handle, err := windows.CreateFile(name, windows.DELETE, shareAll, nil, windows.OPEN_EXISTING, 0, 0)
		switch {
		case err == nil:
			return windows.CloseHandle(handle)
		case errors.Is(err, windows.ERROR_SHARING_VIOLATION):
			return &fs.PathError{Op: "move", Path: path, Err: err}
		}
		return nil
	})
}

// syncDir does what it can: not every file system lets a folder be opened for writing, or flushed.
func syncDir(dir string) error {
	if f, err := os.OpenFile(dir, os.O_RDWR|windows.O_FILE_FLAG_BACKUP_SEMANTICS, 0); err == nil {
		_, _ = f.Sync(), f.Close()
	}
	return nil
}

func scratch(path string) (*os.File, error) {
	return os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL|windows.O_FILE_FLAG_DELETE_ON_CLOSE, 0o600)
}
