package learn

import (
	"errors"
	"math"
	"slices"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn/internal/policy"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
)

// smoothProblem has m rows of some features, and a noisy wave for its targets.
func smoothProblem(t *testing.T, m, features int, k kernelgen.Kernel) *fixture {
	rng := oracle.Rand(uint64(m))
	p := &fixture{x: oracle.Gaussian(rng, m, features), fresh: oracle.Gaussian(rng, 20, features)}
	for i := range m {
		p.y = append(p.y, math.Sin(2*p.x.At(i, 0))+0.3*rng.NormFloat64())
	}
	return p.read(t, p.x, nil, kernelgen.Options{Kernel: k})
}

// checkGradient holds the derivatives against central differences of the likelihood.
func checkGradient(t *testing.T, g Process, found *Marginal, likelihood func(Process) float64) {
	t.Helper()
	const h = 1e-5
	parameters, slopes := []*float64{&g.Signal, &g.Noise}, append([]float64{found.BySignal, found.ByNoise}, found.ByLengths...)
	g.Lengths = slices.Clone(g.Lengths)
	for i := range g.Lengths {
		parameters = append(parameters, &g.Lengths[i])
	}
	for i, parameter := range parameters {
		at := *parameter
		*parameter = at * math.Exp(h)
		above := likelihood(g)
		*parameter = at * math.Exp(-h)
		want := (above - likelihood(g)) / (2 * h)
		if *parameter = at; math.Abs(slopes[i]-want) > 1e-5*(1+math.Abs(want)) {
			t.Errorf("derivative %d is %g, want %g", i, slopes[i], want)
		}
	}
}

func TestMarginalIsTheGaussianDensity(t *testing.T) {
	const size = 40
	for name, of := range map[string]func(r float64) float64{
		kernelgen.RBF:      func(r float64) float64 { return math.Exp(-r * r / 2) },
		kernelgen.Matern12: func(r float64) float64 { return math.Exp(-r) },
		kernelgen.Matern32: func(r float64) float64 { return (1 + math.Sqrt(3)*r) * math.Exp(-math.Sqrt(3)*r) },
		kernelgen.Matern52: func(r float64) float64 { return (1 + math.Sqrt(5)*r + 5*r*r/3) * math.Exp(-math.Sqrt(5)*r) },
	} {
		for _, lengths := range [][]float64{{0.7}, {0.5, 1, 2}, {3, 1, 2, 3, 4, 5, 6, 7, 8, 9}} {
			features := max(3, len(lengths))
			p := smoothProblem(t, size, features, kernelgen.Kernel{Name: name, Alpha: 4})
			g := Process{Signal: 1.5, Noise: 0.1, Lengths: lengths, RowNoises: slices.Repeat([]float64{0, 0.2}, size/2)}
			density := func(g Process) float64 {
				c := mat.NewDense(size, size, nil)
				c.Apply(func(i, j int, _ float64) (r float64) {
					for f := range features {
						r = math.Hypot(r, (p.x.At(i, f)-p.x.At(j, f))/g.Lengths[f%len(g.Lengths)]/2)
					}
					if i == j {
						return g.Signal + g.Noise + g.RowNoises[i]
					}
					return g.Signal * of(r)
				}, c)
				logDet, _ := mat.LogDet(c)
				return -(oracle.Mul(column(p.y).T(), solve(t, c, column(p.y))).At(0, 0) + logDet + size*math.Log(2*math.Pi)) / 2
			}
			found := oracle.Must(g.Marginal(t.Context(), p.engine, Numbers(p.y)))
			oracle.Near(t, name, found.LogLikelihood, density(g), 1e-10)
			checkGradient(t, g, found, density)
		}
	}
}

func TestMarginalByNeighboursIsNearTheExactOneAndHasItsOwnGradient(t *testing.T) {
	p, rule := smoothProblem(t, 500, 2, kernelgen.Kernel{Name: kernelgen.Matern32, Alpha: 1}), policy.Default()
	rule.FactorRows = 0
	g := Process{Signal: 1, Noise: 0.1, Lengths: []float64{0.8}}
	byNeighbours := func(g Process) *Marginal { return oracle.Must(g.marginal(t.Context(), p.engine, Numbers(p.y), rule)) }
	found, want := byNeighbours(g), oracle.Must(g.Marginal(t.Context(), p.engine, Numbers(p.y)))
	if found.Likelihood != NeighbourLikelihood || want.Likelihood != ExactLikelihood || math.Abs(found.LogLikelihood-want.LogLikelihood) > 1 {
		t.Errorf("by neighbours %+v, exactly %+v", found, want)
	}
	checkGradient(t, g, found, func(g Process) float64 { return byNeighbours(g).LogLikelihood })
}

func TestMarginalRefusesWhatItCannotDo(t *testing.T) {
	p := smoothProblem(t, 60, 3, kernelgen.Kernel{Alpha: 1})
	for _, g := range []Process{{}, {Signal: 1, Noise: -1}, {Signal: 1, Lengths: []float64{1, 2}}, {Signal: 1, RowNoises: []float64{1}}} {
		if _, err := g.Marginal(t.Context(), p.engine, Numbers(p.y)); !errors.Is(err, approx.ErrOptions) {
			t.Errorf("%+v gives %v", g, err)
		}
	}
	if _, err := (Process{Signal: 1, Lengths: []float64{1e9}}).Marginal(t.Context(), p.engine, Numbers(p.y)); err == nil {
		t.Error("a singular covariance has a likelihood")
	}
}

func TestPreciseVarianceGivesTheKnownProcess(t *testing.T) {
	const size, mean, signal, ridge = 200, 5, 3, 0.05
	p, rule := newProblem(t, size, 0), policy.Default()
	rule.CompleteModelRows = 0
	job := Job{TrainOptions: TrainOptions{Exact: true, Ridge: ridge}, Means: []float64{mean}, SignalVariance: signal, policy: rule}
	job.PreciseVariance = true
	fitted := closeLater(t, oracle.Must(job.run(t.Context(), p.engine, Numbers(p.y))))
	dir := t.TempDir() + "/p"
	if err := fitted.Save(t.Context(), dir); err != nil || fitted.Iterations != 0 || fitted.Residual > 1e-10 {
		t.Fatalf("%v after %+v", err, fitted.Convergence)
	}
	values, variances := predictAll(t, closeLater(t, oracle.Must(Load(t.Context(), nil, dir))), p.fresh)
	centred := column(slices.Clone(p.y))
	centred.Apply(func(_, _ int, y float64) float64 { return y - mean }, centred)
	values.Apply(func(_, _ int, y float64) float64 { return y - mean }, values)
	variances.Scale(1.0/signal, variances)
	oracle.Agree(t, "the predictions", values, ridgeOracle(t, p.k, p.cross, centred, Options{Ridge: ridge}), 1e-9)
	oracle.Agree(t, "the variances", variances, varianceOracle(t, p.k, p.cross, Options{Ridge: ridge}), 1e-9)

	held := fitted.heldOut.Rows
	truth, predicted := fitted.HeldOut()
	oracle.Near(t, "the first held-out target", truth[0], p.y[held[0]], 1e-12)
	rest := slices.DeleteFunc(oracle.Range(size), func(row int) bool { return slices.Contains(held, row) })
	want := ridgeOracle(t, oracle.Pick(p.k, rest, rest), oracle.Pick(p.k, held, rest), oracle.Pick(centred, rest, nil), Options{Ridge: ridge})
	want.Apply(func(_, _ int, y float64) float64 { return y + mean }, want)
	oracle.Agree(t, "the held-out rows", column(predicted), want, 1e-9)
}

func TestPreciseVarianceOfManyRowsTakesTheBetterApproximation(t *testing.T) {
	const ridge = 0.05
	p, rule := newProblem(t, 300, 0), policy.Default()
	rule.FactorRows = 0
	want := varianceOracle(t, p.k, p.cross, Options{Ridge: ridge})
	for columns, wantsNeighbours := range map[int]bool{5: true, 300: false} {
		job := Job{TrainOptions: TrainOptions{Exact: true, Ridge: ridge}, PreciseVariance: true, Residual: 0.1, policy: rule}
		job.Approximation.Columns = columns
		plan := closeLater(t, oracle.Must(job.Plan(t.Context(), p.engine, Numbers(p.y))))
		plan.narrow = false // so that the choice is left to the comparison
		fitted := closeLater(t, oracle.Must(plan.Run(t.Context())))
		_, variances := predictAll(t, fitted, p.fresh)
		if ratio := mat.Sum(variances) / mat.Sum(want); (fitted.local != nil) != wantsNeighbours || ratio < 0.95 || ratio > 1.5 {
			t.Errorf("with %d columns, neighbours are %v and the variances are %g of the true ones", columns, fitted.local, ratio)
		}
	}
}

func TestAColumnOfZerosKeepsItsScaleForNewRows(t *testing.T) {
	const size, ridge = 30, 0.05
	p, scales := newProblem(t, size, 0), []float64{3, 1, 2, 0.1}
	p.x.SetCol(0, make([]float64, size))
	p.x.SetCol(3, make([]float64, size))
	p.read(t, p.x, nil, kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: testAlpha}, FeatureScales: scales})
	job := Job{TrainOptions: TrainOptions{Exact: true, Ridge: ridge}, PreciseVariance: true}
	values, _ := predictAll(t, closeLater(t, oracle.Must(job.run(t.Context(), p.engine, Numbers(p.y)))), p.fresh)
	x, fresh := oracle.Mul(p.x, mat.NewDiagDense(4, scales)), oracle.Mul(p.fresh, mat.NewDiagDense(4, scales))
	k, cross := oracle.Kernel(x, x, oracle.RBF(testAlpha)), oracle.Kernel(fresh, x, oracle.RBF(testAlpha))
	oracle.Agree(t, "the predictions", values, ridgeOracle(t, k, cross, column(p.y), Options{Ridge: ridge}), 1e-9)
}
