package learn

import (
	"errors"
	"math"
	"slices"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

func TestEmbedExactIsTextbookKernelPCA(t *testing.T) {
	const size, components = 200, 3
	p := newProblem(t, size, 0)
	means := mat.NewDense(size, size, slices.Repeat([]float64{1.0 / size}, size*size))
	centring := oracle.Shift(oracle.Sub(mat.NewDense(size, size, nil), means), 1)
	for _, noCenter := range []bool{false, true} {
		k, cross := p.k, p.cross
		if !noCenter {
			k = oracle.Mul(centring, p.k, centring)
			cross = oracle.Mul(oracle.Sub(p.cross, oracle.Mul(means.Slice(0, 20, 0, size), p.k)), centring)
		}
		values, vectors := oracle.Eigen(k)
		o := EmbedOptions{Components: components, NoCenter: noCenter}
		e := closeLater(t, oracle.Must(EmbedExact(t.Context(), p.engine, o, EigenOptions{Residual: 1e-10})))
		var own, fresh *mat.Dense
		if err := e.Training(t.Context(), func(_ int, panel *mat.Dense) error { own = mat.DenseCopyOf(panel); return nil }); err != nil {
			t.Fatal(err)
		}
		keep := func(m kernelgen.Mapped) error { fresh = mat.DenseCopyOf(m.Values); return nil }
		if err := e.Project(t.Context(), kernelgen.MatrixRows(p.fresh, nil), keep); err != nil {
			t.Fatal(err)
		}
		axes := oracle.Pick(vectors, nil, oracle.Range(components))
		axes.Apply(func(_, j int, v float64) float64 {
			return v / math.Copysign(math.Sqrt(values[j]), own.At(0, j)*vectors.At(0, j))
		}, axes)
		oracle.Agree(t, "the training rows", own, oracle.Mul(k, axes), 1e-8)
		oracle.Agree(t, "new rows", fresh, oracle.Mul(cross, axes), 1e-8)
		oracle.Near(t, "the last eigenvalue", e.Values[components-1], values[components-1], 1e-10)
	}
}

func TestClusterExactSeparatesRings(t *testing.T) {
	const size = 300
	x := mat.NewDense(size, 2, nil)
	for i := range size {
		radius, angle := float64(1+2*(i%2)), 2*math.Pi*float64(i)/size
		x.SetRow(i, []float64{radius * math.Cos(angle), radius * math.Sin(angle)})
	}
	source := func(k kernelgen.Kernel) *pass.Engine {
		return pass.NewEngine(oracle.Must(kernelgen.Read(t.Context(), nil, kernelgen.MatrixRows(x, nil), kernelgen.Options{Kernel: k})), nil)
	}
	c := oracle.Must(ClusterExact(t.Context(), source(kernelgen.Kernel{Alpha: 0.1}), ClusterOptions{Clusters: 2}, EigenOptions{}))
	if !slices.Equal(c.Assignment, slices.Repeat([]int{0, 1}, size/2)) {
		t.Errorf("the clusters are %v", c.Assignment)
	}
	x.Set(0, 0, -50)
	if _, err := ClusterExact(t.Context(), source(kernelgen.Kernel{Name: kernelgen.Linear}), ClusterOptions{Clusters: 2}, EigenOptions{}); err == nil {
		t.Error("rows whose affinities sum to less than 0 are accepted")
	}
}

func TestSavedEmbeddingPredictsItsCoordinates(t *testing.T) {
	p := newProblem(t, 60, 0)
	e, dir := closeLater(t, oracle.Must(EmbedExact(t.Context(), p.engine, EmbedOptions{}, EigenOptions{}))), t.TempDir()+"/p"
	var got, want *mat.Dense
	keep := func(m kernelgen.Mapped) error { want = mat.DenseCopyOf(m.Values); return nil }
	if err := errors.Join(e.Project(t.Context(), kernelgen.MatrixRows(p.fresh, nil), keep), e.SavePredictor(t.Context(), dir)); err != nil {
		t.Fatal(err)
	}
	saved, labels := closeLater(t, oracle.Must(Load(t.Context(), nil, dir))), slices.Repeat([]string{"1"}, 20)
	score := oracle.Must(saved.Predict(t.Context(), kernelgen.MatrixRows(p.fresh, labels), func(run Predictions) error {
		got = mat.DenseCopyOf(run.Values)
		return nil
	}))
	if oracle.Agree(t, "the coordinates", got, want, 1e-12); score.Labelled != 0 {
		t.Errorf("the coordinates are scored against labels: %+v", score)
	}
}

func TestEigenmapSolvesTheRandomWalkWithoutLoops(t *testing.T) {
	const size, components = 120, 3
	p := newProblem(t, size, 0)
	p.x.Set(0, 0, 100) // an isolated row
	p.read(t, p.x, nil, kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: testAlpha}})
	rest := oracle.Range(size)[1:]
	a := oracle.Shift(oracle.Pick(p.k, rest, rest), -1)
	roots := make([]float64, size-1)
	for i := range roots {
		roots[i] = math.Sqrt(mat.Sum(a.RowView(i)))
	}
	a.Apply(func(i, j int, v float64) float64 { return v / roots[i] / roots[j] }, a)
	values, vectors := oracle.Eigen(a)
	e := closeLater(t, oracle.Must(EmbedExact(t.Context(), p.engine, EmbedOptions{Components: components, Spectral: true}, EigenOptions{Residual: 1e-10})))
	var got *mat.Dense
	if err := e.Training(t.Context(), func(_ int, panel *mat.Dense) error { got = mat.DenseCopyOf(panel); return nil }); err != nil {
		t.Fatal(err)
	}
	want := mat.NewDense(size, components, nil)
	for i, root := range roots {
		for j := range components {
			want.Set(i+1, j, vectors.At(i, j)/math.Copysign(root, got.At(1, j)*vectors.At(0, j)))
		}
	}
	oracle.Agree(t, "the eigenmap", got, want, 1e-7)
	if oracle.Near(t, "the last eigenvalue", e.Values[components-1], values[components-1], 1e-10); len(p.warnings) != 1 {
		t.Errorf("the isolated row gets the warnings %q", p.warnings)
	}
}
