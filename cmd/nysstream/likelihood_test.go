package main

import (
	"math"
	"strings"
	"testing"
)

func TestLikelihoodAndFitOfIndependentRowsFollowTheNormalDensity(t *testing.T) {
	t.Chdir(t.TempDir())
	writeFile(t, "far.csv", "x,y\n0,3\n1000,-1\n") // the rows are independent
	writeFile(t, "noise.txt", "1\n1\n")
	const data = " far.csv --label-column y --alpha 1 --signal-variance 2 "
	r := result[likelihoodReport](t, "likelihood"+data+"--noise-variance 1 --row-noise noise.txt")
	if want := -10.0/8 - math.Log(8*math.Pi); math.Abs(r.LogLikelihood-want) > 1e-12 || math.Abs(r.BySignal-2*r.ByNoise) > 1e-12 {
		t.Errorf("%+v, want the likelihood %g", r.Marginal, want)
	}
	fail(t, exitUsage, "likelihood"+data+"--kernel laplacian", "kernel")
	fail(t, exitUsage, "likelihood"+data+"--far-field on", "--far-field")

	const fit = "fit" + data + "--task regress --ridge 1 --mean 1 --precise-variance"
	fail(t, exitUsage, fit, "--exact")
	fail(t, exitUsage, fit+" --exact --bias", "--mean")
	succeed(t, fit+" --exact --dry-run")
	succeed(t, fit+" --exact")
	got := result[struct{ Predictions, Variances []float64 }](t, "predict far.predictor far.csv --variance")
	if math.Abs(got.Predictions[0]-2)+math.Abs(got.Predictions[1])+math.Abs(got.Variances[0]-1) > 1e-6 {
		t.Errorf("the posterior is %+v", got)
	}
}

func TestEmbedSavesAPredictor(t *testing.T) {
	inFolderWithData(t, 30)
	fail(t, exitUsage, "embed blobs.libsvm --predictor p", "--exact")
	fail(t, exitUsage, "embed blobs.libsvm --exact --spectral --predictor p", "new rows")
	succeed(t, "embed blobs.libsvm --exact --components 3 --predictor p")
	o := succeed(t, "predict p blobs.libsvm")
	if len(strings.Fields(o.stdout)) != 90 || strings.Contains(o.stderr, "RMSE") || !strings.Contains(succeed(t, "info p").stdout, "embedding in 3") {
		t.Errorf("the predictor gives %+v", o)
	}
}
