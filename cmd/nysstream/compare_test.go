package main

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"image/png"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/internal/oracle"
)

// writeSpectrum writes k.csv, a precomputed matrix with those eigenvalues.
func writeSpectrum(t *testing.T, values []float64) {
	k := oracle.WithSpectrum(oracle.Rand(1), values)
	var text strings.Builder
	for i := range values {
		for _, v := range mat.Row(nil, i, k) {
			fmt.Fprint(&text, v, " ")
		}
		text.WriteByte('\n')
	}
	t.Chdir(t.TempDir())
	writeFile(t, "k.csv", text.String())
}

func geometric(m int, ratio float64) (values []float64) {
	for i := range m {
		values = append(values, math.Pow(ratio, float64(i)))
	}
	return values
}

func TestCompareAgreesWithApproximate(t *testing.T) {
	inFolderWithData(t, 200)
	r := result[compareReport](t,
		"compare blobs.libsvm --columns 20,10 --method standard,ss --sampler uniform,adaptive --repeats 3 --seed 5")
	if len(r.Results) != 8 || r.Size != 200 || r.Results[0].Columns != 10 {
		t.Fatalf("got %+v", r)
	}
	passes := 0
	for _, row := range r.Results {
		var errs []float64
		for seed := 5; seed < 8; seed++ {
			line := fmt.Sprintf("approximate blobs.libsvm --method %s --sampler %s --columns %d --seed %d",
				row.Method, row.Sampler, row.Columns, seed)
			one := result[approximateReport](t, line).Results[0]
			errs, passes = append(errs, *one.Frobenius), passes+one.Passes
		}
		mean, deviation := stat.MeanStdDev(errs, nil)
		got, want := []float64{*row.Frobenius, row.Mean, row.Deviation}, []float64{slices.Min(errs), mean, deviation}
		if !floats.EqualApprox(got, want, 1e-6) || row.Seed != uint64(5+floats.MinIdx(errs)) {
			t.Errorf("%s, %s: least, mean and deviation %v with seed %d, from %v",
				row.Method, row.Sampler, got, row.Seed, errs)
		}
	}
	if r.PassesMade != passes || r.Reference.Passes < 2 {
		t.Errorf("%d passes made, want %d, none shared; %d for the reference", r.PassesMade, passes, r.Reference.Passes)
	}
}

func TestCompareReference(t *testing.T) {
	values := geometric(150, 0.8)
	writeSpectrum(t, values)
	best := func(rank int) float64 { return floats.Norm(values[rank:], 2) / floats.Norm(values, 2) }
	const line = "compare k.csv --kernel precomputed --tolerance 0 --method modified "
	r := result[compareReport](t, line+"--columns 5,45,80,150")
	for _, row := range r.Results[:2] {
		if want := best(row.Columns); row.Best == nil || math.Abs(*row.Best/want-1) > 0.01 {
			t.Errorf("the reference at rank %d is %s, want %g", row.Columns, optional(row.Best), want)
		}
	}
	lost, full := r.Results[2].Best, r.Results[3].Best
	if lost != nil || r.Reference.Omitted == "" || optional(full) != "0" {
		t.Errorf("got %s for %g, which cancels, and %s at full rank", optional(lost), best(80), optional(full))
	}
	if f := r.figure("k", 0, againstColumns); len(f.Series[1].Panels[0]) != 2 {
		t.Errorf("the reference is drawn beyond where it is known: %v", f.Series[1])
	}
	for _, row := range result[compareReport](t, line+"--rank 3").Results {
		if row.Best == nil || math.Abs(*row.Best/best(3)-1) > 0.01 {
			t.Errorf("under --rank the reference is %s, want %g", optional(row.Best), best(3))
		}
	}
	if r := result[compareReport](t, line+"--no-reference"); r.Reference != nil || r.Results[0].Best != nil {
		t.Error("--no-reference gave a reference")
	}
}

func TestCompareIndefinite(t *testing.T) {
	values := geometric(100, 0.9)
	values[1] = -5
	writeSpectrum(t, values)
	const line = "compare k.csv --kernel precomputed --columns 30 --method "
	// Alone, modified meets no evidence, so the reference must find its own.
	for methods, skipped := range map[string]int{"modified": 0, "standard,modified": 1} {
		r := result[compareReport](t, line+methods)
		if len(r.Results) != 1 || len(r.Skipped) != skipped || r.Results[0].Best != nil || r.Reference.Omitted == "" {
			t.Errorf("%s: got %+v", methods, r)
		}
	}
	fail(t, exitFailed, line+"standard", "every combination was skipped", "not positive semidefinite")
}

func TestCompareSkipsAndWrites(t *testing.T) {
	t.Chdir(t.TempDir())
	writeFile(t, "=a&b.libsvm", blobs(100, 1))
	const line = "compare =a&b.libsvm --method ss,ss-joint --refine 1 --sampler kmeans,uniform --columns 10,20,101 " +
		"--csv out.csv --plot out.svg"
	out := succeed(t, line).stdout
	for _, phrase := range []string{"skipped ss with 10 kmeans columns", "centroids", "the matrix has 100", "reference"} {
		if !strings.Contains(out, phrase) {
			t.Errorf("the table lacks %q:\n%s", phrase, out)
		}
	}
	fail(t, exitFailed, line, "exists already")
	r := result[compareReport](t, line+" --force")
	lines, err := csv.NewReader(bytes.NewReader(readFile(t, "out.csv"))).ReadAll()
	if err != nil || len(lines) != 7 || len(r.Skipped) != 6 {
		t.Fatalf("%d lines and %d skipped: %v", len(lines), len(r.Skipped), err)
	}
	for i, row := range r.Results {
		got, _ := strconv.ParseFloat(lines[i+1][slices.Index(lines[0], "frobenius_error")], 64)
		if got != *row.Frobenius || lines[i+1][0] != "'=a&b.libsvm" {
			t.Errorf("line %v does not match %+v", lines[i+1], row)
		}
	}
	for _, text := range []string{"=a&amp;b.libsvm", "ss, uniform", "ss-joint (refine 1), kmeans", "best rank c"} {
		if !bytes.Contains(readFile(t, "out.svg"), []byte(">"+text)) {
			t.Errorf("the plot lacks %q", text)
		}
	}
}

func TestCompareDefaultsSuitAnySize(t *testing.T) {
	for m, want := range map[int]int{1: 4, 5: 8, 100: 16} {
		inFolderWithData(t, m)
		r := result[compareReport](t, "compare blobs.libsvm --alpha 1 --plot out.png")
		if _, err := png.Decode(bytes.NewReader(readFile(t, "out.png"))); err != nil || len(r.Results) != want {
			t.Errorf("%d rows: %d results, want %d; plot: %v", m, len(r.Results), want, err)
		}
	}
}

func TestCompareRefuses(t *testing.T) {
	inFolderWithData(t, 50)
	for flags, phrase := range map[string]string{
		"--columns 0,5":                "positive",
		"--columns 51 --store s":       "every combination was skipped",
		"--method ss,best":             `no method "best"`,
		"--sampler uniform,best":       `no sampler "best"`,
		"--sampler dpp,dpp":            "twice",
		"--method ss --sampler kmeans": "centroids",
		"--method standard --refine 1": "not take --refine",
		"--repeats 0":                  "positive",
		"--error none":                 "nothing to compare",
		"--plot a.pdf":                 ".png or .svg",
		"--plot a.svg --csv a.svg":     "named twice",
		"--csv blobs.libsvm --force":   "named twice",
	} {
		fail(t, exitUsage, "compare blobs.libsvm "+flags, phrase)
	}
	if left, _ := os.ReadDir("."); len(left) != 1 {
		t.Errorf("left %v", left)
	}
}
