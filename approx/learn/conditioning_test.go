package learn

import (
	"math"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
)

// unevenly returns the problem's targets under weights from about 0.1 to 10.
func unevenly(p *problem) *Targets {
	t := Numbers(p.y)
	for _, v := range oracle.Gaussian(oracle.Rand(1), 1, len(p.y)).RawRowView(0) {
		t.weights = append(t.weights, math.Exp(v))
	}
	return t
}

func TestABetterModelMakesAnExactFitQuicker(t *testing.T) {
	p := newProblem(t, 100, 0)
	for name, targets := range map[string]*Targets{"even": Numbers(p.y), "uneven": unevenly(p)} {
		for _, o := range []Options{{Ridge: 0.01}, {Ridge: 0.01, Bias: true}} {
			iterations := func(columns int) int {
				m := p.model(t, approx.Options{Method: approx.Standard, Columns: columns})
				// More probes would span so small a problem in a few iterations.
				f := &exactFit{options: ExactOptions{Preconditioner: ByModel, Options: o}, engine: p.engine, model: m,
					probes: 1}
				defer f.free()
				fitted := oracle.Must(f.run(t.Context(), targets))
				return closeLater(t, fitted).Iterations
			}
			// With every column, the preconditioner is the system itself.
			if few, many, all := iterations(2), iterations(70), iterations(100); 2*many > few || all != 1 {
				t.Errorf("%s weights, %+v: 2, 70 and all columns take %d, %d and %d iterations", name, o, few, many, all)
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

func TestLeaveOneOutUnderWeightsIsThatOfRefitting(t *testing.T) {
	p := newProblem(t, 30, 0)
	targets, m := unevenly(p), p.model(t, approx.Options{Method: approx.Standard, Columns: 30})
	for _, o := range []Options{{Ridge: 0.1}, {Ridge: 0.1, Bias: true}} {
		k, squares := mat.DenseCopyOf(p.k), 0.0
		for i, w := range targets.weights { // a row's weight divides its ridge
			k.Set(i, i, k.At(i, i)+o.Ridge/w-o.Ridge)
		}
		for i, w := range targets.weights {
			rest := append(oracle.Range(i), oracle.Range(30)[i+1:]...)
			y := oracle.Pick(column(p.y), rest, nil)
			guess := ridgeOracle(t, oracle.Pick(k, rest, rest), oracle.Pick(k, []int{i}, rest), y, o)
			squares += w * math.Pow(guess.At(0, 0)-p.y[i], 2)
		}
		fitted := closeLater(t, oracle.Must(Fit(t.Context(), m, targets, o)))
		want := math.Sqrt(squares / floats.Sum(targets.weights))
		oracle.Near(t, "the validation error", *fitted.ValidationError, want, 1e-8)
	}
}
