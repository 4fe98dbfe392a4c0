package learn

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn/internal/policy"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// table has a wave in its first column, a trend in a heavily skewed second, and noise in large units in the third.
func table(rows int, seed uint64) (x *mat.Dense, y []float64) {
	rng := oracle.Rand(seed)
	x = oracle.Gaussian(rng, rows, 3)
	for i := range rows {
		row := x.RawRowView(i)
		y = append(y, 100+30*math.Sin(2*row[0])+10*row[1]+3*rng.NormFloat64())
		row[1], row[2] = math.Exp(3*row[1]), 1e4*row[2]
	}
	return x, y
}

func TestTrainFindsWhatMattersAndKnowsItsError(t *testing.T) {
	x, y := table(400, 1)
	p := closeLater(t, oracle.Must(Train(t.Context(), x, Numbers(y), TrainOptions{})))
	fresh, truth := table(1000, 2)
	values, variances := predictAll(t, p, fresh)
	covered := 0
	for i, want := range truth {
		if math.Abs(values.At(i, 0)-want) < 1.96*math.Sqrt(variances.At(i, 0)+p.Noise) {
			covered++
		}
	}
	rmse, scales := floats.Distance(values.RawMatrix().Data, truth, 2)/math.Sqrt(1000), p.Points().FeatureScales()
	if rmse > 5 || covered < 910 || covered > 985 || p.Points().Scale() != dataset.ScaleRank || scales[2] > scales[0]/10 {
		t.Errorf("RMSE %g with noise of 3, %d of 1000 covered, scale %s times %v",
			rmse, covered, p.Points().Scale(), scales)
	}
}

func TestChooseKeepsWhatIsGivenAndRanksTheColumns(t *testing.T) {
	x, y := table(250, 1)
	p := new(fixture).read(t, x, nil, kernelgen.Options{})
	given := TrainOptions{Ridge: 0.02, Options: kernelgen.Options{Kernel: kernelgen.Kernel{Name: kernelgen.Matern52},
		Scale: dataset.ScaleRank}}
	c := oracle.Must(Choose(t.Context(), p.engine, Numbers(y), given))
	if c.Ridge != 0.02 || p.source.Points().Kernel().Name != kernelgen.Matern52 || c.Matrix.Scale != dataset.ScaleRank ||
		len(p.engine.Ledger()) > 0 {
		t.Errorf("chose %+v", c)
	}
	if in := c.Important; !strings.HasSuffix(in[0].Column, "1") || !strings.HasSuffix(in[1].Column, "2") ||
		in[1].Share < 0.05 ||
		in[2].Share > 0.02 {
		t.Errorf("the columns matter as %v", in)
	}
}

// chooseOnFolds is Choose with the whole search, but on only some of the folds.
func chooseOnFolds(t *testing.T, folds int, x *mat.Dense, targets *Targets, o TrainOptions) (kernelgen.Options, []Importance) {
	job := o.Job()
	job.policy = policy.Default()
	job.policy.FoldedGroups = folds * x.RawMatrix().Rows / job.policy.Folds
	plan := closeLater(t, oracle.Must(job.Plan(t.Context(), new(fixture).read(t, x, nil, kernelgen.Options{}).engine, targets)))
	return plan.choice.matrix, plan.choice.important
}

func TestChooseFindsTheLaplacianKernelForSteps(t *testing.T) {
	x, y := oracle.Gaussian(oracle.Rand(1), 300, 5), make([]float64, 300)
	for i := range y {
		for _, v := range x.RawRowView(i)[1:] {
			y[i] += math.Copysign(1, v)
		}
	}
	for _, given := range []string{"", kernelgen.Laplacian} {
		o := TrainOptions{Options: kernelgen.Options{Kernel: kernelgen.Kernel{Name: given}, Scale: dataset.ScaleStandard}}
		chosen, important := chooseOnFolds(t, 3, x, Numbers(y), o)
		if s := chosen.FeatureScales; chosen.Kernel.Name != kernelgen.Laplacian || s[0] > s[1]/3 || important[3].Share < 0.1 {
			t.Errorf("given %q, chose %+v, where the columns matter as %v", given, chosen, important)
		}
	}
}

func TestWithoutTimeTrainStillFitsAndSaysSo(t *testing.T) {
	x, y := table(12_000, 1) // too many for an exact fit on one thread of any machine, in the least time that is granted
	var warnings []string
	p := closeLater(t, oracle.Must(Train(t.Context(), x, Numbers(y), TrainOptions{
		TimeLimit: time.Nanosecond, Resources: pass.Resources{Threads: 1, Warn: func(m string) { warnings = append(warnings, m) }},
	})))
	if p.Convergence != nil || *p.ValidationError > 20 || !strings.Contains(strings.Join(warnings, ""), "time is short") {
		t.Errorf("%+v, with the warnings %q", p.Summary, warnings)
	}
}

func TestProbabilitiesAreThoseOfTheClasses(t *testing.T) {
	rng, chance := oracle.Rand(1), func(x float64) float64 { return 1 / (1 + math.Exp(1-3*x)) }
	x, labels := oracle.Gaussian(rng, 1200, 1), make([]string, 1200)
	for i := range labels {
		labels[i] = map[bool]string{false: "no", true: "yes"}[rng.Float64() < chance(x.At(i, 0))]
	}
	p := closeLater(t, oracle.Must(Train(t.Context(), x, Labels(labels),
		TrainOptions{Options: kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 1}}})))
	at := []float64{-1.5, -0.5, 0, 0.5, 1, 1.5}
	oracle.Must(p.Predict(t.Context(), kernelgen.MatrixRows(column(at), nil), func(run Predictions) error {
		for i, v := range at {
			if got := run.Probabilities.RawRowView(i); math.Abs(got[1]-chance(v)) > 0.07 ||
				math.Abs(got[0]+got[1]-1) > 1e-12 {
				t.Errorf("at %g the probabilities are %v, and the true one of yes is %.3f", v, got, chance(v))
			}
		}
		return nil
	}))
}

func TestPlanExactForeseesTheIterations(t *testing.T) {
	p, o := newProblem(t, 600, 0), ExactOptions{Options: Options{Ridge: 0.01}}
	plan := oracle.Must(PlanExact(t.Context(), p.engine, Numbers(p.y), o, 0))
	if len(p.engine.Ledger()) > 0 {
		t.Error("the plan made a pass")
	}
	fitted := closeLater(t, oracle.Must(FitExact(t.Context(), p.engine, nil, Numbers(p.y), o)))
	if planned := len(plan.Passes) - 1; math.Abs(float64(planned-fitted.Iterations)) > 1 ||
		plan.Model.Columns != fitted.Columns {
		t.Errorf("planned %d iterations and %+v, and made %d with %d columns",
			planned, plan.Model, fitted.Iterations, fitted.Columns)
	}
}

// With every row for a neighbour, the variance is the exact one, which the model with every column also gives.
func TestNeighboursSeeNewRowsFilledAndRanked(t *testing.T) {
	x, y := table(60, 1)
	fresh, _ := table(10, 2)
	fresh.Set(3, 1, math.NaN())
	p := new(fixture).read(t, x, nil, kernelgen.Options{Scale: dataset.ScaleRank, Missing: dataset.MissingMedian})
	o := ExactOptions{Options: Options{Ridge: 0.1, Bias: true}}
	_, want := predictAll(t, closeLater(t, oracle.Must(FitExact(t.Context(), p.engine, nil, Numbers(y), o))), fresh)
	o.Calibrate = true
	local := closeLater(t, oracle.Must(FitExact(t.Context(), p.engine, nil, Numbers(y), o)))
	_, got := predictAll(t, local, fresh)
	want.Scale(local.Signal, want)
	if got.At(3, 0) <= want.At(3, 0) {
		t.Errorf("a filled gap has the variance %g, and its median alone %g", got.At(3, 0), want.At(3, 0))
	}
	got.Set(3, 0, want.At(3, 0))
	oracle.Agree(t, "the variances", got, want, 1e-5)
}

func TestAFitFarFromConvergedDoesNotFlatterItself(t *testing.T) {
	p := newProblem(t, 600, 0)
	m := p.model(t, approx.Options{Method: approx.Standard, Columns: 2})
	o := ExactOptions{Options: Options{Ridge: 1e-3, Bias: true}, Preconditioner: ByModel, MaxPasses: 1}
	fitted := closeLater(t, oracle.Must(FitExact(t.Context(), p.engine, m, Numbers(p.y), o)))
	values, _ := predictAll(t, fitted, p.x)
	if rmse := floats.Distance(values.RawMatrix().Data, p.y, 2) / math.Sqrt(600); fitted.Residual < 0.1 || *fitted.ValidationError < 0.8*rmse {
		t.Errorf("the residual is %g, the training error %g and the validation error %g", fitted.Residual, rmse, *fitted.ValidationError)
	}
}

func TestARareClassIsNotTakenForNoise(t *testing.T) {
	for seed := range uint64(2) {
		rng := oracle.Rand(seed)
		x, labels := oracle.Gaussian(rng, 700, 8), make([]string, 700)
		for i := range labels {
			labels[i] = fmt.Sprint(rng.Float64() < 1/(1+math.Exp(4.5-1.5*x.At(i, 0))))
		}
		o := oneKernel
		o.Scale, o.FeatureScales = dataset.ScaleStandard, slices.Repeat([]float64{1}, 8)
		// Rows lie about 4 apart, so a much narrower kernel would see no neighbours.
		if chosen, _ := chooseOnFolds(t, 2, x, Labels(labels), o); chosen.Kernel.Alpha < 1 {
			t.Errorf("seed %d: α is %g", seed, chosen.Kernel.Alpha)
		}
	}
}
