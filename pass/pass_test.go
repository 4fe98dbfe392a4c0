package pass_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/block"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/pass"
)

// bandedMatrix has entries within [−1, 1], and whole tiles of zeros.
func bandedMatrix(m int) *mat.SymDense {
	rng, k := oracle.Rand(uint64(m)), mat.NewSymDense(m, nil)
	for i := range m {
		for j := max(0, i-150); j <= i; j++ {
			k.SetSym(i, j, float64(rng.IntN(2001)-1000)/1024) // exact at every tolerance used here
		}
	}
	return k
}

func storeOf(t *testing.T, k *mat.SymDense, width int, tolerance float64) pass.Source {
	ctx, m, dir := t.Context(), k.SymmetricDim(), t.TempDir()
	w := oracle.Must(block.Create(ctx, dir, block.Spec{Size: m, BlockColumns: width, Tolerance: tolerance, Scale: 1}, false))
	b := oracle.Must(pass.FromMatrix(k, width).Open(ctx, 0, m, 1))
	for _, j := range oracle.Must(w.Missing(ctx)) {
		if err := w.WriteBlock(ctx, j, 1, b.Fill, nil); err != nil {
			t.Fatal(err)
		}
	}
	if err := errors.Join(w.Commit(ctx), w.Close()); err != nil {
		t.Fatal(err)
	}
	return pass.FromStore(oracle.Must(block.Open(dir)))
}

// visits is a caller's accumulator: it counts how often each entry is stood for.
type visits struct{ *mat.Dense }

func (visits) Name() string { return "visits" }

func (v visits) Add(_ int, t *pass.Tile) error {
	for i := t.Row; i < t.Row+t.Rows; i++ {
		for j := t.Col; j < t.Col+t.Cols; j++ {
			if v.Set(i, j, v.At(i, j)+1); t.Row != t.Col {
				v.Set(j, i, v.At(j, i)+1)
			}
		}
	}
	return nil
}

func TestAccumulatorsShareOnePass(t *testing.T) {
	for _, c := range []struct {
		m, width, threads int
		tolerance         float64 // below 0 for no store
	}{
		{1, 5, 1, -1}, {7, 1, 2, -1}, {41, 10, 3, 0}, {601, 300, 2, -1}, {777, 600, 3, 0}, {777, 600, 1, 1e-7}, {900, 97, 2, 1e-7},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			ctx, rng, k := t.Context(), oracle.Rand(3), bandedMatrix(c.m)
			source, slack := pass.FromMatrix(k, c.width), 1e-10
			if c.tolerance >= 0 {
				source = storeOf(t, k, c.width, c.tolerance)
			}
			if c.tolerance > 0 {
				slack = 5e-5
			}
			w := pass.NewWorkspace(pass.Resources{Threads: c.threads})
			x, index, weights := oracle.Gaussian(rng, c.m, 19), rng.Perm(c.m)[:(c.m+9)/10], oracle.Gaussian(rng, 1, 19).RawRowView(0)
			columns, product, core := pass.NewColumns("C", index), pass.NewProduct("K·X", w.Tall(x)), pass.NewCore("core", w.Tall(x))
			exact := pass.NewProduct("K·X", w.Tall(x)).InFloat64()
			norm, norms, seen := pass.NewNorm(), pass.NewColumnNorms(), visits{mat.NewDense(c.m, c.m, nil)}
			residual := pass.NewResidual("residual", w.Tall(x), weights, 0.25)
			e := pass.NewEngine(source, w)
			if err := e.Run(ctx, columns, product, exact, core, norm, norms, residual, seen); err != nil {
				t.Fatal(err)
			}

			kx, squared := oracle.Mul(k, x), math.Pow(mat.Norm(k, 2), 2)
			oracle.Agree(t, "C", oracle.Must(columns.Result().Dense(ctx)), oracle.Pick(k, nil, index), 0)
			oracle.Agree(t, "K·X", oracle.Must(product.Result().Dense(ctx)), kx, slack)
			oracle.Agree(t, "K·X in float64", oracle.Must(exact.Result().Dense(ctx)), kx, 1e-12)
			oracle.Agree(t, "XᵀKX", core.Result(), oracle.Mul(x.T(), kx), 20*slack)
			oracle.Agree(t, "its transpose", core.Result().T(), core.Result(), 0)
			oracle.Near(t, "‖K‖²", norm.Result(), squared, 1e-12*squared)
			got := oracle.Must(norms.Result().Dense(ctx))
			for j := range c.m {
				oracle.Near(t, "a column's norm", got.At(j, 0), math.Pow(mat.Norm(oracle.Pick(k, nil, []int{j}), 2), 2), 1e-11)
			}
			want := math.Pow(mat.Norm(oracle.Sub(k, oracle.Shift(oracle.Spectral(x, weights), 0.25)), 2), 2)
			r, whole := residual.Result()
			oracle.Near(t, "the residual", r, want, 1e-12*want)
			oracle.Near(t, "‖K‖² beside it", whole, squared, 1e-12*squared)
			if mat.Min(seen) != 1 || mat.Max(seen) != 1 {
				t.Errorf("entries were visited from %g to %g times", mat.Min(seen), mat.Max(seen))
			}
			if l := e.Ledger(); len(l) != 1 || l[0].Blocks != (c.m+c.width-1)/c.width || (l[0].BytesRead > 0) != (c.tolerance >= 0) {
				t.Errorf("the ledger is %+v", l)
			}
		})
	}
}

func TestSketchIsKTimesOneSparseSignMatrix(t *testing.T) {
	const m, l = 700, 43
	sketch := func(s pass.Source, threads int) *mat.Dense {
		a := pass.NewSketch("K·Ω", l, 5)
		if err := pass.NewEngine(s, pass.NewWorkspace(pass.Resources{Threads: threads})).Run(t.Context(), a); err != nil {
			t.Fatal(err)
		}
		return oracle.Must(a.Result().Dense(t.Context()))
	}
	omega := sketch(pass.FromMatrix(mat.NewDiagDense(m, slices.Repeat([]float64{1}, m)), 0), 1)
	for i := range m {
		if row := omega.RowView(i); mat.Norm(row, 1) != 8 || mat.Norm(row, math.Inf(1)) != 1 {
			t.Fatalf("row %d of Ω is %v", i, omega.RawRowView(i))
		}
	}
	gram := oracle.Eigenvalues(oracle.Mul(omega.T(), omega))
	if mean := 8.0 * m / l; gram[0] > 1.8*mean || gram[l-1] < 0.45*mean { // a Gaussian's are within (1 ± √(l/m))²
		t.Errorf("ΩᵀΩ has eigenvalues from %g to %g", gram[l-1], gram[0])
	}
	k := bandedMatrix(m)
	oracle.Agree(t, "K·Ω", sketch(pass.FromMatrix(k, 33), 2), oracle.Mul(k, omega), 1e-12)
	oracle.Agree(t, "K·Ω from a store", sketch(storeOf(t, k, 300, 1e-7), 3), oracle.Mul(k, omega), 1e-12)
}

func TestFloat32ProductsTakeOperandsOfAnySize(t *testing.T) {
	ctx, k, w := t.Context(), bandedMatrix(600), pass.NewWorkspace(pass.Resources{})
	e := pass.NewEngine(storeOf(t, k, 250, 1e-7), w)
	for _, scale := range []float64{1e-60, 1, 1e60} {
		x := oracle.Gaussian(oracle.Rand(1), 600, 3)
		x.Scale(scale, x)
		var results [2]*mat.Dense
		for i := range results {
			product := pass.NewProduct("K·X", w.Tall(x))
			if err := e.Run(ctx, product); err != nil {
				t.Fatal(err)
			}
			results[i] = oracle.Must(product.Result().Dense(ctx))
		}
		oracle.Agree(t, "K·X", results[0], oracle.Mul(k, x), 5e-5*scale)
		oracle.Agree(t, "K·X again", results[1], results[0], 0)
	}
}

func TestTogetherCountsEachJobsPassesAndThoseMade(t *testing.T) {
	ctx, e := t.Context(), pass.NewEngine(pass.FromMatrix(bandedMatrix(20), 0), nil)
	var counts []int
	job := func(passes int, err error) func(*pass.Engine) error {
		return func(own *pass.Engine) error {
			for range passes {
				if err := own.Run(ctx, pass.NewNorm()); err != nil {
					return err
				}
			}
			counts = append(counts, len(own.Ledger()))
			if last := own.Ledger()[passes-1]; last.Shared != (passes < 4) {
				t.Errorf("the last of %d passes is %+v", passes, last)
			}
			return err
		}
	}
	nested := func(own *pass.Engine) error { return own.Together(ctx, job(2, nil), job(3, nil)) }
	if err := e.Together(ctx, job(1, nil), nested, job(4, nil)); err != nil {
		t.Fatal(err)
	}
	if l := e.Ledger(); !slices.Equal(counts, []int{1, 2, 3, 4}) || len(l) != 4 {
		t.Errorf("the jobs counted %v, and the engine %+v", counts, l)
	}
	broken := errors.New("broken")
	if err := e.Together(ctx, job(3, nil), job(1, broken)); !errors.Is(err, broken) || len(e.Ledger()) != 5 {
		t.Errorf("a failing job gave %v after %d passes", err, len(e.Ledger()))
	}
}

func TestBadUseIsAnError(t *testing.T) {
	k, w := bandedMatrix(5), pass.NewWorkspace(pass.Resources{})
	k.SetSym(3, 1, math.NaN())
	e := pass.NewEngine(pass.FromMatrix(k, 0), w)
	for want, a := range map[string]pass.Accumulator{
		"no column 5":          pass.NewColumns("C", []int{5}),
		"no columns":           pass.NewColumns("C", nil),
		"4 rows and K has 5":   pass.NewProduct("P", w.Tall(mat.NewDense(4, 1, nil))),
		"2 values for 1":       pass.NewResidual("R", w.Tall(mat.NewDense(5, 1, nil)), []float64{1, 2}, 0),
		"of the matrix is NaN": pass.NewNorm(),
	} {
		if err := e.Run(t.Context(), a); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if len(e.Ledger()) != 0 {
		t.Error("a failed pass was counted")
	}
}

func TestCancellingEndsThePassAndItsGoroutines(t *testing.T) {
	before := runtime.NumGoroutine()
	ctx, cancel := context.WithCancel(t.Context())
	source := pass.FromFunc(pass.Info{Size: 1 << 20}, func(dst *mat.Dense, row, _ int) error {
		if dst.Zero(); row > 1000 {
			cancel()
		}
		return nil
	})
	e := pass.NewEngine(source, pass.NewWorkspace(pass.Resources{Threads: 3}))
	run := func(own *pass.Engine) error { return own.Run(ctx, pass.NewNorm()) }
	if err := e.Together(ctx, run, run); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
	for i := 0; runtime.NumGoroutine() > before; i++ { // a goroutine is counted for a moment after its work is done
		if time.Sleep(time.Millisecond); i == 5000 {
			t.Fatalf("%d goroutines are left", runtime.NumGoroutine()-before)
		}
	}
}
