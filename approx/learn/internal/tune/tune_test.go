package tune

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx/learn/internal/policy"
	"github.com/nysstream/nysstream/approx/learn/internal/split"
	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

func TestABlocksLikelihoodAndItsGradient(t *testing.T) {
	x, y := oracle.Gaussian(oracle.Rand(1), 110, 3), oracle.Gaussian(oracle.Rand(2), 110, 2)
	b := block{x: linalg.FromGonum(x), columns: []int{0, 1, 1}, y: linalg.FromGonum(y), distances: linalg.New(110, 110)}
	// covariance takes the logarithms of the scales, and then of the ridge.
	covariance := func(k func(x, y []float64) float64, p []float64) *mat.Dense {
		last := math.Exp(p[len(p)-2])
		z := oracle.Mul(x, mat.NewDiagDense(3, []float64{math.Exp(p[0]), last, last}))
		return oracle.Shift(oracle.Kernel(z, z, k), math.Exp(p[len(p)-1]))
	}
	leaveOneOut := func(k func(x, y []float64) float64, p []float64) (squares float64) {
		var inverse mat.Dense
		if err := inverse.Inverse(covariance(k, p)); err != nil {
			t.Fatal(err)
		}
		solved := oracle.Mul(&inverse, y)
		for i := range 110 {
			squares += math.Pow(floats.Norm(solved.RawRowView(i), 2)/inverse.At(i, i), 2)
		}
		return squares
	}
	dense := func(k func(x, y []float64) float64, p []float64) (fit, logDet float64) {
		a := covariance(k, p)
		logDet, _ = mat.LogDet(a)
		var solved mat.Dense
		if err := solved.Solve(a, y); err != nil {
			t.Fatal(err)
		}
		return mat.Trace(oracle.Mul(y.T(), &solved)), logDet
	}
	laplacian := func(x, y []float64) float64 { return math.Exp(-floats.Distance(x, y, 1)) }
	for _, c := range []struct {
		name string
		k    func(x, y []float64) float64
		p    []float64
	}{
		{kernelgen.RBF, oracle.RBF(1), []float64{-0.3, -2}},
		{kernelgen.RBF, oracle.RBF(1), []float64{0.2, -0.7, -2}},
		{kernelgen.Laplacian, laplacian, []float64{-0.3, -2}},
		{kernelgen.Laplacian, laplacian, []float64{0.2, -0.7, -2}},
	} {
		p, values := c.p, slices.Clone(c.p)
		linalg.Exp(values, 1)
		var e likelihood
		e.reset(c.name, byLikelihood, len(p))
		measure(e.kernel.Family, b.distances, b.x)
		e.add(b, values[:len(p)-1], values[len(p)-1])
		fit, logDet := dense(c.k, p)
		oracle.Near(t, "the fit", e.squares.value, fit, 1e-9)
		oracle.Near(t, "the determinant", e.logDet.value, logDet, 1e-9)
		for i := range p {
			moved := slices.Clone(p)
			moved[i] += 1e-6
			movedFit, movedLogDet := dense(c.k, moved)
			oracle.Near(t, "the fit's slope", e.squares.gradient[i], (movedFit-fit)/1e-6, 1e-3)
			oracle.Near(t, "the determinant's slope", e.logDet.gradient[i], (movedLogDet-logDet)/1e-6, 1e-3)
		}
		e.reset(c.name, byLeaveOneOut, len(p))
		e.add(b, values[:len(p)-1], values[len(p)-1])
		squares := leaveOneOut(c.k, p)
		oracle.Near(t, "the leave-one-out error", e.squares.value, squares, 1e-9)
		for i := range p {
			moved := slices.Clone(p)
			moved[i] += 1e-6
			oracle.Near(t, "its slope", e.squares.gradient[i], (leaveOneOut(c.k, moved)-squares)/1e-6, 1e-3)
		}
	}
}

// wave returns a request for seeded rows whose target is a wave along the first column, with a little noise.
func wave(t *testing.T, rows, columns int) Request {
	rng := oracle.Rand(1)
	x, y := oracle.Gaussian(rng, rows, columns), make([]float64, rows)
	for i := range y {
		y[i] = math.Sin(3*x.At(i, 0)) + 0.1*rng.NormFloat64()
	}
	w := pass.NewWorkspace(pass.Resources{})
	k := oracle.Must(kernelgen.Read(t.Context(), w, kernelgen.MatrixRows(x, nil), kernelgen.Options{Tolerance: 1e-7}))
	rule := policy.Default()
	rule.Blocks, rule.BlockRows, rule.EvaluationRows, rule.EvaluationNeighbours = 4, 100, 200, 30
	targets := target.New(0, 1, y, nil)
	fold := split.Scheme{}.Folds(targets, rng, float64(min(rows/4, 200)), 1)[0]
	return Request{
		Matrix: k, Space: w, Targets: targets, Judged: targets, Folds: []validate.Rows{{Fold: fold}}, Policy: rule, Seed: 1,
		Deadline: time.Now().Add(time.Hour), Budget: math.Inf(1),
	}
}

func TestASharedBandwidthIsTunedForEveryFamily(t *testing.T) {
	for _, name := range []string{kernelgen.Laplacian, kernelgen.Matern12} {
		for _, columns := range []int{1, 3} {
			gamma := func(unit float64) float64 {
				r := wave(t, 200, columns)
				r.Policy.MostScales, r.Given.Kernel.Name, r.Given.Scale = 2, name, dataset.ScaleNone
				if columns > 1 { // too many for a scale each
					r.Matrix = oracle.Must(kernelgen.Read(t.Context(), r.Space, inUnit(r.Matrix.Points(), unit), kernelgen.Options{}))
				} else {
					r.Given.FeatureScales = []float64{unit}
				}
				k := oracle.Must(Run(t.Context(), r)).Options.Kernel
				return cmp.Or(k.Gamma, 1/math.Sqrt(k.Alpha))
			}
			// Features in a thousand times the unit need a thousandth of the inverse length. A default would not change.
			oracle.Near(t, fmt.Sprint(name, columns), 1000*gamma(1000)/gamma(1), 1, 0.02)
		}
	}
}

func inUnit(p *kernelgen.Points, unit float64) kernelgen.Rows {
	x, _, _ := p.Dense(oracle.Range(p.Len()))
	x.Scale(unit, x)
	return kernelgen.MatrixRows(x, nil)
}

func TestTheSeedDecidesTheSample(t *testing.T) {
	scales := func(seed uint64) string {
		r := wave(t, 1000, 2)
		r.Seed, r.Given.Kernel.Name = seed, kernelgen.Matern32
		return fmt.Sprint(oracle.Must(Run(t.Context(), r)).Options)
	}
	if first := scales(1); first != scales(1) || first == scales(2) {
		t.Errorf("the seeds 1 and 2 give %s and %s", first, scales(2))
	}
}

func TestACostlyKernelIsNarrowedUntilItIsWithinTheBudget(t *testing.T) {
	r := wave(t, 30_000, 1)
	r.Given = kernelgen.Options{Kernel: kernelgen.Kernel{Name: kernelgen.RBF}, Scale: dataset.ScaleNone}
	free := oracle.Must(Run(t.Context(), r))
	r.Policy.NarrowAboveSeconds, r.Policy.NarrowFactor, r.Budget = 0, 3, 0.8*free.Seconds
	narrowed := oracle.Must(Run(t.Context(), r))
	if narrowed.Seconds > r.Budget || narrowed.Options.Kernel.Alpha > free.Options.Kernel.Alpha/8 || narrowed.RelativeError > 0.05 {
		t.Errorf("%+v became %+v", free, narrowed)
	}
}

func TestAWideKernelIsPricedByTheFarFieldAndNotNarrowed(t *testing.T) {
	r := wave(t, 17_000, 1) // just enough rows for a trial of the far field
	r.Given = kernelgen.Options{Kernel: kernelgen.Kernel{Name: kernelgen.RBF}, Scale: dataset.ScaleNone}
	r.Policy.NegligibleSeconds, r.Policy.NarrowSteps = 1e-3, 1
	run := func(f kernelgen.FarField) Result {
		r.Given.FarField = f
		return oracle.Must(Run(t.Context(), r))
	}
	free := run(kernelgen.FarFieldAuto)
	// Only the far field brings that kernel's cost within these limits.
	r.Policy.NarrowAboveSeconds, r.Budget = 1.05*free.Seconds, 1.05*free.Seconds
	if far := run(kernelgen.FarFieldAuto); !far.ByFarField || far.Options.Kernel.Alpha != free.Options.Kernel.Alpha {
		t.Errorf("with the far field, %+v became %+v", free, far)
	}
	if off := run(kernelgen.FarFieldOff); off.ByFarField || off.Options.Kernel.Alpha > free.Options.Kernel.Alpha/1.5 {
		t.Errorf("without the far field, %+v became %+v", free, off)
	}
}

func TestManyRowsGetACoarserToleranceUnlessOneIsGiven(t *testing.T) {
	for _, c := range []struct {
		above    int
		given    float64
		coarsens bool
	}{{100, 0, true}, {100, 1e-7, false}, {1000, 0, false}} {
		r := wave(t, 200, 1)
		r.Policy.CoarsenAboveRows, r.Given.Tolerance = c.above, c.given
		got := oracle.Must(Run(t.Context(), r))
		if tolerance := got.Options.Tolerance; (tolerance > 1e-7) != c.coarsens || tolerance > got.Ridge/100 {
			t.Errorf("%+v: the tolerance is %g beside the ridge %g", c, tolerance, got.Ridge)
		}
	}
}

func TestPastTheDeadlineThereIsStillAResult(t *testing.T) {
	r := wave(t, 200, 2)
	r.Deadline = time.Now()
	if got := oracle.Must(Run(t.Context(), r)); got.Options.Kernel.Name != r.Policy.Kernels[0] || !(got.RelativeError < 1) {
		t.Errorf("%+v", got)
	}
}
