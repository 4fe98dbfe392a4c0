package learn

import (
	"errors"
	"fmt"
	"math"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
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

func TestTheUnitOfTheWeightsChangesNoChoice(t *testing.T) {
	wide, narrow := newProblem(t, 150, 0), narrowProblem(t, 550, kernelgen.OrderNone)
	for name, c := range map[string]struct {
		*fixture
		Job
	}{
		"model":     {wide, Job{Approximation: approx.Options{Columns: 30}}},
		"landmarks": {wide, Job{Approximation: approx.Options{Method: approx.Standard, Columns: 30}, Calibrate: true}},
		"exact":     {wide, Job{TrainOptions: TrainOptions{Exact: true}, Calibrate: true}},
		"narrow":    {narrow, Job{TrainOptions: TrainOptions{Exact: true}, Residual: 1e-5}},
		"auto":      {newProblem(t, 60, 0), TrainOptions{}.Job()},
	} {
		fit := func(unit float64) (ridge float64, values, variances *mat.Dense) {
			weights := slices.Clone(unevenly(c.fixture).weights)
			floats.Scale(unit, weights)
			plan := closeLater(t, oracle.Must(c.Plan(t.Context(), pass.NewEngine(c.source, nil), Numbers(c.y).Weighted(weights))))
			if name == "narrow" && !plan.narrow {
				t.Error("the narrow kernel was taken for a wide one")
			}
			p := closeLater(t, oracle.Must(plan.Run(t.Context())))
			values, variances = predictAll(t, p, c.fresh)
			return p.Ridge / unit, values, variances
		}
		ridge, values, variances := fit(1)
		for _, unit := range []float64{1e-6, 1e6} {
			gotRidge, gotValues, gotVariances := fit(unit)
			oracle.Near(t, name+": the ridge", gotRidge, ridge, 1e-9*ridge)
			oracle.Agree(t, name+": the predictions", gotValues, values, 1e-4)
			oracle.Agree(t, name+": the variances", gotVariances, variances, 1e-3)
		}
	}
}

func TestACallersKernelGetsItsRowsAsTheyAre(t *testing.T) {
	x, y := mat.NewDense(40, 1, nil), make([]float64, 40)
	for i := range y {
		x.Set(i, 0, float64(1000+i))
		y[i] = math.Sin(float64(i) / 5)
	}
	var sawOthers atomic.Bool
	own := kernelgen.Kernel{Name: "own", Func: func(a, b []float64) float64 {
		if a[0] != math.Trunc(a[0]) || a[0] < 1000 {
			sawOthers.Store(true)
		}
		return math.Exp(-math.Abs(a[0]-b[0]) / 10)
	}}
	p := closeLater(t, oracle.Must(Train(t.Context(), x, Numbers(y), TrainOptions{Options: kernelgen.Options{Kernel: own}})))
	if sawOthers.Load() || *p.ValidationError > 0.1 {
		t.Errorf("the rows were scaled by %q, and the error is %g", p.Points().Scale(), *p.ValidationError)
	}
}

func TestATemporaryStoreGivesTheSameFitAndHasNoName(t *testing.T) {
	for _, order := range []kernelgen.Order{kernelgen.OrderNone, kernelgen.OrderLocality} {
		p, scratch := narrowProblem(t, 550, order), t.TempDir()
		fit := func(leastSaving float64) *mat.Dense {
			job := TrainOptions{Ridge: 0.03, Options: kernelgen.Options{
				Kernel: kernelgen.Kernel{Alpha: 0.002}, Scale: dataset.ScaleNone, Order: order, BlockColumns: 256,
			}}.Job()
			job.Calibrate, job.Residual, job.policy = false, 1e-5, policy.Default()
			job.policy.SmallTableRows, job.policy.LeastStoreSaving = 0, leastSaving
			job.Progress = func(int, float64) { // whatever is here now would be left by a kill
				if names := oracle.Must(os.ReadDir(scratch)); len(names) > 0 && runtime.GOOS != "windows" {
					t.Errorf("the scratch folder holds %v", names)
				}
			}
			w := pass.NewWorkspace(pass.Resources{Scratch: scratch})
			k := oracle.Must(kernelgen.Read(t.Context(), w, kernelgen.MatrixRows(p.x, nil), kernelgen.Options{Tolerance: 1e-7}))
			plan := closeLater(t, oracle.Must(job.Plan(t.Context(), pass.NewEngine(closeLater(t, k), w), Numbers(p.y))))
			values, _ := predictAll(t, closeLater(t, oracle.Must(plan.Run(t.Context()))), p.fresh)
			_, ledger, build := plan.Work()
			stored, read := leastSaving < 0, ledger[len(ledger)-1].BytesRead > 0
			if plan.TemporaryStore != stored || (build != nil) != stored || read != stored {
				t.Errorf("%s: %+v made the passes %+v", order, plan, ledger)
			}
			return values
		}
		oracle.Agree(t, string(order), fit(-1000), fit(1000), 1e-4)
	}
}

func TestAnExactFitWithoutTimeIsRefusedOrEndsEarly(t *testing.T) {
	p := newProblem(t, 600, 0)
	job := TrainOptions{Exact: true, TimeLimit: time.Nanosecond, Options: kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 1}}}.Job()
	job.policy = policy.Default()
	job.policy.SmallTableRows, job.policy.LeastSeconds = 0, 1e-9
	_, err := job.Plan(t.Context(), p.engine, Numbers(p.y))
	if refusal, ok := errors.AsType[*pass.Problem](err); !ok || refusal.Code != "out_of_time" || len(p.engine.Ledger()) > 0 {
		t.Errorf("without any time: %v", err)
	}

	job.policy.LeastSeconds, job.Residual, job.Calibrate, job.Preconditioner = 100, 1e-9, false, ByNeighbours
	fitted := closeLater(t, oracle.Must(job.run(t.Context(), pass.NewEngine(p.source, p.engine.Workspace()), Numbers(p.y))))
	if fitted.Converged || fitted.Iterations != 1 || !strings.Contains(fmt.Sprint(p.warnings), "time ran out") {
		t.Errorf("past the deadline: %+v, with the warnings %q", fitted.Convergence, p.warnings)
	}
}

func TestEverySolverCalibratesItsVariance(t *testing.T) {
	x, y := table(2600, 1)
	fresh, truth := table(1000, 2)
	for solver, job := range map[Solver]Job{
		OnModel:     {Approximation: approx.Options{Method: approx.Standard, Columns: 100, Rank: 40}},
		OnLandmarks: {Approximation: approx.Options{Method: approx.Standard, Columns: 100}},
		OnMatrix:    {TrainOptions: TrainOptions{Exact: true}, Residual: 1e-3},
	} {
		job.Bias, job.Calibrate = true, true
		p := new(fixture).read(t, x, nil, kernelgen.Options{Scale: dataset.ScaleRank})
		plan := closeLater(t, oracle.Must(job.Plan(t.Context(), p.engine, Numbers(y))))
		share := coverage(t, closeLater(t, oracle.Must(plan.Run(t.Context()))), fresh, truth)
		if plan.Solver != solver || share < 0.91 || share > 0.98 {
			t.Errorf("%s was planned as %s, and covers %g", solver, plan.Solver, share)
		}
	}
}

// coverage returns the share of the rows whose truth is inside the 95% interval.
func coverage(t *testing.T, p *Predictor, x *mat.Dense, truth []float64) (share float64) {
	values, variances := predictAll(t, p, x)
	for i, want := range truth {
		if math.Abs(values.At(i, 0)-want) < 1.96*math.Sqrt(variances.At(i, 0)+p.Noise) {
			share += 1 / float64(len(truth))
		}
	}
	return share
}

// With many outputs, the solver inverts its factor and tries the ridges a few at a time.
func TestManyTargetsAreFittedAsEachAlone(t *testing.T) {
	p := newProblem(t, 200, 0)
	y := oracle.Kernel(p.x, oracle.Gaussian(oracle.Rand(5), 100, 4), oracle.RBF(3))
	o := LandmarkOptions{Options: Options{Bias: true}, Model: approx.Options{Landmarks: oracle.Range(60)}}
	fit := func(y mat.Matrix) *Predictor {
		return closeLater(t, oracle.Must(FitLandmarks(t.Context(), p.engine, Columns(y), o)))
	}
	trial := fit(y).Trials[7]
	o.Ridge = trial.Ridge
	all := fit(y)
	oracle.Near(t, "a later ridge's error", trial.RMSE, *all.ValidationError, 1e-9)
	together, _ := predictAll(t, all, p.fresh)
	alone, _ := predictAll(t, fit(y.ColView(99)), p.fresh)
	oracle.Agree(t, "the last target", together.ColView(99), alone, 1e-8)
}
