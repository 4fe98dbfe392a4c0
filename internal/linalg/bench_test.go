package linalg

import (
	"fmt"
	"math/rand/v2"
	"testing"
)

func random(rows, cols int) Mat {
	a := New(rows, cols)
	for i := range a.Data {
		a.Data[i] = rand.Float64()
	}
	return a
}

func rate(b *testing.B, flops int, f func()) {
	for b.Loop() {
		f()
	}
	b.ReportMetric(float64(flops)*float64(b.N)/b.Elapsed().Seconds()/1e9, "GFLOP/s")
}

func BenchmarkGemm(b *testing.B) {
	for _, s := range [][3]int{{2000, 2000, 2000}, {4096, 300, 300}, {400, 400, 4096}} {
		for _, t := range [][2]Trans{{N, N}, {T, N}, {N, T}} {
			b.Run(fmt.Sprint(s, t), func(b *testing.B) {
				x, y, c := random(s[0], s[2]), random(s[2], s[1]), New(s[0], s[1])
				if t[0] {
					x = x.Transposed()
				}
				if t[1] {
					y = y.Transposed()
				}
				rate(b, 2*s[0]*s[1]*s[2], func() { Gemm(1, c, 1, x, t[0], y, t[1], 0) })
			})
		}
	}
}

func BenchmarkTileSingle(b *testing.B) {
	for _, n := range []int{10, 300, 400} {
		for _, t := range []Trans{N, T} {
			b.Run(fmt.Sprint(n, t), func(b *testing.B) {
				tile := Shape(Aligned[float32](256*272), 256, 272).ColRange(0, 256)
				var p Packed[float32]
				PackSingle(&p, random(256, n))
				m, c := new(Multiplier[float32]), New(256, Padded(n))
				rate(b, 2*256*256*n, func() { MulSingle(m, c, 1, tile, t, &p, true) })
			})
		}
	}
}
