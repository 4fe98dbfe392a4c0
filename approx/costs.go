package approx

import (
	"cmp"
	"context"
	"os"
	"path/filepath"

	"github.com/nysstream/nysstream/internal/costmodel"
	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// Costs turn forecasts into seconds on this machine, for one matrix. Their fields are for reading.
type Costs struct {
	// StoreBytes is the size of the matrix's store, which may be yet to build. FreeBytes is 0 if it is not known.
	// A matrix with a far field is not meant to be stored, and has 0 for StoreBytes and BuildSeconds.
	StoreBytes int64 `json:"store_bytes"`
	FreeBytes  int64 `json:"free_disk_bytes"`
	// BuildSeconds is 0 if the store is there.
	BuildSeconds float64 `json:"build_seconds"`
	// Rates are what was measured, over all threads. The disk is timed only for a job that moves enough to matter.
	Rates struct {
		Flops   float64 `json:"float64_flops_per_second"`
		Entries float64 `json:"entries_per_second"` // from the source as it is
		Write   float64 `json:"disk_write_bytes_per_second"`
		Read    float64 `json:"disk_read_bytes_per_second"`
	} `json:"rates"`

	rates  costmodel.Rates
	memory int64
}

// MeasureCosts times a few tiles of the engine's matrix, which must come from package kernelgen. It takes a fraction of
// a second, and makes no pass. dir is where a store would be built, by default the system's temporary folder.
// machineMemory tells whether that store would stay in the page cache, and is 8 GiB by default. The forecasts tell
// whether the disk is worth timing.
func MeasureCosts(ctx context.Context, e *pass.Engine, dir string, machineMemory int64, forecasts ...Forecast,
) (c *Costs, err error) {
	source, ok := e.Source().(kernelgen.Source)
	if !ok {
		return nil, ErrNoPoints
	}
	m, firstBlock := costmodel.Matrix{Size: source.Info().Size, Kept: source.Info().Kept()}, ""
	switch s := source.(type) {
	case *kernelgen.Computed:
		if s.Info().Far == nil { // a store would do without it
			m.StoreBytes, err = s.StoreBytes(ctx)
		}
	case *kernelgen.Stored:
		m.StoreBytes, err = s.Store().Bytes()
		dir, firstBlock = s.Store().Dir(), filepath.Join(s.Store().Dir(), "block-000000.tiles")
	}
	if err != nil {
		return nil, err
	}
	if m.Speeds, err = kernelgen.MeasureSpeeds(ctx, source); err != nil {
		return nil, err
	}
	moved := m.StoreBytes
	for _, f := range forecasts {
		moved += f.ModelBytes + f.Scratch
	}
	if dir = disk.Resolve(cmp.Or(dir, os.TempDir())); disk.Absent(dir) || firstBlock != "" {
		dir = filepath.Dir(dir)
	}
	r := costmodel.Measure(m, e.Workers(), cmp.Or(machineMemory, 8<<30))
	r.MeasureDisk(ctx, dir, moved, firstBlock)
	c = &Costs{StoreBytes: m.StoreBytes, rates: r, memory: e.Workspace().Limit()}
	c.Rates.Flops, c.Rates.Entries, c.Rates.Write, c.Rates.Read = r.Flops, r.Entries, r.Write, r.Read
	c.FreeBytes, _ = disk.Free(dir) // 0 on failure
	if firstBlock == "" && source.Info().Far == nil {
		c.BuildSeconds = r.Build()
	}
	return c, nil
}

// Seconds returns the time of the forecast jobs together: on the fly, or from a store including the time to build it.
func (c *Costs) Seconds(stored bool, forecasts ...Forecast) (seconds float64) {
	if stored {
		seconds = c.BuildSeconds
	}
	for _, f := range forecasts {
		draw := c.rates.Other(f.OtherFlops, 0, 0)
		for _, p := range f.Passes {
			bits := 64
			if p.Single {
				bits = cmp.Or(p.IntegerBits, 32)
			}
			draw += c.rates.Pass(p.Columns, p.Flops, bits, stored)
		}
		used := min(f.FullMemory, cmp.Or(c.memory, f.FullMemory))
		seconds += draw*float64(f.Repeats) + c.rates.Other(0, used, f.ModelBytes+f.Scratch)
	}
	return seconds
}
