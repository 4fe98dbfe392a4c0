package learn

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
)

func TestAllColumnsGiveTheGaussianProcess(t *testing.T) {
	p := newProblem(t, 90, 0)
	for _, method := range approx.Methods() {
		m := p.model(t, approx.Options{Method: method, Columns: 90})
		for _, o := range []Options{{Ridge: 0.1}, {Ridge: 0.1, Bias: true}} {
			values, variances := predictAll(t, closeLater(t, oracle.Must(Fit(t.Context(), m, Numbers(p.y), o))), p.fresh)
			oracle.Agree(t, fmt.Sprint(method, o), values, ridgeOracle(t, p.k, p.cross, column(p.y), o), 1e-6)
			oracle.Agree(t, fmt.Sprint(method, " variances"), variances, varianceOracle(t, p.k, p.cross, o), 1e-6)
		}
	}
}

// spannedKernel returns φ(a)ᵀG⁻¹φ(b) from a model's map alone, as docs/learning.md defines it.
func spannedKernel(t *testing.T, m *approx.Model, p *fixture, a, b *mat.Dense) *mat.Dense {
	w, points := oracle.Must(m.Extension.Weights.Dense(t.Context())), p.x
	if m.Extension.Points.Len() == len(m.Landmarks) {
		points = oracle.Pick(p.x, m.Landmarks, nil)
	}
	phi := func(x *mat.Dense) *mat.Dense { return oracle.Mul(oracle.Kernel(x, points, oracle.RBF(testAlpha)), w) }
	return oracle.Mul(phi(a), solve(t, oracle.Mul(w.T(), phi(points)), phi(b).T()))
}

func TestFitPredictsThroughTheModelsKernel(t *testing.T) {
	p := newProblem(t, 150, 0)
	rows := mat.NewDense(170, 4, slices.Concat(p.x.RawMatrix().Data, p.fresh.RawMatrix().Data))
	for _, how := range []approx.Options{
		{Method: approx.Standard}, {Method: approx.QR, Rank: 10}, {Method: approx.Modified}, {Method: approx.SS},
		{Method: approx.SS, Rank: 9}, {Method: approx.SSJoint, Refine: 1},
	} {
		how.Columns = 25
		m, o := p.model(t, how), Options{Ridge: 0.05, Bias: how.Method != approx.Modified}
		dir := filepath.Join(t.TempDir(), "p")
		if err := closeLater(t, oracle.Must(Fit(t.Context(), m, Numbers(p.y), o))).Save(t.Context(), dir); err != nil {
			t.Fatal(err)
		}
		values, variances := predictAll(t, closeLater(t, oracle.Must(Load(t.Context(), nil, dir))), rows)
		k, cross := spannedKernel(t, m, p, p.x, p.x), spannedKernel(t, m, p, rows, p.x)
		want, tolerance := varianceOracle(t, k, cross, o), 1e-6
		if how.Method == approx.SSJoint { // the intercept's share comes from the model's own kernel
			tolerance = 0.05
		}
		for i := range 170 {
			oracle.Near(t, fmt.Sprint(how.Method, "'s variance"), variances.At(i, 0), want.At(i, 0), tolerance)
		}
		if how.Method == approx.Modified || how.Method == approx.SSJoint { // they have a kernel of their own, less δ
			k = oracle.Spectral(oracle.Must(m.Vectors.Dense(t.Context())), m.Values)
			cross, values = k, oracle.Pick(values, oracle.Range(150), nil)
		}
		oracle.Agree(t, fmt.Sprint(how), values, ridgeOracle(t, k, cross, column(p.y), o), 1e-6)
	}
}

func TestVariancesAreNeverFarBelowTheExactOnes(t *testing.T) {
	p := newProblem(t, 120, 1e-7)
	explained := oracle.Mul(p.cross, solve(t, oracle.Shift(p.k, 0.01), p.cross.T()))
	for _, method := range approx.Methods() {
		for _, sampler := range []approx.Sampler{approx.KMeans, approx.KMeansSnap} {
			if o := (approx.Options{Method: method, Sampler: sampler, Columns: 60}); o.Validate() == nil {
				fitted := closeLater(t, oracle.Must(Fit(t.Context(), p.model(t, o), Numbers(p.y), Options{Ridge: 0.01})))
				_, variances := predictAll(t, fitted, p.fresh)
				for i := range 20 {
					if got, want := variances.At(i, 0), 1-explained.At(i, i); got < 0.7*want || got > want+0.35 {
						t.Errorf("%s, %s: the variance is %g, and the exact one %g", method, sampler, got, want)
					}
				}
			}
		}
	}
}

func TestRowsWithoutALabelAreLeftOut(t *testing.T) {
	p := newProblem(t, 90, 0)
	labels, kept := make([]string, 90), []int{}
	for i, y := range p.y {
		if labels[i] = "NA"; i%3 > 0 {
			labels[i], kept = fmt.Sprint(y), append(kept, i)
		}
	}
	p.read(t, p.x, labels, kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: testAlpha}})
	targets, y := oracle.Must(ReadTargets(p.source.Points(), "")), oracle.Pick(column(p.y), kept, nil)
	m, x := p.model(t, approx.Options{Method: approx.Standard, Columns: 70}), oracle.Pick(p.x, kept, nil)
	for _, o := range []Options{{Ridge: 0.1}, {Ridge: 0.1, Bias: true}} {
		fitted := closeLater(t, oracle.Must(Fit(t.Context(), m, targets, o)))
		values, variances := predictAll(t, fitted, p.fresh)
		k, cross := spannedKernel(t, m, p, x, x), spannedKernel(t, m, p, p.fresh, x)
		oracle.Agree(t, "the model's fit", values, ridgeOracle(t, k, cross, y, o), 1e-6)
		oracle.Near(t, "a variance", variances.At(0, 0), varianceOracle(t, k, cross, o).At(0, 0), 1e-6)
		oracle.Near(t, "the validation error", *fitted.ValidationError, leaveOneOutOracle(t, k, y, o), 1e-6)
		exact := oracle.Must(FitExact(t.Context(), p.engine, m, targets, ExactOptions{Options: o}))
		values, _ = predictAll(t, closeLater(t, exact), p.fresh)
		oracle.Agree(t, "the exact fit", values, ridgeOracle(t, oracle.Pick(p.k, kept, kept), oracle.Pick(p.cross, nil,
			kept), y, o), 1e-4)
	}
}

func leaveOneOutOracle(t *testing.T, k, y *mat.Dense, o Options) float64 {
	m, _ := y.Dims()
	squares := 0.0
	for i := range m {
		rest := slices.Delete(oracle.Range(m), i, i+1)
		guess := ridgeOracle(t, oracle.Pick(k, rest, rest), oracle.Pick(k, []int{i}, rest), oracle.Pick(y, rest, nil), o)
		squares += math.Pow(guess.At(0, 0)-y.At(i, 0), 2)
	}
	return math.Sqrt(squares / float64(m))
}

func TestAFitThatLearnsNothingSaysSo(t *testing.T) {
	p, rng := newProblem(t, 300, 0), oracle.Rand(9)
	noise, coin, sign := make([]float64, 300), make([]string, 300), make([]string, 300)
	for i := range noise {
		noise[i], coin[i], sign[i] = rng.NormFloat64(), fmt.Sprint(rng.IntN(3) > 0), fmt.Sprint(p.x.At(i, 0) > 0.5)
	}
	m := p.model(t, approx.Options{Columns: 60})
	for targets, warns := range map[*Targets]bool{Numbers(noise): true, Labels(coin): true, Numbers(p.y): false,
		Labels(sign): false} {
		p.warnings = nil
		closeLater(t, oracle.Must(Fit(t.Context(), m, targets, Options{Bias: true})))
		if strings.Contains(fmt.Sprint(p.warnings), "no better") != warns {
			t.Errorf("%s: the warnings are %q", targets.Task, p.warnings)
		}
	}
}

func TestMisuseIsAnErrorAndNoPanic(t *testing.T) {
	ctx, p := t.Context(), newProblem(t, 30, 0)
	m := p.model(t, approx.Options{})
	fitted, e := closeLater(t, oracle.Must(Fit(ctx, m, Numbers(p.y), Options{}))), oracle.Must(NewEmbedding(ctx, m,
		EmbedOptions{}))
	if !fitted.Converged || fitted.Convergence != nil || fitted.Iterations != 0 {
		t.Errorf("a fit in closed form has %+v", fitted)
	}
	closed := oracle.Must(Fit(ctx, m, Numbers(p.y), Options{}))
	_ = closed.Close()
	rows, ignore := kernelgen.MatrixRows(p.x, nil), func(Predictions) error { return nil }
	for name, err := range map[string]error{
		"a nil model":          failure(Fit(ctx, nil, Numbers(p.y), Options{})),
		"a zero model":         failure(Fit(ctx, new(approx.Model), Numbers(p.y), Options{})),
		"nil targets":          failure(Fit(ctx, m, nil, Options{})),
		"zero targets":         failure(Fit(ctx, m, new(Targets), Options{})),
		"one class":            failure(Fit(ctx, m, Labels(slices.Repeat([]string{"a"}, 30)), Options{})),
		"a nil engine":         failure(FitExact(ctx, nil, m, Numbers(p.y), ExactOptions{})),
		"no preconditioner":    failure(Preconditioner(ctx, nil)),
		"a nil emit":           failure(fitted.Predict(ctx, rows, nil)),
		"nil rows":             failure(fitted.PredictVariance(ctx, nil, ignore)),
		"a nil matrix":         failure(fitted.PredictMatrix(ctx, nil)),
		"a zero predictor":     failure(new(Predictor).PredictMatrix(ctx, p.x)),
		"a closed predictor":   failure(closed.PredictMatrix(ctx, p.x)),
		"saving nothing":       new(Predictor).Save(ctx, t.TempDir()),
		"training on nothing":  failure(Train(ctx, nil, nil, TrainOptions{})),
		"embedding no model":   failure(NewEmbedding(ctx, nil, EmbedOptions{})),
		"a zero embedding":     new(Embedding).Training(ctx, func(int, *mat.Dense) error { return nil }),
		"embedding to nothing": e.Project(ctx, rows, nil),
		"clustering no model":  failure(Cluster(ctx, nil, ClusterOptions{Clusters: 2})),
		"no classes":           failure(MutualInformation(nil, nil)),
		"no likelihood":        failure(LogMarginalLikelihood(ctx, nil, nil, 1)),
		"a zero model's solve": failure(new(approx.Model).Solve(ctx, p.x, 1)),
		"a nil operand":        failure(m.Apply(ctx, nil)),
		"saving no model":      new(approx.Model).Save(ctx, t.TempDir()),
		"projecting to nil":    m.Project(ctx, rows, nil),
		"running no engine":    failure(approx.Run(ctx, nil, approx.Options{})),
		"running no options":   failure(approx.RunAll(ctx, p.engine)),
		"no reference":         failure(approx.BestRankErrors(ctx, nil, 1)),
	} {
		if err == nil {
			t.Errorf("%s gave no error", name)
		}
	}
}

func failure[T any](_ T, err error) error { return err }

func TestLeaveOneOutIsThatOfRefitting(t *testing.T) {
	p := newProblem(t, 40, 0)
	m := p.model(t, approx.Options{Method: approx.SS, Columns: 20})
	k := spannedKernel(t, m, p, p.x, p.x)
	for _, bias := range []bool{false, true} {
		fitted := closeLater(t, oracle.Must(Fit(t.Context(), m, Numbers(p.y), Options{Bias: bias})))
		least, chosen := math.Inf(1), math.NaN()
		for _, trial := range fitted.Trials {
			oracle.Near(t, fmt.Sprint(trial, bias), trial.RMSE, leaveOneOutOracle(t, k, column(p.y),
				Options{trial.Ridge, bias}), 1e-7)
			if least = min(least, trial.RMSE); trial.Ridge == fitted.Ridge {
				chosen = trial.RMSE
			}
		}
		oracle.Near(t, "the chosen ridge's error", chosen, least, 1e-3*least)
	}
}

func TestExactFitSolvesTheTrueSystem(t *testing.T) {
	for _, tolerance := range []float64{0, 1e-7} {
		p := newProblem(t, 270, tolerance)
		m := p.model(t, approx.Options{Method: approx.Standard, Columns: 40})
		classes := oracle.Must(ReadTargets(p.source.Points(), ""))
		signs := linalg.New(270, 3)
		oracle.Must(classes.prepare(nil, 270)).Fill(0, signs)
		for targets, y := range map[*Targets]*mat.Dense{Numbers(p.y): column(p.y), classes: linalg.ToGonum(signs)} {
			for _, o := range []Options{{Ridge: 0.01}, {Ridge: 0.01, Bias: true}} {
				before := len(p.engine.Ledger())
				fitted := oracle.Must(FitExact(t.Context(), p.engine, m, targets, ExactOptions{Options: o}))
				values, _ := predictAll(t, closeLater(t, fitted), p.fresh)
				oracle.Agree(t, fmt.Sprint(targets.Task, o), values, ridgeOracle(t, p.k, p.cross, y, o), 1e-3)
				if passes := len(p.engine.Ledger()) - before; !fitted.Converged || passes != fitted.Iterations+1 {
					t.Errorf("%+v in %d passes", fitted.Convergence, passes)
				}
			}
		}
	}
}

func TestExactFitReportsTheTrueResidual(t *testing.T) {
	p := newProblem(t, 200, 1e-7)
	m := p.model(t, approx.Options{Method: approx.Standard, Columns: 30})
	for o, cure := range map[*ExactOptions]string{
		{Residual: 1e-3}: "", {MaxPasses: 2}: "MaxPasses", {Residual: 1e-20}: "rounding allows no less",
	} {
		o.Ridge, p.warnings = 0.1, nil
		fitted := closeLater(t, oracle.Must(FitExact(t.Context(), p.engine, m, Numbers(p.y), *o)))
		b := oracle.Must(fitted.outputs.Weights.Dense(t.Context()))
		want := oracle.Error(column(p.y), oracle.Mul(oracle.Shift(p.k, 0.1), b))
		oracle.Near(t, "the residual", fitted.Residual, want, 1e-9)
		if fitted.Converged != (cure == "") || !strings.Contains(strings.Join(p.warnings, ""), cure) {
			t.Errorf("%+v: %+v, with the warnings %q", o, fitted.Convergence, p.warnings)
		}
	}
}

func TestExactFitOfAConstantIsItsBias(t *testing.T) {
	p := newProblem(t, 32, 0)
	m, y := p.model(t, approx.Options{}), slices.Repeat([]float64{0.1}, 32)
	fitted := oracle.Must(FitExact(t.Context(), p.engine, m, Numbers(y), ExactOptions{Options: Options{Bias: true}}))
	values, _ := predictAll(t, closeLater(t, fitted), p.fresh)
	oracle.Agree(t, "the predictions", values, column(y[:20]), 1e-12)
	if !fitted.Converged || fitted.Iterations > 0 {
		t.Errorf("%+v", fitted.Convergence)
	}
}

func TestIndefiniteKernelIsRefusedWhereItMatters(t *testing.T) {
	p := newProblem(t, 60, 0)
	p.read(t, p.x, nil, kernelgen.Options{Kernel: kernelgen.Kernel{Name: kernelgen.Sigmoid, Gamma: 2, Coef0: -1}})
	m, o := p.model(t, oracle.Must(Preconditioner(t.Context(), p.engine))), Options{Ridge: 0.01}
	_, err := FitExact(t.Context(), p.engine, m, Numbers(p.y), ExactOptions{Options: o})
	if !errors.Is(err, approx.ErrIndefinite) {
		t.Errorf("the exact fit: %v", err)
	}
	fitted := closeLater(t, oracle.Must(Fit(t.Context(), m, Numbers(p.y), o)))
	if _, err := fitted.PredictVariance(t.Context(), kernelgen.MatrixRows(p.x, nil),
		func(Predictions) error { return nil }); !errors.Is(err, ErrNoVariance) {
		t.Errorf("the variance: %v", err)
	}
	if _, err := m.LogDet(0.01); err == nil {
		t.Error("there is a log-determinant")
	}
}

func TestLikelihoodIsTheNormalDensity(t *testing.T) {
	p := newProblem(t, 50, 0)
	for _, columns := range []int{15, 50} {
		m := p.model(t, approx.Options{Columns: columns})
		a := oracle.Shift(dense(t, m), 0.2)
		logDet, _ := mat.LogDet(a)
		want := -(oracle.Mul(column(p.y).T(), solve(t, a, column(p.y))).At(0, 0) + logDet + 50*math.Log(2*math.Pi)) / 2
		oracle.Near(t, "log det", oracle.Must(LogDet(m, 0.2)), logDet, 1e-8)
		oracle.Near(t, "likelihood", oracle.Must(LogMarginalLikelihood(t.Context(), m, p.y, 0.2)), want, 1e-7)
	}
}

func TestVariancesStayWithTheirRows(t *testing.T) {
	p := newProblem(t, 50, 0)
	fitted := closeLater(t, oracle.Must(Fit(t.Context(), p.model(t, approx.Options{}), Numbers(p.y), Options{})))
	index := make([]int, 9001) // several batches and chunks
	for i := range index {
		index[i] = i % 19
	}
	_, few := predictAll(t, fitted, p.fresh)
	_, many := predictAll(t, fitted, oracle.Pick(p.fresh, index, nil))
	oracle.Agree(t, "the variances", many, oracle.Pick(few, index, nil), 1e-12)
}
