package disk

import (
	"cmp"
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// startWriteback is only a hint: the final sync reports any failure.
func startWriteback(f *os.File, offset, n int64) {
	_ = unix.SyncFileRange(int(f.Fd()), offset, n, unix.SYNC_FILE_RANGE_WRITE)
}

func exchange(a, b string) error {
	err := unix.Renameat2(unix.AT_FDCWD, a, unix.AT_FDCWD, b, unix.RENAME_EXCHANGE)
	if errors.Is(err, unix.EINVAL) {
		return errors.ErrUnsupported // by this file system
	}
	if err != nil {
		return &os.LinkError{Op: "exchange", Old: a, New: b, Err: err}
	}
	return nil
}

// blockSize is the unit of the counts in st. Bsize is only the best size for a transfer, often far larger.
func blockSize(st *unix.Statfs_t) int64 { return int64(cmp.Or(st.Frsize, st.Bsize)) } //nolint:unconvert // 32-bit

// evict drops a synced file from the page cache, and reports whether it could.
func evict(f *os.File) bool { return unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED) == nil }
