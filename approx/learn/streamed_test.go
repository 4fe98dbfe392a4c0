package learn

import (
	"math"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// nystromKernels returns the oracle's Nyström kernel on the first c rows, among the rows and from the fresh ones.
func nystromKernels(t *testing.T, p *fixture, c int) (k, cross *mat.Dense) {
	first := oracle.Range(c)
	right := solve(t, oracle.Pick(p.k, first, first), oracle.Pick(p.k, first, nil))
	return oracle.Mul(oracle.Pick(p.k, nil, first), right), oracle.Mul(oracle.Pick(p.cross, nil, first), right)
}

func TestAStreamedFitIsRidgeRegressionOnTheNystromKernel(t *testing.T) {
	p := newProblem(t, 300, 0)
	plain, cross := nystromKernels(t, p, 25)
	two := oracle.Gaussian(oracle.Rand(2), 300, 2)
	two.SetCol(0, p.y)
	for _, o := range []Options{{Ridge: 0.1}, {Ridge: 0.1, Bias: true}} {
		for _, weights := range [][]float64{nil, unevenly(p).weights} {
			k, targets := mat.DenseCopyOf(plain), Columns(two)
			for i, w := range weights { // a row's weight divides its ridge
				k.Set(i, i, k.At(i, i)+o.Ridge/w-o.Ridge)
				targets = Columns(two).Weighted(weights)
			}
			e := pass.NewEngine(p.source, nil)
			fitted := closeLater(t, oracle.Must(FitLandmarks(t.Context(), e, targets,
				LandmarkOptions{Options: o, Model: approx.Options{Landmarks: oracle.Range(25)}})))
			values, variances := predictAll(t, fitted, p.fresh)
			oracle.Agree(t, "the predictions", values, ridgeOracle(t, k, cross, two, o), 1e-7)
			oracle.Agree(t, "the variances", variances, varianceOracle(t, k, cross, o), 1e-5)
			if len(e.Ledger()) != 1 {
				t.Errorf("it took %d passes", len(e.Ledger()))
			}
		}
	}
}

func TestSumsAreWhitenedLateOnlyWhereThatIsAccurate(t *testing.T) {
	const m, c = 600, 60
	x, fresh := oracle.Gaussian(oracle.Rand(3), m, 4), oracle.Gaussian(oracle.Rand(4), 20, 4)
	y := mat.Col(nil, 0, oracle.Kernel(x, fresh, oracle.RBF(3)))
	o := LandmarkOptions{Options: Options{1e-4, true}, Model: approx.Options{Landmarks: oracle.Range(c)}}
	for alpha, late := range map[float64]bool{1: true, 4: true, 300: false} {
		predict := func(tolerance float64) *mat.Dense {
			source := closeLater(t, oracle.Must(kernelgen.Read(t.Context(), nil, kernelgen.MatrixRows(x, nil),
				kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: alpha}, Tolerance: tolerance})))
			fitted := oracle.Must(FitLandmarks(t.Context(), pass.NewEngine(source, nil), Numbers(y), o))
			values, _ := predictAll(t, closeLater(t, fitted), fresh)
			return values
		}
		got, want := predict(kernelgen.DefaultTolerance), predict(0) // which the oracle vouches for, above
		oracle.Agree(t, "the predictions", got, want, 1e-6)
		if mat.Equal(got, want) == late {
			t.Errorf("α = %g: whitening late should be %t", alpha, late)
		}
	}
}

func TestStreamedFeaturesGiveTheNystromKernel(t *testing.T) {
	p := newProblem(t, 1100, 0)
	k, cross := nystromKernels(t, p, 25)
	f := closeLater(t, oracle.Must(NewFeatures(t.Context(), p.engine, approx.Options{Method: approx.Standard,
		Landmarks: oracle.Range(25)})))
	own := mat.NewDense(1100, f.Len(), nil)
	f.NeedValues = true
	err := f.Training(t.Context(), func(row int, panel *mat.Dense) error {
		own.Slice(row, row+panel.RawMatrix().Rows, 0, f.Len()).(*mat.Dense).Copy(panel)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	oracle.Agree(t, "the training rows' products", oracle.Mul(own, own.T()), k, 1e-8)
	err = f.Project(t.Context(), kernelgen.MatrixRows(p.fresh, nil), func(m kernelgen.Mapped) error {
		oracle.Agree(t, "the new rows' products", oracle.Mul(m.Values, own.T()), cross, 1e-8)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	want := oracle.Eigenvalues(oracle.Mul(own.T(), own))
	before := len(p.engine.Ledger())
	for passes := range 2 {
		oracle.Agree(t, "the eigenvalues", column(oracle.Must(f.Values(t.Context()))), column(want), 1e-9)
		if got := len(p.engine.Ledger()) - before; got != passes {
			t.Errorf("the eigenvalues took %d passes, want %d", got, passes)
		}
	}
}

func TestFeaturesTakeFloat32OnlyWhereItIsAccurate(t *testing.T) {
	const m, c = 400, 250
	x := oracle.Gaussian(oracle.Rand(3), m, 8)
	for _, want := range []struct{ alpha, least, most float64 }{{2, 1e-9, 3e-6}, {40, 0, 1e-9}} {
		source := closeLater(t, oracle.Must(kernelgen.Read(t.Context(), nil, kernelgen.MatrixRows(x, nil),
			kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: want.alpha}, Tolerance: kernelgen.DefaultTolerance})))
		f := closeLater(t, oracle.Must(NewFeatures(t.Context(), pass.NewEngine(source, nil),
			approx.Options{Method: approx.Standard, Landmarks: oracle.Range(c)})))
		k, _ := nystromKernels(t, &fixture{k: oracle.Kernel(x, x, oracle.RBF(want.alpha)), cross: mat.NewDense(1, m, nil)}, c)
		err := f.Training(t.Context(), func(_ int, features *mat.Dense) error {
			if got := oracle.Error(k, oracle.Mul(features, features.T())); got < want.least || got > want.most {
				t.Errorf("the features' products are off by %g, want %+v", got, want)
			}
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
}

func TestAnExactFitTakesWeightsAndSeveralTargets(t *testing.T) {
	p := newProblem(t, 120, 0)
	two, weights := oracle.Gaussian(oracle.Rand(2), 120, 2), unevenly(p).weights
	o, k := Options{Ridge: 0.05, Bias: true}, mat.DenseCopyOf(p.k)
	for i, w := range weights {
		k.Set(i, i, k.At(i, i)+o.Ridge/w-o.Ridge)
	}
	for _, by := range []Preconditioning{ByModel, ByNeighbours, ByBoth} {
		fitted := closeLater(t, oracle.Must(FitExact(t.Context(), p.engine, nil, Columns(two).Weighted(weights),
			ExactOptions{Options: o, Residual: 1e-10, Preconditioner: by})))
		values, _ := predictAll(t, fitted, p.fresh)
		oracle.Agree(t, string(by), values, ridgeOracle(t, k, p.cross, two, o), 1e-7)
	}
}

func TestBalancedClassesWeighTheSame(t *testing.T) {
	targets := Labels([]string{"a", "b", "a", "a", "c", "c"}).Weighted([]float64{1, 5, 2, 0, 1, 1}).Balanced()
	sums := make([]float64, 3)
	for row, class := range targets.values {
		sums[int(class)] += targets.weights.Of(row)
	}
	if math.Abs(sums[0]-sums[1])+math.Abs(sums[0]-sums[2]) > 1e-12 || targets.weights.Of(2) != 2*targets.weights.Of(0) {
		t.Errorf("the classes weigh %v, and the rows %v", sums, targets.weights)
	}
}
