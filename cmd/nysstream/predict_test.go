package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/floats"
)

type predictJSON[P string | float64] struct {
	Rows, Labelled     int
	Accuracy, RMSE, R2 float64
	Predictions        []P
	Variances          []float64
}

func TestPredictReturnsTheUsersLabels(t *testing.T) {
	t.Chdir(t.TempDir())
	writeFile(t, "signs.libsvm", "+1 1:1 2:1\n1.0 1:1.2\n-1 1:-1\n-1 1:-1.3 2:1\n")
	writeFile(t, "new.libsvm", "1 1:0.9\n-1 1:-1 7:0.1\n-1 1:2\n") // fewer features, and more
	succeed(t, "fit signs.libsvm --columns 4 --ridge 0.1")
	if o := succeed(t, "predict -q signs.predictor new.libsvm"); o.stdout != "+1\n-1\n+1\n" ||
		!strings.Contains(o.stderr, "66.67% (2 of 3)") {
		t.Errorf("%+v", o)
	}

	writeFile(t, "pets.csv", "mass,age,label\n4,1,house cat\n5,2,house cat\n30,2,\"big\ndog\"\n35,1,\"big\ndog\"\n")
	writeFile(t, "new.csv", "age,mass\n1,33\n2,3\n")
	succeed(t, "fit pets.csv --columns 4 --ridge 0.1 --scale standard")
	if o := succeed(t, "predict pets.predictor new.csv"); o.stdout != `"big\ndog"`+"\nhouse cat\n" ||
		strings.Contains(o.stderr, "accuracy") {
		t.Errorf("%+v", o)
	}
}

func sines(n int) string {
	var text strings.Builder
	for i := range n {
		x := math.Mod(0.618*float64(i), 6)
		fmt.Fprintf(&text, "%g 1:%g\n", math.Sin(x), x)
	}
	return text.String()
}

func TestPredictPrintsAllRowsOrNone(t *testing.T) {
	t.Chdir(t.TempDir())
	const n = 60_000 // enough for the scratch file
	writeFile(t, "sine.libsvm", sines(100))
	writeFile(t, "long.libsvm", sines(n))
	writeFile(t, "bad.libsvm", sines(n)+"1 1:x\n")
	succeed(t, "fit sine.libsvm --method standard")
	p := result[predictJSON[float64]](t, "predict sine.predictor long.libsvm --variance")
	if len(p.Predictions) != n || len(p.Variances) != n || p.RMSE > 0.01 || p.R2 < 0.999 || slices.Min(p.Variances) < 0 {
		t.Fatalf("%d predictions, %d variances, RMSE %g, R² %g", len(p.Predictions), len(p.Variances), p.RMSE, p.R2)
	}
	o := succeed(t, "predict sine.predictor long.libsvm --variance")
	if last := fmt.Sprintf("\n%g\t%g\n", p.Predictions[n-1], p.Variances[n-1]); strings.Count(o.stdout, "\n") != n ||
		!strings.HasSuffix(o.stdout, last) || !strings.Contains(o.stderr, "RMSE") {
		t.Errorf("the text does not end in %q, or has no score: %s", last, o.stderr)
	}
	if o := fail(t, exitFailed, "predict sine.predictor bad.libsvm", "60001"); o.stdout != "" {
		t.Errorf("%d bytes were printed", len(o.stdout))
	}
}

func TestPredictRefusals(t *testing.T) {
	inFolderWithData(t, 60)
	succeed(t, "approximate blobs.libsvm --out m")
	succeed(t, "fit m --out p")
	writeFile(t, "multi.libsvm", "1 1:1\n1,2 1:1\n")
	fail(t, exitFailed, "predict m blobs.libsvm", "not a predictor", "nysstream fit")
	fail(t, exitFailed, "predict blobs.libsvm blobs.libsvm", "not a predictor", "nysstream fit")
	fail(t, exitFailed, "predict p multi.libsvm", "multi.libsvm:2", "multilabel")
	fail(t, exitUsage, "predict blobs.libsvm p", "comes first")
	fail(t, exitFailed, "fit p", "is a predictor")
}

func TestPrecomputedKernelPredictsWithoutVariance(t *testing.T) {
	t.Chdir(t.TempDir())
	writeFile(t, "k.libsvm", "0.5 0:1 1:2 2:1\n3.5 0:2 1:1 2:2\n")
	writeFile(t, "new.libsvm", "0 0:1 1:1 2:3\n")
	for _, how := range []string{"--method standard --columns 2", "--exact"} {
		succeed(t, "fit k.libsvm --kernel precomputed --task regress --ridge 1 "+how)
		// [[3, 1], [1, 3]]·b = (0.5, 3.5) has b = (−0.25, 1.25).
		if p := result[predictJSON[float64]](t, "predict k.predictor new.libsvm"); math.Abs(p.Predictions[0]-3.5) > 1e-5 {
			t.Errorf("%s: %v", how, p.Predictions)
		}
		fail(t, exitFailed, "predict k.predictor new.libsvm --variance", "precomputed")
	}
}

// Both were fitted to goldenPoints: one to thirds of the first feature's range, and one to x₁·x₂ − x₃.
func TestGoldenPredictorsPredictAsTheyDid(t *testing.T) {
	inGolden(t)
	writeFile(t, "new.csv", "a,b,c\n0.5,1,2\n2,3,1\n3.5,0.25,1.5\n")
	classes := result[predictJSON[string]](t, "predict predictor-v1 new.csv --variance")
	if !slices.Equal(classes.Predictions, []string{"low", "high", "high"}) ||
		!floats.EqualApprox(classes.Variances, []float64{0.1606795540, 0.0398906765, 0.1109765654}, 1e-9) {
		t.Errorf("%+v", classes)
	}
	numbers := result[predictJSON[float64]](t, "predict predictor-v1-exact new.csv --variance")
	if !floats.EqualApprox(numbers.Predictions, []float64{-1.1126426485, 5.5279894112, -0.1053053382}, 1e-9) ||
		!floats.EqualApprox(numbers.Variances, []float64{0.1734411474, 0.0648461287, 0.0867539540}, 1e-9) {
		t.Errorf("%+v", numbers)
	}
}

func TestGoldenPredictorsOfTablesPredictAsTheyDid(t *testing.T) {
	inGolden(t)
	writeFile(t, "new.csv", "c,a,town\n2,0.5,Bath\n500,,Ayr\n")
	numbers := result[predictJSON[float64]](t, "predict predictor-v2-exact new.csv --variance")
	if !floats.EqualApprox(numbers.Predictions, []float64{2.826836637, 2.262256691}, 1e-6) ||
		!floats.EqualApprox(numbers.Variances, []float64{1.298952775, 1.932324653}, 1e-6) {
		t.Errorf("%+v", numbers)
	}
	classes := result[predicted[string]](t, "predict predictor-v2 new.csv --probabilities")
	if !slices.Equal(classes.Predictions, []string{"low", "high"}) ||
		!floats.EqualApprox(classes.Probabilities[0], []float64{0.139497650, 0.860502350}, 1e-8) {
		t.Errorf("%+v", classes)
	}
}

// One has a learned scale and a model of its noise, which grows with b. The other's calibration has tilts.
func TestGoldenPredictorsOfVersion3PredictAsTheyDid(t *testing.T) {
	inGolden(t)
	writeFile(t, "new.csv", "a,b\n0.5,1\n3,3.5\n")
	classes := result[predicted[string]](t, "predict predictor-v3 new.csv --probabilities")
	if !floats.EqualApprox(classes.Probabilities[0], []float64{0.031884125, 0.968115875}, 1e-6) {
		t.Errorf("%+v", classes)
	}
	writeFile(t, "site.csv", "dose,soil,a,b\n2,sand,0.5,1\n9,clay,3,8\n")
	trended := result[predictJSON[float64]](t, "predict predictor-v3-trend site.csv --variance")
	if !floats.EqualApprox(slices.Concat(trended.Predictions, trended.Variances), []float64{2.274354395, 6.054987582, 0.053649075, 3.805516879}, 1e-5) {
		t.Errorf("%+v", trended)
	}
	writeFile(t, "gap.csv", "a,b\n0.5,1\n3,3.5\n,2\n")
	numbers := result[predictJSON[float64]](t, "predict predictor-v3-noise gap.csv --variance")
	if !floats.EqualApprox(numbers.Predictions, []float64{-0.008551745, 3.382541619, 2.819837632}, 1e-5) ||
		!floats.EqualApprox(numbers.Variances, []float64{0.041049229, 3.274167929, 2.754682243}, 1e-5) {
		t.Errorf("%+v", numbers)
	}
}
