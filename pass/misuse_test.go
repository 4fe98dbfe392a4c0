package pass_test

import (
	"context"
	"math"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/pass"
)

func randomSymmetric(m int) *mat.SymDense {
	return oracle.Symmetric(oracle.Gaussian(oracle.Rand(1), m, m))
}

func TestMisuseIsAnErrorAndNoPanic(t *testing.T) {
	ctx, e := t.Context(), pass.NewEngine(pass.FromMatrix(randomSymmetric(5), 0), nil)
	second := func(_ *mat.Dense, err error) error { return err }
	_, keyErr := new(pass.Plan).Key(ctx)
	_, runErr := new(pass.Plan).Run(ctx, nil)
	for name, err := range map[string]error{
		"a nil source":       pass.NewEngine(nil, nil).Run(ctx, pass.NewNorm()),
		"a zero engine":      new(pass.Engine).Run(ctx, pass.NewNorm()),
		"a nil matrix":       pass.NewEngine(pass.FromMatrix(nil, 0), nil).Run(ctx, pass.NewNorm()),
		"a nil function":     pass.NewEngine(pass.FromFunc(pass.Info{Size: 3}, nil), nil).Run(ctx, pass.NewNorm()),
		"a nil store":        pass.NewEngine(pass.FromStore(nil), nil).Run(ctx, pass.NewNorm()),
		"a nil accumulator":  e.Run(ctx, nil),
		"a zero accumulator": e.Run(ctx, new(pass.Product)),
		"a nil operand":      e.Run(ctx, pass.NewCore("core", e.Workspace().Tall(nil))),
		"a nil job":          e.Together(ctx, nil),
		"a result too early": second(pass.NewColumns("C", []int{0}).Result().Dense(ctx)),
		"a zero tall":        second(new(pass.Tall).Dense(ctx)),
		"a zero tile":        second(new(pass.Tile).Dense()),
		"a nil callback":     e.Workspace().Tall(randomSymmetric(2)).Each(ctx, nil),
		"a zero plan's key":  keyErr,
		"a zero plan's run":  runErr,
	} {
		if err == nil {
			t.Errorf("%s gave no error", name)
		}
	}
	if norm := pass.NewNorm().Result(); !math.IsNaN(norm) {
		t.Errorf("before its pass, the norm is %g", norm)
	}
}

func TestZeroAndNilWorkspacesHaveNoLimits(t *testing.T) {
	k, x := randomSymmetric(300), oracle.Gaussian(oracle.Rand(2), 300, 2)
	for _, w := range []*pass.Workspace{nil, new(pass.Workspace)} {
		source, path := wireSource("k", 300, 100), filepath.Join(t.TempDir(), "plan")
		product := pass.NewProduct("K·X", w.Tall(x))
		if err := pass.NewEngine(pass.FromMatrix(k, 0), w).Run(t.Context(), product); err != nil || w.Threads() < 1 {
			t.Fatal(err, w.Threads())
		}
		oracle.Agree(t, "K·X", oracle.Must(product.Result().Dense(t.Context())), oracle.Mul(k, x), 1e-12)
		oracle.Must(runEveryKind(t, source, 1, executorFunc(func(ctx context.Context, p *pass.Plan) (pass.Entry, error) {
			if err := p.Save(ctx, path); err != nil {
				return pass.Entry{}, err
			}
			loaded := oracle.Must(pass.LoadPlan(ctx, path, source, w))
			defer loaded.Close()
			oracle.Must(loaded.Run(ctx, nil))
			return p.Run(ctx, nil)
		})))
	}
}

// diagonalTiles embeds a product, and shows it only the tiles on the diagonal.
type diagonalTiles struct{ *pass.Product }

func (d diagonalTiles) Add(worker int, t *pass.Tile) error {
	if t.Row != t.Col {
		return nil
	}
	return d.Product.Add(worker, t)
}

func TestAnEmbeddingAccumulatorHasItsOwnAddCalled(t *testing.T) {
	k, x := randomSymmetric(300), oracle.Gaussian(oracle.Rand(2), 300, 2)
	e := pass.NewEngine(pass.FromMatrix(k, 100), nil)
	d := diagonalTiles{pass.NewProduct("D·X", e.Workspace().Tall(x))}
	if err := e.Run(t.Context(), d); err != nil {
		t.Fatal(err)
	}
	var blocks mat.Dense
	blocks.Apply(func(i, j int, v float64) float64 {
		if i/100 != j/100 {
			return 0
		}
		return v
	}, k)
	oracle.Agree(t, "D·X", oracle.Must(d.Result().Dense(t.Context())), oracle.Mul(&blocks, x), 1e-12)
}

func TestAFunctionIsAskedOnlyForTheColumnsGathered(t *testing.T) {
	k, index := randomSymmetric(600), []int{599, 0, 256, 300}
	var asked atomic.Int64
	source := pass.FromFunc(pass.Info{Size: 600}, func(dst *mat.Dense, row, col int) error {
		dst.Apply(func(i, j int, _ float64) float64 {
			if asked.Add(1); row+i < col+j {
				return math.NaN()
			}
			return k.At(row+i, col+j)
		}, dst)
		return nil
	})
	c := pass.NewColumns("C", index)
	if err := pass.NewEngine(source, nil).Run(t.Context(), c); err != nil || asked.Load() != 4*600 {
		t.Fatalf("%v, after %d entries", err, asked.Load())
	}
	oracle.Agree(t, "C", oracle.Must(c.Result().Dense(t.Context())), oracle.Pick(k, nil, index), 0)
}

func TestReservationsAtOnceKeepToTheLimit(t *testing.T) {
	for range 2000 {
		w := pass.NewWorkspace(pass.Resources{Memory: 1 << 30, Threads: 1})
		var granted atomic.Int32
		var all sync.WaitGroup
		for range 8 {
			all.Go(func() {
				if _, err := w.Reserve(t.Context(), "most of it", 600<<20); err == nil {
					granted.Add(1)
				}
			})
		}
		all.Wait()
		if granted.Load() != 1 {
			t.Fatalf("%d were granted most of the memory", granted.Load())
		}
	}
}
