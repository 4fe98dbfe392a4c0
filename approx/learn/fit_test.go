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
	explained := oracle.Mul(p.cross, solve(t, oracle.Shift(p.k, 0.1), p.cross.T()))
	wantVariances := mat.NewDense(20, 1, nil)
	wantVariances.Apply(func(i, _ int, _ float64) float64 { return 1 - explained.At(i, i) }, wantVariances)
	for _, method := range approx.Methods() {
		m := p.model(t, approx.Options{Method: method, Columns: 90})
		for _, o := range []Options{{Ridge: 0.1}, {Ridge: 0.1, Bias: true}} {
			values, variances := predictAll(t, closeLater(t, oracle.Must(Fit(t.Context(), m, Numbers(p.y), o))), p.fresh)
			oracle.Agree(t, fmt.Sprint(method, o), values, ridgeOracle(t, p.k, p.cross, column(p.y), o), 1e-6)
			oracle.Agree(t, fmt.Sprint(method, " variances"), variances, wantVariances, 1e-6)
		}
	}
}

func TestFitPredictsThroughTheModelsKernel(t *testing.T) {
	p := newProblem(t, 150, 0)
	for _, how := range []approx.Options{
		{Method: approx.Standard}, {Method: approx.QR, Rank: 10}, {Method: approx.Modified}, {Method: approx.SS},
		{Method: approx.SSJoint, Refine: 1}, {Method: approx.SSJoint, Sampler: approx.KMeans},
	} {
		how.Columns = 25
		m, o := p.model(t, how), Options{Ridge: 0.05, Bias: how.Method != approx.Modified}
		dir := filepath.Join(t.TempDir(), "p")
		if err := closeLater(t, oracle.Must(Fit(t.Context(), m, Numbers(p.y), o))).Save(t.Context(), dir); err != nil {
			t.Fatal(err)
		}
		values, variances := predictAll(t, closeLater(t, oracle.Must(Load(t.Context(), nil, dir))), p.x)
		if how.Method == approx.SSJoint { // it predicts as modified does
			how.Method = approx.Modified
			m = p.model(t, how)
		}
		k := dense(t, m)
		oracle.Agree(t, fmt.Sprint(how), values, ridgeOracle(t, k, oracle.Shift(k, -m.Delta), column(p.y), o), 1e-6)
		if mat.Min(variances) < 0 || mat.Max(variances) > 1 {
			t.Errorf("%v: variances from %g to %g", how, mat.Min(variances), mat.Max(variances))
		}
	}
}

func TestLeaveOneOutIsThatOfRefitting(t *testing.T) {
	p := newProblem(t, 40, 0)
	m := p.model(t, approx.Options{Method: approx.SS, Columns: 20})
	k := dense(t, m)
	for _, bias := range []bool{false, true} {
		fitted := closeLater(t, oracle.Must(Fit(t.Context(), m, Numbers(p.y), Options{Bias: bias})))
		least, chosen := math.Inf(1), math.NaN()
		for _, trial := range fitted.Trials {
			squares := 0.0
			for i, y := range p.y {
				rest := slices.Delete(oracle.Range(40), i, i+1)
				guess := ridgeOracle(t, oracle.Pick(k, rest, rest), oracle.Pick(k, []int{i}, rest),
					oracle.Pick(column(p.y), rest, nil), Options{trial.Ridge, bias}).At(0, 0)
				squares += (guess - y) * (guess - y)
			}
			oracle.Near(t, fmt.Sprint(trial, bias), trial.RMSE, math.Sqrt(squares/40), 1e-7)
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
		classes.fill(0, signs)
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
		{Residual: 1e-3}: "", {MaxPasses: 2}: "--max-passes", {Residual: 1e-20}: "rounding allows no less",
	} {
		o.Ridge, p.warnings = 0.1, nil
		fitted := closeLater(t, oracle.Must(FitExact(t.Context(), p.engine, m, Numbers(p.y), *o)))
		b := oracle.Must(fitted.weights.Dense(t.Context()))
		want := oracle.Error(column(p.y), oracle.Mul(oracle.Shift(p.k, 0.1), b))
		oracle.Near(t, "the residual", fitted.Residual, want, 1e-9)
		if fitted.Converged != (cure == "") || !strings.Contains(strings.Join(p.warnings, ""), cure) {
			t.Errorf("%+v: %+v, with the warnings %q", o, fitted.Convergence, p.warnings)
		}
	}
}

func TestExactFitOfAConstantIsItsBias(t *testing.T) {
	p := newProblem(t, 32, 0)
	m, y := p.model(t, approx.Options{}), slices.Repeat([]float64{7}, 32)
	fitted := oracle.Must(FitExact(t.Context(), p.engine, m, Numbers(y), ExactOptions{Options: Options{Bias: true}}))
	values, _ := predictAll(t, closeLater(t, fitted), p.fresh)
	oracle.Agree(t, "the predictions", values, column(y[:20]), 1e-12)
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
	if _, err := fitted.PredictVariance(t.Context(), kernelgen.MatrixRows(p.x, nil), nil); !errors.Is(err, ErrNoVariance) {
		t.Errorf("the variance: %v", err)
	}
	if _, err := LogDet(m, 0.01); err == nil {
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
