package approx_test

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

func run(t *testing.T, s pass.Source, o approx.Options) *approx.Result {
	t.Helper()
	r, err := approx.Run(t.Context(), pass.NewEngine(s, nil), o)
	if err != nil {
		t.Fatalf("%s: %v", o.Method, err)
	}
	t.Cleanup(func() { _ = r.Model.Close() })
	return r
}

// matrixOf multiplies a model out, after checking its form.
func matrixOf(t *testing.T, m *approx.Model) *mat.Dense {
	t.Helper()
	v := oracle.Must(m.Vectors.Dense(t.Context()))
	oracle.Agree(t, "VᵀV", oracle.Mul(v.T(), v), oracle.Shift(mat.NewDense(len(m.Values), len(m.Values), nil), 1), 1e-9)
	if !slices.IsSortedFunc(m.Values, func(a, b float64) int { return cmp.Compare(b, a) }) {
		t.Fatalf("the values do not descend: %v", m.Values)
	}
	values := slices.Clone(m.Values)
	floats.AddConst(-m.Delta, values)
	return oracle.Shift(oracle.Spectral(v, values), m.Delta)
}

func rbfProblem(seed uint64, m int, alpha float64) (*mat.Dense, *mat.SymDense) {
	x := oracle.Gaussian(oracle.Rand(seed), m, 5)
	return x, oracle.Symmetric(oracle.Kernel(x, x, oracle.RBF(alpha)))
}

func rbfSource(t *testing.T, x mat.Matrix, alpha, tolerance float64, width int) *kernelgen.Computed {
	o := kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: alpha}, Tolerance: tolerance, BlockColumns: width}
	return oracle.Must(kernelgen.Read(t.Context(), nil, kernelgen.MatrixRows(x, nil), o))
}

func storeOf(t *testing.T, k *kernelgen.Computed) *kernelgen.Stored {
	dir := t.TempDir()
	oracle.Must(kernelgen.Build(t.Context(), k, dir, kernelgen.BuildOptions{}))
	s := oracle.Must(kernelgen.Open(t.Context(), nil, dir))
	t.Cleanup(func() { _ = s.Close() })
	return s
}

// textbook returns a method's approximation by its paper's formula.
func textbook(k *mat.SymDense, o approx.Options, delta float64) *mat.Dense {
	index, m := o.Landmarks, k.SymmetricDim()
	cut := func(values []float64, on bool) []float64 {
		if on && o.Rank > 0 {
			return values[:o.Rank]
		}
		return values
	}
	if o.Method == approx.Standard || o.Method == approx.QR {
		values, u := oracle.Eigen(oracle.Pick(k, index, index))
		for i := range values {
			values[i] = 1 / values[i]
		}
		a := oracle.Spectral(oracle.Mul(oracle.Pick(k, nil, index), u), cut(values, o.Method == approx.Standard))
		if o.Method == approx.Standard {
			return a
		}
		values, u = oracle.Eigen(a)
		return oracle.Spectral(u, cut(values, true))
	}
	if o.Method != approx.SS {
		delta = 0
	}
	q := oracle.Orth(oracle.Pick(oracle.Shift(k, -delta), nil, index))
	for last, i := q, 0; i < o.Refine; i++ {
		last = oracle.Orth(oracle.Mul(k, last))
		if o.Krylov {
			var all mat.Dense
			all.Augment(q, last)
			q, o.Rank = oracle.Orth(&all), cmp.Or(o.Rank, len(index))
		} else {
			q = last
		}
	}
	values, u := oracle.Eigen(oracle.Mul(q.T(), k, q))
	if values = cut(values, true); o.Method == approx.SSJoint {
		delta = (mat.Trace(k) - floats.Sum(values)) / float64(m-len(values))
	}
	floats.AddConst(-delta, values)
	return oracle.Shift(oracle.Spectral(oracle.Mul(q, u), values), delta)
}

func TestMethodsMatchTheirFormulasAndCountTheirPasses(t *testing.T) {
	for _, alpha := range []float64{0.5, 8} {
		x, k := rbfProblem(1, 131, alpha)
		index := oracle.Rand(2).Perm(131)[:24]
		sources := []pass.Source{
			pass.FromMatrix(k, 13), rbfSource(t, x, alpha, 0, 0), storeOf(t, rbfSource(t, x, alpha, 0, 65)),
			rbfSource(t, x, alpha, 1e-7, 50), storeOf(t, rbfSource(t, x, alpha, 1e-7, 130)),
		}
		for _, c := range []struct {
			approx.Options
			passes int
		}{
			{approx.Options{Method: "standard"}, 1}, {approx.Options{Method: "standard", Rank: 5}, 1},
			{approx.Options{Method: "qr", Rank: 5}, 1}, {approx.Options{Method: "modified"}, 2},
			{approx.Options{Method: "modified", Refine: 1, Rank: 7}, 3}, {approx.Options{Method: "ss"}, 4},
			{approx.Options{Method: "ss", Shift: new(0.1), Rank: 9}, 2}, {approx.Options{Method: "ss-joint"}, 2},
			{approx.Options{Method: "ss-joint", Refine: 2, Rank: 6}, 4},
		} {
			c.Landmarks = index
			for i, s := range sources {
				t.Run(fmt.Sprint(alpha, " ", c.Method, " ", c.Rank, " source ", i), func(t *testing.T) {
					r, slack := run(t, s, c.Options), max(1e-9, 100*s.Info().Tolerance)
					want := textbook(k, c.Options, r.Model.Delta)
					oracle.Agree(t, "the model", matrixOf(t, r.Model), want, 5*slack)
					oracle.Near(t, "the error", r.Model.Errors.Frobenius, oracle.Error(k, want), slack)
					if trace := r.Model.Errors.Trace; (trace != nil) != (c.passes == 1) {
						t.Errorf("the trace error is %v", trace)
					} else if trace != nil {
						oracle.Near(t, "the trace error", *trace, 1-mat.Trace(want)/131, slack)
					}
					if len(r.Ledger) != c.passes {
						t.Errorf("%d passes, want %d", len(r.Ledger), c.passes)
					}
				})
			}
		}
	}
}

func spectrum(m int, value func(t int) float64) []float64 {
	values := make([]float64, m)
	for t := range values {
		values[t] = value(t + 1)
	}
	return values
}

func TestShiftOfThePapersToySpectrum(t *testing.T) {
	values := spectrum(100, func(t int) float64 { return math.Pow(1.05, -float64(t)) })
	s := pass.FromMatrix(oracle.WithSpectrum(oracle.Rand(1), values), 0)
	exact := run(t, s, approx.Options{ShiftRank: 30, ExactShift: true}).Model.Delta
	oracle.Near(t, "δ_opt", exact, 0.0639, 5e-5)
	oracle.Near(t, "δ_opt", exact, floats.Sum(values[30:])/70, 1e-10)
	oracle.Near(t, "δ from a full sketch", run(t, s, approx.Options{ShiftRank: 30}).Model.Delta, exact, 1e-10)
	if rough := run(t, s, approx.Options{ShiftRank: 30, Sketch: 60}).Model.Delta; rough <= exact || rough > 1.05*exact {
		t.Errorf("a narrow sketch gave %g, want a little above %g", rough, exact)
	}
}

func TestAWideSketchFindsEigenvectorsThatAreSingleRows(t *testing.T) {
	// This is the hard case for a sparse Ω.
	values := spectrum(600, func(t int) float64 { return 0.01 + 100*math.Pow(0.8, float64(t)) })
	got := run(t, pass.FromMatrix(mat.NewDiagDense(600, values), 0), approx.Options{Columns: 40, ShiftRank: 32}).Model.Delta
	want := floats.Sum(values[32:]) / 568
	oracle.Near(t, "δ", got, want, 0.02*want)
}

func TestExampleOneIsRecoveredExactly(t *testing.T) {
	k := oracle.WithSpectrum(oracle.Rand(2), spectrum(120, func(t int) float64 { return 0.5 + float64(max(0, 6-t)) }))
	s := pass.FromMatrix(k, 50)
	m := run(t, s, approx.Options{Columns: 15, ShiftRank: 5, ExactShift: true}).Model
	oracle.Near(t, "δ", m.Delta, 0.5, 1e-12)
	oracle.Agree(t, "the model", matrixOf(t, m), k, 1e-11)
	oracle.Near(t, "the error", m.Errors.Frobenius, 0, 1e-11)
	best := 0.5 * math.Sqrt(120-15) / mat.Norm(k, 2)
	if got := run(t, s, approx.Options{Method: "modified", Columns: 15}).Model.Errors.Frobenius; got < best {
		t.Errorf("modified has the error %g, below the best of rank 15, %g", got, best)
	}
}

func TestTinyErrorsAreTrue(t *testing.T) {
	for _, tail := range []float64{0, 1e-10, 1e-6} {
		k := oracle.WithSpectrum(oracle.Rand(3), spectrum(90, func(t int) float64 {
			if t <= 6 {
				return float64(t)
			}
			return tail * float64(t) / 90
		}))
		for _, method := range approx.Methods() {
			r := run(t, pass.FromMatrix(k, 40), approx.Options{Method: method, Columns: 20})
			truth := oracle.Error(k, matrixOf(t, r.Model))
			oracle.Near(t, string(method)+"'s reported error", r.Model.Errors.Frobenius, truth, 1e-15+1e-3*truth)
			if truth > 1e-13+10*tail || len(r.Evaluation) != 1 {
				t.Errorf("%s, tail %g: error %g after %d evaluation passes", method, tail, truth, len(r.Evaluation))
			}
		}
	}
}

func TestFixedRankPapersExamples(t *testing.T) {
	small := mat.NewSymDense(3, []float64{1, 0, 10, 0, 1.01, 0, 10, 0, 100})
	large := mat.NewSymDense(4, []float64{1, .7, .9, .4, .7, 1, .6, .6, .9, .6, 1, .6, .4, .6, .6, 1})
	for _, c := range []struct {
		k                *mat.SymDense
		method           approx.Method
		trace, frobenius float64
	}{{small, "standard", 101, 101}, {small, "qr", 1.01, 1.01}, {large, "standard", 1.3441, 0.9397}, {large, "qr",
		1.3299, 0.9409}} {
		e := run(t, pass.FromMatrix(c.k, 0), approx.Options{Method: c.method, Landmarks: []int{0, 1}, Rank: 1}).Model.Errors
		oracle.Near(t, string(c.method)+"'s trace error", *e.Trace*mat.Trace(c.k), c.trace, 5e-5)
		oracle.Near(t, string(c.method)+"'s Frobenius error", e.Frobenius*mat.Norm(c.k, 2), c.frobenius, 5e-5)
	}
}

func TestOrderings(t *testing.T) {
	for seed := range uint64(40) {
		rng := oracle.Rand(seed)
		m := 20 + rng.IntN(40)
		_, k := rbfProblem(seed, m, math.Exp(2*rng.NormFloat64()))
		order, c := rng.Perm(m), 2+rng.IntN(12)
		rank := 1 + rng.IntN(c)
		errs := func(method approx.Method, c, rank int) approx.Errors {
			return run(t, pass.FromMatrix(k, 17), approx.Options{Method: method, Landmarks: order[:c],
				Rank: rank}).Model.Errors
		}
		modified, qr := errs("modified", c, 0).Frobenius, *errs("qr", c, rank).Trace
		for claim, pair := range map[string][2]float64{
			"modified ≤ standard": {modified, errs("standard", c, 0).Frobenius},
			"ss-joint ≤ modified": {errs("ss-joint", c, 0).Frobenius, modified},
			"ss-joint ≤ modified at a rank": {errs("ss-joint", c, rank).Frobenius,
				errs("modified", c, rank).Frobenius},
			"qr ≤ standard in trace":                {qr, *errs("standard", c, rank).Trace},
			"more landmarks lower qr's trace error": {*errs("qr", c+1+rng.IntN(6), rank).Trace, qr},
		} {
			if !(pair[0] <= pair[1]+1e-10) {
				t.Errorf("seed %d breaks %q: %g and %g", seed, claim, pair[0], pair[1])
			}
		}
	}
}

func TestDegenerateMatrices(t *testing.T) {
	distinct := oracle.Gaussian(oracle.Rand(4), 6, 2)
	for name, c := range map[string]struct {
		x       mat.Matrix
		columns int
	}{
		"one row":        {mat.NewDense(1, 2, []float64{3, 4}), 0},
		"all rows equal": {oracle.Pick(distinct, make([]int, 21), nil), 0},
		"all rows zero":  {mat.NewDense(9, 2, nil), 0},
		"duplicates":     {oracle.Pick(distinct, slices.Repeat(oracle.Range(6), 5), nil), 26},
		"c = m":          {oracle.Gaussian(oracle.Rand(5), 21, 3), 21},
		"the identity":   {mat.NewDense(4, 1, []float64{0, 100, 200, 300}), 4},
	} {
		x := mat.DenseCopyOf(c.x)
		k := oracle.Kernel(x, x, oracle.RBF(1))
		for _, s := range []pass.Source{rbfSource(t, x, 1, 0, 10), storeOf(t, rbfSource(t, x, 1, 1e-7, 10))} {
			for _, method := range approx.Methods() {
				for _, sampler := range approx.Samplers() {
					if o := (approx.Options{Method: method, Sampler: sampler, Columns: c.columns}); o.Validate() == nil {
						t.Run(fmt.Sprint(name, " ", method, " ", sampler), func(t *testing.T) {
							m, slack := run(t, s, o).Model, max(1e-8, 30*s.Info().Tolerance)
							oracle.Agree(t, "the model", matrixOf(t, m), k, slack)
							oracle.Near(t, "the error", m.Errors.Frobenius, 0, slack)
						})
					}
				}
			}
		}
	}
	for _, method := range approx.Methods() {
		o := approx.Options{Method: method, Sampler: "adaptive"}
		if method == approx.MEKA {
			o.Sampler, o.Parts = "", 2
		}
		m := run(t, pass.FromMatrix(mat.NewSymDense(5, nil), 0), o).Model
		oracle.Agree(t, "the model of a zero matrix", matrixOf(t, m), mat.NewDense(5, 5, nil), 0)
		oracle.Near(t, "its error", m.Errors.Frobenius, 0, 0)
	}
}

func TestIndefiniteMatrices(t *testing.T) {
	values := append([]float64{5, -4, 3, -2, 1}, make([]float64, 55)...)
	k := oracle.WithSpectrum(oracle.Rand(6), values)
	for _, k := range []*mat.SymDense{k, oracle.Symmetric(oracle.Shift(k, 1))} { // the second has a positive diagonal
		for _, o := range []approx.Options{
			{Method: "standard"}, {Method: "qr"}, {Method: "ss"}, {Method: "modified", Sampler: "dpp"},
			{Method: "modified", Sampler: "rpcholesky", Columns: 50},
		} {
			if _, err := approx.Run(t.Context(), pass.NewEngine(pass.FromMatrix(k, 0), nil), o); !errors.Is(err,
				approx.ErrIndefinite) {
				t.Errorf("%s with %s gave %v", o.Method, o.Sampler, err)
			}
		}
	}
	s := pass.FromMatrix(k, 0)
	oracle.Agree(t, "modified", matrixOf(t, run(t, s, approx.Options{Method: "modified"}).Model), k, 1e-12)
	got := run(t, s, approx.Options{Method: "modified", Rank: 3}).Model.Values
	oracle.Agree(t, "the three of greatest size", mat.NewVecDense(3, got), mat.NewVecDense(3, []float64{5, 3, -4}), 1e-12)
}

func TestARankAboveTheDistinctRows(t *testing.T) {
	x := oracle.Pick(oracle.Gaussian(oracle.Rand(7), 4, 2), slices.Repeat(oracle.Range(4), 5), nil)
	m := run(t, rbfSource(t, x, 1, 0, 0), approx.Options{Method: "standard", Sampler: "kmeans", Rank: 8}).Model
	oracle.Agree(t, "the model", matrixOf(t, m), oracle.Kernel(x, x, oracle.RBF(1)), 1e-12)
}

func TestErrorsOfACoarseStoreAreThoseOfItsOwnEntries(t *testing.T) {
	x := oracle.Gaussian(oracle.Rand(8), 80, 30)
	o := kernelgen.Options{Kernel: kernelgen.Kernel{Name: "polynomial"}, Tolerance: 0.3}
	s := storeOf(t, oracle.Must(kernelgen.Read(t.Context(), nil, kernelgen.MatrixRows(x, nil), o)))
	all := pass.NewColumns("K", oracle.Range(80))
	if err := pass.NewEngine(s, nil).Run(t.Context(), all); err != nil {
		t.Fatal(err)
	}
	k, index := oracle.Symmetric(oracle.Must(all.Result().Dense(t.Context()))), oracle.Range(6)
	m := run(t, s, approx.Options{Method: "ss-joint", Landmarks: index}).Model
	oracle.Near(t, "the error", m.Errors.Frobenius, oracle.Error(k, matrixOf(t, m)), 1e-6)
	oracle.Near(t, "δ", m.Delta, (mat.Trace(k)-floats.Sum(m.Values))/float64(80-len(m.Values)), 1e-12)
}
