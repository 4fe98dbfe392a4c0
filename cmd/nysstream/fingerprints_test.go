package main

import (
	"fmt"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
)

// writeFingerprints writes a table of random bits whose label counts some of them. The first bit is always set, and the
// last only in new rows, so any scaling or dropping of columns would change the kernel.
func writeFingerprints(t *testing.T, path string, rows int, areNew bool) (x, y *mat.Dense) {
	t.Helper()
	const bits = 40
	rng, table := oracle.Rand(uint64(rows)), []byte("name,")
	for j := range bits {
		table = fmt.Appendf(table, "bit%d,", j)
	}
	table, x, y = append(table, "y\n"...), mat.NewDense(rows, bits, nil), mat.NewDense(rows, 1, nil)
	for i := range rows {
		table = fmt.Appendf(table, "molecule-%d,", i)
		for j := range bits {
			if j == 0 || rng.IntN(4) == 0 && (j < bits-1 || areNew) {
				x.Set(i, j, 1)
			}
			table = fmt.Appendf(table, "%g,", x.At(i, j))
		}
		y.Set(i, 0, floats.Sum(x.RawRowView(i)[:10])+rng.Float64()/10)
		table = fmt.Appendf(table, "%g\n", y.At(i, 0))
	}
	writeFile(t, path, string(table))
	return x, y
}

func TestAnAutomaticFitLeavesFingerprintsAsTheyAre(t *testing.T) {
	t.Chdir(t.TempDir())
	x, y := writeFingerprints(t, "train.csv", 120, false)
	fresh, _ := writeFingerprints(t, "new.csv", 30, true)
	type report struct {
		Warnings    []struct{ Code string } `json:"warnings"`
		Predictions []float64               `json:"predictions"`
	}
	const line = "fit train.csv --label-column y --kernel tanimoto --auto --ridge 0.1 --bias=false --residual 1e-8 --out p"
	fail(t, exitUsage, line+" --scale standard", "leave --scale out")
	if said := fmt.Sprint(result[report](t, line).Warnings); said != "[{identifier_dropped}]" {
		t.Errorf("the fit warns of %s", said)
	}

	tanimoto := func(x, y []float64) float64 {
		return floats.Dot(x, y) / (floats.Sum(x) + floats.Sum(y) - floats.Dot(x, y))
	}
	var weights mat.Dense
	if err := weights.Solve(oracle.Shift(oracle.Kernel(x, x, tanimoto), 0.1), y); err != nil {
		t.Fatal(err)
	}
	got := result[report](t, "predict p new.csv")
	oracle.Agree(t, "the predictions", mat.NewDense(30, 1, got.Predictions), oracle.Mul(oracle.Kernel(fresh, x, tanimoto), &weights), 1e-5)
	if len(got.Warnings) > 0 {
		t.Errorf("predict warns of %v", got.Warnings)
	}
}
