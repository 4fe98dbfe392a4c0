package dataset

import (
	"errors"
	"fmt"
	"io"
	"slices"
)

// A chunk is some whole records of text and the rows parsed from them.
type chunk struct {
	Batch
	text    []byte
	line    int // of the start of text
	guessed bool
	err     error
	done    chan struct{}
	found   tally

	// Scratch for a table's row.
	dense    []float64
	labels   []string
	cells    [][]byte
	weight   float64
	id       []byte
	group    string
	gaps     int
	rowFound tally
}

// A parser turns text into rows. It is called on several chunks at once.
type parser interface {
	parse(c *chunk) error
	// entries bounds the number of entries in text.
	entries(text []byte) int
}

// A pipeline parses chunks in parallel and returns them in order. The caller's goroutine does the reading.
type pipeline struct {
	in      *input
	split   *splitter
	parser  parser
	workers chan struct{} // a semaphore
	queue   []*chunk      // being parsed, oldest first
	queued  int           // bytes of text that the queue holds
	spare   *chunk        // the last one returned
	err     error         // from split, due after the queue
	found   tally
	faults  int    // in found
	rows    int    // returned so far
	atEnd   func() // if not nil, called after the last row of a file without faults
}

func newPipeline(in *input, split *splitter, p parser) *pipeline {
	const (
		maxWorkers   = 16 // one goroutine cannot read for more
		workerMemory = 32 << 20
	)
	workers := max(1, min(int64(in.Threads), maxWorkers, in.Memory/workerMemory))
	return &pipeline{in: in, split: split, parser: p, found: tally{}, workers: make(chan struct{}, workers)}
}

// next returns no more rows after a fault, but reads on to tell of all faults at once.
func (p *pipeline) next() (*Batch, error) {
	const enoughFaults = 1 << 20
	b, err := p.nextChunk()
	if p.faults == 0 {
		if p.rows += b.Rows(); errors.Is(err, io.EOF) && p.atEnd != nil {
			p.atEnd()
		}
		return b, err
	}
	for err == nil && p.faults < enoughFaults {
		_, err = p.nextChunk()
	}
	if err == nil {
		err = fmt.Errorf("the lines after %d were not checked", p.spare.line+countLines(p.spare.text)-1)
	} else if errors.Is(err, io.EOF) {
		err = nil
	}
	return nil, p.found.err(err)
}

func (p *pipeline) nextChunk() (*Batch, error) {
	const maxIdle = 64 << 20
	for idle := 0; idle <= maxIdle; {
		p.fill()
		if len(p.queue) == 0 {
			return nil, p.err
		}
		c := p.queue[0]
		select {
		case <-c.done:
		case <-p.in.ctx.Done():
			return nil, p.in.ctx.Err()
		}
		p.queue, p.queued, p.spare = slices.Delete(p.queue, 0, 1), p.queued-cap(c.text), c
		for f, s := range c.found {
			p.found.add(f, s)
			if f.isFault() {
				p.faults += s.count
			}
		}
		if c.err != nil {
			return nil, c.err
		}
		p.in.noticeCharset(c.guessed)
		if c.Rows() > 0 || len(c.found) > 0 {
			return &c.Batch, nil
		}
		idle += len(c.text)
	}
	return nil, &lineError{p.spare.line, errors.New("the limit of 64 MiB of text without a row is passed")}
}

// fill queues a few chunks for each worker, or fewer if long lines have made them large.
func (p *pipeline) fill() {
	depth := 4 * cap(p.workers)
	for p.err == nil && len(p.queue) < depth && p.queued < 2*depth*chunkBytes {
		c := p.spare
		p.spare = nil
		if c == nil || cap(c.text) > 4*max(len(c.text), chunkBytes) { // let a long line's buffers go
			c = &chunk{done: make(chan struct{}, 1), found: tally{}, rowFound: tally{}}
		}
		if p.err = p.read(c); p.err != nil {
			return
		}
		p.queue, p.queued = append(p.queue, c), p.queued+cap(c.text)
		p.in.running.Go(func() {
			p.workers <- struct{}{}
			if c.err = p.in.ctx.Err(); c.err == nil {
				c.err = p.parser.parse(c)
			}
			<-p.workers
			c.done <- struct{}{}
		})
	}
}

func (p *pipeline) read(c *chunk) (err error) {
	if c.text, c.line, err = p.split.next(c.text); err != nil {
		return err
	}
	c.reset()
	clear(c.found)
	if len(c.text) > 4*chunkBytes {
		// Growing by append would take several times the memory of a long line's entries.
		n := p.parser.entries(c.text)
		if int64(cap(c.text))+16*int64(n) > p.in.Memory {
			return &lineError{c.line, errLongLine(c.text)}
		}
		c.Index, c.Value = slices.Grow(c.Index, n), slices.Grow(c.Value, n)
	}
	return nil
}
