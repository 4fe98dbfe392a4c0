package block

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/parallel"
)

type role int

const (
	building role = iota
	joined
	repairing
	ended // committed or closed
)

// maxSyncing bounds the blocks on their way to the disk. Several at once let tiny blocks share a journal commit.
const maxSyncing = 8

// Writer writes a store. Its methods are for one goroutine at a time. The caller must Close it.
type Writer struct {
	layout
	dir      string
	manifest Manifest
	role     role
	replaces *folder // the store to swap with on Commit, if any
	unlock   func() error
	workers  []*stripWorker
	segments segmentWriter

	syncing chan struct{}
	wg      sync.WaitGroup
	mu      sync.Mutex
	failure error // the first in the background
}

func newWriter(dir string, m Manifest, r role) *Writer {
	return &Writer{layout: m.layout(), dir: dir, manifest: m, role: r, syncing: make(chan struct{}, maxSyncing)}
}

// Dir returns the folder that blocks are written to. It is a sibling of the store while that is being replaced.
func (w *Writer) Dir() string { return w.dir }

// Manifest returns the manifest so far.
func (w *Writer) Manifest() Manifest { return w.manifest.clone() }

// OpenAttachment opens a side file, after checking it.
func (w *Writer) OpenAttachment(ctx context.Context, name string) (*os.File, error) {
	if w == nil || w.grid.Size == 0 {
		return nil, errNotOpened
	}
	return openAttachment(ctx, w.dir, w.manifest, name)
}

// ready says why the writer cannot go on, if so.
func (w *Writer) ready(needsLock bool) error {
	switch {
	case w == nil || w.grid.Size == 0:
		return errNotOpened
	case w.role == ended:
		return fmt.Errorf("the writer of %s is committed or closed", w.dir)
	case w.role == joined && needsLock:
		return fmt.Errorf("only the writer that created %s may attach to it or commit it", w.dir)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.failure
}

// Attach writes or replaces a side file, and records its checksum.
func (w *Writer) Attach(ctx context.Context, name string, write func(io.Writer) error) error {
	if err := errors.Join(w.ready(true), checkAttachmentName(name)); err != nil {
		return err
	}
	if write == nil {
		return fmt.Errorf("the function that writes %s is nil", name)
	}
	sum, err := disk.WriteFile(ctx, filepath.Join(w.dir, name), write)
	if err != nil {
		return err
	}
	w.manifest.Attachments[name] = Attachment(sum)
	if w.role == repairing {
		return w.manifest.write(ctx, filepath.Join(w.dir, manifestName))
	}
	return w.manifest.write(ctx, filepath.Join(w.dir, markerName))
}

// Missing lists the blocks that are absent or fail a checksum. It reads all that are there.
func (w *Writer) Missing(ctx context.Context) ([]int, error) {
	if err := w.Flush(); err != nil {
		return nil, err
	}
	damage, err := w.verifyBlocks(ctx, w.dir, 0, nil)
	var missing []int
	for _, d := range damage {
		missing = append(missing, d.Block)
	}
	return missing, err
}

// WriteBlock computes and writes block j on up to threads workers, or on all cores if that is 0. The bytes do not
// depend on their number. progress, if not nil, is told how many more entries on and below the diagonal are done, by
// one goroutine at a time.
//
// The file is synced and named in the background. A failure there is returned by the next call.
func (w *Writer) WriteBlock(ctx context.Context, j, threads int, fill Fill, progress func(entries int64)) error {
	return w.WriteTiles(ctx, j, threads, nil, fill, progress)
}

// WriteTiles is WriteBlock for a block that is zero outside the listed tiles, or for nil has all. Each is the row and
// the column of its first entry, in rising order. Only a sparse store can leave tiles out.
func (w *Writer) WriteTiles(ctx context.Context, j, threads int, tiles [][2]int, fill Fill, progress func(entries int64),
) error {
	if err := w.ready(false); err != nil {
		return err
	}
	if err := errors.Join(w.checkBlock(j), ctx.Err()); err != nil {
		return err
	}
	if fill == nil {
		return errNilFill
	}
	shape := w.grid.Block(j)
	if tiles != nil {
		var ok bool
		if shape, ok = shape.Keep(tiles); !ok || !w.sparse {
			return fmt.Errorf("the store is not sparse, or these are not tiles of its block %d in rising order", j)
		}
	}
	threads = max(1, min(parallel.Threads(threads), shape.Strips()))
	for len(w.workers) < threads {
		w.workers = append(w.workers, newStripWorker(w.layout))
	}
	encode := func(out io.Writer) error {
		w.segments.out, w.segments.pending = out, w.segments.pending[:0]
		if err := w.encodeBlock(ctx, &w.segments, shape, w.workers[:threads], fill, progress); err != nil {
			return err
		}
		return w.segments.flush()
	}
	if w.scratch != nil {
		return w.scratch.append(j, encode)
	}
	file, err := disk.Create(ctx, blockPath(w.dir, j))
	if err != nil {
		return err
	}
	if err := encode(file); err != nil {
		file.Abort()
		return err
	}
	w.syncing <- struct{}{}
	w.wg.Go(func() {
		err := file.Commit()
		<-w.syncing
		w.mu.Lock()
		defer w.mu.Unlock()
		w.failure = cmp.Or(w.failure, err)
	})
	return nil
}

// Flush waits until the blocks written so far are on the disk.
func (w *Writer) Flush() error {
	if w == nil || w.grid.Size == 0 {
		return errNotOpened
	}
	w.wg.Wait()
	return w.failure
}

// Commit checks that every block and side file is there, and publishes the store.
func (w *Writer) Commit(ctx context.Context) error {
	if err := cmp.Or(w.Flush(), w.ready(true)); err != nil {
		return err
	}
	if err := w.complete(ctx); err != nil {
		return err
	}
	if err := w.manifest.write(ctx, filepath.Join(w.dir, manifestName)); err != nil {
		return err
	}
	f, err := inspect(w.dir)
	if err != nil {
		return err
	}
	if err := f.tidy(ctx); err != nil { // the marker, and what killed shards left
		return err
	}
	if old := w.replaces; old != nil {
		// The manifest of the old store may be too damaged to name its side files.
		owned := func(name string) bool {
			_, attached := w.manifest.Attachments[name]
			return attached || old.owns(name)
		}
		if err := disk.Replace(ctx, w.dir, old.dir, owned); err != nil {
			return err
		}
		w.dir = old.dir
	}
	w.role = ended
	return nil
}

// complete checks the side files and the index of each block, and sums the norm.
func (w *Writer) complete(ctx context.Context) error {
	if damage := verifyAttachments(ctx, w.dir, w.manifest); len(damage) > 0 {
		return damage[0].Err
	}
	squares, tiles := 0.0, int64(0)
	for j := range w.grid.Blocks() {
		if err := ctx.Err(); err != nil {
			return err
		}
		f, err := w.openBlock(w.dir, j)
		if err != nil {
			return fmt.Errorf("cannot finish the store: %w", err)
		}
		squares, tiles = squares+f.squares, tiles+int64(len(f.entries))
		if err := f.Close(); err != nil {
			return err
		}
	}
	if !finite(squares) {
		return errOverflow
	}
	w.manifest.SquaredNorm = squares
	if w.sparse {
		w.manifest.Tiles = tiles
	}
	return nil
}

// Close waits for the background and releases the lock. The blocks of an unfinished store stay, for resuming.
func (w *Writer) Close() error {
	if w == nil {
		return nil
	}
	err := w.Flush()
	if w.unlock != nil {
		err = errors.Join(err, w.unlock())
	}
	w.role, w.unlock, w.workers = ended, nil, nil
	return err
}
