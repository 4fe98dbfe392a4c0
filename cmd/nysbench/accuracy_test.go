package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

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
	for _, s := range accuracySections {
		for _, set := range s.sets {
			if err := os.WriteFile(filepath.Join(dir, set.file), []byte(text.String()), 0o666); err != nil {
				t.Fatal(err)
			}
		}
	}
	return dir, x
}

func runAccuracy(t *testing.T, args ...string) (code int, stdout, stderr string) {
	var out, messages bytes.Buffer
	a := &app{stdout: &out, stderr: &messages}
	code = a.run(t.Context(), append([]string{"accuracy", "--size", "quick"}, args...))
	return code, out.String(), messages.String()
}

func TestAccuracyQuick(t *testing.T) {
	data, x := standIns(t)
	scratch, doc := t.TempDir(), filepath.Join(t.TempDir(), "accuracy.md")
	manual, err := os.ReadFile("../../docs/accuracy.md")
	if err == nil {
		err = os.WriteFile(doc, manual, 0o666)
	}
	if err != nil {
		t.Fatal(err)
	}
	code, stdout, stderr := runAccuracy(t, "--data", data, "--scratch", scratch, "--update", doc, "--json")
	var report accuracyReport
	if err := json.Unmarshal([]byte(stdout), &report); code != 0 || err != nil {
		t.Fatalf("exit %d, %v\n%s", code, err, stderr)
	}
	if updated, _ := os.ReadFile(doc); !bytes.Contains(updated, []byte("m = 80, uniform columns")) {
		t.Error("the document was not updated")
	}
	if left, _ := os.ReadDir(scratch); len(left) > 0 {
		t.Errorf("left %v", left)
	}

	values, _ := oracle.Eigen(oracle.Kernel(x, x, oracle.RBF(0.1)))
	slices.Sort(values)
	tail, exact := values[:80-4], report.Results[0]
	oracle.Near(t, "δ_opt", exact.Delta[0], floats.Sum(tail)/76, 1e-5)
	oracle.Near(t, "best trace error", exact.Trace[0], floats.Sum(tail)/80, 1e-5)
	oracle.Near(t, "best Frobenius error", exact.Frobenius[0], floats.Norm(tail, 2)/floats.Norm(values, 2), 1e-5)
	floats.AddConst(-exact.Delta[0], tail)
	shifted := floats.Norm(tail, 2)
	floats.AddConst(exact.Delta[0], tail)
	oracle.Near(t, "best shifted error", exact.Shifted, shifted/floats.Norm(values, 2), 1e-5)

	// Draws must be paired between the methods, and differ among themselves.
	pairs := 0
	for i, d := range report.Results {
		if d.Method != "qr" || d.Sampler != "uniform" {
			continue
		}
		pairs++
		for draw, e := range d.Trace {
			if gain := report.Results[i-1].Trace[draw] - e; gain < -1e-6 || d.Columns == d.Rank && math.Abs(gain) > 1e-6 {
				t.Errorf("%s, %d columns: qr gains %g on standard", d.Set, d.Columns, gain)
			}
		}
		if d.Trace[0] == d.Trace[1] {
			t.Errorf("%s: two draws are the same", d.Set)
		}
	}
	if pairs != 8 {
		t.Errorf("%d results of qr with uniform columns, want 8", pairs)
	}
}

func TestAccuracySections(t *testing.T) {
	data, _ := standIns(t)
	if err := os.Remove(filepath.Join(data, "w8a")); err != nil {
		t.Fatal(err)
	}
	if code, out, stderr := runAccuracy(t, "--data", data); code != exitFailed || out != "" ||
		!strings.Contains(stderr, "lacks w8a") {
		t.Errorf("a missing file gave exit %d, %q and %q", code, out, stderr)
	}
	if code, out, _ := runAccuracy(t, "--data", data, "--section", "shift"); code != 0 ||
		strings.Count(out, "## ") != 1 || strings.Count(out, "| letter ") != 2 {
		t.Errorf("one section gave exit %d and\n%s", code, out)
	}
	for _, args := range [][]string{{}, {"--data", data, "--section", "all"}, {"--data", data, "--size", "huge"}} {
		if code, _, _ := runAccuracy(t, args...); code != exitUsage {
			t.Errorf("%v: exit %d", args, code)
		}
	}
}
