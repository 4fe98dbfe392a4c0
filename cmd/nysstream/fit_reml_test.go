package main

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/internal/oracle"
)

// For families of one size, REML is the analysis of variance.
func TestREMLOfFamiliesIsTheAnalysisOfVariance(t *testing.T) {
	const families, size = 12, 4
	t.Chdir(t.TempDir())
	rng := oracle.Rand(1)
	var kernel, labels strings.Builder
	var within, sum, squares float64
	for family := range families {
		effect, own, ownSquares := 3*rng.NormFloat64(), 0.0, 0.0
		for range size {
			y := math.Round(effect + 2*rng.NormFloat64()) // whole numbers, which would pass for classes
			own, ownSquares = own+y, ownSquares+y*y
			fmt.Fprintln(&labels, y)
			fmt.Fprintln(&kernel, strings.Repeat("0 ", size*family)+strings.Repeat("1 ", size)+strings.Repeat("0 ", size*(families-1-family)))
		}
		within, sum, squares = within+ownSquares-own*own/size, sum+own, squares+own*own/size
	}
	writeFile(t, "kin.txt", kernel.String())
	writeFile(t, "trait.txt", labels.String())
	noise := within / (families * (size - 1))
	signal := ((squares-sum*sum/(families*size))/(families-1) - noise) / size

	const fit = "fit kin.txt --kernel precomputed --labels trait.txt --reml"
	type estimate struct {
		Value         float64 `json:"value"`
		StandardError float64 `json:"standard_error"`
	}
	got := result[struct {
		Signal        estimate `json:"signal_variance"`
		Noise         estimate `json:"noise_variance"`
		Heritability  estimate `json:"heritability"`
		LogLikelihood estimate `json:"log_likelihood"`
		Exact, Bias   bool
	}](t, fit)
	oracle.Near(t, "the signal", got.Signal.Value, signal, 1e-4)
	oracle.Near(t, "the noise", got.Noise.Value, noise, 1e-4)
	oracle.Near(t, "its standard error", got.Noise.StandardError, noise*math.Sqrt(2.0/(families*(size-1))), 1e-4)
	oracle.Near(t, "the heritability", got.Heritability.Value, signal/(signal+noise), 1e-4)
	if !got.Exact || !got.Bias || got.LogLikelihood.Value >= 0 {
		t.Errorf("got %+v", got)
	}
	if shown := succeed(t, "info kin.predictor").stdout; !strings.Contains(shown, fmt.Sprintf("%.3f ± ", got.Heritability.Value)) {
		t.Errorf("info shows\n%s", shown)
	}
	fail(t, exitUsage, fit+" --ridge 1", "leave --ridge out")
	fail(t, exitUsage, fit+" --metric full", "--metric full does not suit the precomputed kernel")
}
