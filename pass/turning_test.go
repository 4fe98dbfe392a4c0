package pass_test

import (
	"context"
	"slices"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/pass"
)

// emptyGiant is a large matrix of zeros that keeps no tile, and notes which blocks are opened.
type emptyGiant struct{ opened []int }

const giantRows = 102_400

func (g *emptyGiant) Info() pass.Info {
	return pass.Info{Size: giantRows, BlockColumns: giantRows / 2, Ordering: g}
}

func (*emptyGiant) Diagonal(context.Context) ([]float64, error) {
	return make([]float64, giantRows), nil
}
func (*emptyGiant) Tiles(int) ([][2]int, error) { return [][2]int{}, nil }
func (*emptyGiant) Kept() float64               { return 0 }

func (*emptyGiant) Order(context.Context) (order []int32, _ error) {
	for i := range int32(giantRows) {
		order = append(order, i)
	}
	return order, nil
}

func (g *emptyGiant) Open(_ context.Context, lo, _, _ int) (pass.Block, error) {
	g.opened = append(g.opened, 2*lo/giantRows)
	return pass.FillFunc(func(dst *mat.Dense, _, _ int) error { dst.Zero(); return nil }), nil
}

func TestALargePassStartsWhereTheLastStopped(t *testing.T) {
	g := new(emptyGiant)
	e := pass.NewEngine(g, nil)
	for range 3 {
		if err := e.Run(t.Context(), pass.NewNorm()); err != nil {
			t.Fatal(err)
		}
	}
	if want := []int{1, 0, 0, 1, 1, 0}; !slices.Equal(g.opened, want) {
		t.Errorf("the blocks were opened in the order %v, not %v", g.opened, want)
	}
}
