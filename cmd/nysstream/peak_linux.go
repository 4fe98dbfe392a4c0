package main

import (
	"fmt"
	"os"
	"strings"
)

// peakMemory returns the largest resident size so far, or 0. Unlike getrusage, this does not count the parent's.
func peakMemory() int64 {
	status, _ := os.ReadFile("/proc/self/status")
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var kib int64
	_, _ = fmt.Sscan(rest, &kib)
	return kib << 10
}
