package approx_test

import (
	"fmt"
	"testing"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/pass"
)

func TestKrylovMatchesItsFormula(t *testing.T) {
	x, k := rbfProblem(1, 131, 2)
	for _, s := range []pass.Source{pass.FromMatrix(k, 13), storeOf(t, rbfSource(t, x, 2, 1e-7, 65))} {
		for _, o := range []approx.Options{
			{Method: "ss-joint", Refine: 2}, {Method: "modified", Refine: 1, Rank: 5}, {Method: "ss-joint", Refine: 3},
		} {
			o.Krylov, o.Landmarks = true, oracle.Range(12)
			r, want, slack := run(t, s, o), textbook(k, o, 0), max(1e-9, 500*s.Info().Tolerance)
			oracle.Agree(t, "the model", matrixOf(t, r.Model), want, slack)
			oracle.Near(t, "the error", r.Model.Errors.Frobenius, oracle.Error(k, want), slack)
			if len(r.Ledger) != o.Refine+2 {
				t.Errorf("%d passes with %d refinements", len(r.Ledger), o.Refine)
			}
		}
	}
}

func TestKrylovFindsTheRepeatedRowsOfANarrowKernel(t *testing.T) {
	x := oracle.Pick(oracle.Gaussian(oracle.Rand(1), 200, 20), append(oracle.Range(200), oracle.Range(8)...), nil)
	m := run(t, rbfSource(t, x, 0.01, 1e-7, 0), approx.Options{Method: "ss-joint", Columns: 10, Refine: 2,
		Krylov: true}).Model
	oracle.Near(t, "the eighth value", m.Values[7], 2, 1e-5)
	oracle.Near(t, "the error", m.Errors.Frobenius, oracle.Error(oracle.Kernel(x, x, oracle.RBF(0.01)),
		matrixOf(t, m)), 1e-6)
	oracle.Agree(t, "the mapped rows", project(t, m, x), oracle.Must(m.Vectors.Dense(t.Context())), 1e-4)
}

func TestKrylovsMapSurvivesNoise(t *testing.T) {
	x := oracle.Gaussian(oracle.Rand(1), 400, 2)
	for _, alpha := range []float64{0.1, 1, 30} {
		m := run(t, rbfSource(t, x, alpha, 1e-7, 0), approx.Options{Method: "ss-joint", Columns: 60, Refine: 2,
			Krylov: true}).Model
		got := oracle.Spectral(project(t, m, x), m.Values)
		oracle.Agree(t, fmt.Sprint("α ", alpha), got, oracle.Spectral(oracle.Must(m.Vectors.Dense(t.Context())),
			m.Values), 1e-3)
	}
}

func TestATargetErrorUsesKrylov(t *testing.T) {
	_, k := rbfProblem(1, 131, 2)
	want := run(t, pass.FromMatrix(k, 0), approx.Options{Method: "ss-joint", Columns: 20, Refine: 2,
		Krylov: true}).Model.Errors
	got := run(t, pass.FromMatrix(k, 0), approx.Options{Method: "ss-joint", Columns: 10,
		TargetError: want.Frobenius * 1.001}).Model
	oracle.Near(t, "the error", got.Errors.Frobenius, want.Frobenius, 1e-12)
}
