package exact

import (
	"errors"
	"math"
	"slices"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// orderedKernel returns a source whose rows are in another order than the file's, and its matrix in the file's.
func orderedKernel(t *testing.T, rows int) (*pass.Engine, *mat.Dense) {
	x := oracle.Gaussian(oracle.Rand(1), rows, 2)
	o := kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 0.02}, Order: kernelgen.OrderLocality, Tolerance: 1e-12}
	source := oracle.Must(kernelgen.Read(t.Context(), nil, kernelgen.MatrixRows(x, nil), o))
	return pass.NewEngine(source, nil), oracle.Kernel(x, x, oracle.RBF(0.02))
}

func TestMultiplyTakesOnePassAndKeepsTheOrderOfTheRows(t *testing.T) {
	e, k := orderedKernel(t, 600)
	v := oracle.Gaussian(oracle.Rand(2), 600, 3)
	product := oracle.Must(Multiply(t.Context(), e, e.Workspace().Tall(v)))
	oracle.Agree(t, "K·V", oracle.Must(product.Dense(t.Context())), oracle.Mul(k, v), 1e-9)
	if planned := oracle.Must(PlanMultiply(e, 3)); len(e.Ledger()) != 1 || len(planned.Passes) != 1 {
		t.Errorf("the ledger is %+v, and the plan %+v", e.Ledger(), planned)
	}
	v.Set(5, 1, math.Inf(1))
	for _, wrong := range []mat.Matrix{v, v.Slice(0, 599, 0, 1), nil} {
		if _, err := Multiply(t.Context(), e, e.Workspace().Tall(wrong)); err == nil {
			t.Error("a wrong operand is accepted")
		}
	}
}

// checkSolution measures the residual of each column against the dense matrix.
func checkSolution(t *testing.T, name string, k, b *mat.Dense, ridge float64, s *Solution) {
	t.Helper()
	residual, worst := oracle.Sub(b, oracle.Mul(oracle.Shift(k, ridge), oracle.Must(s.X.Dense(t.Context())))), 0.0
	for j := range b.RawMatrix().Cols {
		worst = max(worst, floats.Norm(mat.Col(nil, j, residual), 2)/max(floats.Norm(mat.Col(nil, j, b), 2), 1e-300))
	}
	oracle.Near(t, name+": the residual", s.Residual, worst, 1e-9)
}

func TestSolveReportsItsTrueResidualWithEveryPreconditioner(t *testing.T) {
	b := oracle.Gaussian(oracle.Rand(2), 600, 3)
	b.SetCol(2, make([]float64, 600))
	for asked, want := range map[string]string{"": "neighbours", "model": "model", "both": "both"} {
		e, k := orderedKernel(t, 600)
		o := SolveOptions{Ridge: 0.1, Preconditioner: asked}
		planned := oracle.Must(PlanSolve(t.Context(), e, 3, o))
		s := oracle.Must(Solve(t.Context(), e, e.Workspace().Tall(b), o))
		checkSolution(t, want, k, b, 0.1, s)
		if !s.Converged || s.Residual > DefaultResidual || s.Preconditioner != want && asked != "" {
			t.Errorf("%s: %+v", want, s)
		}
		oracle.Near(t, want+": the planned passes", float64(len(planned[len(planned)-1].Passes)), float64(s.Iterations+1), 3)
	}
}

func TestSolveTakesAnySourceAndSaysWhenItFails(t *testing.T) {
	f := hardCases(300)["indefinite"]
	b := oracle.Gaussian(oracle.Rand(2), 300, 1)
	solve := func(o SolveOptions) (*Solution, error) {
		e := f.engine()
		return Solve(t.Context(), e, e.Workspace().Tall(b), o)
	}
	checkSolution(t, "definite with the ridge", f.k, b, 0.5, oracle.Must(solve(SolveOptions{Ridge: 0.5})))
	short := oracle.Must(solve(SolveOptions{Ridge: 0.06, MaxPasses: 1}))
	checkSolution(t, "one pass", f.k, b, 0.06, short)
	if short.Converged || !slices.Contains(f.warnings, "not_converged") {
		t.Errorf("after one pass: %+v, with the warnings %v", short, f.warnings)
	}
	if _, err := solve(SolveOptions{Ridge: 0.001}); !errors.Is(err, approx.ErrIndefinite) {
		t.Errorf("an indefinite system: %v", err)
	}
	for _, o := range []SolveOptions{{}, {Ridge: 1, Residual: 2}, {Ridge: 1, MaxPasses: -1}, {Ridge: 1, Preconditioner: "x"}} {
		if _, err := solve(o); !errors.Is(err, approx.ErrOptions) {
			t.Errorf("%+v: %v", o, err)
		}
	}
}
