package main

import (
	"os"
	"path/filepath"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
)

// goldenPoints are the rows behind the golden stores and models, which have α = 3.
func goldenPoints() *mat.Dense {
	x := mat.NewDense(30, 3, nil)
	x.Apply(func(i, j int, _ float64) float64 { return float64((i*i*(j+2)+7*i+j)%31) / 8 }, x)
	return x
}

func inGolden(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := os.CopyFS(".", os.DirFS(filepath.Join(repoRoot, "testdata", "golden"))); err != nil {
		t.Fatal(err)
	}
}

func TestGoldenStoresOpenWhole(t *testing.T) {
	inGolden(t)
	for store, tolerance := range map[string]float64{"store-v1": 1e-7, "store-v1-lossless": 1e-14, "store-v2": 1e-7} {
		want := oracle.Kernel(goldenPoints(), goldenPoints(), oracle.RBF(3))
		if store == "store-v2" { // narrow, so that it leaves tiles out
			want = oracle.Kernel(goldenPoints(), goldenPoints(), oracle.RBF(0.03))
		}
		for range 2 { // the second time, after a block has been recomputed from the store's points
			succeed(t, "verify --repair "+store)
			succeed(t, "export --force --out K.npy "+store)
			oracle.Agree(t, store, loadArray(t, "K.npy"), want, tolerance)
			writeFile(t, store+"/block-000001.tiles", "")
		}
	}
}

func TestGoldenBlockModelOpensWhole(t *testing.T) {
	inGolden(t)
	ctx, x := t.Context(), goldenPoints()
	m := oracle.Must(approx.Load(ctx, nil, "model-v2"))
	defer m.Close() //nolint:errcheck // only read
	if m.Method != approx.MEKA || m.Parts != 3 || m.Columns != 4 || m.Training.Labels()[29] != "2" {
		t.Errorf("loaded %+v", m)
	}
	k, a := oracle.Kernel(x, x, oracle.RBF(3)), oracle.Must(m.Apply(ctx, oracle.Shift(mat.NewDense(30, 30, nil), 1)))
	oracle.Near(t, "the error", oracle.Error(k, a), m.Errors.Frobenius, 1e-6)
	err := m.Project(ctx, kernelgen.MatrixRows(x, nil), func(rows kernelgen.Mapped) error {
		got := oracle.Mul(rows.Values, mat.NewDiagDense(len(m.Values), m.Values))
		oracle.Agree(t, "the mapped rows", got, oracle.Mul(k, oracle.Must(m.Vectors.Dense(ctx))), 1e-9)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestGoldenModelOpensWhole(t *testing.T) {
	inGolden(t)
	ctx, x := t.Context(), goldenPoints()
	m := oracle.Must(approx.Load(ctx, nil, "model-v1"))
	defer m.Close() //nolint:errcheck // only read
	if m.Method != approx.SS || m.Columns != 8 || m.Training.Labels()[29] != "2" {
		t.Errorf("loaded %+v", m)
	}
	a := oracle.Must(m.Apply(ctx, oracle.Shift(mat.NewDense(30, 30, nil), 1)))
	oracle.Near(t, "the error", oracle.Error(oracle.Kernel(x, x, oracle.RBF(3)), a), m.Errors.Frobenius, 1e-6)
	err := m.Project(ctx, kernelgen.MatrixRows(x, nil), func(rows kernelgen.Mapped) error {
		oracle.Agree(t, "the mapped rows", rows.Values, oracle.Must(m.Vectors.Dense(ctx)), 1e-5)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}
