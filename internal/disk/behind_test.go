package disk

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
)

// fullAfter is a disk with room for a fixed number of writes.
type fullAfter struct {
	bytes.Buffer
	writes int
}

var errFull = errors.New("full")

func (f *fullAfter) Write(p []byte) (int, error) {
	f.writes--
	if f.writes == -1 { // only once, so that a later write would leave a hole
		return 0, errFull
	}
	return f.Buffer.Write(p)
}

func TestBehindWritesInOrderOrReportsTheFailure(t *testing.T) {
	content := make([]byte, 1000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	for writes := range 18 {
		out := &fullAfter{writes: writes}
		b := NewBehind(out, 64)
		for piece := range slices.Chunk(content, 10*writes+1) {
			if _, err := b.Write(piece); err != nil {
				break
			}
		}
		err, want := b.Flush(), content[:min(len(content), 64*writes)]
		if !bytes.Equal(out.Bytes(), want) || errors.Is(err, errFull) != (len(want) < len(content)) {
			t.Errorf("with room for %d writes, %d bytes were written, and the error is %v", writes, out.Len(), err)
		}
	}
}
