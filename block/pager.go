package block

import (
	"os"
	"sync"
	"unsafe"
)

const (
	// segmentSize is the span of a page table. A fault may map any cached page within it, those of released strips
	// too, so only dropping whole segments bounds the resident size.
	segmentSize = 2 << 20
	readAhead   = 16 << 20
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
	from := max(p.fetched, lo)
	to := max(from, min((hi+readAhead)&^(segmentSize-1), len(p.data)))
	p.fetched = to
	p.mu.Unlock()
	for ; from < to; from += fetchSize {
		advise(p.data[from:min(from+fetchSize, to)], soon)
	}
	advise(p.data[lo:hi], now)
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
			start := p.spare*segmentSize - p.skew
			advise(p.data[max(start, 0):min(start+segmentSize, len(p.data))], done)
		}
		p.spare = s
	}
}

// need says when some pages are needed. Advice may be refused without harm: reading still faults the pages in.
type need int

const (
	inOrder need = iota
	soon
	now
	done
)
