package farfield

import (
	"slices"
	"testing"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/pass"
)

func TestShelfMovesToDiskBeyondItsShare(t *testing.T) {
	const limit, side, count = 96 << 20, 512, 12
	s := &shelf{space: pass.NewWorkspace(pass.Resources{Memory: limit, Threads: 1, Scratch: t.TempDir()})}
	defer s.close()
	filled := func(i int) linalg.Mat {
		return linalg.Shape(slices.Repeat([]float64{float64(i)}, side*side), side, side)
	}
	var kept []shelved
	for i := range count {
		m, err := s.put(t.Context(), filled(i))
		if err != nil {
			t.Fatal(err)
		}
		kept = append(kept, m)
	}
	if s.end == 0 || s.used == 0 || s.used > limit/memoryShare*9/8 {
		t.Errorf("%d bytes are in memory, and %d on disk", s.used, s.end)
	}
	for i, m := range kept {
		if got, err := s.get(m, new([]float64)); err != nil || !slices.Equal(got.Data, filled(i).Data) {
			t.Errorf("matrix %d has changed: %v", i, err)
		}
	}
}
