// Package costmodel turns a job's forecast into seconds, from rates that it measures in a fraction of a second.
package costmodel

import (
	"context"
	"errors"
	"time"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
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

// Measure times a product and a few tiles of s. memory is the machine's, for judging the page cache.
func Measure(ctx context.Context, s kernelgen.Source, threads int, memory int64) (r Rates, err error) {
	r.m, r.threads = float64(s.Info().Size), float64(min(threads, parallel.Threads(0)))
	switch s := s.(type) {
	case *kernelgen.Computed:
		r.StoreBytes, err = s.StoreBytes(ctx)
	case *kernelgen.Stored:
		r.StoreBytes, err = s.Store().Bytes()
	}
	if err != nil {
		return r, err
	}
	r.cached = r.StoreBytes < memory*3/4
	const n = 512
	a, c := linalg.New(n, n), linalg.New(n, n)
	r.Flops = r.threads * 2 * n * n * n / fastest(func() { linalg.Gemm(1, c, 1, a, linalg.N, a, linalg.N, 0) })
	r.Entries, err = entryRate(ctx, s)
	r.Entries *= r.threads
	return r, err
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
func entryRate(ctx context.Context, s pass.Source) (rate float64, err error) {
	first := tiling.Grid{Size: s.Info().Size, Width: s.Info().BlockColumns}.Block(0)
	b, err := s.Open(ctx, 0, first.Cols.Hi, 1)
	if err != nil {
		return 0, err
	}
	buffer, entries := linalg.New(tiling.Side, tiling.Stride), 0
	seconds := fastest(func() {
		entries = 0
		for strip := max(0, first.Strips()-4); strip < first.Strips(); strip++ {
			for t := 0; t < first.Tiles(strip) && err == nil; t++ {
				rows, cols := first.Rows(strip), first.Columns(t)
				err = b.Fill(0, linalg.ToGonum(buffer.Slice(0, rows.Len(), 0, cols.Len())), rows.Lo, cols.Lo)
				entries += rows.Len() * cols.Len()
			}
		}
	})
	return float64(entries) / seconds, errors.Join(err, b.Close())
}

func (r Rates) triangle() float64 { return r.m * (r.m + 1) / 2 }

// Build returns the seconds to build the store of a computed source.
func (r Rates) Build() float64 {
	return max(r.triangle()*(1/r.Entries+encodeSeconds/r.threads), float64(r.StoreBytes)/diskBytesPerSecond)
}

// Job returns the seconds of a forecast job, on a store that is there or on the fly.
func (r Rates) Job(f approx.Forecast, stored bool) float64 {
	seconds := f.OtherFlops / r.Flops
	for _, p := range f.Passes {
		arithmetic := p.Flops / r.Flops
		if p.Single {
			arithmetic /= 2
		}
		switch {
		case stored && r.cached:
			seconds += arithmetic + r.triangle()*decodeSeconds/r.threads
		case stored:
			seconds += max(arithmetic+r.triangle()*decodeSeconds/r.threads, float64(r.StoreBytes)/diskBytesPerSecond)
		case p.Columns > 0:
			seconds += r.m * float64(p.Columns) / r.Entries
		default:
			seconds += arithmetic + r.triangle()/r.Entries
		}
	}
	return seconds*float64(f.Repeats) + float64(f.ModelBytes+f.Scratch)/diskBytesPerSecond
}
