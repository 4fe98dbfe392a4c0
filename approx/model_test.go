package approx_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

func TestApplySolveAndEigenpairs(t *testing.T) {
	ctx := t.Context()
	_, k := rbfProblem(1, 40, 1)
	y := oracle.Gaussian(oracle.Rand(2), 40, 3)
	for _, o := range []approx.Options{{Method: "standard"}, {Method: "ss"}, {Method: "modified", Columns: 40}} {
		m := run(t, pass.FromMatrix(k, 0), o).Model
		a := matrixOf(t, m)
		oracle.Agree(t, "Apply", oracle.Must(m.Apply(ctx, y)), oracle.Mul(a, y), 1e-12)
		oracle.Agree(t, "Solve", oracle.Mul(oracle.Shift(a, 0.01), oracle.Must(m.Solve(ctx, y, 0.01))), y, 1e-9)
		values, vectors, err := m.Eigenpairs(ctx, 4)
		if err != nil {
			t.Fatal(err)
		}
		oracle.Agree(t, "A·V", oracle.Mul(a, vectors), oracle.Mul(vectors, mat.NewDiagDense(4, values)), 1e-11)
		if _, err := m.Solve(ctx, y, 0); (err != nil) != (o.Method == "standard") {
			t.Errorf("%s without a ridge gave %v", o.Method, err)
		}
		if _, err := m.Apply(ctx, y.T()); err == nil {
			t.Error("the wrong shape was taken")
		}
		if err := m.Project(ctx, kernelgen.MatrixRows(y, nil), nil); !errors.Is(err, approx.ErrNoPoints) {
			t.Errorf("new rows without points gave %v", err)
		}
	}
}

func project(t *testing.T, m *approx.Model, x mat.Matrix) *mat.Dense {
	var all []float64
	err := m.Project(t.Context(), kernelgen.MatrixRows(x, nil), func(rows kernelgen.Mapped) error {
		all = append(all, mat.DenseCopyOf(rows.Values).RawMatrix().Data...)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return mat.NewDense(len(all)/len(m.Values), len(m.Values), all)
}

func TestASavedModelMapsItsTrainingRowsToItsVectors(t *testing.T) {
	x, _ := rbfProblem(3, 300, 1)
	for _, o := range []approx.Options{
		{Method: "standard"}, {Method: "standard", Rank: 4}, {Method: "qr", Sampler: "kmeans", Rank: 4}, {Method: "ss"},
		{Method: "modified", Sampler: "kmeans"}, {Method: "ss-joint", Refine: 2}, {Method: "ss", Columns: 300},
		{Method: "ss-joint", Refine: 3, Krylov: true}, {Method: "ensemble", Parts: 3},
		{Method: "ensemble", Parts: 2, Sampler: "kmeans", Rank: 30},
	} {
		t.Run(fmt.Sprint(o.Method, o.Columns), func(t *testing.T) {
			o.Columns = max(o.Columns, 20)
			s, dir := rbfSource(t, x, 1, 0, 0), t.TempDir()
			made := run(t, s, o).Model
			if err := errors.Join(s.Close(), made.Save(t.Context(), dir)); err != nil {
				t.Fatal(err)
			}
			m := oracle.Must(approx.Load(t.Context(), nil, dir))
			defer m.Close() //nolint:errcheck // only read
			v := oracle.Must(made.Vectors.Dense(t.Context()))
			oracle.Agree(t, "the loaded V", oracle.Must(m.Vectors.Dense(t.Context())), v, 0)
			oracle.Agree(t, "the mapped rows", project(t, m, x), v, 1e-9)
			if !slices.Equal(m.Values, made.Values) || m.Delta != made.Delta ||
				m.Errors.Frobenius != made.Errors.Frobenius {
				t.Errorf("loaded %+v, want %+v", m, made)
			}
		})
	}
}

func TestAFailedSaveLeavesTheOldModelOrTheNew(t *testing.T) {
	x, _ := rbfProblem(4, 20, 1)
	s := rbfSource(t, x, 1, 0, 0)
	old, fresh := run(t, s, approx.Options{Columns: 3}).Model, run(t, s, approx.Options{Columns: 5}).Model
	dir, full := filepath.Join(t.TempDir(), "m.model"), errors.New("disk full")
	for i := int64(1); ; i++ {
		if err := errors.Join(old.Save(disk.WithoutSync(t.Context()), dir), os.WriteFile(filepath.Join(dir, "notes"), nil,
			0o666)); err != nil {
			t.Fatal(err)
		}
		var operations atomic.Int64
		err := fresh.Save(disk.WithFaults(t.Context(), func(string, string) error {
			if operations.Add(1) == i {
				return full
			}
			return nil
		}), dir)
		m := oracle.Must(approx.Load(t.Context(), nil, dir))
		_ = m.Close()
		if replaced := err == nil || strings.Contains(err.Error(), "was replaced"); (m.Columns == 5) != replaced {
			t.Fatalf("operation %d: %v, and the folder holds %d columns", i, err, m.Columns)
		}
		if operations.Load() < i {
			if _, statErr := os.Stat(filepath.Join(dir, "notes")); err != nil || statErr != nil || i < 20 {
				t.Fatalf("after %d operations: %v; the user's file: %v", i-1, err, statErr)
			}
			return
		}
		if !errors.Is(err, full) {
			t.Fatalf("operation %d failed, and Save gave %v", i, err)
		}
	}
}

func TestAllColumnsGiveTheTrueKernelOfNewRows(t *testing.T) {
	rng := oracle.Rand(5)
	for _, x := range []*mat.Dense{oracle.Gaussian(rng, 2, 2), oracle.Gaussian(rng, 150, 2)} { // δ an eigenvalue; K singular
		fresh := oracle.Gaussian(rng, 20, 2)
		fresh.Scale(0.7, fresh)
		for _, method := range approx.Methods() {
			m := run(t, rbfSource(t, x, 2, 1e-7, 0), approx.Options{Method: method, Columns: x.RawMatrix().Rows}).Model
			got := oracle.Mul(project(t, m, fresh), mat.NewDiagDense(len(m.Values), m.Values),
				oracle.Must(m.Vectors.Dense(t.Context())).T())
			oracle.Agree(t, string(method), got, oracle.Kernel(fresh, x, oracle.RBF(2)), 2e-5)
		}
	}
}
