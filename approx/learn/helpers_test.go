package learn

import (
	"fmt"
	"io"
	"math"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn/internal/policy"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

const testAlpha = 2

// fixture is seeded data, its kernel matrix by the oracle, and an engine over the product's.
type fixture struct {
	x, fresh, k, cross *mat.Dense // cross is k(fresh, x)
	y                  []float64
	source             *kernelgen.Computed
	engine             *pass.Engine
	warnings           []string
}

func closeLater[C io.Closer](t *testing.T, c C) C {
	t.Cleanup(func() {
		if err := c.Close(); err != nil {
			t.Error(err)
		}
	})
	return c
}

// newProblem has m rows in 4 dimensions. Their labels are 3 classes, and y is a smooth function of them plus noise.
func newProblem(t *testing.T, m int, tolerance float64) *fixture {
	rng := oracle.Rand(uint64(m))
	p := &fixture{x: oracle.Gaussian(rng, m, 4), fresh: oracle.Gaussian(rng, 20, 4)}
	labels := make([]string, m)
	for i := range labels {
		p.y = append(p.y, 5+math.Sin(p.x.At(i, 0))+p.x.At(i, 1)+0.3*rng.NormFloat64())
		labels[i] = fmt.Sprint(min(1, max(-1, math.Round(p.x.At(i, 2)))))
	}
	p.k, p.cross = oracle.Kernel(p.x, p.x, oracle.RBF(testAlpha)), oracle.Kernel(p.fresh, p.x, oracle.RBF(testAlpha))
	p.read(t, p.x, labels, kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: testAlpha}, Tolerance: tolerance})
	return p
}

func (p *fixture) read(t *testing.T, x *mat.Dense, labels []string, o kernelgen.Options) *fixture {
	w := pass.NewWorkspace(pass.Resources{Threads: 2, Warn: func(m string) { p.warnings = append(p.warnings, m) }})
	p.source = closeLater(t, oracle.Must(kernelgen.Read(t.Context(), w, kernelgen.MatrixRows(x, labels), o)))
	p.engine = pass.NewEngine(p.source, w)
	return p
}

func (p *fixture) model(t *testing.T, o approx.Options) *approx.Model {
	o.Error = approx.ErrorNone
	return closeLater(t, oracle.Must(approx.Run(t.Context(), p.engine, o)).Model)
}

// lightSearch returns a policy that finds and judges its candidates on fewer rows. It is for tests of what a fit does
// with the candidates.
func lightSearch() *policy.Policy {
	rule := policy.Default()
	rule.BlockRows, rule.Blocks, rule.FinalBlocks, rule.EvaluationNeighbours = 64, 4, 4, 40
	return rule
}

// trainLightly is Train under lightSearch.
func trainLightly(t *testing.T, x mat.Matrix, targets *Targets, o TrainOptions) *Predictor {
	job := o.Job()
	job.policy = lightSearch()
	_, matrix := job.Input(dataset.Options{}, o.withTolerance())
	p := new(fixture).read(t, mat.DenseCopyOf(x), nil, matrix)
	return closeLater(t, oracle.Must(job.run(t.Context(), p.engine, targets)))
}

func column(y []float64) *mat.Dense { return mat.NewDense(len(y), 1, y) }

func dense(t *testing.T, m *approx.Model) *mat.Dense {
	size, _ := m.Dims()
	return oracle.Must(m.Apply(t.Context(), oracle.Shift(mat.NewDense(size, size, nil), 1)))
}

func solve(t *testing.T, a, b mat.Matrix) *mat.Dense {
	var x mat.Dense
	if err := x.Solve(a, b); err != nil {
		t.Fatal(err)
	}
	return &x
}

// ridgeOracle returns the outputs for the rows of cross, from the textbook's bordered system if there is a bias.
func ridgeOracle(t *testing.T, k, cross, y *mat.Dense, o Options) *mat.Dense {
	if !o.Bias {
		return oracle.Mul(cross, solve(t, oracle.Shift(k, o.Ridge), y))
	}
	m, _ := k.Dims()
	a := oracle.Shift(k, o.Ridge).Grow(1, 1).(*mat.Dense)
	for i := range m {
		a.Set(i, m, 1)
		a.Set(m, i, 1)
	}
	wide := mat.DenseCopyOf(cross.Grow(0, 1))
	for i := range wide.RawMatrix().Rows {
		wide.Set(i, m, 1)
	}
	return oracle.Mul(wide, solve(t, a, y.Grow(1, 0)))
}

// varianceOracle returns the variances for the rows of cross, under a kernel that is 1 on its diagonal.
func varianceOracle(t *testing.T, k, cross *mat.Dense, o Options) *mat.Dense {
	fresh, m := cross.Dims()
	if o.Bias {
		return krige(t, k, cross, ones(m), ones(fresh), make([]float64, m), mat.Col(nil, 0, ones(m)), o.Ridge).variances
	}
	explained, variances := oracle.Mul(cross, solve(t, oracle.Shift(k, o.Ridge), cross.T())), mat.NewDense(fresh, 1, nil)
	variances.Apply(func(i, _ int, _ float64) float64 { return 1 - explained.At(i, i) }, variances)
	return variances
}

// predictAll returns the outputs and the variances.
func predictAll(t *testing.T, p *Predictor, x *mat.Dense) (values, variances *mat.Dense) {
	var all, spread []float64
	oracle.Must(p.PredictVariance(t.Context(), kernelgen.MatrixRows(x, nil), func(run Predictions) error {
		all, spread = append(all, mat.DenseCopyOf(run.Values).RawMatrix().Data...), append(spread, run.Variances...)
		return nil
	}))
	return mat.NewDense(len(spread), len(all)/len(spread), all), column(spread)
}
