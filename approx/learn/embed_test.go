package learn

import (
	"math"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
)

// coordinates returns those of the training rows and of fresh, each of which must fit one panel.
func coordinates(t *testing.T, e *Embedding, fresh *mat.Dense) (training, projected *mat.Dense) {
	err := e.Training(t.Context(), func(_ int, panel *mat.Dense) error {
		training = mat.DenseCopyOf(panel)
		return nil
	})
	if err == nil {
		err = e.Project(t.Context(), kernelgen.MatrixRows(fresh, nil), func(m kernelgen.Mapped) error {
			projected = mat.DenseCopyOf(m.Values)
			return nil
		})
	}
	if err != nil {
		t.Fatal(err)
	}
	return training, projected
}

func TestAllColumnsGiveKernelPCA(t *testing.T) {
	const m, n = 70, 4
	p := newProblem(t, m, 0)
	mean, freshMean := mat.NewDense(m, m, nil), mat.NewDense(20, m, nil)
	for _, a := range []*mat.Dense{mean, freshMean} {
		a.Apply(func(int, int, float64) float64 { return 1.0 / m }, a)
	}
	h := oracle.Sub(oracle.Shift(mat.NewDense(m, m, nil), 1), mean)
	values, u := oracle.Eigen(oracle.Mul(h, p.k, h))
	for _, method := range approx.Methods() {
		model := p.model(t, approx.Options{Method: method, Columns: m})
		e := oracle.Must(NewEmbedding(t.Context(), model, EmbedOptions{Components: n}))
		training, projected := coordinates(t, e, p.fresh)
		axes := mat.NewDense(m, n, nil)
		axes.Apply(func(i, j int, _ float64) float64 {
			return u.At(i, j) / math.Copysign(math.Sqrt(values[j]), mat.Dot(u.ColView(j), training.ColView(j)))
		}, axes)
		oracle.Agree(t, "the values", column(e.Values), column(values[:n]), 1e-8)
		oracle.Agree(t, "the training rows", training, oracle.Mul(h, p.k, h, axes), 1e-7)
		oracle.Agree(t, "new rows", projected, oracle.Mul(oracle.Sub(p.cross, oracle.Mul(freshMean, p.k)), h, axes), 1e-7)
	}
}

func TestFeaturesMultiplyToTheNystromKernel(t *testing.T) {
	p := newProblem(t, 80, 0)
	m := p.model(t, approx.Options{Method: approx.Standard, Columns: 12})
	training, projected := coordinates(t, oracle.Must(NewEmbedding(t.Context(), m, EmbedOptions{NoCenter: true})), p.fresh)
	j := m.Landmarks
	want := oracle.Mul(oracle.Pick(p.cross, nil, j), solve(t, oracle.Pick(p.k, j, j), oracle.Pick(p.k, j, nil)))
	oracle.Agree(t, "the inner products", oracle.Mul(projected, training.T()), want, 1e-9)
	if _, err := NewEmbedding(t.Context(), m, EmbedOptions{Components: 13}); err == nil {
		t.Error("12 columns gave 13 components")
	}
}

func TestAShiftedModelEmbedsContinuously(t *testing.T) {
	p := newProblem(t, 80, 0)
	m := p.model(t, approx.Options{Method: approx.SS, Columns: 12})
	var moved mat.Dense
	moved.Apply(func(_, _ int, v float64) float64 { return v + 1e-9 }, p.x)
	for _, x := range []*mat.Dense{p.x, &moved} {
		training, projected := coordinates(t, oracle.Must(NewEmbedding(t.Context(), m, EmbedOptions{NoCenter: true})), x)
		oracle.Agree(t, "the coordinates", projected, training, 1e-7)
		oracle.Agree(t, "their products", oracle.Mul(projected, training.T()), spannedKernel(t, m, p, p.x, p.x), 1e-7)
	}
}
