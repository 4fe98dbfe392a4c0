//go:build !linux && !darwin && !windows

package main

// peakMemory returns 0: the largest resident size is not known here.
func peakMemory() int64 { return 0 }
