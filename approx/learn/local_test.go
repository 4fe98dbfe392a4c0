package learn

import (
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
)

// narrowProblem has rows in the plane, and a kernel that joins each to a few dozen of a thousand.
func narrowProblem(t *testing.T, rows int, order kernelgen.Order) *fixture {
	rng := oracle.Rand(3)
	p := &fixture{x: oracle.Gaussian(rng, rows, 2), fresh: oracle.Gaussian(rng, 20, 2)}
	for i := range rows {
		p.y = append(p.y, math.Sin(9*p.x.At(i, 0))*math.Cos(7*p.x.At(i, 1))+0.2*rng.NormFloat64())
	}
	p.k, p.cross = oracle.Kernel(p.x, p.x, oracle.RBF(0.01)), oracle.Kernel(p.fresh, p.x, oracle.RBF(0.01))
	return p.read(t, p.x, nil, kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 0.01}, Tolerance: 1e-7, Order: order})
}

// heldOutOracle returns the RMSE at some rows of a fit to all the others.
func heldOutOracle(t *testing.T, p *fixture, held []int, o Options) float64 {
	rest := slices.DeleteFunc(oracle.Range(len(p.y)), func(row int) bool { return slices.Contains(held, row) })
	guesses := ridgeOracle(t, oracle.Pick(p.k, rest, rest), oracle.Pick(p.k, held, rest), oracle.Pick(column(p.y), rest, nil), o)
	guesses.Sub(guesses, oracle.Pick(column(p.y), held, nil))
	return mat.Norm(guesses, 2) / math.Sqrt(float64(len(held)))
}

func TestEveryPreconditionerGivesTheSameFit(t *testing.T) {
	p, o := narrowProblem(t, 1000, kernelgen.OrderLocality), Options{Ridge: 0.03}
	var cholesky mat.Cholesky
	var solved mat.Dense
	if !cholesky.Factorize(oracle.Symmetric(oracle.Shift(p.k, o.Ridge))) || cholesky.SolveTo(&solved, p.cross.T()) != nil {
		t.Fatal("the oracle failed")
	}
	want, explained, passes := oracle.Mul(solved.T(), column(p.y)), oracle.Mul(p.cross, &solved), map[Preconditioning]int{}
	var held []int
	var heldError float64
	for _, by := range []Preconditioning{ByTrial, ByModel, ByNeighbours, ByBoth} {
		fitted := closeLater(t, oracle.Must(FitExact(t.Context(), p.engine, nil, Numbers(p.y), ExactOptions{Options: o,
			Preconditioner: by})))
		dir := filepath.Join(t.TempDir(), "p")
		if err := fitted.Save(t.Context(), dir); err != nil {
			t.Fatal(err)
		}
		values, variances := predictAll(t, closeLater(t, oracle.Must(Load(t.Context(), nil, dir))), p.fresh)
		oracle.Agree(t, string(by), values, want, 1e-4)
		for i := range 20 {
			oracle.Near(t, "a variance", variances.At(i, 0), 1-explained.At(i, i), 1e-3)
		}
		if !slices.Equal(held, fitted.heldOut.Rows) {
			held = fitted.heldOut.Rows
			heldError = heldOutOracle(t, p, held, o)
		}
		oracle.Near(t, "the validation error", *fitted.ValidationError, heldError, 1e-3)
		if passes[by] = fitted.Iterations; by == ByTrial && fitted.Preconditioner == ByModel {
			t.Error("the trial chose the model")
		}
	}
	if 2*max(passes[ByTrial], passes[ByNeighbours], passes[ByBoth]) > passes[ByModel] {
		t.Errorf("the passes are %v", passes)
	}
}

func TestANarrowKernelGetsItsRidgeFromNeighbourhoods(t *testing.T) {
	p := narrowProblem(t, 1000, kernelgen.OrderNone)
	fitted := closeLater(t, oracle.Must(FitExact(t.Context(), p.engine, nil, Numbers(p.y),
		ExactOptions{Options: Options{Bias: true}})))
	// The noise has the variance 0.04, and the signal 0.25.
	if fitted.Ridge < 0.03 || fitted.Ridge > 0.3 || *fitted.ValidationError > 0.33 || len(p.warnings) > 0 {
		t.Errorf("the ridge %g gives %g, with the warnings %q", fitted.Ridge, *fitted.ValidationError, p.warnings)
	}
	oracle.Rand(1).Shuffle(1000, func(i, j int) { p.y[i], p.y[j] = p.y[j], p.y[i] })
	closeLater(t, oracle.Must(FitExact(t.Context(), p.engine, nil, Numbers(p.y),
		ExactOptions{Options: Options{Ridge: 0.01}})))
	if !strings.Contains(fmt.Sprint(p.warnings), "no better than predicting the mean") {
		t.Errorf("for shuffled targets the warnings are %q", p.warnings)
	}
}
