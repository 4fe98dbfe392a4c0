package approx_test

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

func TestSamplersFindSmallClustersThatUniformColumnsMiss(t *testing.T) {
	x := oracle.Gaussian(oracle.Rand(1), 300, 2)
	x.Scale(0.01, x)
	for i := range 12 { // four clusters of three beside one of 288
		x.Set(i, 0, x.At(i, 0)+10*float64(1+i%4))
	}
	s, k := rbfSource(t, x, 1, 0, 128), oracle.Symmetric(oracle.Kernel(x, x, oracle.RBF(1)))
	for sampler, passes := range map[approx.Sampler]int{
		"uniform": 0, "adaptive": 4, "near-optimal": 6, "kmeans": 0, "kmeans-snap": 0, "dpp": 3, "rpcholesky": -1,
	} {
		r := run(t, s, approx.Options{Method: "modified", Sampler: sampler, Columns: 21, Seed: 1})
		got := r.Model.Errors.Frobenius
		oracle.Near(t, string(sampler)+"'s error", got, oracle.Error(k, matrixOf(t, r.Model)), 1e-9)
		if (got < 1e-3) != (sampler != "uniform") {
			t.Errorf("%s has the error %g", sampler, got)
		}
		if own := len(r.Ledger) - 2; passes >= 0 && own != passes || passes < 0 && own < 1 {
			t.Errorf("%s made %d passes, want %d", sampler, own, passes)
		}
		if index := r.Model.Landmarks; sampler != "kmeans" && len(slices.Compact(index)) != 21 {
			t.Errorf("%s chose %v", sampler, index)
		}
	}
}

// frequencies runs a sampler many times, and compares how often each pair of columns comes up with its weight.
func frequencies(t *testing.T, sampler approx.Sampler, k *mat.SymDense, weight func(i, j int) float64) {
	const runs = 1500
	m, e := k.SymmetricDim(), pass.NewEngine(pass.FromMatrix(k, 0), pass.NewWorkspace(pass.Resources{Threads: 1}))
	got, want := mat.NewDense(m, m, nil), mat.NewDense(m, m, nil)
	for seed := range uint64(runs) {
		r := oracle.Must(approx.Run(t.Context(), e, approx.Options{Method: "qr", Sampler: sampler, Columns: 2,
			Seed: seed, Error: "none"}))
		i, j := r.Model.Landmarks[0], r.Model.Landmarks[1]
		got.Set(i, j, got.At(i, j)+1.0/runs)
		_ = r.Model.Close()
	}
	for j := range m {
		for i := range j {
			want.Set(i, j, weight(i, j))
		}
	}
	want.Scale(1/mat.Sum(want), want)
	oracle.Agree(t, string(sampler)+"'s frequencies", got, want, 0.035)
}

func TestSamplersDrawFromTheirDistributions(t *testing.T) {
	x := mat.NewDense(4, 2, []float64{1, 0, 1, 0.3, 0, 2, -1, 1})
	k := oracle.Symmetric(oracle.Mul(x, x.T()))
	det := func(i, j int) float64 { return k.At(i, i)*k.At(j, j) - k.At(i, j)*k.At(i, j) }
	frequencies(t, "dpp", k, det)
	frequencies(t, "rpcholesky", k, func(i, j int) float64 {
		ordered := func(first, second int) float64 {
			rest := det(first, 0) + det(first, 1) + det(first, 2) + det(first, 3)
			return k.At(first, first) * det(first, second) / rest
		}
		return ordered(i, j) + ordered(j, i)
	})
}

func TestResidualSamplersOfSSSeeTheShiftedMatrix(t *testing.T) {
	k := mat.DenseCopyOf(mat.NewDiagDense(100, slices.Repeat([]float64{1}, 100)))
	for _, i := range []int{11, 52, 93} { // in K these columns hardly stand out; in K − I they are all there is
		k.Set(i, i, 1.01)
	}
	for _, sampler := range []approx.Sampler{"adaptive", "near-optimal"} {
		m := run(t, pass.FromMatrix(oracle.Symmetric(k), 0), approx.Options{Sampler: sampler, Columns: 9,
			Shift: new(1.0)}).Model
		oracle.Agree(t, string(sampler), matrixOf(t, m), k, 1e-14)
	}
}

func TestOneSeedOneResult(t *testing.T) {
	x, _ := rbfProblem(2, 700, 2)
	var first *approx.Model
	for _, c := range [][2]int{{300, 2}, {300, 2}, {77, 1}, {700, 3}} {
		e := pass.NewEngine(rbfSource(t, x, 2, 1e-7, c[0]), pass.NewWorkspace(pass.Resources{Threads: c[1]}))
		results := oracle.Must(approx.RunAll(t.Context(), e, approx.Options{Columns: 30},
			approx.Options{Method: "standard", Columns: 30}))
		m, slack := results[0].Model, 1e-6
		if first == nil {
			first = m
		}
		if c[0] == 300 {
			slack = 0
			oracle.Agree(t, "V", oracle.Must(m.Vectors.Dense(t.Context())),
				oracle.Must(first.Vectors.Dense(t.Context())), 0)
		}
		oracle.Near(t, "δ", m.Delta, first.Delta, slack)
		oracle.Near(t, "the error", m.Errors.Frobenius, first.Errors.Frobenius, slack)
		if !slices.Equal(m.Landmarks, first.Landmarks) || !slices.Equal(results[1].Model.Landmarks, first.Landmarks) {
			t.Errorf("%v changed the columns", c)
		}
	}
}

func TestMethodsAndRepeatsSharePasses(t *testing.T) {
	_, k := rbfProblem(3, 80, 1)
	s := pass.FromMatrix(k, 0)
	e := pass.NewEngine(s, nil)
	var options []approx.Options
	for _, method := range []approx.Method{"standard", "modified", "ss"} {
		options = append(options, approx.Options{Method: method, Columns: 10, Repeats: 8})
	}
	for i, r := range oracle.Must(approx.RunAll(t.Context(), e, options...)) {
		once := options[i]
		once.Repeats = 1
		if got, single := r.Model.Errors.Frobenius, run(t, s, once).Model.Errors.Frobenius; got >= single {
			t.Errorf("%s: the best of 8 has the error %g, and the first %g", once.Method, got, single)
		}
		oracle.Near(t, "the error", r.Model.Errors.Frobenius, oracle.Error(k, matrixOf(t, r.Model)), 1e-10)
		if want := []int{1, 2, 4}[i]; len(r.Ledger) != want {
			t.Errorf("%s counts %d passes, want %d", once.Method, len(r.Ledger), want)
		}
	}
	if len(e.Ledger()) != 4 {
		t.Errorf("%d passes were made, want 4", len(e.Ledger()))
	}
}

func TestTargetError(t *testing.T) {
	_, k := rbfProblem(4, 150, 6)
	for limit, o := range map[string]approx.Options{
		"": {}, "Options.MaxColumns": {MaxColumns: 12}, "Options.Rank": {Rank: 3},
	} {
		o.Method, o.Columns, o.TargetError = "modified", 5, 0.003
		r := run(t, pass.FromMatrix(k, 0), o)
		truth := oracle.Error(k, matrixOf(t, r.Model))
		if (truth <= o.TargetError) != (limit == "") || (r.Limit == "") != (limit == "") ||
			!strings.Contains(r.Limit, limit) {
			t.Errorf("error %g with %d columns and the limit %q, want %q", truth, r.Model.Columns, r.Limit, limit)
		}
		if limit == "" && (r.Model.Columns != 80 || len(r.Ledger) != 10) {
			t.Errorf("%d columns in %d passes", r.Model.Columns, len(r.Ledger))
		}
	}
}

func TestEstimatedErrorIsUnbiasedAndKnowsItsSpread(t *testing.T) {
	x, _ := rbfProblem(5, 1500, 2)
	s, o := rbfSource(t, x, 2, 0, 0), approx.Options{Method: "standard", Landmarks: oracle.Range(15)}
	exact := run(t, s, o).Model.Errors
	const runs = 60
	mean, squares := 0.0, 0.0
	for o.Error, o.Seed = "estimate", 0; o.Seed < runs; o.Seed++ {
		e := run(t, s, o).Model.Errors
		if !e.Estimated || exact.Estimated {
			t.Fatal("the wrong error is marked as an estimate")
		}
		z := (e.Frobenius - exact.Frobenius) / e.StandardError
		mean, squares = mean+z/runs, squares+z*z/runs
	}
	oracle.Near(t, "the mean deviation, in standard errors", mean, 0, 0.4)
	oracle.Near(t, "its root mean square", math.Sqrt(squares), 1, 0.3)
}

func TestSpectralErrorAndTopEigenvalues(t *testing.T) {
	_, k := rbfProblem(6, 200, 0.4)
	s := pass.FromMatrix(k, 0)
	values := oracle.Eigenvalues(k)
	top := oracle.Must(approx.TopEigenvalues(t.Context(), pass.NewEngine(s, nil), 8, 1e-11))
	oracle.Agree(t, "the top eigenvalues", mat.NewVecDense(8, top), mat.NewVecDense(8, values[:8]), 1e-8)
	for method, passes := range map[approx.Method]int{"standard": 1, "ss": 4} {
		r := run(t, s, approx.Options{Method: method, Columns: 30, SpectralError: true})
		residual := oracle.Eigenvalues(oracle.Sub(k, matrixOf(t, r.Model)))
		want := max(residual[0], -residual[199]) / values[0]
		if oracle.Near(t, "the spectral error", *r.Model.Errors.Spectral, want, 0.01*want); len(r.Ledger) != passes {
			t.Errorf("%s counts %d passes of its own", method, len(r.Ledger))
		}
	}
}

func TestMatricesOnDiskGiveTheSameModel(t *testing.T) {
	const m = 40000
	x := oracle.Gaussian(oracle.Rand(7), m, 3)
	for _, sampler := range []approx.Sampler{"uniform", "rpcholesky"} {
		var models []*approx.Model
		for _, memory := range []int64{0, 80 << 20} {
			w := pass.NewWorkspace(pass.Resources{Memory: memory, Threads: 1, Scratch: t.TempDir()})
			k := oracle.Must(kernelgen.Read(t.Context(), w, kernelgen.MatrixRows(x, nil), kernelgen.Options{}))
			o := approx.Options{Method: "qr", Sampler: sampler, Columns: 100, Error: "none"}
			e := pass.NewEngine(k, w)
			if plan := oracle.Must(approx.Plan(t.Context(), e, o)); (plan.Scratch > 0) != (memory > 0) {
				t.Fatalf("with %d bytes of memory, the plan is %+v", memory, plan)
			}
			model := oracle.Must(approx.Run(t.Context(), e, o)).Model
			defer model.Close() //nolint:errcheck // only scratch files
			models = append(models, model)
		}
		y := oracle.Gaussian(oracle.Rand(8), m, 1)
		oracle.Agree(t, "K·y", oracle.Must(models[1].Apply(t.Context(), y)),
			oracle.Must(models[0].Apply(t.Context(), y)), 1e-7)
	}
}

func TestRefusalsComeBeforeAnyPass(t *testing.T) {
	_, k := rbfProblem(8, 10, 1)
	e := pass.NewEngine(pass.FromMatrix(k, 0), nil)
	for want, o := range map[string]approx.Options{
		"at most 10":                     {Columns: 11},
		"no method":                      {Method: "svd"},
		"centroids are none":             {Sampler: "kmeans"},
		"this matrix has none":           {Method: "qr", Sampler: "kmeans"},
		"not take approx.Options.Refine": {Refine: 1},
		"a method from [ss]":             {Method: "modified", ExactShift: true},
		"landmark 10":                    {Landmarks: []int{10}},
		"landmark 2":                     {Landmarks: []int{2, 2}},
		"rank 6":                         {Columns: 5, Rank: 6},
		"a sketch of 2":                  {ShiftRank: 3, Sketch: 2},
		"need the error":                 {Repeats: 2, Error: "none"},
	} {
		if _, err := approx.Run(t.Context(), e, o); !errors.Is(err, approx.ErrOptions) ||
			!strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	huge := pass.NewEngine(pass.FromFunc(pass.Info{Size: 9000}, func(dst *mat.Dense, _,
		_ int) error {
		dst.Zero()
		return nil
	}),
		pass.NewWorkspace(pass.Resources{Memory: 100 << 20}))
	if _, err := approx.Run(t.Context(), huge, approx.Options{Columns: 4000}); !errors.As(err, new(*pass.MemoryError)) {
		t.Errorf("too large a job gave %v", err)
	}
	if len(e.Ledger())+len(huge.Ledger()) > 0 {
		t.Error("a pass was made")
	}
}
