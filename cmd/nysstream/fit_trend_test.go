package main

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/approx/learn"
)

type trendResult struct {
	Coefficients           map[string]learn.Estimate
	Predictions, Variances []float64
}

func wantCoefficients(t *testing.T, line string, want map[string]float64) {
	t.Helper()
	got := result[trendResult](t, line).Coefficients
	for name, value := range want {
		if e := got[name]; math.Abs(e.Value-value) > 4*e.StandardError || e.StandardError > math.Abs(value)/4 {
			t.Errorf("%s: %s is %v, want about %g", line, name, e, value)
		}
	}
}

func TestCovariatesReachEverySourceInTheUsersUnits(t *testing.T) {
	t.Chdir(t.TempDir())
	rng, text := rand.New(rand.NewPCG(1, 1)), "soil,x,metres,label\n"
	for i := range 150 {
		x, metres := 100*rng.Float64(), 3000*rng.Float64()
		text += fmt.Sprintf("%s,%g,%g,%g\n", []string{"clay", "sand"}[i%2], x, metres,
			20+0.3*x+math.Sin(x/3)-0.006*metres+1.5*float64(i%2)+0.1*rng.NormFloat64())
	}
	writeFile(t, "field.csv", text)
	const flags = " --covariates soil,metres --alpha 20"
	succeed(t, "build-kernel field.csv"+flags)
	succeed(t, "approximate field.kernel --columns 60 --out field.model")
	want := map[string]float64{"soil=sand": 1.5, "metres": -0.006}
	wantCoefficients(t, "fit field.model", want)
	want["x"], want["intercept"] = 0.3, 20
	wantCoefficients(t, "fit field.kernel --exact --trend linear", want)
	wantCoefficients(t, "fit field.csv --trend linear --columns 60 --validation-data field.csv"+flags, want)
	if shown := succeed(t, "info field.predictor").stdout; !strings.Contains(shown, "soil=sand 1.") || !strings.Contains(shown, "2 covariates") {
		t.Errorf("info shows\n%s", shown)
	}
	writeFile(t, "far.csv", "metres,x,soil\n1000,500,sand\n")
	if got := result[trendResult](t, "predict field.predictor far.csv --variance"); math.Abs(got.Predictions[0]-165.5) > 8 || got.Variances[0] < 2 {
		t.Errorf("far from the rows, the trend gives %+v", got)
	}
	fail(t, 2, "fit field.model --trend linear", "--trend linear needs the rows")
	fail(t, 2, "fit field.csv --bias=false"+flags, "intercept")
}

func TestAPrecomputedKernelHasVariancesGivenItsDiagonal(t *testing.T) {
	t.Chdir(t.TempDir())
	writeFile(t, "k.csv", "a,b,label\n2,1,1.5\n1,2,0.5\n")
	writeFile(t, "new.csv", "a,b\n1,1\n")
	writeFile(t, "self.txt", "3\n")
	succeed(t, "fit k.csv --kernel precomputed --task regress --ridge 1 --exact")
	fail(t, 1, "predict k.predictor new.csv --variance", "--diagonal")
	if got := result[trendResult](t, "predict k.predictor new.csv --variance --diagonal self.txt").Variances; math.Abs(got[0]-2.5) > 1e-6 {
		t.Errorf("the variance is %v, want 3 − 2/4", got)
	}
}
