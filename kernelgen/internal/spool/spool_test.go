package spool

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nysstream/nysstream/pass"
)

func TestBytesComeBackFromMemoryAndFromDisk(t *testing.T) {
	want := make([]byte, 9*pageSize+17)
	_, _ = rand.NewChaCha8([32]byte{}).Read(want)
	for _, memory := range []int64{0, 96 << 20} {
		s := New(pass.NewWorkspace(pass.Resources{Memory: memory, Scratch: t.TempDir()}))
		for part := range slices.Chunk(want, 300_001) {
			if err := s.Append(t.Context(), part); err != nil {
				t.Fatal(err)
			}
		}
		if onDisk := s.file != nil; onDisk != (memory > 0) {
			t.Errorf("with a limit of %d, the bytes are on disk: %t", memory, onDisk)
		}
		var all bytes.Buffer
		if err := s.CopyTo(t.Context(), &all); err != nil || !bytes.Equal(all.Bytes(), want) {
			t.Errorf("the copy differs, with the error %v", err)
		}
		across := make([]byte, 100)
		if err := s.Read(across, pageSize-50); err != nil || !bytes.Equal(across, want[pageSize-50:][:100]) {
			t.Errorf("the bytes across two pages differ, with the error %v", err)
		}
		s.Close()
		if err := s.Read(across, 0); !errors.Is(err, ErrClosed) {
			t.Errorf("reading after Close gave %v", err)
		}
	}
}
