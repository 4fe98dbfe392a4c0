package block

import (
	"io"
	"os"
	"slices"
	"sync"
	"unsafe"
)

const (
	// segmentSize is the span of a page table. A fault may map any cached page within it, those of released strips
	// too, so only dropping whole segments bounds the resident size.
	segmentSize = 2 << 20
	readAhead   = 32 << 20
	fetchSize   = 512 << 10 // Linux cuts a request for read-ahead down to the device's largest transfer
)

// pager keeps the strips in use resident, those ahead on their way from the disk, and no others mapped.
// A nil pager, for a block too small to need one, does nothing.
type pager struct {
	file *blockFile
	data []byte
	skew int // from the start of the first segment to that of data

	mu      sync.Mutex
	active  []bool // by strip
	users   []int  // active strips, by segment
	spare   int    // an unused segment left mapped because the next strip starts in it, or -1
	fetched int    // the end of the read-ahead so far
	wanted  int    // where the read-ahead is to end

	fetching bool // whether fetch is running
	fetcher  sync.WaitGroup
}

func newPager(f *blockFile, data []byte) *pager {
	if len(data) <= segmentSize {
		return nil
	}
	advise(data, inOrder)
	return &pager{
		file: f, data: data, skew: int(uintptr(unsafe.Pointer(&data[0])) % segmentSize), spare: -1,
		active: make([]bool, f.shape.Strips()), users: make([]int, len(data)/segmentSize+2),
	}
}

// span returns the bytes of a strip, from the start of a page.
func (p *pager) span(strip int) (lo, hi int) {
	f := p.file
	return int(f.offsets[f.shape.Before(strip)]) &^ (os.Getpagesize() - 1), int(f.offsets[f.shape.Before(strip+1)])
}

func (p *pager) segment(offset int) int { return (offset + p.skew) / segmentSize }

func (p *pager) enter(strip int) {
	if p == nil {
		return
	}
	p.mu.Lock()
	if p.active[strip] {
		p.mu.Unlock()
		return
	}
	p.active[strip] = true
	lo, hi := p.span(strip)
	for s := p.segment(lo); s <= p.segment(hi); s++ {
		p.users[s]++
	}
	p.fetched, p.wanted = max(p.fetched, hi), max(p.wanted, min(hi+readAhead, len(p.data)))
	if !p.fetching && p.wanted-p.fetched > readAhead/2 {
		p.fetching = true
		p.fetcher.Go(p.fetch)
	}
	p.mu.Unlock()
	advise(p.data[lo:hi], now)
}

// bytes returns the part of the data that lies in a segment.
func (p *pager) bytes(segment int) []byte {
	start := segment*segmentSize - p.skew
	return p.data[max(start, 0):min(start+segmentSize, len(p.data))]
}

// fetch waits for the disk in the workers' place, a segment at a time.
func (p *pager) fetch() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.fetched < p.wanted {
		s := p.segment(p.fetched)
		p.fetched = (s+1)*segmentSize - p.skew
		p.mu.Unlock()
		// The fault comes first, for asking ahead reads into small pages. It is left to finish what a fault does not.
		pages := p.bytes(s)
		advise(pages[:1], now)
		for piece := range slices.Chunk(pages, fetchSize) {
			advise(piece, soon)
		}
		p.mu.Lock()
		if p.users[s] == 0 {
			advise(pages, done)
		}
	}
	p.fetching = false
}

// stop ends the read-ahead, so that the data can be unmapped.
func (p *pager) stop() {
	if p == nil {
		return
	}
	p.mu.Lock()
	p.wanted = 0
	p.mu.Unlock()
	p.fetcher.Wait()
}

func (p *pager) leave(strip int) {
	if p == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.active[strip] {
		return
	}
	p.active[strip] = false
	lo, hi := p.span(strip)
	for s := p.segment(lo); s <= p.segment(hi); s++ {
		p.users[s]--
		if p.users[s] > 0 || s == p.spare {
			continue
		}
		if p.spare >= 0 && p.users[p.spare] == 0 {
			advise(p.bytes(p.spare), done)
		}
		p.spare = s
	}
}

// segmentWriter writes whole segments. Linux then caches each in one huge page, and the passes that follow a build
// map it with one fault.
type segmentWriter struct {
	out     io.Writer
	pending []byte
}

func (w *segmentWriter) Write(data []byte) (n int, err error) {
	for n < len(data) && err == nil {
		more := min(len(data)-n, segmentSize-len(w.pending))
		w.pending, n = append(w.pending, data[n:n+more]...), n+more
		if len(w.pending) == segmentSize {
			err = w.flush()
		}
	}
	return n, err
}

func (w *segmentWriter) flush() error {
	_, err := w.out.Write(w.pending)
	w.pending = w.pending[:0]
	return err
}

// need says when some pages are needed. Advice may be refused without harm: reading still faults the pages in.
type need int

const (
	inOrder need = iota
	soon
	now
	done
)
