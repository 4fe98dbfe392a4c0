package block

import (
	"cmp"
	"io"
	"sync"
)

// chunk is the payloads of a run of tiles.
type chunk struct {
	data         []byte
	first, tiles int
	entries      int64
}

// sequencer writes chunks in tile order, whatever order they come in. The worker that brings the next chunk writes
// it, while it is still in cache, and any that were waiting behind it.
type sequencer struct {
	out      io.Writer
	progress func(entries int64)

	mu      sync.Mutex
	changed sync.Cond
	waiting map[int]*chunk // by first tile; a chunk stays here until it is written
	next    int
	err     error
}

func newSequencer(out io.Writer, progress func(entries int64)) *sequencer {
	q := &sequencer{out: out, progress: progress, waiting: map[int]*chunk{}}
	q.changed.L = &q.mu
	return q
}

// begin waits until the last content of c is written, and empties it for a run that starts at the given tile.
func (q *sequencer) begin(c *chunk, first int) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.waiting[c.first] == c && q.err == nil {
		q.changed.Wait()
	}
	if q.err == nil {
		*c = chunk{data: c.data[:0], first: first}
	}
	return q.err
}

func (q *sequencer) submit(c *chunk) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.waiting[c.first] = c
	for ; c != nil && c.first == q.next && q.err == nil; c = q.waiting[q.next] {
		q.mu.Unlock()
		_, err := q.out.Write(c.data)
		if err == nil && q.progress != nil {
			q.progress(c.entries)
		}
		q.mu.Lock()
		delete(q.waiting, c.first)
		q.next += c.tiles
		q.report(err)
	}
}

// fail stops every worker at its next chunk.
func (q *sequencer) fail(err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.report(err)
}

func (q *sequencer) report(err error) {
	q.err = cmp.Or(q.err, err)
	q.changed.Broadcast()
}
