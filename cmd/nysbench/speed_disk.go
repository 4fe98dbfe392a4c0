package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"time"

	"github.com/nysstream/nysstream/block"
	"github.com/nysstream/nysstream/pass"
)

// This file times a pass over a store that the page cache cannot hold.

const noColdStore = "Not measured: it takes Linux to empty the page cache."

// storeBeyondMemory builds such a store, and lists its blocks. It returns none where the cache cannot be emptied.
func (s *speedBench) storeBeyondMemory(ctx context.Context) (store *block.Store, files []string, err error) {
	memory, _ := systemMemory()
	if memory == 0 {
		return nil, nil, nil
	}
	least := int64(20e6)
	if s.full() {
		least = memory * 3 / 2
	}
	if store, err = s.storeOfAtLeast(ctx, least); err != nil {
		return nil, nil, err
	}
	files, err = filepath.Glob(filepath.Join(store.Dir(), "block-*"))
	return store, files, err
}

func (s *speedBench) cold(ctx context.Context) (*sectionResult, error) {
	store, files, err := s.storeBeyondMemory(ctx)
	if err != nil || store == nil {
		return &sectionResult{Notes: []string{noColdStore}}, err
	}
	memory, _ := systemMemory()
	fromCold := func(read func() (int64, error)) func() (trial, error) {
		return func() (trial, error) {
			if err := evict(files); err != nil {
				return trial{}, err
			}
			start := time.Now()
			bytes, err := read()
			return trial{Seconds: time.Since(start).Seconds(), Disk: bytes, Answer: new(float64(bytes) / 1e9)}, err
		}
	}
	c := &comparison{
		Work: "the pass K·Ω", Peer: "reading the same files in sequence", AtLeast: 0.8,
		Rule: answerRule{Name: "GB read", Differ: 1e-9},
	}
	const columns = 4 * recipeColumns / 3 // as ss takes
	r := &sectionResult{Comparisons: []*comparison{c}, Notes: []string{fmt.Sprintf(
		"Generated clusters, %s rows, on a machine with %s of memory. Ω has %d columns. Timed within the process, "+
			"and each run starts with none of the store in the page cache.",
		countCell(store.Manifest().Size), memoryCell(memory), columns)}}
	return r, s.alternate(ctx, c, s.runs, fromCold(func() (int64, error) {
		e, sketch := pass.NewEngine(pass.FromStore(store), nil), pass.NewSketch("K·Ω", columns, 1)
		if err := e.Run(ctx, sketch); err != nil {
			return 0, err
		}
		sketch.Result().Close()
		return e.Ledger()[0].BytesRead, nil
	}), fromCold(func() (int64, error) { return readThrough(ctx, files) }))
}

// storeOfAtLeast builds the store of as many generated rows as fill that many bytes.
func (s *speedBench) storeOfAtLeast(ctx context.Context, bytes int64) (*block.Store, error) {
	points, dir := s.path("points.npy"), s.path("store")
	build := func(rows int, flags ...string) (childReport, error) {
		if _, err := writeClusters(ctx, points, rows, scaleFeatures, 0); err != nil {
			return childReport{}, err
		}
		args := append([]string{"build-kernel", points, "--alpha=0.7"}, flags...)
		_, report, err := s.produce(ctx, childOptions{}, dir, args...)
		return report, err
	}
	rows := int(math.Sqrt(float64(bytes))) // at two bytes for each entry below the diagonal
	plan, err := build(rows, "--dry-run")
	if err == nil {
		err = s.needDisk(bytes + bytes/10)
	}
	if err == nil { // with a margin for the estimate's error
		_, err = build(int(float64(rows) * math.Sqrt(1.08*float64(bytes)/float64(plan.StoreBytes))))
	}
	if err != nil {
		return nil, err
	}
	return block.Open(dir)
}

func readThrough(ctx context.Context, files []string) (total int64, err error) {
	buffer := make([]byte, 1<<20)
	for _, path := range files {
		f, err := os.Open(path)
		if err != nil {
			return total, err
		}
		for n := 0; err == nil; total += int64(n) {
			n, err = f.Read(buffer)
		}
		if errors.Is(err, io.EOF) {
			err = ctx.Err()
		}
		if err = errors.Join(err, f.Close()); err != nil {
			return total, err
		}
	}
	return total, nil
}
