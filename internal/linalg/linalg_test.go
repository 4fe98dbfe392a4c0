package linalg

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/nysstream/nysstream/internal/cpu"
)

func everyLevel(t *testing.T, f func(t *testing.T, rng *rand.Rand)) {
	for _, level := range cpu.Supported() {
		t.Run(string(level), func(t *testing.T) {
			defer func(k kernels, i integerKernels) { active, activeIntegers = k, i }(active, activeIntegers)
			active, activeIntegers = kernelsFor(level), integersFor(level)
			f(t, rand.New(rand.NewPCG(1, 2)))
		})
	}
}

// guarded returns a random matrix inside a frame of NaN, and a check that the frame is still there.
func guarded[E Float](rng *rand.Rand, rows, cols int, t Trans) (View[E], func() bool) {
	if t {
		rows, cols = cols, rows
	}
	frame := Shape(make([]E, (rows+2)*(cols+5)), rows+2, cols+5)
	for i := range frame.Data {
		frame.Data[i] = E(math.NaN())
	}
	a := frame.Slice(1, rows+1, 2, cols+2)
	for i := range rows {
		for j := range cols {
			a.Set(i, j, E(rng.NormFloat64()))
		}
	}
	return a, func() bool {
		numbers := 0
		for _, v := range frame.Data {
			if !math.IsNaN(float64(v)) {
				numbers++
			}
		}
		return numbers == rows*cols
	}
}

func naive[E Float](a View[E], ta Trans, b View[E], tb Trans, term func(x, y float64) float64) Mat {
	if ta {
		a = a.Transposed()
	}
	if !tb {
		b = b.Transposed()
	}
	c := New(a.Rows, b.Rows)
	for i := range c.Rows {
		for j := range c.Cols {
			sum, column := 0.0, b.Row(j)
			for p, x := range a.Row(i) {
				sum += term(float64(x), float64(column[p]))
			}
			c.Set(i, j, sum)
		}
	}
	return c
}

func times(x, y float64) float64 { return x * y }

func agree(t *testing.T, got, want Mat, lower bool, tol float64) {
	t.Helper()
	for i := range want.Rows {
		for j := range want.Cols {
			if !(math.Abs(got.At(i, j)-want.At(i, j)) <= tol) && (!lower || j <= i) {
				t.Fatalf("%d×%d: entry (%d, %d) is %g, want %g", want.Rows, want.Cols, i, j, got.At(i, j), want.At(i, j))
			}
		}
	}
}

var shapes = [][3]int{
	{0, 3, 2}, {3, 0, 2}, {3, 2, 0}, {1, 1, 1}, {8, 24, 5}, {7, 25, 257}, {33, 32, 64}, {17, 64, 300}, {130, 131, 260},
	{1030, 9, 3}, {9, 1030, 256},
}

func TestGemm(t *testing.T) {
	everyLevel(t, func(t *testing.T, rng *rand.Rand) {
		for _, s := range shapes {
			for variant := range 8 {
				ta, tb, lower := Trans(variant&1 != 0), Trans(variant&2 != 0), variant&4 != 0
				m, n, k, f := s[0], s[1], s[2], Gemm
				if lower {
					n, f = min(m, 300), GemmLower
					m = n
				}
				a, _ := guarded[float64](rng, m, k, ta)
				b, _ := guarded[float64](rng, k, n, tb)
				c, intact := guarded[float64](rng, m, n, N)
				beta := []float64{0, 1, -0.5}[rng.IntN(3)]
				want := naive(a, ta, b, tb, func(x, y float64) float64 { return 1.5 * x * y })
				Add(want, beta, c)
				f(1+rng.IntN(3), c, 1.5, a, ta, b, tb, beta)
				agree(t, c, want, lower, 1e-11)
				if !intact() {
					t.Fatalf("%v wrote outside C", s)
				}
			}
		}
	})
}

func TestPackedProducts(t *testing.T) {
	everyLevel(t, func(t *testing.T, rng *rand.Rand) {
		all := shapes
		for n := 90; n < 520; n += 4 { // every way in which panels can meet the edge of a chunk
			all = append(all, [3]int{2, n, 256})
		}
		for _, s := range all {
			ta := Trans(rng.IntN(2) == 0)
			a, _ := guarded[float64](rng, s[0], s[2], ta)
			a32, _ := guarded[float32](rng, s[0], s[2], ta)
			b, _ := guarded[float64](rng, s[2], s[1], N)
			c, intact := guarded[float64](rng, s[0], s[1], N)
			var p Packed[float64]
			p.Pack(b, N)
			want := naive(a, ta, b, N, times)
			Add(want, 1, c)
			MulDouble(new(Multiplier[float64]), c, 1, a, ta, &p, true)
			agree(t, c, want, false, 1e-11)

			AbsDiff(new(Multiplier[float64]), c, 1, a, ta, &p, false)
			agree(t, c, naive(a, ta, b, N, func(x, y float64) float64 { return math.Abs(x - y) }), false, 1e-11)

			var p32 Packed[float32]
			PackSingle(&p32, b)
			b32 := Shape(make([]float32, b.Rows*b.Cols), b.Rows, b.Cols)
			for i := range b.Rows {
				narrowGo(b.Row(i), b32.Row(i))
			}
			MulSingle(new(Multiplier[float32]), c, 1, a32, ta, &p32, false)
			agree(t, c, naive(a32, ta, b32, N, times), false, 2e-4)
			if !intact() {
				t.Fatalf("%v wrote outside C", s)
			}
		}
	})
}

func TestSparseProduct(t *testing.T) {
	everyLevel(t, func(t *testing.T, rng *rand.Rand) {
		for _, s := range [][3]int{{1, 1, 1}, {5, 3, 0}, {40, 70, 200}, {9, 128, 64}} {
			a := New(s[0], s[2])
			start, index, value := []int{0}, []int32(nil), []float64(nil)
			for i := range a.Rows {
				for _, j := range rng.Perm(a.Cols)[:rng.IntN(a.Cols+1)] {
					a.Set(i, j, rng.NormFloat64())
					index, value = append(index, int32(j)), append(value, a.At(i, j))
				}
				start = append(start, len(index))
			}
			b, _ := guarded[float64](rng, s[2], s[1], T)
			var right SparseRight
			right.Reset(s[2], s[1])
			for j := range b.Rows {
				for i := range b.Cols {
					right.SetColumn(j, []int32{int32(i)}, b.Row(j)[i:])
				}
			}
			c, intact := guarded[float64](rng, s[0], 128, N)
			var left SparseLeft
			left.Pack(start, index, value, s[2], c.Stride)
			MulSparse(c, &left, &right)
			agree(t, c, naive(a, N, b, T, times), false, 1e-12)
			if !intact() {
				t.Fatalf("%v wrote outside C", s)
			}
		}
	})
}

func TestTranspose(t *testing.T) {
	everyLevel(t, func(t *testing.T, rng *rand.Rand) {
		for _, s := range shapes {
			a, _ := guarded[float64](rng, s[0], s[1], N)
			b, intact := guarded[float64](rng, s[0], s[1], T)
			a.TransposeTo(b)
			for i := range a.Rows {
				for j, v := range a.Row(i) {
					if b.At(j, i) != v {
						t.Fatalf("%v: entry (%d, %d) went astray", s, i, j)
					}
				}
			}
			if !intact() {
				t.Fatalf("%v wrote outside", s)
			}
		}
	})
}

func TestElementwise(t *testing.T) {
	cases := map[string]struct {
		run  func(x, y []float64)
		want func(x, y float64) float64
	}{
		"axpy":   {func(x, y []float64) { Axpy(3, y, x) }, func(x, y float64) float64 { return x + 3*y }},
		"times":  {Times, times},
		"affine": {func(x, _ []float64) { AffineAbove(x, 2, 1, 0) }, func(x, _ float64) float64 { return max(2*x+1, 0) }},
		"sqrt":   {func(x, _ []float64) { Times(x, x); Sqrt(x) }, func(x, _ float64) float64 { return math.Abs(x) }},
		"invert": {func(x, _ []float64) { Reciprocal(x) }, func(x, _ float64) float64 { return 1 / x }},
		"exp":    {func(x, _ []float64) { Exp(x, -2) }, func(x, _ float64) float64 { return math.Exp(-2 * x) }},
		"distances": {
			func(x, y []float64) { Distances(x, y, 5, 0) }, func(x, y float64) float64 { return 5 + y - 2*x },
		},
	}
	everyLevel(t, func(t *testing.T, rng *rand.Rand) {
		for _, n := range []int{1, 15, 16, 17, 100} {
			for name, c := range cases {
				x, intact := guarded[float64](rng, 1, n, N)
				y, _ := guarded[float64](rng, 1, n, N)
				old := x.Clone()
				agree(t, Shape([]float64{Dot(x.Data, y.Data)}, 1, 1), naive(x, N, y, T, times), false, 1e-13)
				c.run(x.Data, y.Data)
				for i, got := range x.Data {
					if want := c.want(old.Data[i], y.Data[i]); !(math.Abs(got-want) <= 2e-15*max(1, math.Abs(want))) {
						t.Fatalf("%s of length %d: entry %d is %g, want %g", name, n, i, got, want)
					}
				}
				if !intact() {
					t.Fatalf("%s of length %d wrote outside", name, n)
				}
			}
		}
	})
}

func TestExpOverItsRange(t *testing.T) {
	everyLevel(t, func(t *testing.T, rng *rand.Rand) {
		x := make([]float64, 4096)
		for i := range x {
			x[i] = rng.Float64()*1400 - 700
		}
		copy(x, []float64{0, -710, -1e300, math.Inf(-1)})
		got := append([]float64(nil), x...)
		Exp(got, 1)
		if got[0] != 1 || got[1] != 0 || got[2] != 0 || got[3] != 0 {
			t.Errorf("special values gave %v", got[:4])
		}
		for i := 4; i < len(x); i++ {
			if want := math.Exp(x[i]); !(math.Abs(got[i]-want) <= 5e-16*want) {
				t.Fatalf("exp(%g) = %g, want %g", x[i], got[i], want)
			}
		}
	})
}

func TestDistancesNoticeCancellation(t *testing.T) {
	everyLevel(t, func(t *testing.T, _ *rand.Rand) {
		for near := -1; near < 35; near++ {
			x, norms := make([]float64, 35), make([]float64, 35)
			Affine(norms, 0, 1)
			if near >= 0 {
				x[near] = 0.999
			}
			if got := Distances(x, norms, 1, 0.01); got != (near >= 0) {
				t.Errorf("near point at %d: reported %v", near, got)
			}
		}
	})
}
