package kernelgen

import (
	"context"
	"errors"

	"github.com/nysstream/nysstream/internal/costmodel"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/pass"
)

// Speeds are the entries per second that one thread gets from a source.
type Speeds struct {
	Float64, Float32 float64 // in a pass of that precision
	Build            float64 // to Build, before they are encoded
}

// MeasureSpeeds times a few tiles of s.
func MeasureSpeeds(ctx context.Context, s Source) (r Speeds, err error) {
	if s == nil || s.Info().Size == 0 {
		return r, errNoPoints
	}
	if r.Float64, err = entryRate(ctx, s.Info(), s.Open, false); err != nil {
		return r, err
	}
	r.Float32, err = entryRate(ctx, s.Info(), s.Open, true)
	c, computed := s.(*Computed)
	if err != nil || !computed {
		return r, err
	}
	open, release, err := c.openForBuild(ctx)
	if err != nil {
		return r, err
	}
	defer release()
	r.Build, err = entryRate(ctx, s.Info(), open, false)
	return r, err
}

type openFunc func(ctx context.Context, lo, hi, workers int) (pass.Block, error)

// singleFiller is a block that can give some tiles in float32 for less work. It reports whether it did.
type singleFiller interface {
	FillSingle(worker int, dst linalg.View[float32], row, col int) bool
}

// entryRate times some of the tiles that a block in the middle keeps.
func entryRate(ctx context.Context, info pass.Info, open openFunc, single bool) (rate float64, err error) {
	grid := tiling.Grid{Size: info.Size, Width: info.BlockColumns}
	middle := (grid.Blocks() - 1) / 2
	b := grid.Block(middle)
	tiles := b.Corners()
	if info.Far != nil {
		info.Ordering = info.Far.Near()
	}
	if info.Ordering != nil {
		if tiles, err = info.Ordering.Tiles(middle); err != nil {
			return 0, err
		}
	}
	const timedTiles, run = 32, 8 // the tiles of a run share their rows, as they do in a pass
	n := min(len(tiles), timedTiles)
	opened, err := open(ctx, b.Cols.Lo, b.Cols.Hi, 1)
	if err != nil {
		return 0, err
	}
	buffer, entries := linalg.New(tiling.Side, tiling.Stride), 0
	narrow := linalg.Shape(make([]float32, len(buffer.Data)), buffer.Rows, buffer.Cols)
	if dual, ok := opened.(*dualTiles); ok && single && info.Single() {
		if err := dual.PrepareSingle(ctx); err != nil {
			return 0, errors.Join(err, opened.Close())
		}
	}
	quick, _ := opened.(singleFiller)
	seconds := costmodel.Fastest(func() {
		entries = 0
		for i := 0; i < n && err == nil; i++ {
			corner := tiles[i/run*run*len(tiles)/n+i%run]
			strip, tile := b.Locate(corner[0], corner[1])
			rows, cols := b.Rows(strip), b.Columns(tile)
			if !single || quick == nil || !quick.FillSingle(0, narrow.Slice(0, rows.Len(), 0, cols.Len()), rows.Lo, cols.Lo) {
				err = opened.Fill(0, linalg.ToGonum(buffer.Slice(0, rows.Len(), 0, cols.Len())), rows.Lo, cols.Lo)
			}
			entries += rows.Len() * cols.Len()
		}
	})
	return float64(entries) / seconds, errors.Join(err, opened.Close())
}
