package codec

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/nysstream/nysstream/internal/cpu"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
)

const testStep = 0x1p-23

type pattern struct {
	name  string
	step  float64
	kind  Kind // of a full tile
	entry func(r *rand.Rand, i, j int) float64
}

func kernelLike(r *rand.Rand, _, _ int) float64 { return math.Exp(-10 + 2*r.NormFloat64()) }

var patterns = []pattern{
	{"kernel", testStep, Fixed, kernelLike},
	{"lossless", 0, Planes, kernelLike},
	{"fine", 0x1p-50, Planes, kernelLike},
	{"signed", testStep, Fixed, func(r *rand.Rand, _, _ int) float64 { return 2*r.Float64() - 1 }},
	{"ties", 1, Fixed, func(r *rand.Rand, _, _ int) float64 { return float64(r.IntN(99)) - 49.5 }},
	{"widths", 1, Fixed, func(r *rand.Rand, i, j int) float64 {
		return float64(r.Int64N(1<<((i+j/16)%33)))*(1-0x1p-32) - math.MaxInt32
	}},
	{"minute", 0x1p-160, Fixed, func(r *rand.Rand, _, _ int) float64 { return r.Float64() * 0x1p-135 }},
	{"constant", testStep, Sparse, func(*rand.Rand, int, int) float64 { return 0.75 }},
	{"identity", testStep, Sparse, func(_ *rand.Rand, i, j int) float64 { return max(0, 1-math.Abs(float64(i-j))) }},
	{"patchy", testStep, Sparse, func(r *rand.Rand, i, _ int) float64 { return float64(max(0, i-130)) * r.Float64() }},
	{"negligible", testStep, Zero, func(r *rand.Rand, _, _ int) float64 { return (r.Float64() - 0.5) * testStep }},
	{"zero", 0, Zero, func(*rand.Rand, int, int) float64 { return 0 }},
	{"minus zero", 0, Planes, func(*rand.Rand, int, int) float64 { return math.Copysign(0, -1) }},
}

const guard = 64

// guarded returns a tile of NaN, with no more than the padding it must have, and the buffer around it.
func guarded[T linalg.Float](rows, cols int) (linalg.View[T], []T) {
	a := linalg.View[T]{Rows: rows, Cols: cols, Stride: tiling.Stride}
	buf := linalg.Aligned[T](extent(a) + 2*guard)
	for i := range buf {
		buf[i] = T(math.NaN())
	}
	a.Data = buf[guard : len(buf)-guard : len(buf)-guard]
	return a, buf
}

func checkGuards[T linalg.Float](t *testing.T, a linalg.View[T], buf []T) {
	t.Helper()
	for k, v := range buf {
		k -= guard
		if (k < 0 || k >= len(a.Data) || k%a.Stride >= groups(a.Cols)*groupSize) && !math.IsNaN(float64(v)) {
			t.Fatalf("wrote %v at offset %d", v, k)
		}
	}
}

func (p pattern) tile(rows, cols int) (linalg.Mat, []float64) {
	a, buf := guarded[float64](rows, cols)
	r := rand.New(rand.NewPCG(1, 2))
	for i := range rows {
		for j := range cols {
			a.Set(i, j, p.entry(r, i, j))
		}
	}
	return a, buf
}

func (p pattern) encode(t testing.TB, level cpu.Level, a linalg.Mat) (Tile, []byte) {
	t.Helper()
	dst := make([]byte, MaxSize+guard)
	tile, err := NewEncoder(level, p.step).Encode(dst, a)
	if err != nil || [guard]byte(dst[MaxSize:]) != [guard]byte{} {
		t.Fatalf("error %v, guard %v", err, dst[MaxSize:])
	}
	return tile, dst[:tile.Size]
}

func checkDecode[T linalg.Float](t *testing.T, d *Decoder, want linalg.Mat, kind Kind, payload []byte) {
	t.Helper()
	got, buf := guarded[T](want.Rows, want.Cols)
	if err := Decode(d, got, kind, payload); err != nil {
		t.Fatal(err)
	}
	checkGuards(t, got, buf)
	for i := range want.Rows {
		for j, w := range want.Row(i) {
			if g := got.At(i, j); g != T(w) || d.step == 0 && math.Signbit(float64(g)) != math.Signbit(w) {
				t.Fatalf("(%d, %d) is %v, want %v", i, j, g, T(w))
			}
		}
	}
}

func TestRoundTrip(t *testing.T) {
	for _, p := range patterns {
		for _, shape := range [][2]int{{1, 1}, {1, 256}, {256, 1}, {7, 15}, {33, 17}, {67, 208}, {256, 256}} {
			t.Run(fmt.Sprint(p.name, shape), func(t *testing.T) {
				want, _ := p.tile(shape[0], shape[1])
				var squares float64
				for i := range want.Rows {
					for j, v := range want.Row(i) {
						if p.step > 0 {
							v = math.RoundToEven(v/p.step) * p.step
						}
						want.Set(i, j, v)
						squares += v * v
					}
				}
				a, _ := p.tile(shape[0], shape[1])
				first, firstPayload := p.encode(t, cpu.Portable, a)
				full := shape == [2]int{256, 256}
				if math.Abs(first.Squares-squares) > 1e-11*squares || full && first.Kind != p.kind {
					t.Fatalf("got %+v, want kind %d and squares %v", first, p.kind, squares)
				}
				for _, level := range cpu.Supported() {
					a, buf := p.tile(shape[0], shape[1])
					tile, payload := p.encode(t, level, a)
					checkGuards(t, a, buf)
					if tile != first || !bytes.Equal(payload, firstPayload) {
						t.Fatalf("%s gives %+v, portable %+v, or other bytes", level, tile, first)
					}
					d := NewDecoder(level, p.step)
					checkDecode[float64](t, d, want, tile.Kind, payload)
					checkDecode[float32](t, d, want, tile.Kind, payload[:tile.Size:tile.Size])
				}
			})
		}
	}
}

func TestPinnedBytes(t *testing.T) {
	a, _ := pattern{entry: func(_ *rand.Rand, _, j int) float64 { return float64(j - 1) }}.tile(1, 3)
	for step, want := range map[float64]string{1: "ffffffff02a4aaaaaa", 0: "00000000000000000000000001f000f001bf003f"} {
		if _, payload := (pattern{step: step}).encode(t, cpu.Best(), a); fmt.Sprintf("%x", payload) != want {
			t.Errorf("step %v: %x, want %s", step, payload, want)
		}
	}
}

func TestStep(t *testing.T) {
	for bound, want := range map[float64]float64{0: 0, 1e-320: 0, 1e-7: 0x1p-23, 0.5: 0.5, 0.51: 1} {
		if got := Step(bound); got != want {
			t.Errorf("Step(%v) = %v, want %v", bound, got, want)
		}
	}
}

func TestOutliers(t *testing.T) {
	for _, level := range cpu.Supported() {
		for _, p := range patterns[:2] {
			for _, v := range []float64{math.NaN(), math.Inf(1), math.Inf(-1), 256, -256} {
				a, _ := p.tile(9, 21)
				a.Set(5, 20, v)
				tile, err := NewEncoder(level, p.step).Encode(make([]byte, MaxSize), a)
				bad, _ := errors.AsType[*NotFiniteError](err)
				if finite(v) && (err != nil || tile.Kind != Planes) ||
					!finite(v) && (bad == nil || bad.Row != 5 || bad.Col != 20) {
					t.Errorf("%s, %s, %v: %+v, %v", level, p.name, v, tile, err)
				}
			}
		}
	}
}

func TestSumWidths(t *testing.T) {
	if sum, ok := sumWidths(bytes.Repeat([]byte{32}, 4096)); sum != 32*4096 || !ok {
		t.Error(sum, ok)
	}
	for at := range 11 {
		for w := range 256 {
			widths := make([]byte, 11)
			widths[at] = byte(w)
			if sum, ok := sumWidths(widths); ok != (w <= 32) || ok && sum != w {
				t.Fatal(widths, sum, ok)
			}
		}
	}
}

// Which worker gets a tile, and so what its encoder saw before, must not show in the bytes.
func TestHistoryDoesNotMatter(t *testing.T) {
	encoders, dst := map[float64]*Encoder{}, make([]byte, MaxSize)
	for _, rows := range []int{256, 200, 256} {
		for _, p := range patterns {
			if encoders[p.step] == nil {
				encoders[p.step] = NewEncoder(cpu.Best(), p.step)
			}
			a, _ := p.tile(rows, 250)
			_, want := p.encode(t, cpu.Best(), a)
			if tile, err := encoders[p.step].Encode(dst, a); err != nil || !bytes.Equal(dst[:tile.Size], want) {
				t.Errorf("%s, %d rows: other bytes, error %v", p.name, rows, err)
			}
		}
	}
}

func TestNoAllocation(t *testing.T) {
	for _, p := range patterns {
		if p.kind == Sparse {
			continue // zstd uses sync.Pool, which the race detector empties at random
		}
		a, _ := p.tile(256, 256)
		e, d, dst := NewEncoder(cpu.Best(), p.step), NewDecoder(cpu.Best(), p.step), make([]byte, MaxSize)
		if n := testing.AllocsPerRun(5, func() {
			tile, _ := e.Encode(dst, a)
			_ = Decode(d, a, tile.Kind, dst[:tile.Size])
		}); n > 0 {
			t.Errorf("%s: %v allocations a tile", p.name, n)
		}
	}
}

// fuzzDecoder wants any payload to stay in bounds, and to mean the same at every level.
func fuzzDecoder(f *testing.F, kind Kind) {
	for _, p := range patterns {
		for _, shape := range [][2]int{{2, 3}, {64, 5}} {
			a, _ := p.tile(shape[0], shape[1])
			if tile, payload := p.encode(f, cpu.Portable, a); tile.Kind == kind {
				f.Add(uint8(a.Rows-1), uint8(a.Cols-1), payload)
			}
		}
	}
	var decoders []*Decoder
	for _, level := range cpu.Supported() {
		decoders = append(decoders, NewDecoder(level, testStep))
	}
	f.Fuzz(func(t *testing.T, rows, cols uint8, payload []byte) {
		var first linalg.Mat
		for k, d := range decoders {
			got, buf := guarded[float64](int(rows)+1, int(cols)+1)
			if Decode(d, got, kind, payload) != nil {
				return
			}
			checkGuards(t, got, buf)
			if k == 0 {
				first = got
			}
			for i, v := range got.Data {
				if math.Float64bits(v) != math.Float64bits(first.Data[i]) {
					t.Fatalf("level %d differs at %d", k, i)
				}
			}
		}
	})
}

func FuzzFixed(f *testing.F)  { fuzzDecoder(f, Fixed) }
func FuzzSparse(f *testing.F) { fuzzDecoder(f, Sparse) }
func FuzzPlanes(f *testing.F) { fuzzDecoder(f, Planes) }

func BenchmarkTile(b *testing.B) {
	for _, p := range patterns[:2] {
		for _, level := range cpu.Supported() {
			a, _ := p.tile(256, 256)
			single, _ := guarded[float32](256, 256)
			tile, payload := p.encode(b, level, a)
			e, d, dst := NewEncoder(level, p.step), NewDecoder(level, p.step), make([]byte, MaxSize)
			run := func(name string, f func()) {
				b.Run(fmt.Sprint(p.name, "/", level, "/", name), func(b *testing.B) {
					b.SetBytes(8 * tileSize)
					for b.Loop() {
						f()
					}
					b.ReportMetric(8*float64(tile.Size)/tileSize, "bits/entry")
				})
			}
			run("encode", func() { _, _ = e.Encode(dst, a) })
			run("decode64", func() { _ = Decode(d, a, tile.Kind, payload) })
			run("decode32", func() { _ = Decode(d, single, tile.Kind, payload) })
		}
	}
}
