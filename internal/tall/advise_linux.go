package tall

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// adviseHugePages spares a large matrix most of its page faults.
func adviseHugePages(b []byte) {
	if len(b) < 8<<20 {
		return
	}
	page := os.Getpagesize()
	b = b[-uintptr(unsafe.Pointer(&b[0]))%uintptr(page):]
	_ = unix.Madvise(b[:len(b)/page*page], unix.MADV_HUGEPAGE) // only advice
}
