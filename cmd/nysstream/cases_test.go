package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
)

func inCases(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := os.CopyFS(".", os.DirFS(filepath.Join(repoRoot, "testdata", "cases"))); err != nil {
		t.Fatal(err)
	}
}

const fitCase = "fit --quiet --label-column target --out p "

func TestPredictionsAreContinuousAndTheirVariancesHonest(t *testing.T) {
	inCases(t)
	for _, method := range approx.Methods() {
		succeed(t, fitCase+"wave.csv --ridge 0.01 --method "+string(method))
		got := result[predictJSON[float64]](t, "predict p wave.t.csv --variance")
		oracle.Near(t, string(method)+" a hair away", got.Predictions[2], got.Predictions[1], 1e-6)
		most := 1.5
		if method == approx.MEKA { // it conditions on the labels' part within V alone, which errs on the safe side
			most = 3
		}
		for i, exact := range []float64{0.610, 0.0073, 0.0073} {
			if v := got.Variances[i]; v < 0.5*exact || v > most*exact {
				t.Errorf("%s: variance %d is %g, and the exact one %g", method, i, v, exact)
			}
		}
	}
}

func TestTheRidgeSuitsFeaturesOfUnlikeUnits(t *testing.T) {
	inCases(t)
	succeed(t, fitCase+"rooms.csv --kernel linear --exact")
	oracle.Near(t, "R²", result[predictJSON[float64]](t, "predict p rooms.csv").R2, 1, 1e-4)
}

func TestQuietKeepsTheWarnings(t *testing.T) {
	inCases(t)
	for flags, want := range map[string]string{
		"pressure.csv": "add --bias", "pressure.csv --exact": "add --bias", "pressure.csv --bias": "",
		"unknown.csv": "label is missing", "rounding.csv --scale standard": "",
	} {
		if said := succeed(t, fitCase+flags).stderr; !strings.Contains(said, want) || want == "" && said != "" {
			t.Errorf("%s said %q, want %q", flags, said, want)
		}
	}
}

func TestOldPredictorsSayWhereTheyAreWrong(t *testing.T) {
	inGolden(t)
	writeFile(t, "new.csv", "a,b,c\n0.5,1,2\n")
	for line, warns := range map[string]bool{"predictor-v1": true, "predictor-v1-exact --variance": false} {
		if said := succeed(t, "predict -q "+line+" new.csv").stderr; strings.Contains(said, "fit again") != warns {
			t.Errorf("%s said %q", line, said)
		}
	}
}

func TestDryRunCountsThePassesThatAreMade(t *testing.T) {
	inFolderWithData(t, 400)
	for _, flags := range []string{
		"", "--shift exact", "--sampler rpcholesky", "--spectral-error", "--method modified --alpha 500", "--sampler dpp",
		"--method standard --sampler kmeans", "--method ss-joint --refine 2 --sampler near-optimal", "--target-error 0.01",
		"--method ss-joint --refine 2 --krylov", "--method ss-joint --target-error 0.02", "--method ensemble --parts 3",
		"--method meka --parts 3 --refine 1", "--method meka --alpha 500",
	} {
		line := "approximate blobs.libsvm --columns 20 --out m " + flags
		plan := result[planReport](t, line+" --dry-run").Plans[0]
		made := result[approximateReport](t, line).Results[0]
		if plan.Count != made.Passes || plan.Evaluation != made.EvaluationPasses {
			t.Errorf("%s: %d and %d passes were planned, and %d and %d made",
				flags, plan.Count, plan.Evaluation, made.Passes, made.EvaluationPasses)
		}
	}
}
