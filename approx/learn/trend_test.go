package learn

import (
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

func sideBySide(parts ...mat.Matrix) *mat.Dense {
	all := mat.DenseCopyOf(parts[0])
	for _, part := range parts[1:] {
		wider := new(mat.Dense)
		wider.Augment(all, part)
		all = wider
	}
	return all
}

func ones(n int) *mat.Dense { return column(slices.Repeat([]float64{1}, n)) }

// kriging is the textbook's universal kriging, for a kernel that is 1 on its diagonal.
type kriging struct {
	coefficients, standardErrors, predictions, variances *mat.Dense
	// known is what the training rows take off the kernel among the new rows, which leaves their covariance.
	known *mat.Dense
}

func krige(t *testing.T, k, cross, f, freshF *mat.Dense, y, weights []float64, ridge float64) (out kriging) {
	a := mat.DenseCopyOf(k)
	for i, w := range weights {
		a.Set(i, i, a.At(i, i)+ridge/w)
	}
	m, columns := f.Dims()
	fresh, _ := cross.Dims()
	solvedF := solve(t, a, f)
	covariance := solve(t, oracle.Mul(f.T(), solvedF), oracle.Shift(mat.NewDense(columns, columns, nil), 1))
	out.coefficients = oracle.Mul(covariance, oracle.Mul(solvedF.T(), column(y)))
	var rest, u mat.Dense
	rest.Sub(column(y), oracle.Mul(f, out.coefficients))
	b := solve(t, a, &rest)
	out.predictions = oracle.Mul(cross, b)
	out.predictions.Add(out.predictions, oracle.Mul(freshF, out.coefficients))
	signal := oracle.Mul(rest.T(), b).At(0, 0) / float64(m-columns)
	u.Sub(freshF, oracle.Mul(cross, solvedF))
	explained, added := oracle.Mul(cross, solve(t, a, cross.T())), oracle.Mul(oracle.Mul(&u, covariance), u.T())
	out.known = oracle.Sub(explained, added)
	out.standardErrors, out.variances = mat.NewDense(columns, 1, nil), mat.NewDense(fresh, 1, nil)
	for j := range columns {
		out.standardErrors.Set(j, 0, math.Sqrt(signal*covariance.At(j, j)))
	}
	for i := range fresh {
		out.variances.Set(i, 0, 1-out.known.At(i, i))
	}
	return out
}

// checkCoefficients takes the predictor's names for the coefficients, in order.
func (k kriging) checkCoefficients(t *testing.T, what string, p *Predictor, names []string) {
	t.Helper()
	for j, name := range names {
		got, value, standardError := p.Coefficients[name], k.coefficients.At(j, 0), k.standardErrors.At(j, 0)
		if !(math.Abs(got.Value-value) <= 1e-6*standardError && math.Abs(got.StandardError/standardError-1) <= 1e-6) {
			t.Errorf("%s: %s is %v, want %g ± %g", what, name, got, value, standardError)
		}
	}
}

// trendProblem has two covariates, one of them far from 0 and in large units.
type trendProblem struct {
	*fixture
	z, freshZ *mat.Dense
	weights   []float64
}

func newTrendProblem(t *testing.T, m int) *trendProblem {
	p := &trendProblem{fixture: newProblem(t, m, 0), z: oracle.Gaussian(oracle.Rand(7), m, 2), freshZ: oracle.Gaussian(oracle.Rand(8), 20, 2)}
	for _, z := range []*mat.Dense{p.z, p.freshZ} {
		z.Apply(func(_, j int, v float64) float64 { return v + float64(j)*(99*v+2000) }, z)
	}
	for i := range m {
		p.y[i] += 2*p.z.At(i, 0) - 0.01*p.z.At(i, 1)
		p.weights = append(p.weights, 3*math.Exp(p.x.At(i, 3)/2))
	}
	return p.withCovariates(t, p.z, "dose", "year")
}

func (p *trendProblem) withCovariates(t *testing.T, z *mat.Dense, names ...string) *trendProblem {
	rows, w := kernelgen.WithCovariates(kernelgen.MatrixRows(p.x, nil), z, names), p.engine.Workspace()
	p.source = closeLater(t, oracle.Must(kernelgen.Read(t.Context(), w, rows, kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: testAlpha}})))
	p.engine = pass.NewEngine(p.source, w)
	return p
}

// solverJobs returns a job for each solver, in which it has the kernel itself.
func solverJobs(m int, o TrainOptions) map[Solver]Job {
	all := approx.Options{Method: approx.Standard, Landmarks: oracle.Range(m)}
	o.Exact = false
	exact := Job{TrainOptions: o, Approximation: all, Residual: 1e-11, Preconditioner: ByNeighbours}
	exact.Exact = true
	return map[Solver]Job{
		OnModel: {TrainOptions: o, Approximation: all}, OnLandmarks: {TrainOptions: o, Approximation: all, streamed: true}, OnMatrix: exact,
	}
}

func TestEverySolverIsUniversalKriging(t *testing.T) {
	const m, ridge = 130, 0.2
	p := newTrendProblem(t, m)
	for _, kind := range []Trend{"", LinearTrend} {
		f, freshF := sideBySide(ones(m), p.z), sideBySide(ones(20), p.freshZ)
		names := []string{"intercept", "dose", "year"}
		if kind == LinearTrend {
			f, freshF = sideBySide(f, p.x), sideBySide(freshF, p.fresh)
			names = append(names, "column 1", "column 2", "column 3", "column 4")
		}
		want := krige(t, p.k, p.cross, f, freshF, p.y, p.weights, ridge)
		for solver, job := range solverJobs(m, TrainOptions{Ridge: ridge, Trend: kind}) {
			what, dir := fmt.Sprint(solver, " ", kind), filepath.Join(t.TempDir(), "p")
			if err := closeLater(t, oracle.Must(job.run(t.Context(), p.engine, Numbers(p.y).Weighted(p.weights)))).Save(t.Context(), dir); err != nil {
				t.Fatal(err)
			}
			fitted := closeLater(t, oracle.Must(Load(t.Context(), nil, dir)))
			if !slices.Equal(fitted.CoefficientNames, names) {
				t.Fatalf("%s: the coefficients are %q", what, fitted.CoefficientNames)
			}
			want.checkCoefficients(t, what, fitted, names)
			var values, variances []float64
			rows := kernelgen.WithCovariates(kernelgen.MatrixRows(p.fresh, nil), p.freshZ, nil)
			oracle.Must(fitted.PredictVariance(t.Context(), rows, func(run Predictions) error {
				values, variances = append(values, mat.Col(nil, 0, run.Values)...), append(variances, run.Variances...)
				return nil
			}))
			oracle.Agree(t, what, column(values), want.predictions, 1e-7)
			oracle.Agree(t, what+" variances", column(variances), want.variances, 1e-4)
			rows = kernelgen.WithCovariates(kernelgen.MatrixRows(p.fresh, nil), p.freshZ, nil)
			posterior, _, err := fitted.PredictJointly(t.Context(), rows, func(Predictions) error { return nil })
			if err != nil {
				t.Fatal(err)
			}
			covariance := oracle.Sub(oracle.Kernel(p.fresh, p.fresh, oracle.RBF(testAlpha)), want.known)
			oracle.Agree(t, what+" covariance", oracle.Must(closeLater(t, posterior).Covariance(t.Context())), covariance, 1e-4)
			if _, err := fitted.PredictMatrix(t.Context(), p.fresh); err == nil || !strings.Contains(err.Error(), `"dose"`) {
				t.Errorf("%s: rows without covariates give %v", what, err)
			}
		}
	}
}

func TestEachTargetHasItsOwnCoefficientsAndStandardErrors(t *testing.T) {
	const m, ridge, terms = 40, 0.2, 3
	p := newTrendProblem(t, m)
	y := sideBySide(column(p.y), oracle.Gaussian(oracle.Rand(9), m, 1))
	for solver, job := range solverJobs(m, TrainOptions{Ridge: ridge}) {
		fitted := closeLater(t, oracle.Must(job.run(t.Context(), p.engine, Columns(y).Weighted(p.weights))))
		for j := range 2 {
			want := krige(t, p.k, p.cross, sideBySide(ones(m), p.z), sideBySide(ones(20), p.freshZ), mat.Col(nil, j, y), p.weights, ridge)
			want.checkCoefficients(t, string(solver), fitted, fitted.CoefficientNames[j*terms:][:terms])
		}
	}
}

// One row is alone in having the second covariate, so a fit without it has nothing to tell that coefficient by.
func TestRowsLeftOutArePredictedByAFitWhoseTrendHasNotSeenThem(t *testing.T) {
	const m, ridge = 48, 0.2
	for _, hasLoneRow := range []bool{false, true} {
		p := newTrendProblem(t, m)
		lone := p.loneRow(t)
		if hasLoneRow {
			p.z.SetCol(1, make([]float64, m))
			p.z.Set(lone, 1, 1)
			p.withCovariates(t, p.z, "dose", "lone")
		}
		for solver, job := range solverJobs(m, TrainOptions{Ridge: ridge}) {
			tolerance := 1e-6
			if solver == OnMatrix { // with a model of all columns, that would judge the fit
				job.Approximation, tolerance = approx.Options{}, 1e-3
			}
			held := closeLater(t, oracle.Must(job.run(t.Context(), p.engine, Numbers(p.y)))).heldOut
			if solver == OnModel && slices.Contains(held.Rows, lone) == hasLoneRow || len(held.Rows) == 0 {
				t.Errorf("%s predicts the rows %v, and the lone one is %d", solver, held.Rows, lone)
			}
			for i, row := range held.Rows[:6] {
				unseen := append([]int{row}, held.Fits[0].Unseen...)
				rest := slices.DeleteFunc(oracle.Range(m), func(r int) bool { return slices.Contains(unseen, r) })
				f := sideBySide(ones(m), p.z)
				if hasLoneRow && slices.Contains(unseen, lone) {
					f = oracle.Pick(f, nil, []int{0, 1})
				}
				want := krige(t, oracle.Pick(p.k, rest, rest), oracle.Pick(p.k, []int{row}, rest), oracle.Pick(f, rest, nil),
					oracle.Pick(f, []int{row}, nil), mat.Col(nil, 0, oracle.Pick(column(p.y), rest, nil)), mat.Col(nil, 0, ones(len(rest))), ridge)
				oracle.Agree(t, fmt.Sprint(solver, hasLoneRow, row), column(held.Outputs(i)), want.predictions, tolerance)
			}
		}
	}
}

// loneRow returns the first row that the solver on landmarks holds out.
func (p *trendProblem) loneRow(t *testing.T) int {
	plan := closeLater(t, oracle.Must(Job{}.Plan(t.Context(), p.engine, Numbers(p.y))))
	return plan.heldOutRows(len(p.y))[0]
}

func TestTheRidgeFromNeighboursKnowsTheTrend(t *testing.T) {
	p := newTrendProblem(t, 150)
	plan := closeLater(t, oracle.Must(Job{TrainOptions: TrainOptions{Exact: true}}.Plan(t.Context(), p.engine, Numbers(p.y))))
	plan.narrow = true
	fitted := closeLater(t, oracle.Must(plan.Run(t.Context())))
	// The covariates add a spread of 2.2, which no neighbour could predict.
	if best := slices.IndexFunc(fitted.Trials, func(trial Trial) bool { return trial.Ridge == fitted.Ridge }); fitted.Trials[best].RMSE > 0.7 {
		t.Errorf("the trials are %v", fitted.Trials)
	}
}

func TestCollinearColumnsAreNamed(t *testing.T) {
	p := newTrendProblem(t, 40)
	sum := oracle.Mul(p.z, column([]float64{3, 0.5}))
	for want, third := range map[string]mat.Matrix{`"third" is collinear with "dose", "year"`: sum, `"third" is the same in every row`: ones(40)} {
		p.withCovariates(t, sideBySide(p.z, third), "dose", "year", "third")
		if _, err := (Job{}).Plan(t.Context(), p.engine, Numbers(p.y)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	p.withCovariates(t, oracle.Pick(p.x, nil, []int{2}), "copy")
	fitted := closeLater(t, oracle.Must(Job{TrainOptions: TrainOptions{Trend: LinearTrend}}.run(t.Context(), p.engine, Numbers(p.y))))
	if !strings.Contains(strings.Join(p.warnings, ""), `"column 3", which is collinear with "copy"`) || len(fitted.Coefficients) != 5 {
		t.Errorf("the warnings are %q, and the coefficients %v", p.warnings, fitted.Coefficients)
	}
}

// A field that changes within a few rows is no help in a forecast, so only a trend can follow the slope.
func TestAnAutomaticFitKeepsALinearTrendOnlyWhereItHelps(t *testing.T) {
	const m = 160
	for slope, want := range map[float64]Trend{0: ConstantTrend, 0.05: LinearTrend} {
		rng, x, y := oracle.Rand(3), mat.NewDense(m, 1, nil), make([]float64, m)
		for i, field := 0, 0.0; i < m; i++ {
			field = 0.8*field + 0.3*rng.NormFloat64()
			x.Set(i, 0, float64(i))
			y[i] = field + slope*float64(i)
		}
		o := TrainOptions{Validation: LastRows, Options: kernelgen.Options{Scale: dataset.ScaleStandard, Kernel: kernelgen.Kernel{Name: kernelgen.Matern12}}}
		fitted := closeLater(t, oracle.Must(Train(t.Context(), x, Numbers(y), o)))
		far := oracle.Must(fitted.PredictMatrix(t.Context(), column([]float64{2 * m}))).Values.At(0, 0)
		if fitted.Trend != want || math.Abs(far-2*m*slope) > 1.5 {
			t.Errorf("with the slope %g the trend is %s, and predicts %g", slope, fitted.Trend, far)
		}
	}
}

func TestAPrecomputedKernelIsCalibratedByVariancesThatDoNotKnowTheRow(t *testing.T) {
	const m, ridge = 40, 0.3
	p := newTrendProblem(t, m)
	p.read(t, p.k, nil, kernelgen.Options{Kernel: kernelgen.Kernel{Name: kernelgen.Precomputed}})
	job := Job{TrainOptions: TrainOptions{Ridge: ridge, Exact: true}, Calibrate: true}
	fitted := closeLater(t, oracle.Must(job.run(t.Context(), p.engine, Numbers(p.y).Weighted(p.weights))))
	a := mat.DenseCopyOf(p.k)
	for i, w := range p.weights {
		a.Set(i, i, a.At(i, i)+ridge/w)
	}
	inverse, unit := solve(t, a, oracle.Shift(mat.NewDense(m, m, nil), 1)), fitted.Signal/fitted.Noise*ridge
	var misses []float64
	for i, row := range fitted.heldOut.Rows {
		variance := 1/inverse.At(row, row) - ridge/p.weights[row]
		misses = append(misses, (fitted.heldOut.Outputs(i)[0]-p.y[row])/math.Sqrt(variance+ridge/unit))
	}
	oracle.Near(t, "the signal", fitted.Signal, math.Pow(standardDeviationFor95(misses), 2), 1e-5)
}
