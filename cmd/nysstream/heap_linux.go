package main

import (
	"runtime"

	"golang.org/x/sys/unix"
)

// warmHeap puts the start of the heap on huge pages, if the limit can spare what they waste. In a virtual machine,
// page faults otherwise take a quarter of the time of a small fit, and a search over parameters runs hundreds of those.
func warmHeap(limit int64) {
	if limit >= 2<<30 {
		_ = unix.Madvise(make([]byte, 32<<20), unix.MADV_HUGEPAGE) // only advice
		runtime.GC()                                               // frees that range for what comes next
	}
}
