package main

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
)

// standIns writes the same seeded points under the name of each set. Each feature spans [0, 1] already.
func standIns(t *testing.T) (dir string, x *mat.Dense) {
	dir, x = t.TempDir(), mat.NewDense(80, 3, nil)
	rng := oracle.Rand(1)
	var text strings.Builder
	for i := range 80 {
		for j := range 3 {
			x.Set(i, j, rng.Float64())
			if i < 2 {
				x.Set(i, j, float64(i))
			}
		}
		fmt.Fprintf(&text, "1 1:%v 2:%v 3:%v\n", x.At(i, 0), x.At(i, 1), x.At(i, 2))
	}
	for _, set := range slices.Concat(smallSets, fixedRankSets, choiceSets, []paperSet{storedSet}) {
		if err := os.WriteFile(filepath.Join(dir, set.file), []byte(text.String()), 0o666); err != nil {
			t.Fatal(err)
		}
	}
	return dir, x
}

// runQuick runs a subcommand that calls the library, and returns the draws of each section and the page that it updated.
func runQuick(t *testing.T, command, data string, markers ...string) (draws map[string][]accuracyRecord, page string) {
	t.Helper()
	work, doc := t.TempDir(), writePage(t, markers...)
	code, stdout, stderr := runBench(t, command, "--size", "quick", "--data", data, "--work", work, "--update", doc, "--json")
	var report benchReport
	if err := json.Unmarshal([]byte(stdout), &report); code != 0 || err != nil {
		t.Fatalf("exit %d, %v\n%s", code, err, stderr)
	}
	if left, _ := os.ReadDir(work); len(left) > 0 {
		t.Errorf("left %v", left)
	}
	draws = map[string][]accuracyRecord{}
	for _, s := range report.Sections {
		draws[s.Name] = s.Draws
	}
	return draws, regexp.MustCompile(" +").ReplaceAllString(readPage(t, doc), " ")
}

func TestAccuracyShowsEveryMethodAndSampler(t *testing.T) {
	data, _ := standIns(t)
	draws, page := runQuick(t, "accuracy", data, hardwareMarker, "accuracy-methods", "accuracy-samplers")
	want := []string{"| `ss` | 4 |", "| `ss-qr --columns 80 --rank 8` | 1 |", "| `ss-joint --refine 2 --krylov` |", "| Processor |"}
	for _, method := range approx.Methods() {
		want = append(want, "| `"+string(method))
	}
	for _, sampler := range approx.Samplers() {
		want = append(want, "| `"+string(sampler)+"` |")
	}
	for _, cells := range want {
		if !strings.Contains(page, cells) {
			t.Errorf("no %q in\n%s", cells, page)
		}
	}
	records := draws["accuracy-methods"]
	for _, d := range records {
		best := records[slices.IndexFunc(records, func(b accuracyRecord) bool { return b.Method == "best" && b.Set == d.Set })]
		if d.Method != approx.MEKA && d.Frobenius[0] < (1-1e-4)*best.Shifted { // only meka has a higher rank
			t.Errorf("%s on %s has the error %g, and the best possible is %g", d.Method, d.Set, d.Frobenius[0], best.Shifted)
		}
	}
}

func TestPapersQuick(t *testing.T) {
	data, x := standIns(t)
	draws, page := runQuick(t, "papers", data, "papers-shift", "papers-kernels", "papers-mnist", "papers-fixed-rank")
	for _, want := range []string{" of 16 |", "| rbf | fast | 32 of 32 |", "| `modified` | 2 |", "| `ss` | 4 |", "wins 32 of 32 draws"} {
		if !strings.Contains(page, want) {
			t.Errorf("no %q in\n%s", want, page)
		}
	}

	values, _ := oracle.Eigen(oracle.Kernel(x, x, oracle.RBF(0.1)))
	slices.Sort(values)
	tail, exact := values[:80-4], draws["papers-shift"][0]
	oracle.Near(t, "δ_opt", exact.Delta[0], floats.Sum(tail)/76, 1e-5)
	oracle.Near(t, "best trace error", exact.Trace[0], floats.Sum(tail)/80, 1e-5)
	oracle.Near(t, "best Frobenius error", exact.Frobenius[0], floats.Norm(tail, 2)/floats.Norm(values, 2), 1e-5)
	floats.AddConst(-exact.Delta[0], tail)
	shifted := floats.Norm(tail, 2)
	floats.AddConst(exact.Delta[0], tail)
	oracle.Near(t, "best shifted error", exact.Shifted, shifted/floats.Norm(values, 2), 1e-5)

	// Draws must be paired between the methods, and differ among themselves.
	pairs, records := 0, draws["papers-fixed-rank"]
	for i, d := range records {
		if d.Method != "qr" {
			continue
		}
		pairs++
		for draw, e := range d.Trace {
			if gain := records[i-1].Trace[draw] - e; gain < -1e-6 || d.Columns == d.Rank && math.Abs(gain) > 1e-6 {
				t.Errorf("%s, %d columns: qr gains %g on standard", d.Set, d.Columns, gain)
			}
		}
		if d.Sampler == approx.Uniform && d.Trace[0] == d.Trace[1] {
			t.Errorf("%s: two draws are the same", d.Set)
		}
	}
	if pairs != 20 {
		t.Errorf("%d results of qr, want 20", pairs)
	}
}

func TestMethodCasesCountLossesAndTies(t *testing.T) {
	var cases methodCases
	cases.add(4, 2, 1)
	cases.add(2, 2, 3)
	cases.add(3, 2, 2)
	got := new(table)
	cases.addRow(got, "rbf", "slow")
	if want := []string{"rbf", "slow", "2 of 3", "1 of 3", "1.00"}; !slices.Equal(got.rows[0], want) {
		t.Errorf("got %q, want %q", got.rows[0], want)
	}
}

func TestOnlyChosenSectionsNeedTheirFiles(t *testing.T) {
	data, _ := standIns(t)
	if err := os.Remove(filepath.Join(data, "w8a")); err != nil {
		t.Fatal(err)
	}
	args := []string{"papers", "--size", "quick", "--data", data, "--work", t.TempDir()}
	if code, out, stderr := runBench(t, args...); code != exitUsage || out != "" || !strings.Contains(stderr, "neither w8a nor") {
		t.Errorf("a missing file gave exit %d, %q and %q", code, out, stderr)
	}
	if code, out, _ := runBench(t, append(args, "--only", "mnist")...); code != 0 || strings.Count(out, "## ") != 1 {
		t.Errorf("one section gave exit %d and\n%s", code, out)
	}
}
