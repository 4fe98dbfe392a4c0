package oracle

import (
	"math"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"testing"
)

// Main runs a package's tests, and exits. It holds a block of memory that is never touched, so that the collector waits
// for as much garbage. With the tests' tiny heaps it would otherwise run after every few tiles, and take a third of the time.
func Main(m *testing.M) {
	ballast := make([]byte, 32<<20)
	code := m.Run()
	runtime.KeepAlive(ballast)
	os.Exit(code)
}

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
