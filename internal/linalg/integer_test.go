package linalg

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func widened(a View[float32]) Mat {
	wide := New(a.Rows, a.Cols)
	for i := range wide.Data {
		wide.Data[i] = float64(a.At(i/a.Cols, i%a.Cols))
	}
	return wide
}

func roundedProduct(a, b View[float32], bits int, seed uint64) Mat {
	var left, right Integers
	left.Round(a, 2, bits, Left, seed)
	right.Round(b, 0.5, bits, Right, ^seed)
	c := New(a.Cols, Padded(b.Cols))
	MulIntegers(c, &left, &right, false)
	return c.ColRange(0, b.Cols)
}

func TestIntegerProductsAreWithinTheirRounding(t *testing.T) {
	everyLevel(t, func(t *testing.T, rng *rand.Rand) {
		for _, s := range [][3]int{{1, 1, 1}, {7, 9, 17}, {256, 32, 64}, {255, 21, 100}} {
			a, _ := guarded[float32](rng, s[0], s[1], N)
			b, _ := guarded[float32](rng, s[0], s[2], N)
			for i := range a.Rows { // the largest sum that there can be, and a column of zeros
				a.Set(i, 0, 3)
				b.Set(i, 0, -3)
				a.Set(i, a.Cols/2, a.At(i, a.Cols/2)*float32(a.Cols%2))
			}
			want := Product(1, widened(a), T, widened(b), N)
			for bits, step := range map[int]float64{8: 4.0 / 127, 16: 48.0 / 46000} {
				got := roundedProduct(a, b, bits, 1)
				for i := range want.Data {
					row, col := i/want.Cols, i%want.Cols
					if d := math.Abs(got.At(row, col) - want.Data[i]); !(d <= 6*step*math.Sqrt(float64(a.Rows))) {
						t.Fatalf("%v in %d bits: entry (%d, %d) is off by %g", s, bits, row, col, d)
					}
				}
			}
		}
	})
}

func TestRoundingKeepsSmallEntriesOnAverage(t *testing.T) {
	everyLevel(t, func(t *testing.T, _ *rand.Rand) {
		for bits, small := range map[int]float32{8: 1e-3, 16: 5e-6} { // far below half a step
			a, b := Shape(make([]float32, 256*16), 256, 16), Shape(make([]float32, 256), 256, 1)
			for i := range a.Data {
				a.Data[i], b.Data[i/16] = small, 1
			}
			for j := range a.Cols {
				a.Data[j], b.Data[0] = 1, 0
			}
			if got, want := roundedProduct(a, b, bits, 1).At(3, 0), 255*float64(small); math.Abs(got/want-1) > 0.1 {
				t.Errorf("in %d bits the small entries sum to %g, not %g", bits, got, want)
			}
		}
	})
}

func BenchmarkTileIntegers(b *testing.B) {
	tile, x := Shape(Aligned[float32](256*272), 256, 272).ColRange(0, 256), Shape(Aligned[float32](256*400), 256, 400)
	for _, bits := range []int{8, 16} {
		b.Run(fmt.Sprint(bits), func(b *testing.B) {
			var left, right Integers
			right.Round(x, 1, bits, Right, 1)
			c := New(256, x.Cols)
			rate(b, 2*256*256*x.Cols, func() {
				left.Round(tile, 1, bits, Left, 2)
				MulIntegers(c, &left, &right, true)
			})
		})
	}
}

func TestProductsOfBytesAreExact(t *testing.T) {
	everyLevel(t, func(t *testing.T, rng *rand.Rand) {
		const cols, n = 21, 1103
		levels, wide := make([]int8, cols*n), New(cols, n)
		for i := range levels {
			if levels[i] = int8(rng.Uint32()); i < 2*n {
				levels[i] = int8(127 + i/n) // both extremes
			}
			wide.Data[i] = float64(levels[i])
		}
		var left, right Integers
		left.SetColumns(levels, n, n, Left)
		right.SetColumns(levels, n, n, Right)
		c := New(cols, Padded(cols))
		MulIntegers(c, &left, &right, false)
		agree(t, c, Product(1, wide, N, wide, T), false, 0)
	})
}

func TestBelowAndCrossedMatchTheirTwins(t *testing.T) {
	everyLevel(t, func(t *testing.T, rng *rand.Rand) {
		x, want, bytes := New(1, 77).Data, make([]int32, 77), make([]int8, 768)
		for i := range bytes {
			x[i%77], bytes[i] = rng.Float64(), int8(rng.Uint32())
		}
		if got := Below(make([]int32, 77), x, 0.3); !slices.Equal(got, want[:belowGo(want, x, 0.3)]) {
			t.Errorf("below: %v", got)
		}
		if got, want := Crossed(bytes[:384], bytes[384:], 128), crossedGo(bytes[:384], bytes[384:], 128); got != want {
			t.Errorf("crossed: %d, not %d", got, want)
		}
	})
}
