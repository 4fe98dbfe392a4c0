package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
)

// inFolderWithLine moves the test to a folder whose line.csv has m rows, far apart for the bandwidth 0.5.
func inFolderWithLine(t *testing.T, m int) {
	t.Chdir(t.TempDir())
	rng, text := oracle.Rand(1), []string{"a,b,label"}
	for range m {
		a := 100 * rng.Float64()
		text = append(text, fmt.Sprintf("%.3f,%.3f,%.3f", a, rng.NormFloat64(), math.Sin(a)))
	}
	writeFile(t, "line.csv", strings.Join(text, "\n"))
}

func TestAnOrderedStoreGivesTheSameResults(t *testing.T) {
	inFolderWithLine(t, 1100)
	for _, order := range []string{"none", "locality"} {
		succeed(t, "build-kernel line.csv --alpha 0.5 --block-columns 300 --order "+order+" --out "+order)
	}
	plain, ordered := result[storeReport](t, "info none"), result[storeReport](t, "info locality")
	if plain.FormatVersion != 1 || ordered.FormatVersion != 2 || ordered.Kept > 0.7 || ordered.Bytes > plain.Bytes {
		t.Errorf("the stores are %+v and %+v", plain, ordered)
	}
	// Each part that is new in such a store is damaged, and recomputed from its points.
	writeFile(t, "locality/block-000001.tiles", "")
	writeFile(t, "locality/order.i32", strings.Repeat("\x00", 4400))
	fail(t, exitFailed, "export locality --out damaged.npy", "order.i32")
	succeed(t, "verify --repair locality")
	for _, order := range []string{"none", "locality"} {
		succeed(t, "export "+order+" --out "+order+".npy")
		succeed(t, "approximate "+order+" --columns 100 --out "+order+".model")
	}
	oracle.Agree(t, "K", loadArray(t, "locality.npy"), loadArray(t, "none.npy"), 1.2e-7)
	a, b := oracle.Must(approx.Load(t.Context(), nil, "none.model")), oracle.Must(approx.Load(t.Context(), nil,
		"locality.model"))
	defer a.Close() //nolint:errcheck // only read
	defer b.Close() //nolint:errcheck // only read
	oracle.Near(t, "δ", b.Delta, a.Delta, 1e-3*a.Delta)
	x := oracle.Gaussian(oracle.Rand(2), 1100, 1)
	oracle.Agree(t, "the models", oracle.Must(b.Apply(t.Context(), x)), oracle.Must(a.Apply(t.Context(), x)), 0.05)
	if !slices.Equal(a.Landmarks, b.Landmarks) || !slices.Equal(a.Training.Labels(), b.Training.Labels()) {
		t.Error("the landmarks or the labels differ")
	}
	if o := succeed(t, "approximate line.csv --alpha 0.5 --block-columns 300 --store locality --passes-report"); !strings.Contains(o.stdout, "of the tiles are kept") {
		t.Errorf("the report:\n%s", o.stdout)
	}
}

func TestAnExactFitOrdersItsRowsWhereThatPays(t *testing.T) {
	inFolderWithLine(t, 2500)
	for flags, want := range map[string]kernelgen.Order{"--alpha 0.05": "locality",
		"--alpha 0.05 --order none": "none", "--alpha 500": "none"} {
		r := result[fitReport](t, "fit line.csv --exact --ridge 0.01 --residual 1e-3 --out p "+flags)
		if r.Order != want || (r.Preconditioner == learn.ByModel) != (flags == "--alpha 500") {
			t.Errorf("%s: the order %s, and the preconditioner %s", flags, r.Order, r.Preconditioner)
		}
	}
}

func TestShardsBuildAndReadAnOrderedStore(t *testing.T) {
	inFolderWithLine(t, 900)
	const kernel = "line.csv --alpha 0.5 --block-columns 200 --order locality"
	run := func(plan, index string) { succeed(t, "shard "+plan+" --index "+index) }
	succeed(t, "build-kernel "+kernel+" --out local")
	byHand(t, "build-kernel "+kernel+" --out spread --shards 3", run)
	sameFiles(t, "spread", "local")
	for _, source := range []string{"spread", kernel} {
		line := "approximate " + source + " " + threeMethods
		sameAnswers(t, byHand(t, line+" --shards 3", run), succeed(t, line).stdout)
	}
}

func TestEveryMethodHidesTheOrder(t *testing.T) {
	inFolderWithLine(t, 700)
	for _, method := range []string{"meka --parts 3", "ensemble --parts 3", "ss-joint --refine 1 --krylov",
		"modified --sampler adaptive"} {
		var products [2]*mat.Dense
		for i, order := range []string{"none", "locality"} {
			succeed(t, "approximate line.csv --alpha 4 --tolerance 1e-12 --block-columns 200 --columns 15 --out m --order "+order+" --method "+method)
			m := oracle.Must(approx.Load(t.Context(), nil, "m"))
			products[i] = oracle.Must(m.Apply(t.Context(), oracle.Gaussian(oracle.Rand(2), 700, 1)))
			if err := m.Close(); err != nil {
				t.Fatal(err)
			}
		}
		oracle.Agree(t, method, products[1], products[0], 1e-6)
	}
}
