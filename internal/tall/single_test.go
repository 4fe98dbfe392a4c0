package tall

import (
	"testing"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/oracle"
)

func TestASingleMatrixRoundsAndBecomesDoubleInItsOwnSpace(t *testing.T) {
	const rows, cols = 4500, 70
	rng, ctx := oracle.Rand(1), t.Context()
	a := oracle.Gaussian(rng, rows, cols)
	rounded := oracle.Gaussian(rng, rows, cols)
	rounded.Apply(func(i, j int, _ float64) float64 { return float64(float32(a.At(i, j))) }, rounded)
	for _, c := range []struct {
		onDisk bool
		kept   int
	}{{false, cols / 2}, {true, cols / 2}, {false, 3}, {true, 3}} {
		s := NewSpace[Space](2, 0, t.TempDir(), nil, nil)
		m := oracle.Must(NewSingle(ctx, s, rows, cols))
		if err := Add(ctx, m, 1, Wrap(s, linalg.FromGonum(a))); err != nil {
			t.Fatal(err)
		}
		if c.onDisk {
			if err := own(m).evict(ctx); err != nil {
				t.Fatal(err)
			}
		}
		oracle.Agree(t, "the rounded matrix", dense(t, m), rounded, 0)
		b := oracle.Gaussian(rng, cols, c.kept)
		if err := Transform(ctx, m, linalg.FromGonum(b)); err != nil {
			t.Fatal(err)
		}
		oracle.Agree(t, "the product", dense(t, m), oracle.Mul(rounded, b), 1e-13)
		if got := own(m).bytes(); got != 4*rows*cols {
			t.Errorf("the matrix takes %d bytes", got)
		}
		Close(m)
	}
}
