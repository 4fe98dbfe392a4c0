// Package costmodel turns a job's work into seconds, from rates that it measures in a fraction of a second.
package costmodel

import (
	"context"
	"runtime"
	"sync"
	"time"

	"github.com/edsrzf/mmap-go"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
)

const (
	// Real products wait for their operands, and run at this share of the rate of one that stays in the cache.
	efficiency = 0.75
	// The time of an entry, in float64 operations: to encode it, to decode it, and the least to use it.
	encodeFlops, decodeFlops, leastFlops = 90, 55, 60
	// probeBytes is how much is moved to time a disk.
	probeBytes = 256 << 20
)

// Matrix is what the cost of a pass depends on.
type Matrix struct {
	Size       int
	Kept       float64 // the share of the tiles
	StoreBytes int64
	// Speeds are the entries a second that the source gives one thread, as kernelgen measures them.
	Speeds struct{ Float64, Float32, Build float64 }
}

// Rates are the speeds of this machine on one matrix, over all threads.
type Rates struct {
	// Flops are float64 operations a second, and Entries are those a second from the source as it is.
	Flops, Entries float64
	// Write and Read are the disk's bytes a second. They are measured only for a job that moves enough to matter.
	Write, Read float64

	matrix  Matrix
	threads float64
	fresh   float64 // the bytes a second at which one thread gets memory that is new to it
	cached  bool    // whether the store fits the page cache
}

// Measure times a product, and the first use of memory. memory is the machine's, for judging the page cache.
func Measure(m Matrix, threads int, memory int64) Rates {
	n := float64(min(threads, parallel.Threads(0)))
	return Rates{
		Flops: Flops(threads), Entries: n * m.Speeds.Float64, Write: 500e6, Read: 500e6,
		matrix: m, threads: n, fresh: freshRates.get(freshRate), cached: m.StoreBytes < memory*3/4,
	}
}

// ReferenceFlops is the speed of the reference machine: about that of two cores with AVX-512.
const ReferenceFlops = 2e11

// Reference returns the rates of the reference machine on a matrix of which the share kept is not skipped, and each of
// whose entries takes as long as entryFlops operations. They need no measuring, and are the same on every run.
func Reference(size int, kept, entryFlops float64) Rates {
	const bytesPerEntry, pageCache, freshBytes = 2, 40e9, 5e9
	entries := ReferenceFlops / entryFlops
	r := Rates{Flops: ReferenceFlops, Entries: entries, Write: 2e9, Read: 2e9, threads: 1, fresh: freshBytes}
	r.matrix = Matrix{Size: size, Kept: kept}
	r.matrix.StoreBytes = int64(bytesPerEntry * r.triangle())
	r.matrix.Speeds.Float32, r.matrix.Speeds.Build = entries, entries
	r.cached = r.matrix.StoreBytes < pageCache
	return r
}

// NeighbourFlops is the time to find a row's neighbours and to regress it on them, in operations of a matrix product.
// Searching and factoring are both far from a product's speed.
func NeighbourFlops(neighbours int) float64 {
	k := float64(neighbours)
	return k * (k*k + 20_000)
}

// MeasureDisk times the disk that holds dir, if the job moves enough bytes for its speed to matter. storeFile is a
// file of the store, or "" if that is yet to be built. Where timing fails, as in a folder that can only be read, the
// assumed speeds stand.
func (r *Rates) MeasureDisk(ctx context.Context, dir string, bytes int64, storeFile string) {
	if bytes < 4*probeBytes {
		return
	}
	if write, read, err := disk.Speeds(ctx, dir, probeBytes); err == nil {
		r.Write, r.Read = write, read
	}
	if r.cached {
		return
	}
	// What has just been written may still be in a cache of the disk's own, so an old file tells more.
	if read, err := disk.ReadSpeed(ctx, storeFile, probeBytes); err == nil {
		r.Read = read
	}
}

// Flops returns the float64 operations a second of a matrix product on the given number of threads.
func Flops(threads int) float64 {
	return float64(min(threads, parallel.Threads(0))) * productRates.get(productRate)
}

// productRate returns the float64 operations a second of one thread.
func productRate() float64 {
	const n = 384
	a, c := linalg.New(n, n), linalg.New(n, n)
	return 2 * n * n * n / Fastest(func() { linalg.Gemm(1, c, 1, a, linalg.N, a, linalg.N, 0) })
}

// A recentRate keeps a measurement for a few seconds. A run of small jobs would otherwise spend more time on measuring
// than on its work, and one that was kept for good would outlast whatever made the machine busy.
type recentRate struct {
	mu    sync.Mutex
	rate  float64
	until time.Time
}

var productRates, freshRates recentRate

func (r *recentRate) get(measure func() float64) float64 {
	const keptFor = 5 * time.Second
	r.mu.Lock()
	defer r.mu.Unlock()
	if !time.Now().Before(r.until) {
		r.rate = measure()
		r.until = time.Now().Add(keptFor)
	}
	return r.rate
}

// freshRate matters in virtual machines, where a page fault can take longer than all the arithmetic on that page.
func freshRate() float64 {
	const size, page = 8 << 20, 4096
	return size / Fastest(func() {
		memory, _ := mmap.MapRegion(nil, size, mmap.RDWR, mmap.ANON, 0) // without it, memory counts as free
		for i := 0; i < len(memory); i += page {
			memory[i] = 1
		}
		_ = memory.Unmap()
	})
}

// Fastest returns the seconds of the quickest of a few calls. The clock of Windows can tick as seldom as every 16 ms, so
// there the quickest would seem to take no time, and it returns their mean.
func Fastest(f func()) (seconds float64) {
	if runtime.GOOS == "windows" {
		return meanSeconds(f)
	}
	seconds = time.Hour.Seconds()
	for i, first := 0, time.Now(); i < 3 || i < 12 && time.Since(first) < 15*time.Millisecond; i++ {
		start := time.Now()
		f()
		seconds = min(seconds, max(time.Since(start).Seconds(), 1e-9))
	}
	return seconds
}

func meanSeconds(f func()) float64 {
	const severalTicks = 50 * time.Millisecond
	runs, start := 0, time.Now()
	for ; runs == 0 || time.Since(start) < severalTicks; runs++ {
		f()
	}
	return time.Since(start).Seconds() / float64(runs)
}

func (r Rates) triangle() float64 {
	m := float64(r.matrix.Size)
	return r.matrix.Kept * m * (m + 1) / 2
}

// Build returns the seconds to build the store of a computed source.
func (r Rates) Build() float64 {
	bytes := float64(r.matrix.StoreBytes)
	return max(r.triangle()*encodeFlops/r.Flops+(r.triangle()/r.matrix.Speeds.Build+bytes/r.fresh)/r.threads, bytes/r.Write)
}

// Pass returns the seconds of a pass, on a store that is there or on the fly. columns is how many it gathers, or 0, and
// bits is the size of the numbers that it multiplies.
func (r Rates) Pass(columns int, flops float64, bits int, stored bool) float64 {
	bits = max(bits, linalg.IntegerBits(), 10) // rounding to bytes takes a part of what they save
	arithmetic := max(flops*float64(bits)/64/efficiency, r.triangle()*leastFlops) / r.Flops
	if columns > 0 {
		arithmetic = flops * float64(bits) / 64 / efficiency / r.Flops
	}
	gathered, decoding := float64(r.matrix.Size*columns), r.triangle()*decodeFlops/r.Flops
	if !r.cached {
		decoding = max(decoding, float64(r.matrix.StoreBytes)/r.Read-arithmetic)
	}
	switch {
	case stored && columns > 0: // which are computed from the points if that is quicker
		return arithmetic + min(decoding, gathered/min(r.Entries, 1e8))
	case stored:
		return arithmetic + decoding
	case columns > 0 && bits < 64:
		return arithmetic + gathered/r.matrix.Speeds.Float32/r.threads
	case columns > 0:
		return arithmetic + gathered/r.Entries
	case bits < 64:
		return arithmetic + r.triangle()/r.matrix.Speeds.Float32/r.threads
	}
	return arithmetic + r.triangle()/r.Entries
}

// Other returns the seconds of the arithmetic between passes, of taking so much memory, and of writing to disk.
func (r Rates) Other(flops float64, memory, written int64) float64 {
	return flops/efficiency/r.Flops + float64(memory)/r.fresh + float64(written)/min(r.Write, r.threads*r.fresh)
}
