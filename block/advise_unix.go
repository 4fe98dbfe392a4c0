//go:build unix && !linux

package block

import "golang.org/x/sys/unix"

func advise(pages []byte, when need) {
	advice := [...]int{inOrder: unix.MADV_SEQUENTIAL, soon: unix.MADV_WILLNEED, done: unix.MADV_DONTNEED}
	if len(pages) > 0 && when != now {
		_ = unix.Madvise(pages, advice[when])
	}
}
