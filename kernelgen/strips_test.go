package kernelgen

import (
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/pass"
)

func TestReadingAheadGivesTilesInAnyOrder(t *testing.T) {
	const m = 600
	x := oracle.Gaussian(oracle.Rand(1), m, 3)
	k := oracle.Mul(x, x.T())
	c := oracle.Must(Read(t.Context(), pass.NewWorkspace(pass.Resources{}), MatrixRows(k, nil), Options{Kernel: Kernel{Name: Precomputed}}))
	defer func() { _ = c.Close() }()
	b := oracle.Must(c.Open(t.Context(), 0, m, 1))
	defer func() { _ = b.Close() }()
	for _, at := range [][4]int{{512, 256, 88, 256}, {512, 512, 88, 88}, {512, 0, 88, 256}, {256, 0, 10, 256}, {256, 0, 256, 256}, {0, 256, 256, 256}} {
		tile := mat.NewDense(at[2], at[3], nil)
		if err := b.Fill(0, tile, at[0], at[1]); err != nil || !mat.Equal(tile, k.Slice(at[0], at[0]+at[2], at[1], at[1]+at[3])) {
			t.Errorf("the tile %v is wrong: %v", at, err)
		}
	}
}
