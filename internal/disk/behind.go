package disk

import (
	"io"
	"sync"
)

// Behind is a buffered writer that fills one buffer while another goroutine writes the other. Copying to the page cache
// can take as long as computing what is copied.
type Behind struct {
	out              io.Writer
	filling, leaving []byte
	writing          sync.WaitGroup
	err              error
}

// NewBehind returns a writer with two buffers of that size. The caller ends with Flush, also after an error.
func NewBehind(out io.Writer, size int) *Behind {
	return &Behind{out: out, filling: make([]byte, 0, size), leaving: make([]byte, 0, size)}
}

func (b *Behind) Write(p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		taken := min(len(p)-n, cap(b.filling)-len(b.filling))
		b.filling, n = append(b.filling, p[n:n+taken]...), n+taken
		if len(b.filling) == cap(b.filling) {
			err = b.send()
		}
	}
	return n, err
}

// send starts to write the buffer, unless an earlier write has failed.
func (b *Behind) send() error {
	b.writing.Wait()
	if b.err != nil {
		return b.err
	}
	b.filling, b.leaving = b.leaving[:0], b.filling
	b.writing.Go(func() { _, b.err = b.out.Write(b.leaving) })
	return nil
}

// Flush writes what is left, and returns the first error of any write.
func (b *Behind) Flush() error {
	_ = b.send() // the error stays
	b.writing.Wait()
	return b.err
}
