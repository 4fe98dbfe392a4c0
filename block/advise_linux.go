package block

import "golang.org/x/sys/unix"

func advise(pages []byte, when need) {
	advice := [...]int{
		inOrder: unix.MADV_SEQUENTIAL, soon: unix.MADV_WILLNEED, now: unix.MADV_POPULATE_READ, done: unix.MADV_DONTNEED,
	}
	if len(pages) > 0 && when == inOrder {
		// A fault then reads a whole segment into one huge page, which costs far less to cache and to map than 512 small.
		_ = unix.Madvise(pages, unix.MADV_HUGEPAGE)
	}
	if len(pages) > 0 {
		_ = unix.Madvise(pages, advice[when])
	}
}
