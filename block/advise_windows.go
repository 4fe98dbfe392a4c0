package block

import (
	"unsafe"

	"golang.org/x/sys/windows"
)

func advise(pages []byte, when need) {
	if len(pages) > 0 && when == done {
		// Unlocking pages that are not locked takes them out of the working set.
		_ = windows.VirtualUnlock(uintptr(unsafe.Pointer(&pages[0])), uintptr(len(pages)))
	}
}
