package main

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

const stripSource = " strip.csv --label-column y --kernel matern12 --alpha 1 --block-columns 512"

// inFolderWithStrip writes points of a long strip with a smooth target, and a vector with a row for each.
func inFolderWithStrip(t *testing.T) {
	t.Helper()
	t.Chdir(t.TempDir())
	random, table, vector := rand.New(rand.NewPCG(1, 1)), []byte("east,north,y\n"), []byte("v\n")
	for range 1500 {
		east, north := 8*random.Float64(), random.Float64()
		table = fmt.Appendf(table, "%.6f,%.6f,%.6f\n", east, north, math.Sin(east)+north)
		vector = fmt.Appendf(vector, "%.6f\n", random.NormFloat64())
	}
	writeFile(t, "strip.csv", string(table))
	writeFile(t, "v.csv", string(vector))
}

type farJSON struct {
	FarField    kernelgen.FarFieldReport `json:"far_field"`
	Ledger      []pass.Entry             `json:"ledger"`
	Warnings    []struct{ Code string }  `json:"warnings"`
	Predictions []float64                `json:"predictions"`
}

func TestFarFieldHereAndInShards(t *testing.T) {
	inFolderWithStrip(t)
	line := "multiply" + stripSource + " --by v.csv"
	succeed(t, line+" --tolerance 0 --out exact.npy")
	r := result[farJSON](t, line+" --far-field on --tolerance 1e-8 --out here.npy")
	if !r.FarField.Used || r.FarField.Error <= 0 || len(r.Ledger) != 1 || !r.Ledger[0].FarField {
		t.Errorf("the report is %+v", r)
	}
	byHand(t, line+" --far-field on --tolerance 1e-8 --out shards.npy --shards 2", func(plan, index string) {
		succeed(t, "shard "+plan+" --index "+index)
	})
	exact := loadArray(t, "exact.npy").RawMatrix().Data
	for _, file := range []string{"here.npy", "shards.npy"} {
		if off := floats.Distance(loadArray(t, file).RawMatrix().Data, exact, 2) / float64(len(exact)); !(off < 1e-8) {
			t.Errorf("%s: an entry is off by %g", file, off)
		}
	}
}

func TestFarFieldFitsPredictsAndResumes(t *testing.T) {
	inFolderWithStrip(t)
	line := "fit" + stripSource + " --exact --ridge 1 --preconditioner model --columns 60 --residual 1e-4"
	succeed(t, line+" --out exact")
	succeed(t, line+" --far-field on --out far --max-passes 2")
	resumed := result[farJSON](t, line+" --far-field on --out far")
	if !slices.ContainsFunc(resumed.Ledger, func(e pass.Entry) bool { return e.Restored && e.FarField }) {
		t.Errorf("no pass was restored: %+v", resumed.Ledger)
	}
	want, got := result[farJSON](t, "predict exact strip.csv"), result[farJSON](t, "predict far strip.csv --far-field on")
	if !got.FarField.Used || want.FarField.Used || !floats.EqualApprox(got.Predictions, want.Predictions, 1e-3) {
		t.Errorf("the predictions differ by %g: %+v", floats.Distance(got.Predictions, want.Predictions, math.Inf(1)), got.FarField)
	}
}

func TestFarFieldIsNeverIgnored(t *testing.T) {
	inFolderWithStrip(t)
	line := "multiply" + stripSource + " --by v.csv --out product.npy --far-field "
	fail(t, exitUsage, line+"yes", "off, on or auto")
	fail(t, exitUsage, line+"on --order none", "--order none")
	fail(t, exitUsage, line+"on --store strip.kernel", "--store")
	for line, code := range map[string]string{
		"build-kernel" + stripSource + " --far-field on --out strip.kernel": "far_field_unused",
		"solve" + stripSource + " --for v.csv --out x.npy --ridge 1e-6 --max-passes 1 --preconditioner model " +
			"--far-field on --tolerance 1e-5": "ridge_below_noise",
	} {
		if r := result[farJSON](t, line); !strings.Contains(fmt.Sprint(r.Warnings), code) {
			t.Errorf("%s warns of %v", line, r.Warnings)
		}
	}
	fail(t, exitUsage, "spectrum strip.kernel --far-field on", "is a store")
}

func TestFarFieldIsMentionedAndChosenWhereItPays(t *testing.T) {
	t.Chdir(t.TempDir())
	limits := adviceLimits
	t.Cleanup(func() { adviceLimits = limits })
	adviceLimits.forecastFlops = 0
	table := []byte("x\n")
	for i := range 17000 {
		table = fmt.Appendf(table, "%d\n", i)
	}
	writeFile(t, "line.csv", string(table))
	line := "multiply line.csv --label-column none --by line.csv --kernel matern12 --out product.npy --force --alpha "
	for flags, isMentioned := range map[string]bool{"1e8": true, "1 --order locality": false} {
		if said := succeed(t, line+flags).stderr; strings.Contains(said, "--far-field on") != isMentioned {
			t.Errorf("--alpha %s says:\n%s", flags, said)
		}
	}
	for alpha, pays := range map[string]bool{"1e8": true, "1": false} {
		if r := result[farJSON](t, line+alpha+" --far-field auto").FarField; r.Used != pays || r.Used == (r.Reason != "") {
			t.Errorf("--alpha %s: %+v", alpha, r)
		}
	}
}
