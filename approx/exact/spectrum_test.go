package exact

import (
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/pass"
)

// fixture is a dense matrix with its eigenvalues.
type fixture struct {
	k      *mat.Dense
	values []float64
	// tolerance is the source's, which decides the precision of the products.
	tolerance float64
	warnings  []string
}

func newFixture(k mat.Matrix) *fixture {
	return &fixture{k: mat.DenseCopyOf(k), values: oracle.Eigenvalues(k)}
}

// rotations holds a random orthogonal matrix of each size, which takes longer to make than most tests do.
var rotations = map[int]*mat.Dense{}

func rotation(size int) *mat.Dense {
	if rotations[size] == nil {
		rotations[size] = oracle.Orth(oracle.Gaussian(oracle.Rand(1), size, size))
	}
	return rotations[size]
}

// withSpectrum returns the matrix whose eigenvalue number i, from 0, is value(i).
func withSpectrum(size int, value func(i float64) float64) *fixture {
	values := make([]float64, size)
	for i := range values {
		values[i] = value(float64(i))
	}
	return &fixture{k: mat.DenseCopyOf(oracle.Symmetric(oracle.Spectral(rotation(size), values))), values: values}
}

func (f *fixture) engine() *pass.Engine { return f.engineWithin(0) }

func (f *fixture) engineWithin(memory int64) *pass.Engine {
	scale := floats.Norm(f.k.RawMatrix().Data, math.Inf(1))
	source := pass.FromFunc(pass.Info{Size: len(f.values), Tolerance: f.tolerance, Scale: scale}, func(dst *mat.Dense, row, col int) error {
		rows, cols := dst.Dims()
		dst.Copy(f.k.Slice(row, row+rows, col, col+cols))
		return nil
	})
	warn := func(p *pass.Problem) { f.warnings = append(f.warnings, p.Code) }
	return pass.NewEngine(source, pass.NewWorkspace(pass.Resources{Threads: 1, Memory: memory, OnWarning: warn}))
}

func (f *fixture) sum(of func(float64) float64) (sum float64) {
	for _, value := range f.values {
		sum += of(value)
	}
	return sum
}

// hardCases are spectra that each break a simpler method.
func hardCases(size int) map[string]*fixture {
	x := oracle.Gaussian(oracle.Rand(1), size/3, 6)
	thrice := oracle.Pick(x, slices.Repeat(oracle.Range(size/3), 3), nil)
	return map[string]*fixture{
		"flat":  withSpectrum(size, func(i float64) float64 { return 2 - i/float64(size) }),
		"steep": withSpectrum(size, func(i float64) float64 { return 100 * math.Exp(-i/2) }),
		"repeated": withSpectrum(size, func(i float64) float64 { // one of them more often than there are probes
			switch {
			case i < 5:
				return 50
			case i < 45:
				return 10
			}
			return 10 / (i - 40)
		}),
		"duplicates": newFixture(oracle.Kernel(thrice, thrice, oracle.RBF(2))),
		"indefinite": withSpectrum(size, func(i float64) float64 { return 30/(1+i) - 0.1 - 0.05*i/float64(size) }),
	}
}

// checkPairs holds the eigenpairs against the dense matrix.
func checkPairs(t *testing.T, name string, f *fixture, s *Spectrum, goal float64) {
	t.Helper()
	v := oracle.Must(s.Vectors.Dense(t.Context()))
	oracle.Agree(t, name+": VᵀV − I", oracle.Shift(oracle.Mul(v.T(), v), -1), mat.NewDense(len(s.Values), len(s.Values), nil), 1e-12)
	image, norm := oracle.Mul(f.k, v), floats.Norm(f.values, math.Inf(1))
	for i, value := range s.Values {
		unit := max(math.Abs(value), smallEigenvalue*norm, 1e-300)
		residual := floats.Distance(mat.Col(nil, i, image), floats.ScaleTo(make([]float64, len(f.values)), value, mat.Col(nil, i, v)), 2)
		rounding := 1e-14 * norm
		oracle.Near(t, name+": the residual", s.Residuals[i]*unit, residual, 1e-3*residual+rounding)
		oracle.Near(t, name+": the eigenvalue", value, f.values[i], s.Residuals[i]*unit+rounding)
	}
	if worst := slices.Max(s.Residuals); !s.Converged || !(worst <= goal) {
		t.Errorf("%s: the residual is %g, converged is %t, and the warnings are %v", name, worst, s.Converged, f.warnings)
	}
}

func TestEigenpairsAreWithinTheirMeasuredResiduals(t *testing.T) {
	for name, f := range hardCases(300) {
		for _, f.tolerance = range []float64{0, 1e-7} {
			for _, o := range []SpectrumOptions{{Top: 8, Residual: 1e-9}, {Top: 20, Residual: 1e-6, Ridge: 0.2, Probes: 32}} {
				checkPairs(t, name, f, oracle.Must(FindSpectrum(t.Context(), f.engine(), o)), o.Residual)
			}
		}
	}
}

func TestTheSearchRestartsWithinATightBudget(t *testing.T) {
	f := withSpectrum(400, func(i float64) float64 { return 2 - math.Sqrt(i/400) })
	o, e := SpectrumOptions{Top: 3}, f.engineWithin(53<<20)
	checkPairs(t, "restarted", f, oracle.Must(FindSpectrum(t.Context(), e, o)), DefaultResidual)
	if s := newSearch(e, o); s.widest >= s.block*(len(e.Ledger())-1) {
		t.Errorf("%d passes fit a basis of %d columns, so there was no restart", len(e.Ledger()), s.widest)
	}
	if _, err := FindSpectrum(t.Context(), f.engineWithin(50<<20), o); !errors.As(err, new(*pass.MemoryError)) {
		t.Errorf("with too little memory: %v", err)
	}
}

func TestStandardErrorsCoverTheTruthAndAreNotIdle(t *testing.T) {
	const ridge, runs = 0.2, 10
	cube := func(x float64) float64 { return x * x * x }
	for name, f := range hardCases(330) {
		f.tolerance = 1e-7
		trace := floats.Sum(f.values)
		want := []float64{
			f.sum(func(x float64) float64 { return math.Log(x + ridge) }), f.sum(func(x float64) float64 { return x / (x + ridge) }),
			f.sum(cube), math.Exp(f.sum(func(x float64) float64 { return -x / trace * math.Log(max(x/trace, 1e-300)) })),
		}
		for _, passes := range []int{2, DefaultMaxPasses} { // the first leaves mostly the error of stopping
			misses := make([]int, len(want))
			for seed := range uint64(runs) {
				o := SpectrumOptions{Ridge: ridge, Functions: []func(float64) float64{cube}, Probes: 32, MaxPasses: passes, Seed: seed}
				s := oracle.Must(FindSpectrum(t.Context(), f.engine(), o))
				for i, got := range []*Estimate{s.LogDet, s.EffectiveDimension, &s.Sums[0], s.VendiScore} {
					if got != nil && !(math.Abs(got.Value-want[i]) <= 2*got.StandardError) {
						misses[i]++
					}
				}
				if passes > 2 && (!s.Converged || s.LogDet.StandardError > 10 || (s.VendiScore == nil) != (name == "indefinite")) {
					t.Fatalf("%s: %+v, with the log determinant %v", name, s, s.LogDet)
				}
			}
			if slices.Max(misses) > runs/5 && (passes > 2 || name != "indefinite") { // two steps have not met its negative part
				t.Errorf("%s, at most %d passes: the estimates miss in %v of %d runs", name, passes, misses, runs)
			}
		}
	}
}

func TestSmallAndTrivialMatricesAreExact(t *testing.T) {
	for _, size := range []int{1, 2, 40, 200} {
		for name, k := range map[string]mat.Matrix{
			"zero": mat.NewDense(size, size, nil), "identity": oracle.Shift(mat.NewDense(size, size, nil), 1),
			"ones": mat.NewDense(size, size, slices.Repeat([]float64{1}, size*size)),
		} {
			f := newFixture(k)
			s := oracle.Must(FindSpectrum(t.Context(), f.engine(), SpectrumOptions{Top: min(size, 3), Ridge: 0.5, Distribution: true}))
			checkPairs(t, name, f, s, DefaultResidual)
			want := f.sum(func(x float64) float64 { return math.Log(x + 0.5) })
			oracle.Near(t, name+": the log determinant", s.LogDet.Value, want, 1e-8)
			oracle.Near(t, name+": its error", s.LogDet.StandardError, 0, 1e-8)
		}
	}
}

func TestTheDistributionGivesEachEigenvalueItsRank(t *testing.T) {
	f := withSpectrum(450, func(i float64) float64 { return 100 / (1 + i) })
	s := oracle.Must(FindSpectrum(t.Context(), f.engine(), SpectrumOptions{Distribution: true, Probes: 32}))
	for _, q := range s.Distribution {
		oracle.Near(t, "the rank", q.Rank, 100/q.Value, 0.1*q.Rank)
	}
	if last := s.Distribution[len(s.Distribution)-1]; last.Rank < 400 || s.Vectors != nil {
		t.Errorf("the distribution ends at %+v, and the vectors are %v", last, s.Vectors)
	}
}

func TestTheFormsAreCentredAndNormalised(t *testing.T) {
	const size = 200
	x := oracle.Gaussian(oracle.Rand(1), size, 3)
	f := newFixture(oracle.Kernel(x, x, oracle.RBF(1)))
	f.tolerance = 1e-7
	centring := oracle.Shift(mat.NewDense(size, size, slices.Repeat([]float64{-1.0 / size}, size*size)), 1)
	scaling := mat.NewDense(size, size, nil)
	for i := range size {
		scaling.Set(i, i, 1/math.Sqrt(floats.Sum(f.k.RawRowView(i))))
	}
	for form, side := range map[Form]*mat.Dense{Centred: centring, Normalised: scaling} {
		s := oracle.Must(FindSpectrum(t.Context(), f.engine(), SpectrumOptions{Form: form, Top: 4}))
		checkPairs(t, "a form", newFixture(oracle.Mul(side, f.k, side)), s, DefaultResidual)
	}
}

func TestWhatCannotBeDoneIsSaid(t *testing.T) {
	f := withSpectrum(300, func(i float64) float64 { return 1 - i/200 })
	if _, err := FindSpectrum(t.Context(), f.engine(), SpectrumOptions{Ridge: 0.1}); !errors.Is(err, approx.ErrIndefinite) {
		t.Errorf("the logarithm of a negative number: %v", err)
	}
	barely := withSpectrum(400, func(i float64) float64 { return 1000/(1+i*i) - 0.2*i/400 })
	if _, err := FindSpectrum(t.Context(), barely.engine(), SpectrumOptions{Ridge: 0.19, Probes: 16}); !errors.Is(err, approx.ErrIndefinite) {
		t.Errorf("a few eigenvalues just below −ridge: %v", err)
	}
	_, err := FindSpectrum(t.Context(), f.engine(), SpectrumOptions{Functions: []func(float64) float64{math.Sqrt}, MaxPasses: 2})
	if err == nil || !strings.Contains(err.Error(), "not finite") {
		t.Errorf("the root of a negative number: %v", err)
	}
	for _, o := range []SpectrumOptions{{Top: 2, MaxPasses: 2}, {Top: 2, Residual: 1e-18}, {Ridge: 0.51, MaxPasses: 2}} {
		f.warnings = nil
		if s := oracle.Must(FindSpectrum(t.Context(), f.engine(), o)); s.Converged || !slices.Contains(f.warnings, "not_converged") {
			t.Errorf("%+v: converged is %t, and the warnings are %v", o, s.Converged, f.warnings)
		}
	}
	for _, o := range []SpectrumOptions{
		{Top: 301}, {Top: -1}, {Residual: 1}, {Ridge: math.NaN()}, {Ridge: 1, Form: Centred}, {Ridge: 1, Probes: 2}, {Probes: 64},
		{Functions: []func(float64) float64{nil}}, {Form: 7}, {MaxPasses: -1}, {Ridge: 1, Accuracy: 2},
	} {
		if _, err := FindSpectrum(t.Context(), f.engine(), o); !errors.Is(err, approx.ErrOptions) {
			t.Errorf("%+v: %v", o, err)
		}
	}
	if _, err := FindSpectrum(t.Context(), nil, SpectrumOptions{}); err == nil {
		t.Error("a nil engine is accepted")
	}
}
