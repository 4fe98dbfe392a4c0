package learn

import (
	"math"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn/internal/split"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/oracle"
)

// unevenly returns the problem's targets under weights from about 0.1 to 10.
func unevenly(p *fixture) *Targets {
	t := Numbers(p.y)
	for _, v := range oracle.Gaussian(oracle.Rand(1), 1, len(p.y)).RawRowView(0) {
		t.weights = append(t.weights, math.Exp(v))
	}
	return t
}

func TestABetterModelMakesAnExactFitQuicker(t *testing.T) {
	p := newProblem(t, 300, 0)
	models := map[int]*approx.Model{}
	for _, columns := range []int{2, 200, 300} {
		models[columns] = p.model(t, approx.Options{Method: approx.Standard, Columns: columns})
	}
	for name, targets := range map[string]*Targets{"even": Numbers(p.y), "uneven": unevenly(p)} {
		for _, o := range []Options{{Ridge: 0.01}, {Ridge: 0.01, Bias: true}} {
			iterations := func(columns int) int {
				fitted := oracle.Must(FitExact(t.Context(), p.engine, models[columns], targets, ExactOptions{Preconditioner: ByModel, Options: o}))
				return closeLater(t, fitted).Iterations
			}
			// With every column, the preconditioner is the system itself.
			if few, many, all := iterations(2), iterations(200), iterations(300); 2*many > few || all != 1 {
				t.Errorf("%s weights, %+v: 2, 200 and all columns take %d, %d and %d iterations", name, o, few, many, all)
			}
		}
	}
}

func TestAnExactFitTriesNoRidgeFarBelowWhatTheModelLacks(t *testing.T) {
	p := newProblem(t, 100, 0)
	m := p.model(t, approx.Options{Method: approx.Standard, Columns: 8})
	fitted := closeLater(t, oracle.Must(FitExact(t.Context(), p.engine, m, Numbers(p.y), ExactOptions{})))
	lacking := (mat.Trace(p.k) - floats.Sum(m.Values)) / 92
	if least := fitted.Trials[0].Ridge; least < lacking/10 || least > lacking/3 {
		t.Errorf("the least ridge tried is %g, and the model lacks eigenvalues of about %g", least, lacking)
	}
}

// So few rows have every earlier one as a neighbour. The factor is then exact, with a model beside it or without.
func TestAllNeighboursMakeThePreconditionerTheSystemItself(t *testing.T) {
	p := newProblem(t, 30, 0)
	m := p.model(t, approx.Options{Method: approx.Standard, Columns: 5})
	for _, by := range []Preconditioning{ByNeighbours, ByBoth} {
		o := ExactOptions{Options: Options{Ridge: 0.1}, Preconditioner: by, Residual: 1e-4}
		if fitted := closeLater(t, oracle.Must(FitExact(t.Context(), p.engine, m, unevenly(p), o))); fitted.Iterations != 1 {
			t.Errorf("%s takes %d iterations", by, fitted.Iterations)
		}
	}
}

// refittedError returns the weighted error of predicting each of the rows from a fit to all others.
func refittedError(t *testing.T, p *fixture, weights []float64, rows []int, o Options) float64 {
	k, squares, total := mat.DenseCopyOf(p.k), 0.0, 0.0
	for i, w := range weights { // a row's weight divides its ridge
		k.Set(i, i, k.At(i, i)+o.Ridge/w-o.Ridge)
	}
	for _, i := range rows {
		rest := append(oracle.Range(i), oracle.Range(len(weights))[i+1:]...)
		y := oracle.Pick(column(p.y), rest, nil)
		guess := ridgeOracle(t, oracle.Pick(k, rest, rest), oracle.Pick(k, []int{i}, rest), y, o)
		squares, total = squares+weights[i]*math.Pow(guess.At(0, 0)-p.y[i], 2), total+weights[i]
	}
	return math.Sqrt(squares / total)
}

func TestLeaveOneOutUnderWeightsIsThatOfRefitting(t *testing.T) {
	ctx, p, all := t.Context(), newProblem(t, 30, 0), oracle.Range(30)
	targets, m := unevenly(p), p.model(t, approx.Options{Method: approx.Standard, Columns: 30})
	for _, o := range []Options{{Ridge: 0.1}, {Ridge: 0.1, Bias: true}} {
		fitted := closeLater(t, oracle.Must(Fit(ctx, m, targets, o)))
		oracle.Near(t, "a model's error", *fitted.ValidationError, refittedError(t, p, targets.weights, all, o), 1e-8)
	}

	o := Options{Ridge: 0.1}
	set, search := oracle.Must(targets.prepare(nil, 30)), oracle.Must(p.source.Points().Neighbours(ctx))
	local := oracle.Must(validate.FromNeighbours(p.engine.Workspace(), search, set, validate.Rows{Fold: split.Fold{Rows: all}}, 29).
		Losses(ctx, set, []float64{o.Ridge / set.WeightUnit}, false))[0]
	oracle.Near(t, "the neighbourhoods' error", local.RMSE(), refittedError(t, p, targets.weights, all, o), 1e-6)
}
