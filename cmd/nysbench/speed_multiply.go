package main

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tiling"
)

// precision is the routines with which the passes multiply in one element type.
type precision[E linalg.Float] struct {
	name string
	pack func(*linalg.Packed[E], linalg.Mat)
	mul  func(*linalg.Multiplier[E], linalg.Mat, float64, linalg.View[E], linalg.Trans, *linalg.Packed[E], bool)
}

var (
	inSingle = precision[float32]{"float32", linalg.PackSingle, linalg.MulSingle}
	inDouble = precision[float64]{
		"float64", func(p *linalg.Packed[float64], b linalg.Mat) { p.Pack(b, linalg.N) }, linalg.MulDouble,
	}
)

func uniformMatrix[E linalg.Float](rows, cols int) linalg.View[E] {
	a, random := linalg.Shape(linalg.Aligned[E](rows*cols), rows, cols), rand.New(rand.NewPCG(1, uint64(cols)))
	for i := range a.Data {
		a.Data[i] = E(random.Float64())
	}
	return a
}

// corePeak is in operations a second.
type corePeak struct{ single, double float64 }

// measurePeak takes the best of some short bursts. The float32 kernels also widen their sums, which costs more on
// operands this small than in a pass, so twice the float64 rate is the better measure when it is higher.
func measurePeak(bursts int) (p corePeak) {
	for range bursts {
		p.single, p.double = max(p.single, inSingle.burst(48)), max(p.double, inDouble.burst(24))
	}
	p.single = max(p.single, 2*p.double)
	return p
}

// burst returns the cores' summed rate on one panel of that many columns, which fits the first-level cache.
func (p precision[E]) burst(cols int) (rate float64) {
	const rows, inner, batch = 8, 128, 1000
	rates := make([]float64, runtime.NumCPU())
	parallel.Do(len(rates), func(worker int) {
		a, c, m := uniformMatrix[E](rows, inner), uniformMatrix[float64](rows, cols), new(linalg.Multiplier[E])
		var b linalg.Packed[E]
		p.pack(&b, uniformMatrix[float64](inner, cols))
		start, calls := time.Now(), 0
		for ; time.Since(start) < 50*time.Millisecond; calls += batch {
			for range batch {
				p.mul(m, c, 1, a, linalg.N, &b, true)
			}
		}
		rates[worker] = float64(2*rows*inner*cols) * float64(calls) / time.Since(start).Seconds()
	})
	for _, r := range rates {
		rate += r
	}
	return rate
}

func rateCell(rate, peak float64) string {
	return fmt.Sprintf("%.0f GFLOP/s (%.0f%% of the peak)", rate/1e9, 100*rate/peak)
}

// timeProduct sets c to a·b by strips of a tile's height on all cores. Packing b is timed too.
func (p precision[E]) timeProduct(ctx context.Context, c linalg.Mat, a linalg.View[E], b linalg.Mat) (trial, error) {
	c.Zero()
	multipliers := make([]linalg.Multiplier[E], runtime.NumCPU())
	start := time.Now()
	var packed linalg.Packed[E]
	p.pack(&packed, b)
	err := parallel.Each(ctx, len(multipliers), (a.Rows+tiling.Side-1)/tiling.Side, func(worker, strip int) error {
		lo, hi := strip*tiling.Side, min((strip+1)*tiling.Side, a.Rows)
		p.mul(&multipliers[worker], c.RowRange(lo, hi), 1, a.RowRange(lo, hi), linalg.N, &packed, true)
		return nil
	})
	t := trial{Seconds: time.Since(start).Seconds()}

	const sampled = 16
	got, want := linalg.New(sampled, b.Cols), linalg.New(sampled, b.Cols)
	for s := range sampled {
		i := s * (a.Rows - 1) / (sampled - 1)
		copy(got.Row(s), c.Row(i))
		for k, v := range a.Row(i) {
			for j, w := range b.Row(k) {
				want.Row(s)[j] += float64(v) * w
			}
		}
	}
	t.Answer = new(relativeDistance(got.Data, want.Data))
	return t, err
}

// relativeDistance compares the start of got with want. It is finite, so that JSON can hold it.
func relativeDistance(got, want []float64) float64 {
	var distance, norm float64
	for i, w := range want {
		distance, norm = distance+(got[i]-w)*(got[i]-w), norm+w*w
	}
	if d := math.Sqrt(distance / norm); d <= math.MaxFloat64 {
		return d
	}
	return math.MaxFloat64
}

func (s *speedBench) multiply(ctx context.Context) (*sectionResult, error) {
	r := &sectionResult{Notes: []string{"Timed within the process. Both sides read the block from memory, and " +
		"2·m·b·c operations are counted. Our float32 products are summed in float64."}}
	if err := inSingle.compete(ctx, s, r, "sgemm", singleRounding, s.peak.single); err != nil {
		return nil, err
	}
	return r, inDouble.compete(ctx, s, r, "dgemm", doubleRounding, s.peak.double)
}

func (p precision[E]) compete(ctx context.Context, s *speedBench, r *sectionResult, routine string, limit, peak float64,
) error {
	a := uniformMatrix[E](s.sized(3000, 60000), 2000)
	script, err := s.python.start(ctx, "gemm", peerSettings{Dtype: p.name, Rows: a.Rows, Columns: a.Cols})
	if err != nil {
		return err
	}
	defer script.stop()
	var rates []string
	for _, n := range []int{300, 400} {
		c := &comparison{
			Work: fmt.Sprintf("%s × %s by %d columns, %s", countCell(a.Rows), countCell(a.Cols), n, p.name),
			Peer: "OpenBLAS's " + routine, AtLeast: 0.9, Rule: answerRule{Name: "error", Limit: limit},
		}
		b, out := uniformMatrix[float64](a.Cols, n), linalg.New(a.Rows, linalg.Padded(n))
		err := s.alternate(ctx, c, s.runs, func() (trial, error) { return p.timeProduct(ctx, out, a, b) },
			func() (trial, error) { return script.fastest(strconv.Itoa(n)) })
		if err != nil {
			return err
		}
		flops := 2 * float64(a.Rows) * float64(a.Cols*n)
		rates = append(rates, fmt.Sprintf("%d columns, %s against %s", n,
			rateCell(flops/medianTrial(c.Ours).Seconds, peak), rateCell(flops/medianTrial(c.Theirs).Seconds, peak)))
		r.Comparisons = append(r.Comparisons, c)
	}
	r.Notes = append(r.Notes, "In "+p.name+": "+strings.Join(rates, "; ")+".")
	return nil
}
