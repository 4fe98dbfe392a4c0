// Package parallel runs loops on several goroutines and waits for them.
package parallel

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"
)

// Threads returns n, or the number of usable cores when n is not positive.
func Threads(n int) int {
	if n > 0 {
		return n
	}
	return runtime.GOMAXPROCS(0)
}

// Do calls f once for each of the workers, the first on the calling goroutine.
func Do(workers int, f func(worker int)) {
	if workers <= 1 {
		f(0)
		return
	}
	var wg sync.WaitGroup
	for w := 1; w < workers; w++ {
		wg.Go(func() { f(w) })
	}
	f(0)
	wg.Wait()
}

// Each calls f for every item below n, and stops at the first error or when ctx ends. Item i always goes to worker
// i mod workers, in rising order, so that sums kept per worker repeat bit for bit.
func Each(ctx context.Context, workers, n int, f func(worker, item int) error) error {
	workers = max(1, min(workers, n))
	var first atomic.Pointer[error]
	Do(workers, func(w int) {
		for i := w; i < n && first.Load() == nil; i += workers {
			err := ctx.Err()
			if err == nil {
				err = f(w, i)
			}
			if err != nil {
				failed := err
				first.CompareAndSwap(nil, &failed)
			}
		}
	})
	if err := first.Load(); err != nil {
		return *err
	}
	return nil
}
