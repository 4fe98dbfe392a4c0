// Package costmodel turns a job's passes into seconds, from rates that it measures in a fraction of a second.
package costmodel

import (
	"context"
	"errors"
	"time"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/pass"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tiling"
)

// These are assumed, for the codecs cost little beside the rest.
const (
	encodeSeconds = 0.8e-9 // an entry on one core, with the copy to the file
	decodeSeconds = 0.2e-9
)

// Rates are the speeds of this machine on one matrix, over all threads.
type Rates struct {
	Flops   float64 `json:"float64_flops_per_second"`
	Entries float64 `json:"entries_per_second"` // from the source as it is
	// Write and Read are the disk's bytes a second. They are measured only for a job that moves enough to matter.
	Write      float64 `json:"disk_write_bytes_per_second"`
	Read       float64 `json:"disk_read_bytes_per_second"`
	StoreBytes int64   `json:"-"`

	m, kept, threads float64
	cached           bool // whether the store fits the page cache
}

// Measure times a product, and a few tiles of the source. memory is the machine's, for judging the page cache.
func Measure(ctx context.Context, s pass.Source, threads int, storeBytes, memory int64) (r Rates, err error) {
	r = Rates{StoreBytes: storeBytes, cached: storeBytes < memory*3/4, Write: 500e6, Read: 500e6, kept: s.Info().Kept()}
	r.m, r.threads = float64(s.Info().Size), float64(min(threads, parallel.Threads(0)))
	r.Flops = Flops(threads)
	r.Entries, err = entryRate(ctx, s)
	r.Entries *= r.threads
	return r, err
}

// MeasureDisk times the disk that holds dir, if the job moves so many bytes that its speed matters.
func (r *Rates) MeasureDisk(ctx context.Context, dir string, bytes int64) {
	if bytes < 1<<30 {
		return
	}
	// Where that fails, as in a folder that can only be read, the assumed speeds stand.
	if write, read, err := disk.Speeds(ctx, dir, 256<<20); err == nil {
		r.Write, r.Read = write, read
	}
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

// entryRate times, on one thread, some of the tiles that a block in the middle keeps.
func entryRate(ctx context.Context, s pass.Source) (rate float64, err error) {
	info := s.Info()
	grid := tiling.Grid{Size: info.Size, Width: info.BlockColumns}
	middle := (grid.Blocks() - 1) / 2
	b := grid.Block(middle)
	tiles := b.Corners()
	if info.Ordering != nil {
		if tiles, err = info.Ordering.Tiles(middle); err != nil {
			return 0, err
		}
	}
	n := min(len(tiles), 32)
	opened, err := s.Open(ctx, b.Cols.Lo, b.Cols.Hi, 1)
	if err != nil {
		return 0, err
	}
	buffer, entries := linalg.New(tiling.Side, tiling.Stride), 0
	seconds := fastest(func() {
		entries = 0
		for i := 0; i < n && err == nil; i++ {
			corner := tiles[i/8*8*len(tiles)/n+i%8] // in runs, which share their rows as a pass's do
			strip, tile := b.Locate(corner[0], corner[1])
			rows, cols := b.Rows(strip), b.Columns(tile)
			err = opened.Fill(0, linalg.ToGonum(buffer.Slice(0, rows.Len(), 0, cols.Len())), rows.Lo, cols.Lo)
			entries += rows.Len() * cols.Len()
		}
	})
	return float64(entries) / seconds, errors.Join(err, opened.Close())
}

func (r Rates) triangle() float64 { return r.kept * r.m * (r.m + 1) / 2 }

// Build returns the seconds to build the store of a computed source.
func (r Rates) Build() float64 {
	return max(r.triangle()*(1/r.Entries+encodeSeconds/r.threads), float64(r.StoreBytes)/r.Write)
}

// Pass returns the seconds of a pass, on a store that is there or on the fly. columns is how many it gathers, or 0.
func (r Rates) Pass(columns int, flops float64, single, stored bool) float64 {
	arithmetic := flops / r.Flops
	if single {
		arithmetic /= 2
	}
	switch {
	case stored && r.cached && columns > 0:
		return min(r.triangle()*decodeSeconds/r.threads, r.m*float64(columns)/min(r.Entries, 1e8))
	case stored && r.cached:
		return arithmetic + r.triangle()*decodeSeconds/r.threads
	case stored:
		return max(arithmetic+r.triangle()*decodeSeconds/r.threads, float64(r.StoreBytes)/r.Read)
	case columns > 0:
		return r.m * float64(columns) / r.Entries
	}
	return arithmetic + r.triangle()/r.Entries
}

// Other returns the seconds of arithmetic between passes, and of writing to disk.
func (r Rates) Other(flops float64, bytes int64) float64 {
	return flops/r.Flops + float64(bytes)/r.Write
}
