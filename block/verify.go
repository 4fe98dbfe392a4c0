package block

import (
	"context"
	"maps"
	"path/filepath"
	"slices"
	"sync"

	"github.com/nysstream/nysstream/internal/parallel"
)

// Damage is a file that is missing or is not what was written.
type Damage struct {
	File  string // its path
	Block int    // -1 for a side file
	Err   error
}

// Verify reads every byte of the store, and lists the damaged side files and then the damaged blocks. progress, if
// not nil, is told the fraction done, by one goroutine at a time.
func (s *Store) Verify(ctx context.Context, threads int, progress func(done float64)) ([]Damage, error) {
	if err := s.check(); err != nil {
		return nil, err
	}
	attachments := verifyAttachments(ctx, s.dir, s.manifest)
	blocks, err := s.verifyBlocks(ctx, s.dir, threads, progress)
	if err != nil {
		return nil, err
	}
	return append(attachments, blocks...), nil
}

func verifyAttachments(ctx context.Context, dir string, m Manifest) (damage []Damage) {
	for _, name := range slices.Sorted(maps.Keys(m.Attachments)) {
		f, err := openAttachment(ctx, dir, m, name)
		if err == nil {
			err = f.Close()
		}
		if err != nil {
			damage = append(damage, Damage{File: filepath.Join(dir, name), Block: -1, Err: err})
		}
	}
	return damage
}

func (l layout) verifyBlocks(ctx context.Context, dir string, threads int, progress func(float64)) ([]Damage, error) {
	threads = min(parallel.Threads(threads), l.grid.Blocks())
	buffers := make([][]byte, threads)
	total := int64(l.grid.Size) * int64(l.grid.Size+1) / 2
	var (
		mu     sync.Mutex
		done   int64
		damage []Damage
	)
	err := parallel.Each(ctx, threads, l.grid.Blocks(), func(worker, j int) error {
		err := l.verifyBlock(ctx, dir, j, &buffers[worker])
		mu.Lock()
		defer mu.Unlock()
		if err != nil {
			damage = append(damage, Damage{File: blockPath(dir, j), Block: j, Err: err})
		}
		done += l.grid.Block(j).Entries()
		if progress != nil {
			progress(float64(done) / float64(total))
		}
		return ctx.Err()
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(damage, func(a, b Damage) int { return a.Block - b.Block })
	return damage, nil
}
