package learn

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn/internal/joint"
	"github.com/nysstream/nysstream/approx/learn/internal/noise"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// plane is a field on the unit square with no rows in its upper right quarter, and new rows all over it.
type plane struct {
	fixture
	kernel     func(x, y []float64) float64
	rowWeights []float64
}

const planeRidge = 0.05

func newPlane(t *testing.T, rows, newRows int, kernel string, length float64) *plane {
	rng := oracle.Rand(3)
	p := &plane{fixture: fixture{x: mat.NewDense(rows, 2, nil), fresh: mat.NewDense(newRows, 2, nil)}}
	for len(p.y) < rows {
		if x, y := rng.Float64(), rng.Float64(); min(x, y) < 0.5 {
			p.x.SetRow(len(p.y), []float64{x, y})
			p.y, p.rowWeights = append(p.y, 3+math.Sin(6*x)*y+0.1*rng.NormFloat64()), append(p.rowWeights, 0.5+rng.Float64())
		}
	}
	p.fresh.Apply(func(int, int, float64) float64 { return rng.Float64() }, p.fresh)
	p.kernel = map[string]func(x, y []float64) float64{
		kernelgen.RBF:      oracle.RBF(length * length),
		kernelgen.Matern12: func(x, y []float64) float64 { return math.Exp(-math.Hypot(x[0]-y[0], x[1]-y[1]) / length) },
		kernelgen.Linear:   func(x, y []float64) float64 { return x[0]*y[0] + x[1]*y[1] },
	}[kernel]
	p.read(t, p.x, nil, kernelgen.Options{Kernel: kernelgen.Kernel{Name: kernel, Alpha: length * length}})
	return p
}

// covariance is that of ordinary kriging, from the textbook's bordered system.
func (p *plane) covariance(t *testing.T) *mat.Dense {
	m := len(p.y)
	a, cross := oracle.Kernel(p.x, p.x, p.kernel).Grow(1, 1).(*mat.Dense), oracle.Kernel(p.x, p.fresh, p.kernel).Grow(1, 0).(*mat.Dense)
	for i, weight := range p.rowWeights {
		a.Set(i, i, a.At(i, i)+planeRidge/weight)
		a.Set(i, m, 1)
		a.Set(m, i, 1)
	}
	for j := range p.fresh.RawMatrix().Rows {
		cross.Set(m, j, 1)
	}
	c := oracle.Kernel(p.fresh, p.fresh, p.kernel)
	c.Sub(c, oracle.Mul(cross.T(), solve(t, a, cross)))
	return c
}

// fit returns a predictor that has been through a file.
func (p *plane) fit(t *testing.T, job Job) *Predictor {
	targets := Numbers(p.y).Weighted(p.rowWeights)
	job.Ridge, job.Bias, job.Residual = planeRidge, true, map[bool]float64{true: 1e-9}[job.Exact]
	dir := filepath.Join(t.TempDir(), "predictor")
	if err := closeLater(t, oracle.Must(job.run(t.Context(), p.engine, targets))).Save(t.Context(), dir); err != nil {
		t.Fatal(err)
	}
	return closeLater(t, oracle.Must(Load(t.Context(), pass.NewWorkspace(pass.Resources{Threads: 1}), dir)))
}

func posteriorOf(t *testing.T, p *Predictor, x *mat.Dense) *Posterior {
	q, _, err := p.PredictJointly(t.Context(), kernelgen.MatrixRows(x, nil), func(Predictions) error { return nil })
	if err != nil {
		t.Fatal(err)
	}
	return closeLater(t, q)
}

// worstCorrelation returns the largest error of an entry, as a share of its two standard deviations.
func worstCorrelation(got, want mat.Matrix) (worst float64) {
	n, _ := want.Dims()
	for i := range n * n {
		worst = max(worst, math.Abs(got.At(i/n, i%n)-want.At(i/n, i%n))/math.Sqrt(want.At(i/n, i/n)*want.At(i%n, i%n)))
	}
	return worst
}

func TestTheCovarianceIsThatOfKriging(t *testing.T) {
	const rows = 280 // more than a tile, and than a row's neighbours
	for name, c := range map[string]struct {
		job       Job
		length    float64
		tolerance float64
	}{
		"a model":    {Job{Approximation: approx.Options{Method: approx.Modified, Columns: rows}}, 1, 1e-6},
		"landmarks":  {Job{Approximation: approx.Options{Method: approx.Standard, Columns: rows}}, 1, 1e-3},
		"exact":      {Job{TrainOptions: TrainOptions{Exact: true}, Approximation: approx.Options{Columns: 20}}, 30, 1e-6},
		"neighbours": {Job{TrainOptions: TrainOptions{Exact: true}, Calibrate: true}, 0.2, 5e-3},
	} {
		p := newPlane(t, rows, 60, kernelgen.Matern12, c.length)
		predictor := p.fit(t, c.job)
		predictor.Signal, predictor.noise = 3, nil
		got, want := oracle.Must(posteriorOf(t, predictor, p.fresh).Covariance(t.Context())), p.covariance(t)
		want.Scale(predictor.Signal, want)
		if worst := worstCorrelation(got, want); !(worst < c.tolerance) || (predictor.local != nil) != (name == "neighbours") {
			t.Errorf("%s: an entry is off by %g of its standard deviations, and the variance is local: %t", name, worst, predictor.local != nil)
		}
		_, variances := predictAll(t, predictor, p.fresh)
		if !mat.EqualApprox(got.DiagView(), mat.NewDiagDense(60, variances.RawMatrix().Data), 1e-12) {
			t.Errorf("%s: the diagonal is not the variances", name)
		}
	}
}

// checkDraws compares the draws' mean and covariance with what they should be, allowing for their number.
func checkDraws(t *testing.T, name string, q *Posterior, mean, covariance *mat.Dense) {
	const count, deviations = 2000, 5.5
	draws := oracle.Must(closeTall(t, oracle.Must(q.Draws(t.Context(), count, 1))).Dense(t.Context()))
	draws.Apply(func(i, _ int, v float64) float64 { return v - mean.At(i, 0) }, draws)
	for i := range q.Len() {
		if z := mat.Sum(draws.RowView(i)) / math.Sqrt(count*covariance.At(i, i)); !(math.Abs(z) < deviations) {
			t.Fatalf("%s: the mean of row %d is off by %g standard errors", name, i, z)
		}
	}
	got := linalg.ToGonum(linalg.Product(1, linalg.FromGonum(draws), linalg.N, linalg.FromGonum(draws), linalg.T))
	got.Scale(1.0/count, got)
	if worst := worstCorrelation(got, covariance); !(worst < deviations*math.Sqrt2/math.Sqrt(count)) {
		t.Errorf("%s: an entry of the covariance is off by %g of its standard deviations", name, worst)
	}
	if total := mat.Sum(got) / mat.Sum(covariance); !(math.Abs(total-1) < 0.12) {
		t.Errorf("%s: the sum over all rows has %g times the variance that it should", name, total)
	}
}

func closeTall(t *testing.T, m *pass.Tall) *pass.Tall {
	t.Cleanup(m.Close)
	return m
}

func TestDrawsInBlocksHaveTheWholeCovariance(t *testing.T) {
	whole := Job{Approximation: approx.Options{Method: approx.Standard, Columns: 120}}
	for _, c := range []struct {
		kernel string
		length float64
		job    Job
	}{
		{kernelgen.Matern12, 0.3, Job{TrainOptions: TrainOptions{Exact: true}, Calibrate: true}},
		{kernelgen.RBF, 0.15, whole},
		{kernelgen.Linear, 0, whole},
	} {
		p := newPlane(t, 120, 300, c.kernel, c.length)
		predictor := p.fit(t, c.job)
		predictor.Signal, predictor.noise = 0, nil
		q := posteriorOf(t, predictor, p.fresh)
		q.sizes = joint.Sizes{Together: 20, Near: 40, Anchors: 10, Given: 190} // so that a few rows take many blocks
		mean, _ := predictAll(t, predictor, p.fresh)
		checkDraws(t, c.kernel, q, mean, p.covariance(t))
	}
}

func TestDrawsFollowTheNoiseModelAndTheSeed(t *testing.T) {
	p := newPlane(t, 50, 30, kernelgen.Matern12, 0.3)
	predictor := p.fit(t, Job{Approximation: approx.Options{Method: approx.Standard, Columns: 50}})
	predictor.Signal, predictor.Noise = 4, 4*planeRidge
	predictor.noise = noise.Model{{Input: 1, Knots: []float64{0, 1}, Logs: []float64{0, 1}}}
	q := posteriorOf(t, predictor, p.fresh)
	mean, _ := predictAll(t, predictor, p.fresh)
	checkDraws(t, "a noise model", q, mean, oracle.Must(q.Covariance(t.Context())))
	draw := func(seed uint64) string {
		return fmt.Sprint(oracle.Must(closeTall(t, oracle.Must(q.Draws(t.Context(), 1, seed))).Dense(t.Context())).RawMatrix().Data)
	}
	if first := draw(1); first != draw(1) || first == draw(2) {
		t.Error("the draws are not a function of the seed")
	}
}

// The training rows lie too far apart to show that the box kernel is indefinite, but the new rows do not.
func TestDrawsWarnOfAnIndefiniteCovarianceButNotOfRounding(t *testing.T) {
	box := func(x, y []float64) float64 { return map[bool]float64{true: 1}[math.Abs(x[0]-y[0]) < 0.5] }
	x, fresh := mat.NewDense(12, 1, nil), mat.NewDense(40, 1, nil)
	x.Apply(func(i, _ int, _ float64) float64 { return float64(i) }, x)
	fresh.Apply(func(i, _ int, _ float64) float64 { return float64(i) / 7 }, fresh)
	for _, c := range []struct {
		kernel kernelgen.Kernel
		ridge  float64
		warns  bool
	}{
		{kernelgen.Kernel{Name: "box", Func: box}, 0.1, true},
		{kernelgen.Kernel{Alpha: 1}, 0.1, false},
		{kernelgen.Kernel{Alpha: 400}, 1e-14, false}, // it leaves no variance but rounding
	} {
		p := new(fixture).read(t, x, nil, kernelgen.Options{Kernel: c.kernel})
		m := p.model(t, approx.Options{Method: approx.Standard, Columns: 12})
		predictor := closeLater(t, oracle.Must(Fit(t.Context(), m, Numbers(mat.Col(nil, 0, x)), Options{Ridge: c.ridge})))
		closeTall(t, oracle.Must(posteriorOf(t, predictor, fresh).Draws(t.Context(), 1, 1)))
		if strings.Contains(fmt.Sprint(p.warnings), "the new rows is not positive semidefinite") != c.warns {
			t.Errorf("%v: the warnings are %q", c.kernel, p.warnings)
		}
	}
}

func TestAGridCoversTheTrainingRows(t *testing.T) {
	rng, table := oracle.Rand(1), "lat,kind,lon,y\n-10,a,170,1\n30,b,-160,2\n"
	for i := range 40 {
		table += fmt.Sprintf("%g,%c,%g,%g\n", 40*rng.Float64()-10, 'a'+i%2, 170+30*rng.Float64(), rng.Float64())
	}
	path := filepath.Join(t.TempDir(), "pacific.csv")
	if err := os.WriteFile(path, []byte(table), 0o666); err != nil {
		t.Fatal(err)
	}
	for want, o := range map[string]kernelgen.Options{
		"{lon 170 200 3} {lat -10 30 2}":  {LonLat: []string{"lon", "lat"}},
		"{lon -160 200 3} {lat -10 30 2}": {Scale: dataset.ScaleRank},
	} {
		o.Kernel.Alpha = 1
		p := closeLater(t, oracle.Must(TrainFile(t.Context(), path, dataset.Options{LabelColumn: "y"}, TrainOptions{Options: o, Ridge: 1})))
		if _, err := p.Grid(t.Context(), GridOptions{Width: 3, Height: 2}); err == nil || !strings.Contains(err.Error(), `needs "kind"`) {
			t.Errorf("without a kind, got %v", err)
		}
		if _, err := p.Grid(t.Context(), GridOptions{Width: 3, Height: 2, At: map[string]string{"kind": "c"}}); err == nil {
			t.Error("a kind that training lacked was taken")
		}
		for range 2 { // from the profile, and then from the points themselves
			g := oracle.Must(p.Grid(t.Context(), GridOptions{Width: 3, Height: 2, At: map[string]string{"kind": "b"}}))
			round := func(a Axis) Axis { return Axis{a.Name, math.Round(a.Low), math.Round(a.High), a.Nodes} }
			if got := fmt.Sprint(round(g.X), round(g.Y)); got != want {
				t.Errorf("the axes are %s, want %s", got, want)
			}
			p.profile = nil
		}
	}
}
