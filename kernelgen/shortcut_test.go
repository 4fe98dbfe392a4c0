package kernelgen_test

import (
	"errors"
	"math"
	"path/filepath"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

func built(t *testing.T, x mat.Matrix, o kernelgen.Options) string {
	dir := filepath.Join(t.TempDir(), "k")
	oracle.Must(kernelgen.Build(t.Context(), computed(t, x, o), dir, kernelgen.BuildOptions{}))
	return dir
}

// eager takes the shortcut even at a size where it does not pay.
type eager struct{ *kernelgen.Stored }

func (eager) HasShortcut(int) bool { return true }

func TestComputedColumnsAreTheStoredOnes(t *testing.T) {
	ctx, rng := t.Context(), oracle.Rand(1)
	dir := built(t, oracle.Gaussian(rng, 700, 5), kernelgen.Options{Tolerance: 1e-4, BlockColumns: 300})
	s, index := oracle.Must(kernelgen.Open(ctx, nil, dir)), rng.Perm(700)[:270]
	defer s.Close() //nolint:errcheck // only read
	want := oracle.Pick(whole(t, s), nil, index)
	for source, reads := range map[pass.Source]bool{s: true, eager{s}: false} {
		e, c := pass.NewEngine(source, nil), pass.NewColumns("C", index)
		if err := e.Run(ctx, c); err != nil || (e.Ledger()[0].BytesRead > 0) != reads {
			t.Fatalf("%v: the ledger is %+v", err, e.Ledger())
		}
		oracle.Agree(t, "C", oracle.Must(c.Result().Dense(ctx)), want, 0)
	}
}

func TestPointsOnAndNearALatticeKeepTheTolerance(t *testing.T) {
	for name, value := range map[string]func(level float64) float64{
		"bytes":       func(n float64) float64 { return n },
		"fractions":   func(n float64) float64 { return n / 255 },
		"signed":      func(n float64) float64 { return math.Mod(n, 17) - 8 },
		"far from 0":  func(n float64) float64 { return n + 1000 },
		"six digits":  func(n float64) float64 { return math.Round(n/255*1e6) / 1e6 },
		"0 off level": func(n float64) float64 { return min(n, 1) * (n - 100.5) },
	} {
		rng, x := oracle.Rand(1), mat.NewDense(301, 31, nil)
		x.Apply(func(_, _ int, _ float64) float64 { return value(float64(min(max(rng.IntN(400)-100, 0), 255))) }, x)
		x.SetRow(300, x.RawRowView(0))
		alpha := math.Pow(mat.Max(x)-mat.Min(x), 2)
		o := kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: alpha}, Tolerance: 1e-8, BlockColumns: 267}
		oracle.Agree(t, name, stored(t, built(t, x, o)), oracle.Kernel(x, x, oracle.RBF(alpha)), 1e-8)
	}
}

func TestNearPairsOffALatticeAreCorrected(t *testing.T) {
	rng, x := oracle.Rand(1), mat.NewDense(300, 70, nil)
	x.Apply(func(i, j int, _ float64) float64 {
		level := float64(min(max(rng.IntN(400)-100, 0), 255))
		if i%4 > 0 && rng.IntN(300) > i { // pairs at all distances
			return x.At(i-1, j)
		}
		return math.Round(level/255*1e6) / 1e6
	}, x)
	o := kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 0.8}, Tolerance: 1e-7, BlockColumns: 267}
	want := oracle.Kernel(x, x, oracle.RBF(0.8))
	for _, o.Order = range []kernelgen.Order{kernelgen.OrderNone, kernelgen.OrderLocality} {
		s := oracle.Must(kernelgen.Open(t.Context(), nil, built(t, x, o)))
		c := pass.NewColumns("K", oracle.Rand(1).Perm(300))
		if err := errors.Join(pass.NewEngine(s, nil).Run(t.Context(), c), s.Close()); err != nil {
			t.Fatal(err)
		}
		oracle.Agree(t, "K", oracle.Must(c.Result().Dense(t.Context())), oracle.Pick(want, nil,
			oracle.Rand(1).Perm(300)), 1e-7)
	}
}
