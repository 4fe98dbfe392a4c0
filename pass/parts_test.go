package pass_test

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/pass"
)

func TestProductsByPartsMatchTheDenseOnes(t *testing.T) {
	const m = 700
	widths, firsts, rng := []int{3, 1, 2}, []int{0, 3, 4}, oracle.Rand(1)
	x, blocks := oracle.Gaussian(rng, m, 4), mat.NewDense(m, 6, nil)
	for i := range m {
		p := rng.IntN(1 + 2*min(1, i/300)) // so that some tiles lack some parts
		x.Set(i, 3, float64(p))
		copy(blocks.RawRowView(i)[firsts[p]:], x.RawRowView(i)[:widths[p]])
	}
	k, within := mat.NewDense(m, m, nil), mat.NewDense(m, m, nil)
	k.Apply(func(i, j int, _ float64) float64 { return wireEntry(i, j) }, k)
	within.Apply(func(i, j int, v float64) float64 {
		if x.At(i, 3) != x.At(j, 3) {
			return 0
		}
		return v
	}, k)
	for i, info := range []pass.Info{{BlockColumns: 300}, {BlockColumns: 77}, {Tolerance: 1e-7, Scale: 1}} {
		info.Size, info.ID = m, "k"
		source := pass.FromFunc(info, func(dst *mat.Dense, row, col int) error {
			dst.Copy(k.Slice(row, m, col, m))
			return nil
		})
		e := pass.NewEngine(source, pass.NewWorkspace(pass.Resources{Threads: i + 1}))
		if i == 1 {
			e.Executor = throughFiles(source, t.TempDir())
		}
		operand := e.Workspace().Tall(x)
		product, core := pass.NewPartProduct("DX", operand, 3), pass.NewPartCore("B", operand, widths)
		if err := e.Run(t.Context(), product, core); err != nil {
			t.Fatal(err)
		}
		got := oracle.Must(product.Result().Dense(t.Context()))
		oracle.Agree(t, fmt.Sprint("D·X ", i), got, oracle.Mul(within, x.Slice(0, m, 0, 3)), 1e-12)
		for range 2 {
			oracle.Agree(t, fmt.Sprint("XᵀKX ", i), core.Result(), oracle.Mul(blocks.T(), k, blocks),
				1e-12+100*info.Tolerance)
		}
	}
}

// throughFiles makes a pass from its saved plan, as a cluster's worker does.
func throughFiles(source pass.Source, dir string) executorFunc {
	return func(ctx context.Context, p *pass.Plan) (pass.Entry, error) {
		plan, result := filepath.Join(dir, "plan"), filepath.Join(dir, "result")
		if err := p.Save(ctx, plan); err != nil {
			return pass.Entry{}, err
		}
		loaded := oracle.Must(pass.LoadPlan(ctx, plan, source, nil))
		defer loaded.Close()
		if err := loaded.SaveResult(ctx, result, nil, oracle.Must(loaded.Run(ctx, nil))); err != nil {
			return pass.Entry{}, err
		}
		return p.AddResult(ctx, result, nil)
	}
}

func TestPartsThatDoNotFitAreRefused(t *testing.T) {
	e := pass.NewEngine(wireSource("", 3, 0), nil)
	x := e.Workspace().Tall(mat.NewDense(3, 2, []float64{1, 0, 1, 1, 1, 2}))
	for _, a := range []pass.Accumulator{
		pass.NewPartProduct("", x, 2), pass.NewPartProduct("", x, 0), pass.NewPartCore("", x, nil),
		pass.NewPartCore("", x, []int{1, 1}), pass.NewPartCore("", x, []int{1, 2, 1}), pass.NewPartCore("", x,
			[]int{1, -1, 1}),
	} {
		if err := e.Run(t.Context(), a); err == nil || !strings.Contains(err.Error(), "part") {
			t.Errorf("got %v", err)
		}
	}
}
