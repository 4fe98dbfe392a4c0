package reml

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/pass"
)

func gaussian(rng *rand.Rand, rows, cols int) linalg.Mat {
	a := linalg.New(rows, cols)
	for i := range a.Data {
		a.Data[i] = rng.NormFloat64()
	}
	return a
}

// simulate draws targets with the covariance signal·k + noise/weight, and a trend of a constant and a covariate. If the rows
// are weighted, some have the weight 0 and a wild target.
func simulate(t *testing.T, rng *rand.Rand, k linalg.Mat, signal, noise float64, weighted bool) Data {
	d := Data{Trend: gaussian(rng, k.Rows, 2)}
	root := k.Clone()
	linalg.AddToDiagonal(root, 1e-9)
	if !factor.Cholesky(1, root) {
		t.Fatal("the covariance is indefinite")
	}
	for i, g := range linalg.Product(1, root, linalg.N, gaussian(rng, k.Rows, 1), linalg.N).Data {
		weight := 1.0
		if weighted {
			weight = 0.3 + 1.4*rng.Float64()
			d.Weights = append(d.Weights, weight)
		}
		d.Trend.Set(i, 0, 1)
		d.Y = append(d.Y, 50+3*d.Trend.At(i, 1)+math.Sqrt(signal)*g+math.Sqrt(noise/weight)*rng.NormFloat64())
		if weighted && i%9 == 0 {
			d.Weights[i], d.Y[i] = 0, 1e6
		}
	}
	return d
}

// A model returns K, given some parameters of which the first two are the signal and the noise.
type model func(theta []float64) linalg.Mat

// textbook is REML by the dense formulas, with gonum's factorisations.
type textbook struct {
	Data
	model
}

func (o textbook) rows() (rows []int) {
	for row := range o.Y {
		if o.Weights.Of(row) > 0 {
			rows = append(rows, row)
		}
	}
	return rows
}

func (o textbook) covariance(theta []float64) *mat.SymDense {
	k, rows := o.model(theta), o.rows()
	v := mat.NewSymDense(len(rows), nil)
	for i, row := range rows {
		for j, other := range rows[:i+1] {
			v.SetSym(i, j, theta[0]*k.At(row, other))
		}
		v.SetSym(i, i, v.At(i, i)+theta[1]/o.Weights.Of(row))
	}
	return v
}

// at returns the log likelihood, the standard errors, and the step of scoring in standard errors.
func (o textbook) at(t *testing.T, theta []float64) (logLikelihood float64, standardErrors, distances []float64) {
	rows := o.rows()
	f, y := mat.NewDense(len(rows), o.Trend.Cols, nil), mat.NewVecDense(len(rows), nil)
	for i, row := range rows {
		f.SetRow(i, o.Trend.Row(row))
		y.SetVec(i, o.Y[row])
	}
	times := func(a, b mat.Matrix) *mat.Dense {
		return linalg.ToGonum(linalg.Product(1, linalg.FromGonum(a), linalg.N, linalg.FromGonum(b), linalg.N))
	}
	var cholesky mat.Cholesky
	var inverse mat.SymDense
	var middle, p, covariance mat.Dense
	if !cholesky.Factorize(o.covariance(theta)) || cholesky.InverseTo(&inverse) != nil {
		t.Fatalf("the covariance at %v is not positive definite", theta)
	}
	solved := times(&inverse, f)
	if err := middle.Inverse(times(f.T(), solved)); err != nil {
		t.Fatal(err)
	}
	p.Sub(&inverse, times(times(solved, &middle), solved.T()))
	py := times(&p, y).ColView(0)
	logLikelihood = -(float64(len(rows)-o.Trend.Cols)*math.Log(2*math.Pi) + cholesky.LogDet() - math.Log(mat.Det(&middle)) -
		math.Log(mat.Det(times(f.T(), f))) + mat.Dot(y, py)) / 2

	information, score := mat.NewDense(len(theta), len(theta), nil), mat.NewVecDense(len(theta), nil)
	var slopes []linalg.Mat // P·dV
	for j := range theta {
		const h = 1e-7
		moved := slices.Clone(theta)
		moved[j] += h
		var slope mat.Dense
		slope.Sub(o.covariance(moved), o.covariance(theta))
		slope.Scale(1/h, &slope)
		slopes = append(slopes, linalg.FromGonum(times(&p, &slope)))
		score.SetVec(j, (mat.Inner(py, &slope, py)-slopes[j].Trace())/2)
		for k := range slopes {
			entry := floats.Dot(slopes[j].Data, slopes[k].Transposed().Data) / 2
			information.Set(j, k, entry)
			information.Set(k, j, entry)
		}
	}
	if err := covariance.Inverse(information); err != nil {
		t.Fatal(err)
	}
	for j := range theta {
		standardErrors = append(standardErrors, math.Sqrt(covariance.At(j, j)))
		distances = append(distances, mat.Dot(covariance.RowView(j), score)/standardErrors[j])
	}
	return logLikelihood, standardErrors, distances
}

// tolerance is how far a fit may be from the textbook's: in standard errors, as a share of them, and in the log likelihood.
type tolerance struct{ distance, share, logLikelihood float64 }

func (o textbook) check(t *testing.T, f *Fit, within tolerance, others ...func(Parameters) float64) {
	t.Helper()
	var theta, got []float64
	variances := []func(Parameters) float64{
		func(p Parameters) float64 { return p.Signal }, func(p Parameters) float64 { return p.Signal * p.Ridge },
	}
	for _, of := range append(variances, others...) {
		value, standardError := f.Estimate(of)
		theta, got = append(theta, value), append(got, standardError)
	}
	logLikelihood, want, distances := o.at(t, theta)
	for j := range theta {
		if !(math.Abs(distances[j]) <= within.distance && math.Abs(got[j]/want[j]-1) <= within.share) {
			t.Errorf("parameter %d is %g ± %g; the maximum is %.3g standard errors of %g away", j, theta[j], got[j], distances[j], want[j])
		}
	}
	if !(math.Abs(f.LogLikelihood-logLikelihood) <= within.logLikelihood+3*f.LogLikelihoodError) || !f.Converged || f.Limit != NoLimit {
		t.Errorf("the fit is %+v, and the log likelihood there is %g", *f, logLikelihood)
	}
}

func relationships(rng *rand.Rand, people, markers int) linalg.Mat {
	x := gaussian(rng, people, markers)
	floats.Scale(1/math.Sqrt(float64(markers)), x.Data)
	return linalg.Product(1, x, linalg.N, x, linalg.T)
}

func engineOf(k linalg.Mat) *pass.Engine {
	return pass.NewEngine(pass.FromMatrix(mat.NewSymDense(k.Rows, k.Data), 0), pass.NewWorkspace(pass.Resources{Threads: 1}))
}

func TestSpectrumAgreesWithTheTextbook(t *testing.T) {
	for _, c := range []struct {
		name                       string
		people, markers, denseRows int
		weighted                   bool
		shift                      float64 // of the diagonal, which makes K indefinite
		within                     tolerance
	}{
		{"dense", 150, 60, 150, false, 0, tolerance{1e-4, 1e-4, 1e-7}},
		{"dense, weighted and indefinite", 150, 60, 150, true, -0.1, tolerance{1e-4, 1e-4, 1e-7}},
		{"probes", 400, 500, 0, false, 0, tolerance{0.2, 0.04, 0.01}},
		{"probes, weighted and indefinite", 400, 200, 0, true, -0.1, tolerance{0.3, 0.05, 0.01}},
		{"probes, low rank", 250, 12, 0, false, 0, tolerance{1e-3, 1e-3, 1e-4}},
	} {
		t.Run(c.name, func(t *testing.T) {
			rng := rand.New(rand.NewPCG(1, 2))
			k := relationships(rng, c.people, c.markers)
			d := simulate(t, rng, k, 2, 2, c.weighted)
			linalg.AddToDiagonal(k, c.shift)
			e := engineOf(k)
			f, err := BySpectrum(t.Context(), e, d, SpectrumOptions{Seed: 1, DenseRows: c.denseRows})
			if err != nil {
				t.Fatal(err)
			}
			textbook{d, func([]float64) linalg.Mat { return k }}.check(t, f, c.within)
			if passes := len(e.Ledger()); passes > 6 || f.Approximate != (passes > 1) {
				t.Errorf("%d passes gave %+v", passes, *f)
			}
		})
	}
}

func TestProbesSayHowWrongTheyAre(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 4))
	k := relationships(rng, 190, 300)
	d := simulate(t, rng, k, 1, 1, false)
	exact, err := BySpectrum(t.Context(), engineOf(k), d, SpectrumOptions{DenseRows: k.Rows})
	if err != nil {
		t.Fatal(err)
	}
	var ridgeErrors, likelihoodErrors []float64 // in standard errors
	for seed := range uint64(12) {
		f, err := BySpectrum(t.Context(), engineOf(k), d, SpectrumOptions{Seed: seed})
		if err != nil {
			t.Fatal(err)
		}
		ridgeErrors = append(ridgeErrors, math.Log(f.Ridge/exact.Ridge)/f.errors[len(f.errors)-1][ridgePlace])
		likelihoodErrors = append(likelihoodErrors, (f.LogLikelihood-exact.LogLikelihood)/f.LogLikelihoodError)
	}
	for _, errors := range [][]float64{ridgeErrors, likelihoodErrors} {
		if size := floats.Norm(errors, 2) / math.Sqrt(float64(len(errors))); !(size > 0.55 && size < 1.6) {
			t.Errorf("the errors are %.2g times their standard errors: %.2f", size, errors)
		}
	}
}

func TestSpectrumAtItsLimits(t *testing.T) {
	k := relationships(rand.New(rand.NewPCG(5, 6)), 140, 200)
	_, vectors, err := factor.Eigen(t.Context(), 1, k.Clone())
	if err != nil {
		t.Fatal(err)
	}
	indefinite := k.Clone()
	linalg.AddToDiagonal(indefinite, -0.3)
	for want, c := range map[Limit]struct {
		k      linalg.Mat
		vector int
	}{NoNoise: {k, 0}, NoSignal: {k, 139}, Indefinite: {indefinite, 0}} {
		for _, denseRows := range []int{0, 140} {
			f, err := BySpectrum(t.Context(), engineOf(c.k), Data{Y: vectors.Transposed().Row(c.vector)}, SpectrumOptions{DenseRows: denseRows})
			if err != nil {
				t.Fatal(err)
			}
			if _, standardError := f.Estimate(func(p Parameters) float64 { return 1 / (1 + p.Ridge) }); f.Limit != want || !(standardError < 1) {
				t.Errorf("want the limit %d, got %+v with the standard error %g", want, *f, standardError)
			}
		}
	}
}

func TestImpossibleEstimatesAreRefused(t *testing.T) {
	rng := rand.New(rand.NewPCG(7, 8))
	k := relationships(rng, 140, 20)
	d := simulate(t, rng, k, 1, 1, false)
	few := make([]float64, 140)
	copy(few, []float64{1, 1, 1, 1})
	for name, c := range map[string]struct {
		k linalg.Mat
		Data
		code string
	}{
		"identity":    {linalg.Identity(140), d, "reml_impossible"},
		"zeros":       {linalg.New(140, 140), d, "reml_impossible"},
		"exact trend": {k, Data{Y: d.Trend.Transposed().Row(1), Trend: d.Trend}, "reml_impossible"},
		"four rows":   {k, Data{Y: d.Y, Weights: few, Trend: d.Trend}, "too_few_rows"},
	} {
		for _, denseRows := range []int{0, 140} {
			_, err := BySpectrum(t.Context(), engineOf(c.k), c.Data, SpectrumOptions{DenseRows: denseRows})
			if p, ok := err.(*problem.Problem); !ok || p.Code != c.code { //nolint:errorlint // it is not wrapped
				t.Errorf("%s: got %v", name, err)
			}
		}
	}
}

// field returns the kernel of points in the plane under the metric with the given lower triangle.
func field(name string, x linalg.Mat, l11, l21, l22 float64) linalg.Mat {
	k := linalg.New(x.Rows, x.Rows)
	for i := range x.Rows {
		for j := range i + 1 {
			dx, dy := x.At(i, 0)-x.At(j, 0), x.At(i, 1)-x.At(j, 1)
			a, b := l11*dx, l21*dx+l22*dy
			r := math.Sqrt(a*a + b*b)
			switch name {
			case "matern12":
				k.Set(i, j, math.Exp(-r))
			case "matern32":
				k.Set(i, j, (1+math.Sqrt(3)*r)*math.Exp(-math.Sqrt(3)*r))
			case "laplacian":
				k.Set(i, j, math.Exp(-math.Abs(a)-math.Abs(b)))
			}
		}
	}
	k.MirrorLower()
	return k
}

func TestNeighboursAgreeWithTheTextbook(t *testing.T) {
	exact := tolerance{0.03, 1e-3, 1e-6}
	for _, c := range []struct {
		name, kernel    string
		shape           Shape
		rows, denseRows int
		weighted        bool
		within          tolerance
	}{
		{"given range", "matern32", Fixed, 100, 100, true, exact},
		{"one range", "matern12", Shared, 120, 120, false, exact},
		{"a range for each column", "laplacian", Diagonal, 120, 120, false, exact},
		{"full metric", "matern32", Full, 120, 120, true, exact},
		{"in blocks", "matern12", Full, 420, 0, true, tolerance{0.15, 0.05, 0.5}},
	} {
		t.Run(c.name, func(t *testing.T) {
			rng := rand.New(rand.NewPCG(2, 9))
			x := gaussian(rng, c.rows, 2)
			d := simulate(t, rng, field(c.kernel, x, 1.2, 0.5, 0.8), 3, 0.6, c.weighted)
			kernel := kernels.Kernel{Entry: kernels.Of(c.kernel), Params: kernels.Params{Alpha: 1, Gamma: 1}}
			f, err := ByNeighbours(t.Context(), pass.NewWorkspace(pass.Resources{Threads: 2}), d, NeighbourOptions{
				Points: x, Columns: []Column{{1, true}, {1, true}}, Kernel: kernel, Shape: c.shape, DenseRows: c.denseRows,
			})
			if err != nil {
				t.Fatal(err)
			}
			entries := []func(Parameters) float64{
				func(p Parameters) float64 { return p.Metric.At(0, 0) },
				func(p Parameters) float64 { return p.Metric.At(1, 1) },
				func(p Parameters) float64 { return p.Metric.At(1, 0) },
			}[:c.shape]
			textbook{d, func(theta []float64) linalg.Mat {
				switch c.shape {
				case Fixed:
					return field(c.kernel, x, 1, 0, 1)
				case Shared:
					return field(c.kernel, x, theta[2], 0, theta[2])
				case Diagonal:
					return field(c.kernel, x, theta[2], 0, theta[3])
				}
				return field(c.kernel, x, theta[2], theta[4], theta[3])
			}}.check(t, f, c.within, entries...)
			if f.Approximate != (c.denseRows == 0) {
				t.Errorf("Approximate is %t", f.Approximate)
			}
		})
	}
}

// The product of the blocks is a density only if every row is a member once, and its neighbours come before it.
func TestBlocksFormASequence(t *testing.T) {
	z := gaussian(rand.New(rand.NewPCG(1, 1)), 1500, 2)
	l, space := layout{first: 50, members: 16, neighbours: 30}, pass.NewWorkspace(pass.Resources{Threads: 2})
	blocks, err := l.blocks(t.Context(), space, z, 0)
	if err != nil {
		t.Fatal(err)
	}
	dealt := map[int32]bool{}
	for len(blocks) > 0 {
		next := slices.IndexFunc(blocks, func(b block) bool {
			return !slices.ContainsFunc(b.rows[:len(b.rows)-b.members], func(row int32) bool { return !dealt[row] })
		})
		if next < 0 {
			t.Fatalf("%d blocks wait for each other", len(blocks))
		}
		for _, row := range blocks[next].rows[len(blocks[next].rows)-blocks[next].members:] {
			if dealt[row] {
				t.Fatalf("row %d is a member twice", row)
			}
			dealt[row] = true
		}
		blocks = slices.Delete(blocks, next, next+1)
	}
	sample, err := l.blocks(t.Context(), space, z, 5)
	if err != nil {
		t.Fatal(err)
	}
	represented := 0.0
	for _, b := range sample {
		represented += b.weight * float64(b.members)
	}
	if len(dealt) != z.Rows || math.Abs(represented-float64(z.Rows)) > 1e-9 || len(sample) > 26 {
		t.Errorf("%d rows are members, and a sample of %d blocks stands for %g", len(dealt), len(sample), represented)
	}
}
