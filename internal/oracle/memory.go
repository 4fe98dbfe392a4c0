package oracle

import (
	"math"
	"runtime"
	"runtime/debug"
	"slices"
	"testing"
)

// Racing reports whether the race detector is on.
func Racing() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// Allocated returns the bytes that a call of f allocates once the sync.Pools are filled. To make that the same in every
// run, it calls f on one processor and without collecting, and skips the test where pools drop their contents at random.
func Allocated(t testing.TB, f func()) float64 {
	if Racing() {
		t.Skip("the race detector empties pools at random")
	}
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	least := math.Inf(1)
	for range 3 {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		f()
		runtime.ReadMemStats(&after)
		least = min(least, float64(after.TotalAlloc-before.TotalAlloc))
	}
	return least
}
