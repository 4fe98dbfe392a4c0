package approx_test

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/pass"
)

// saved returns a model as Load gives it, and its folder.
func saved(t *testing.T, m *approx.Model) (*approx.Model, string) {
	dir := t.TempDir()
	if err := m.Save(t.Context(), dir); err != nil {
		t.Fatal(err)
	}
	loaded := oracle.Must(approx.Load(t.Context(), nil, dir))
	t.Cleanup(func() { _ = loaded.Close() })
	return loaded, dir
}

// jointModel returns K's projection on q, with the best shift.
func jointModel(k mat.Matrix, q *mat.Dense) *mat.Dense {
	m, _ := k.Dims()
	values, u := oracle.Eigen(oracle.Mul(q.T(), k, q))
	delta := (mat.Trace(k) - floats.Sum(values)) / float64(m-len(values))
	floats.AddConst(-delta, values)
	return oracle.Shift(oracle.Spectral(oracle.Mul(q, u), values), delta)
}

func TestMEKAMatchesItsFormula(t *testing.T) {
	const m, c = 150, 6
	x, parts := oracle.Gaussian(oracle.Rand(1), m, 4), make([][]int, 3)
	for i := range m {
		p := i % 3
		x.Set(i, p, 9)
		parts[p] = append(parts[p], i)
	}
	k := oracle.Symmetric(oracle.Kernel(x, x, oracle.RBF(8)))
	for i, s := range []pass.Source{pass.FromMatrix(k, 40), rbfSource(t, x, 8, 0, 0),
		storeOf(t, rbfSource(t, x, 8, 1e-7, 70))} {
		r := run(t, s, approx.Options{Method: approx.MEKA, Parts: 3, Columns: c, Refine: 1})
		model, dir := saved(t, r.Model)
		q := mat.NewDense(m, 3*c, nil)
		for p, rows := range parts {
			own := slices.DeleteFunc(slices.Clone(model.Landmarks), func(row int) bool { return row%3 != p })
			block := oracle.Orth(oracle.Mul(oracle.Pick(k, rows, rows), oracle.Pick(k, rows, own)))
			for i, row := range rows {
				copy(q.RawRowView(row)[p*c:], block.RawRowView(i))
			}
		}
		slack, want := max(1e-9, 100*s.Info().Tolerance), jointModel(k, q)
		oracle.Agree(t, fmt.Sprint("the model of source ", i), matrixOf(t, model), want, slack)
		oracle.Near(t, "the error", model.Errors.Frobenius, oracle.Error(k, want), slack)
		solved := oracle.Must(model.Solve(t.Context(), x, 0.1))
		oracle.Agree(t, "Solve", oracle.Mul(oracle.Shift(want, 0.1), solved), x, 100*slack)
		logDet, _ := mat.LogDet(oracle.Shift(want, 0.1))
		oracle.Near(t, "LogDet", oracle.Must(model.LogDet(0.1)), logDet, 1e3*slack)
		if passes := map[bool]int{true: 4, false: 3}[i == 0]; len(r.Ledger) != passes {
			t.Errorf("source %d: %d passes, want %d", i, len(r.Ledger), passes)
		}
		arrays := int64(0)
		for _, name := range oracle.Must(filepath.Glob(filepath.Join(dir, "*.npy"))) {
			arrays += oracle.Must(os.Stat(name)).Size()
		}
		if want := int64(8 * (m*(c+1) + 3*c*(3*c+1))); model.Bytes() != want || arrays > want+3*128 {
			t.Errorf("the model counts %d bytes and holds %d, want %d", model.Bytes(), arrays, want)
		}
	}
}

func TestMEKAMapsNewRowsToTheKernelThatItSpans(t *testing.T) {
	x, k := rbfProblem(2, 120, 2)
	fresh := oracle.Gaussian(oracle.Rand(3), 9, 5)
	m, _ := saved(t, run(t, rbfSource(t, x, 2, 0, 0), approx.Options{Method: approx.MEKA, Parts: 4, Columns: 8,
		Rank: 20}).Model)
	nystrom := oracle.Must(m.Nystrom(t.Context()))
	defer nystrom.Close() //nolint:errcheck // only read
	v, mapped := oracle.Must(m.Vectors.Dense(t.Context())), project(t, nystrom, fresh)
	var inverse mat.Dense
	if err := inverse.Inverse(oracle.Mul(v.T(), k, v)); err != nil {
		t.Fatal(err)
	}
	phi := oracle.Mul(oracle.Kernel(fresh, x, oracle.RBF(2)), v)
	oracle.Agree(t, "the kernel", oracle.Spectral(mapped, nystrom.Values), oracle.Mul(phi, &inverse, phi.T()), 1e-10)
}

func TestOnlyABlockBasisNeedsTheNewFormat(t *testing.T) {
	x, _ := rbfProblem(2, 40, 2)
	for _, method := range approx.Methods() {
		_, dir := saved(t, run(t, rbfSource(t, x, 2, 0, 0), approx.Options{Method: method}).Model)
		text := strings.ReplaceAll(string(oracle.Must(os.ReadFile(filepath.Join(dir, "model.json")))), " ", "")
		if strings.Contains(text, `"format_version":1,`) == (method == approx.MEKA) {
			t.Errorf("%s: %.40s", method, text)
		}
	}
}

func TestAnEnsembleLiesBetweenItsMeanAndAllItsColumns(t *testing.T) {
	_, k := rbfProblem(1, 90, 1)
	s := pass.FromMatrix(k, 40)
	errorOf := func(o approx.Options) float64 {
		r := run(t, s, o)
		m, _ := saved(t, r.Model)
		oracle.Near(t, fmt.Sprint("the error of ", o), m.Errors.Frobenius, oracle.Error(k, matrixOf(t, m)), 1e-10)
		if len(r.Ledger) != 2 || len(r.Evaluation) != 0 {
			t.Errorf("%d and %d passes", len(r.Ledger), len(r.Evaluation))
		}
		return m.Errors.Frobenius
	}
	fitted := errorOf(approx.Options{Method: approx.Ensemble, Parts: 4, Columns: 6})
	mean := errorOf(approx.Options{Method: approx.Ensemble, Parts: 4, Columns: 6, UniformWeights: true})
	cut := errorOf(approx.Options{Method: approx.Ensemble, Parts: 4, Columns: 6, Rank: 9})
	if all := errorOf(approx.Options{Method: approx.SSJoint, Columns: 24}); !(all < fitted && fitted < min(mean, cut)) {
		t.Errorf("all columns %g, fitted %g, mean %g, cut %g", all, fitted, mean, cut)
	}
}

// nonNegativeFit returns the columns' nearest sum to y that has no negative weight, and how many it leaves out. It
// tries every subset.
func nonNegativeFit(columns, y *mat.Dense) (best *mat.Dense, unused int) {
	n, least := columns.RawMatrix().Cols, math.Inf(1)
	for subset := 1; subset < 1<<n; subset++ {
		used := slices.DeleteFunc(oracle.Range(n), func(p int) bool { return subset>>p&1 == 0 })
		a := oracle.Pick(columns, nil, used)
		var weights, rest mat.Dense
		if weights.Solve(a, y) != nil || mat.Min(&weights) < 0 {
			continue
		}
		sum := oracle.Mul(a, &weights)
		if rest.Sub(sum, y); rest.Norm(2) < least {
			best, unused, least = sum, n-len(used), rest.Norm(2)
		}
	}
	return best, unused
}

func TestAnEnsembleIsAWeightedSumOfItsMembers(t *testing.T) {
	const parts = 8
	_, k := rbfProblem(2, 30, 4)
	for _, uniform := range []bool{true, false} {
		o := approx.Options{Method: approx.Ensemble, Parts: parts, Columns: 1, UniformWeights: uniform}
		m := run(t, pass.FromMatrix(k, 0), o).Model
		members := mat.NewDense(900, parts, nil)
		for p, column := range m.Landmarks {
			members.SetCol(p, jointModel(k, oracle.Orth(oracle.Pick(k, nil, []int{column}))).RawMatrix().Data)
		}
		sum, unused := oracle.Mul(members, mat.NewDense(parts, 1, slices.Repeat([]float64{1. / parts}, parts))), 0
		if !uniform {
			if sum, unused = nonNegativeFit(members, mat.NewDense(900, 1, mat.DenseCopyOf(k).RawMatrix().Data)); unused == 0 {
				t.Error("no weight of this problem would be negative")
			}
		}
		oracle.Agree(t, "the sum", matrixOf(t, m), mat.NewDense(30, 30, sum.RawMatrix().Data), 1e-8)
	}
}
