package approx_test

import (
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/combin"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/pass"
)

func TestSampleHasTheFrequenciesOfTheKDPP(t *testing.T) {
	const m, n, draws = 7, 3, 3000
	x, _ := rbfProblem(1, m, 6)
	s := rbfSource(t, x, 6, 0, 0)
	for _, o := range []approx.Options{
		{Method: "ss-joint", Columns: 2}, {Method: "standard", Columns: 4}, {Method: "meka", Parts: 2, Columns: 2},
		{Method: "ss", Columns: 3, Shift: new(3.0)}, // some values are below δ
	} {
		model, counts := run(t, s, o).Model, map[[n]int]float64{}
		for seed := range uint64(draws) {
			counts[[n]int(oracle.Must(model.Sample(t.Context(), n, seed)))]++
		}
		a := matrixOf(t, model)
		var got, want []float64
		for _, set := range combin.Combinations(m, n) {
			got, want = append(got, counts[[n]int(set)]), append(want, mat.Det(oracle.Pick(a, set, set)))
		}
		floats.Scale(draws/floats.Sum(want), want)
		// With 34 degrees of freedom, χ² exceeds 65 once in a thousand times.
		if chi := stat.ChiSquare(got, want); !(chi < 65) || floats.Sum(got) != draws {
			t.Errorf("%s: χ² is %g, with the counts %v for %.0f", o.Method, chi, got, want)
		}
	}
}

func TestSampleKnowsItsLimits(t *testing.T) {
	_, k := rbfProblem(1, 400, 1)
	s := pass.FromMatrix(k, 0)
	shifted := run(t, s, approx.Options{Method: "ss-joint", Columns: 5}).Model
	if all := oracle.Must(shifted.Sample(t.Context(), 400, 1)); !slices.Equal(all, oracle.Range(400)) {
		t.Errorf("all rows are %v", all)
	}
	for _, n := range []int{0, 401, math.MaxInt} {
		if _, err := shifted.Sample(t.Context(), n, 1); !errors.Is(err, approx.ErrOptions) {
			t.Errorf("%d rows gave %v", n, err)
		}
	}
	_, err := run(t, s, approx.Options{Method: "standard", Columns: 5}).Model.Sample(t.Context(), 6, 1)
	if err == nil || !strings.Contains(err.Error(), "only 5 positive") {
		t.Errorf("more rows than the rank gave %v", err)
	}
	indefinite := pass.FromMatrix(oracle.WithSpectrum(oracle.Rand(1), []float64{2, 1, -1}), 0)
	_, err = run(t, indefinite, approx.Options{Method: "modified", Columns: 3}).Model.Sample(t.Context(), 1, 1)
	if !errors.Is(err, approx.ErrIndefinite) {
		t.Errorf("an indefinite model gave %v", err)
	}
}
