package main

import (
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/oracle"
)

// messyTable has an ID, a category, gaps and a skewed column, and then a number and a class to predict.
func messyTable(rows int, seed uint64) string {
	rng, text := oracle.Rand(seed), "id,town,size,income,price,kind\n"
	for i := range rows {
		town, size, income := rng.IntN(3), rng.NormFloat64(), rng.NormFloat64()
		cell := fmt.Sprintf("%.3f", size)
		if i%40 == 7 {
			cell = "NA"
		}
		price := 50 + 10*float64(town) + 5*math.Sin(2*size) + 4*income + rng.NormFloat64()
		text += fmt.Sprintf("R%d-%d,%s,%s,%.5g,%.2f,%s\n", seed, i, []string{"Ayr", "Bath", "Cork"}[town], cell,
			math.Exp(3*income),
			price, []string{"cheap", "fair", "dear"}[min(2, max(0, int(price-45)/10))])
	}
	return text
}

type predicted[T float64 | string] struct {
	Predictions           []T
	Classes               []string
	Scores, Probabilities [][]float64
	RMSE                  float64
}

func TestAutoTakesATableAndItsFlagsRepeatTheFit(t *testing.T) {
	t.Chdir(t.TempDir())
	writeFile(t, "train.csv", messyTable(160, 1))
	writeFile(t, "test.csv", messyTable(100, 2))
	r := result[struct{ Flags string }](t, "fit train.csv --label-column price --ignore-columns kind --auto --out auto --plot fit.svg")
	succeed(t, "fit train.csv --out again "+r.Flags)
	auto, again := result[predicted[float64]](t, "predict auto test.csv"), result[predicted[float64]](t,
		"predict again test.csv")
	if _, err := os.Stat("fit.svg"); err != nil || !(auto.RMSE > 0.8 && auto.RMSE < 2.5) {
		t.Errorf("RMSE %g with noise of 1, and the plot: %v", auto.RMSE, err)
	}
	if !floats.EqualApprox(auto.Predictions, again.Predictions, 1e-6) {
		t.Errorf("%s predicts %v, and --auto %v", r.Flags, again.Predictions[:3], auto.Predictions[:3])
	}
}

func TestScoresAndProbabilitiesFollowTheClasses(t *testing.T) {
	t.Chdir(t.TempDir())
	writeFile(t, "train.csv", messyTable(90, 1))
	succeed(t, "fit train.csv --label-column kind --ignore-columns price --auto --kernel rbf --class-weight balanced")
	r := result[predicted[string]](t, "predict train.predictor train.csv --scores --probabilities")
	for i, class := range r.Predictions {
		if r.Classes[floats.MaxIdx(r.Scores[i])] != class || math.Abs(floats.Sum(r.Probabilities[i])-1) > 1e-9 {
			t.Fatalf("row %d is %s of %v, with %v and %v", i, class, r.Classes, r.Scores[i], r.Probabilities[i])
		}
	}
	line, _, _ := strings.Cut(succeed(t, "predict train.predictor train.csv --scores --probabilities").stdout, "\n")
	if fields := strings.Split(line, "\t"); len(fields) != 7 || !slices.Contains(r.Classes, fields[0]) {
		t.Errorf("the first line is %q", line)
	}
}

func TestWeightsAreCheckedAndUsed(t *testing.T) {
	t.Chdir(t.TempDir())
	writeFile(t, "a.csv", "x,y\n0,0.5\n0,4.5\n9,1.5\n")
	const fit = "fit a.csv --label-column y --alpha 1 --exact --ridge 1e-6 --weights w.txt"
	writeFile(t, "w.txt", "1\n3\n")
	fail(t, exitFailed, fit, "w.txt", "each of the 3 rows")
	writeFile(t, "w.txt", "1\n-3\n1\n")
	fail(t, exitFailed, fit, "w.txt:2")
	writeFile(t, "w.txt", "1\n3\n1\n")
	succeed(t, fit)
	oracle.Near(t, "the weighted mean", result[predicted[float64]](t, "predict a.predictor a.csv").Predictions[0], 3.5,
		1e-4)
}
