package learn

import (
	"errors"
	"math"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn/internal/policy"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// slantedField has the exponential covariance with the signal 4, and the noise 1 at the weight 4. Its ranges are 900 at 30°
// and 200 across that.
type slantedField struct {
	x          *mat.Dense
	y, weights []float64
}

func kernelBetween(a, b *mat.Dense, k func(x, y []float64) float64) *mat.Dense {
	out := mat.NewDense(a.RawMatrix().Rows, b.RawMatrix().Rows, nil)
	out.Apply(func(i, j int, _ float64) float64 { return k(a.RawRowView(i), b.RawRowView(j)) }, out)
	return out
}

func exponentialAlong(degrees, along, across float64) func(x, y []float64) float64 {
	sin, cos := math.Sincos(degrees * math.Pi / 180)
	return func(x, y []float64) float64 {
		dx, dy := x[0]-y[0], x[1]-y[1]
		return math.Exp(-math.Hypot((cos*dx+sin*dy)/along, (cos*dy-sin*dx)/across))
	}
}

func newSlantedField(t *testing.T, m int) slantedField {
	rng := oracle.Rand(3)
	f := slantedField{x: oracle.Gaussian(rng, m, 2)}
	f.x.Apply(func(_, j int, v float64) float64 { return 5e5 + v*float64(900-400*j) }, f.x)
	var cholesky mat.Cholesky
	if !cholesky.Factorize(mat.NewSymDense(m, kernelBetween(f.x, f.x, exponentialAlong(30, 900, 200)).RawMatrix().Data)) {
		t.Fatal("the field's covariance is singular")
	}
	for i, g := range oracle.Mul(cholesky.RawU().T(), oracle.Gaussian(rng, m, 1)).RawMatrix().Data {
		f.weights = append(f.weights, float64(2+4*(i%2)))
		f.y = append(f.y, 10+2*g+rng.NormFloat64()/math.Sqrt(f.weights[i]))
	}
	return f
}

func (f slantedField) fit(t *testing.T, job Job) (*Predictor, error) {
	_, options := job.Input(dataset.Options{}, job.Options)
	w := pass.NewWorkspace(pass.Resources{Threads: 1})
	k := closeLater(t, oracle.Must(kernelgen.Read(t.Context(), w, kernelgen.MatrixRows(f.x, nil), options)))
	p, err := job.run(t.Context(), pass.NewEngine(k, w), Numbers(f.y).Weighted(f.weights))
	return closeLater(t, p), err
}

func remlJob(shape MetricShape, o kernelgen.Options) Job {
	o.Kernel.Name = kernelgen.Matern12
	return Job{TrainOptions: TrainOptions{Options: o, REML: true, MetricShape: shape, Exact: true}, Bias: true}
}

func TestThePredictorIsKrigingWithTheReportedParameters(t *testing.T) {
	const m = 200
	f := newSlantedField(t, m)
	fresh := oracle.Pick(f.x, oracle.Range(10), nil)
	fresh.Apply(func(_, _ int, v float64) float64 { return v + 70 }, fresh)
	for _, shape := range []MetricShape{SharedMetric, DiagonalMetric, FullMetric} {
		fitted := oracle.Must(f.fit(t, remlJob(shape, kernelgen.Options{Scale: dataset.ScaleStandard})))
		dir := filepath.Join(t.TempDir(), "p") // Windows could not replace the last one, which is still open
		if err := fitted.Save(t.Context(), dir); err != nil {
			t.Fatal(err)
		}
		p := closeLater(t, oracle.Must(Load(t.Context(), nil, dir)))
		if !reflect.DeepEqual(p.Variances, fitted.Variances) || len(p.Axes) != 2 || p.Likelihood != ExactLikelihood {
			t.Fatalf("%s: saved %+v, and loaded %+v", shape, fitted.Variances, p.Variances)
		}
		long, short, angle := p.Axes[0], p.Axes[1], map[string]float64{"column 2": 90}[p.Axes[0].Columns[0]]
		if shape == FullMetric {
			angle = long.Angle.Value
			for truth, e := range map[float64]Estimate{900: *p.Range, 200: short.Range, 30: *long.Angle, 5: *p.Sill, 1: *p.Nugget} {
				if math.Abs(e.Value-truth) > 2.5*e.StandardError || e.StandardError > truth {
					t.Errorf("%g is estimated as %v", truth, e)
				}
			}
		}
		kernel, signal := exponentialAlong(angle, long.Range.Value, short.Range.Value), p.SignalVariance.Value
		want := krige(t, kernelBetween(f.x, f.x, kernel), kernelBetween(fresh, f.x, kernel), ones(m), ones(10), f.y, f.weights,
			p.NoiseVariance.Value/signal)
		want.variances.Scale(signal, want.variances)
		values, variances := predictAll(t, p, fresh)
		oracle.Agree(t, string(shape), values, want.predictions, 1e-4)
		oracle.Agree(t, string(shape)+" variances", variances, want.variances, 1e-3)
		oracle.Near(t, "the intercept's standard error", p.Coefficients["intercept"].StandardError, want.standardErrors.At(0, 0), 1e-3)
		oracle.Near(t, "the noise of an average row", p.Noise, p.NoiseVariance.Value/4, 1e-9)
	}
}

// The range that was fitted, if it is then given, must lead by the other likelihood to the same variances.
func TestAGivenRangeIsKept(t *testing.T) {
	f := newSlantedField(t, 150)
	f.y[7], f.weights[7] = 1e9, 0
	free := oracle.Must(f.fit(t, remlJob("", kernelgen.Options{})))
	alpha := free.Points().Kernel().Alpha
	oracle.Near(t, "√α", math.Sqrt(alpha), free.Range.Value, 1e-3)
	for _, denseRows := range []int{0, 150} {
		job := remlJob("", kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: alpha}})
		job.policy = policy.Default()
		job.policy.DenseSpectrumRows = denseRows
		given := oracle.Must(f.fit(t, job))
		if given.Points().Kernel().Alpha != alpha || given.Range.StandardError != 0 || given.Axes != nil {
			t.Errorf("the kernel is %s, and the variances are %+v", given.Points().Kernel(), given.Variances)
		}
		oracle.Near(t, "the range", given.Range.Value, free.Range.Value, 1e-3)
		oracle.Near(t, "the log likelihood", given.LogLikelihood.Value, free.LogLikelihood.Value, 1e-3)
		oracle.Near(t, "the ridge", given.Ridge, free.Ridge, 0.02)
	}
}

func TestTheLikelihoodSuitsTheKernel(t *testing.T) {
	x := oracle.Gaussian(oracle.Rand(1), 300, 6)
	y := mat.Col(nil, 0, x)
	for i := range y {
		y[i] = math.Sin(y[i]) + 0.3*math.Sin(float64(i*i))
	}
	for features, want := range map[int]Likelihood{2: NeighbourLikelihood, 6: ProbedLikelihood} {
		job := remlJob("", kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 30}})
		job.policy = policy.Default()
		job.policy.DenseSpectrumRows, job.policy.DenseRangeRows = 0, 0
		p := oracle.Must(slantedField{oracle.Pick(x, nil, oracle.Range(features)), y, slices.Repeat([]float64{1}, len(y))}.fit(t, job))
		if p.Likelihood != want || math.Abs(p.Range.Value-math.Sqrt(30)) > 1e-12 {
			t.Errorf("%d features give %+v", features, p.Variances)
		}
	}
}

func TestHeritabilityComesFromCountedPassesAndHasNoUnit(t *testing.T) {
	const people, markers = 260, 150
	rng := oracle.Rand(5)
	z := oracle.Gaussian(rng, people, markers)
	y := oracle.Mul(z, oracle.Gaussian(rng, markers, 1)).RawMatrix().Data
	floats.AddScaled(y, math.Sqrt(markers), oracle.Gaussian(rng, people, 1).RawMatrix().Data)
	var exact Estimate
	for i, c := range []struct {
		unit      float64
		denseRows int
	}{{1.0 / markers, people}, {3, 0}} {
		k, w := oracle.Mul(z, z.T()), pass.NewWorkspace(pass.Resources{Threads: 1})
		k.Scale(c.unit, k)
		source := closeLater(t, oracle.Must(kernelgen.Read(t.Context(), w, kernelgen.MatrixRows(k, nil),
			kernelgen.Options{Kernel: kernelgen.Kernel{Name: kernelgen.Precomputed}})))
		job := Job{TrainOptions: TrainOptions{REML: true, Exact: true}, Bias: true, policy: policy.Default()}
		job.policy.DenseSpectrumRows = c.denseRows
		plan := closeLater(t, oracle.Must(job.Plan(t.Context(), pass.NewEngine(source, w), Numbers(y))))
		if err := plan.rehearse(t.Context()); err != nil {
			t.Fatal(err)
		}
		forecasts := oracle.Must(plan.forecasts(t.Context(), plan.iterations))
		p := closeLater(t, oracle.Must(plan.Run(t.Context())))
		_, ledger, _ := plan.Work()
		passes := len(slices.DeleteFunc(ledger, func(e pass.Entry) bool { return !strings.Contains(e.Name, "REML") }))
		if i == 0 {
			exact = p.Heritability
		}
		if math.Abs(p.Heritability.Value-exact.Value) > 0.25*exact.StandardError || math.Abs(exact.Value-0.5) > 2*exact.StandardError {
			t.Errorf("the heritability is %v, and exactly %v", p.Heritability, exact)
		}
		if forecasts[0].Method != "reml" || passes == 0 || passes > len(forecasts[0].Passes) || p.Sill != nil || p.Range != nil {
			t.Errorf("%d passes, forecast as %+v, gave %+v", passes, forecasts[0], p.Variances)
		}
		oracle.Near(t, "the ridge", p.Ridge*p.Signal/p.Noise, 1, 1e-5)
	}
}

func TestAFullMetricWithoutREML(t *testing.T) {
	job := remlJob(FullMetric, kernelgen.Options{})
	job.REML, job.policy = false, policy.Default()
	job.policy.SeveralFoldsRows = 0
	p := oracle.Must(newSlantedField(t, 250).fit(t, job))
	var svd mat.SVD
	var axes mat.Dense
	svd.Factorize(p.Points().ColumnMap(), mat.SVDThinV)
	svd.VTo(&axes)
	if angle := math.Remainder(degrees(mat.Col(nil, 1, &axes)), 180); math.Abs(angle-30) > 10 || p.Variances != nil || p.Trials == nil {
		t.Errorf("the long axis is at %g°, in %+v", angle, p.Summary)
	}
}

func TestWhatREMLAndAMetricRefuse(t *testing.T) {
	p := newProblem(t, 30, 0)
	classes, with := Labels(slices.Repeat([]string{"a", "b"}, 15)), func(o kernelgen.Options) TrainOptions {
		return TrainOptions{MetricShape: FullMetric, Options: o}
	}
	for want, c := range map[string]struct {
		TrainOptions
		*Targets
	}{
		"finds the ridge":     {TrainOptions{REML: true, Ridge: 1}, Numbers(p.y)},
		"needs numbers":       {TrainOptions{REML: true}, classes},
		"of one target":       {TrainOptions{REML: true}, Columns(p.x)},
		"there is no":         {TrainOptions{MetricShape: "round"}, Numbers(p.y)},
		"finds the bandwidth": {with(kernelgen.Options{Kernel: kernelgen.Kernel{Gamma: 1}}), Numbers(p.y)},
		"finds the scales":    {with(kernelgen.Options{FeatureScales: []float64{1, 1, 1, 1}}), Numbers(p.y)},
	} {
		_, err := Job{TrainOptions: c.TrainOptions}.Plan(t.Context(), p.engine, c.Targets)
		if !errors.Is(err, approx.ErrOptions) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
