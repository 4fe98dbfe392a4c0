package approx_test

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// shiftedFixedRank is ss-qr by its four steps, in dense float64.
func shiftedFixedRank(k *mat.SymDense, index []int, rank int) *mat.Dense {
	values, u := oracle.Eigen(oracle.Pick(k, index, index))
	values = values[:min(2*rank, len(index))]
	for i := range values {
		values[i] = 1 / values[i]
	}
	values, v := oracle.Eigen(oracle.Spectral(oracle.Mul(oracle.Pick(k, nil, index), u), values))
	return withShift(k, v, values[:rank], len(index))
}

// withShift returns the model with K's trace whose values are raised by (1 − (columns/m)²)·δ.
func withShift(k *mat.SymDense, v *mat.Dense, values []float64, columns int) *mat.Dense {
	m, excess := float64(k.SymmetricDim()), slices.Clone(values)
	held := math.Pow(float64(columns)/m, 2)
	delta := (mat.Trace(k) - floats.Sum(values)) / (m - held*float64(len(values)))
	floats.AddConst(-held*delta, excess)
	return oracle.Shift(oracle.Spectral(v, excess), delta)
}

func TestSSQROnAllColumnsIsTheBestModelOfItsRank(t *testing.T) {
	const m, rank = 120, 15
	x, k := rbfProblem(1, m, 0.3)
	got := run(t, rbfSource(t, x, 0.3, 0, 0), approx.Options{Method: approx.SSQR, Rank: rank}).Model
	values := oracle.Eigenvalues(k)
	oracle.Agree(t, "the values", mat.NewVecDense(rank, got.Values), mat.NewVecDense(rank, values[:rank]), 1e-10)
	oracle.Near(t, "δ", got.Delta, floats.Sum(values[rank:])/(m-rank), 1e-10)
}

// mapped returns the rows of V that the model's extension gives the rows of x.
func mapped(t *testing.T, m *approx.Model, x mat.Matrix) *mat.Dense {
	var values []float64
	err := m.Project(t.Context(), kernelgen.MatrixRows(x, nil), func(rows kernelgen.Mapped) error {
		values = append(values, mat.DenseCopyOf(rows.Values).RawMatrix().Data...)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return mat.NewDense(len(values)/len(m.Values), len(m.Values), values)
}

func TestSSQRFollowsItsStepsOnEverySource(t *testing.T) {
	const m, alpha = 301, 1.5
	x, k := rbfProblem(1, m, alpha)
	read := func(x mat.Matrix, o kernelgen.Options) *kernelgen.Computed {
		o.Tolerance, o.BlockColumns = 1e-7, 100
		return oracle.Must(kernelgen.Read(t.Context(), nil, kernelgen.MatrixRows(x, nil), o))
	}
	precomputed := read(k, kernelgen.Options{Kernel: kernelgen.Kernel{Name: kernelgen.Precomputed}})
	ordered := read(x, kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: alpha}, Order: kernelgen.OrderLocality})
	own := read(x, kernelgen.Options{Kernel: kernelgen.Kernel{Name: "own", Func: oracle.RBF(alpha)}})
	sources := []struct {
		name   string
		source pass.Source
		passes int
		slack  float64
	}{
		{"matrix", pass.FromMatrix(k, 70), 2, 1e-10},
		{"lossless", rbfSource(t, x, alpha, 0, 0), 1, 1e-10},
		{"lossless store", storeOf(t, rbfSource(t, x, alpha, 0, 270)), 1, 1e-10},
		{"computed", rbfSource(t, x, alpha, 1e-7, 50), 1, 1e-5},
		{"store", storeOf(t, rbfSource(t, x, alpha, 1e-7, 130)), 1, 1e-5},
		{"ordered", ordered, 1, 1e-5}, {"ordered store", storeOf(t, ordered), 1, 1e-5},
		{"precomputed", precomputed, 2, 1e-5}, {"precomputed store", storeOf(t, precomputed), 2, 1e-5},
		{"a caller's kernel", own, 1, 1e-5}, {"a caller's kernel in a store", storeOf(t, own), 2, 1e-5},
	}
	// The columns are many, a little under twice the rank, as many as the rank, and all.
	for _, size := range []struct{ columns, rank int }{{270, 9}, {21, 12}, {12, 12}, {m, 20}} {
		index := oracle.Rand(2).Perm(m)[:size.columns]
		want := shiftedFixedRank(k, index, size.rank)
		for _, s := range sources {
			name := fmt.Sprint(s.name, size)
			r := run(t, s.source, approx.Options{Method: approx.SSQR, Landmarks: index, Rank: size.rank})
			oracle.Agree(t, name, matrixOf(t, r.Model), want, s.slack)
			oracle.Near(t, name+": the error", r.Model.Errors.Frobenius, oracle.Error(k, want), s.slack)
			if len(r.Ledger) != s.passes || r.Model.Errors.Trace != nil {
				t.Errorf("%s: the passes are %+v, and the errors %+v", name, r.Ledger, r.Model.Errors)
			}
		}
	}
}

func TestSSQRMapsNewRowsAndSurvivesSaving(t *testing.T) {
	x, k := rbfProblem(1, 200, 2)
	for _, sampler := range approx.Samplers() {
		made := run(t, rbfSource(t, x, 2, 1e-7, 0), approx.Options{Method: approx.SSQR, Rank: 8, Sampler: sampler}).Model
		dir := filepath.Join(t.TempDir(), "model")
		if err := made.Save(t.Context(), dir); err != nil {
			t.Fatal(err)
		}
		m := oracle.Must(approx.Load(t.Context(), nil, dir))
		if m.Columns != 80 || m.Extension.Points.Len() != 80 || len(m.Values) != 8 {
			t.Errorf("%s: %d columns and rank %d", sampler, m.Columns, len(m.Values))
		}
		oracle.Near(t, string(sampler), m.Errors.Frobenius, oracle.Error(k, matrixOf(t, m)), 1e-7)
		oracle.Agree(t, string(sampler)+": mapped rows", mapped(t, m, x), oracle.Must(m.Vectors.Dense(t.Context())), 1e-6)

		nystrom := oracle.Must(m.Nystrom(t.Context()))
		// The features k(x, P)·Weights have the Gram matrix Weightsᵀ·W·Weights, whose inverse holds the values.
		weights := oracle.Must(m.Extension.Weights.Dense(t.Context()))
		gram := oracle.Mul(weights.T(), oracle.Must(m.Extension.Points.Matrix(t.Context(), nil)), weights)
		oracle.Agree(t, "the Nyström kernel", oracle.Mul(gram, mat.NewDiagDense(8, nystrom.Values)), oracle.Shift(mat.NewDense(8, 8, nil), 1), 1e-6)
		if err := errors.Join(nystrom.Close(), m.Close()); err != nil {
			t.Fatal(err)
		}
	}
}

// With this many landmarks the eigenpairs of W come from an iteration. Standard with a rank finds them exactly.
func TestSSQRIteratesToTheErrorOfExactEigenpairs(t *testing.T) {
	const m, rank = 1300, 20
	index := oracle.Rand(2).Perm(m)[:1100]
	for _, alpha := range []float64{0.3, 3, 300} { // the last is too ill-conditioned for float32
		x, k := rbfProblem(1, m, alpha)
		source := rbfSource(t, x, alpha, 1e-7, 0)
		got := run(t, source, approx.Options{Method: approx.SSQR, Landmarks: index, Rank: rank})
		exact := run(t, source, approx.Options{Method: approx.Standard, Landmarks: index, Rank: 2 * rank}).Model
		values, v, err := exact.Eigenpairs(t.Context(), rank)
		if err != nil {
			t.Fatal(err)
		}
		want := oracle.Error(k, withShift(k, v, values, len(index)))
		oracle.Near(t, fmt.Sprint("α = ", alpha), oracle.Error(k, matrixOf(t, got.Model)), want, 0.02*want)
		if got.Ledger[0].Single != (alpha < 300) {
			t.Errorf("α = %g: the pass is %+v", alpha, got.Ledger[0])
		}
	}
}

func TestSSQROnAwkwardMatrices(t *testing.T) {
	repeated := oracle.Pick(oracle.Gaussian(oracle.Rand(1), 7, 3), slices.Repeat(oracle.Range(7), 160), nil)
	for name, c := range map[string]struct {
		x      *mat.Dense
		kernel string
		rank   int
	}{
		"one row":       {mat.NewDense(1, 2, []float64{1, 2}), kernelgen.RBF, 1},
		"three rows":    {oracle.Gaussian(oracle.Rand(1), 3, 2), kernelgen.RBF, 3},
		"repeated rows": {repeated, kernelgen.RBF, 7},
		"rank four":     {oracle.Gaussian(oracle.Rand(1), 1100, 4), kernelgen.Linear, 4},
		"zero":          {mat.NewDense(1100, 2, nil), kernelgen.Linear, 1},
	} {
		o := kernelgen.Options{Kernel: kernelgen.Kernel{Name: c.kernel}, Tolerance: 1e-7}
		source := oracle.Must(kernelgen.Read(t.Context(), nil, kernelgen.MatrixRows(c.x, nil), o))
		m := source.Info().Size
		model := run(t, source, approx.Options{Method: approx.SSQR, Rank: min(m, 10), Columns: m}).Model
		oracle.Agree(t, name, matrixOf(t, model), oracle.Must(source.Points().Matrix(t.Context(), nil)), 1e-5)
		if len(model.Values) != c.rank || !(model.Delta >= 0) {
			t.Errorf("%s: the values are %g, and δ is %g", name, model.Values, model.Delta)
		}
	}

	indefinite := pass.FromMatrix(oracle.Symmetric(oracle.Shift(oracle.WithSpectrum(oracle.Rand(1), []float64{9, 8, 7, -4}), 1)), 0)
	_, err := approx.Run(t.Context(), pass.NewEngine(indefinite, nil), approx.Options{Method: approx.SSQR})
	if !errors.Is(err, approx.ErrIndefinite) {
		t.Errorf("an indefinite matrix gave %v", err)
	}
}

func TestSSQRGrowsItsColumnsAndRankToTheTarget(t *testing.T) {
	x, k := rbfProblem(1, 300, 2)
	for _, c := range []struct {
		target           float64
		most             int
		columns, atLeast int
		reached          bool
	}{{0.2, 0, 160, 16, true}, {0.005, 0, 300, 64, true}, {1e-4, 50, 50, 50, false}} {
		o := approx.Options{Method: approx.SSQR, Rank: 2, TargetError: c.target, MaxColumns: c.most}
		r := run(t, rbfSource(t, x, 2, 1e-7, 0), o)
		m := r.Model
		reached := oracle.Error(k, matrixOf(t, m)) <= c.target
		if reached != c.reached || (r.Limit == "") != reached || m.Columns != c.columns || len(m.Values) < c.atLeast {
			t.Errorf("%+v: error %g with %d columns and rank %d; %s", c, m.Errors.Frobenius, m.Columns, len(m.Values), r.Limit)
		}
	}
}

// The plan is what refuses a job and what sends matrices to disk, and the footprint tests hold the method to it.
func TestSSQRPlansOnePassAndNoMoreScratchThanItsModel(t *testing.T) {
	const m = 40_000
	space := pass.NewWorkspace(pass.Resources{Memory: 100 << 20, Threads: 1, Scratch: t.TempDir()})
	source := oracle.Must(kernelgen.Read(t.Context(), space, kernelgen.MatrixRows(oracle.Gaussian(oracle.Rand(1), m, 20), nil),
		kernelgen.Options{Tolerance: 1e-7}))
	e, o := pass.NewEngine(source, space), approx.Options{Method: approx.SSQR, Rank: 120, Columns: 400}
	plan, r := oracle.Must(approx.Plan(t.Context(), e, o)), oracle.Must(approx.Run(t.Context(), e, o))
	defer r.Model.Close() //nolint:errcheck // only scratch files
	if plan.Scratch != plan.ModelBytes || len(plan.Passes) != 2 || len(e.Ledger()) != 2 || !r.Model.Errors.Estimated {
		t.Fatalf("planned %+v, and made %+v", plan, e.Ledger())
	}
	for i, made := range e.Ledger() {
		if p := plan.Passes[i]; p.Name != made.Name || p.Columns != made.Columns || math.Abs(p.Flops-made.Flops) > 0.01*made.Flops {
			t.Errorf("planned %+v, and made %+v", p, made)
		}
	}
}
