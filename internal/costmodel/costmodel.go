// Package costmodel turns a job's passes into seconds, from rates that it measures in a fraction of a second.
package costmodel

import (
	"time"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tiling"
)

// These are assumed: a disk cannot be timed without writing to it, and the codecs cost little beside the rest.
const (
	diskBytesPerSecond = 500e6
	encodeSeconds      = 0.8e-9 // an entry on one core, with the copy to the file
	decodeSeconds      = 0.3e-9
)

// Rates are the speeds of this machine on one matrix, over all threads.
type Rates struct {
	Flops      float64 `json:"float64_flops_per_second"`
	Entries    float64 `json:"entries_per_second"` // from the source as it is
	StoreBytes int64   `json:"-"`

	m, threads float64
	cached     bool // whether the store fits the page cache
}

// Measure times a product, and a few tiles of the first block, which fill gives. memory is the machine's, for judging
// the page cache.
func Measure(grid tiling.Grid, fill func(worker int, dst *mat.Dense, row, col int) error, threads int, storeBytes, memory int64,
) (r Rates, err error) {
	r = Rates{StoreBytes: storeBytes, cached: storeBytes < memory*3/4}
	r.m, r.threads = float64(grid.Size), float64(min(threads, parallel.Threads(0)))
	r.Flops = Flops(threads)
	r.Entries, err = entryRate(grid.Block(0), fill)
	r.Entries *= r.threads
	return r, err
}

// Flops returns the float64 operations a second of a matrix product on so many threads.
func Flops(threads int) float64 {
	const n = 384
	a, c := linalg.New(n, n), linalg.New(n, n)
	seconds := fastest(func() { linalg.Gemm(1, c, 1, a, linalg.N, a, linalg.N, 0) })
	return float64(min(threads, parallel.Threads(0))) * 2 * n * n * n / seconds
}

func fastest(f func()) (seconds float64) {
	seconds = time.Hour.Seconds()
	for range 3 {
		start := time.Now()
		f()
		seconds = min(seconds, max(time.Since(start).Seconds(), 1e-9))
	}
	return seconds
}

// entryRate times the last strips of the first block on one thread.
func entryRate(first tiling.Block, fill func(int, *mat.Dense, int, int) error) (rate float64, err error) {
	buffer, entries := linalg.New(tiling.Side, tiling.Stride), 0
	seconds := fastest(func() {
		entries = 0
		for strip := max(0, first.Strips()-4); strip < first.Strips(); strip++ {
			for t := 0; t < first.Tiles(strip) && err == nil; t++ {
				rows, cols := first.Rows(strip), first.Columns(t)
				err = fill(0, linalg.ToGonum(buffer.Slice(0, rows.Len(), 0, cols.Len())), rows.Lo, cols.Lo)
				entries += rows.Len() * cols.Len()
			}
		}
	})
	return float64(entries) / seconds, err
}

func (r Rates) triangle() float64 { return r.m * (r.m + 1) / 2 }

// Build returns the seconds to build the store of a computed source.
func (r Rates) Build() float64 {
	return max(r.triangle()*(1/r.Entries+encodeSeconds/r.threads), float64(r.StoreBytes)/diskBytesPerSecond)
}

// Pass returns the seconds of a pass, on a store that is there or on the fly. columns is how many it gathers, or 0.
func (r Rates) Pass(columns int, flops float64, single, stored bool) float64 {
	arithmetic := flops / r.Flops
	if single {
		arithmetic /= 2
	}
	switch {
	case stored && r.cached:
		return arithmetic + r.triangle()*decodeSeconds/r.threads
	case stored:
		return max(arithmetic+r.triangle()*decodeSeconds/r.threads, float64(r.StoreBytes)/diskBytesPerSecond)
	case columns > 0:
		return r.m * float64(columns) / r.Entries
	}
	return arithmetic + r.triangle()/r.Entries
}

// Other returns the seconds of arithmetic between passes, and of writing to disk.
func (r Rates) Other(flops float64, bytes int64) float64 {
	return flops/r.Flops + float64(bytes)/diskBytesPerSecond
}
