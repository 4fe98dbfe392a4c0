package main

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// fitted has the keys of fit --json that show what a flag did.
type fitted struct {
	Solver, Method, Preconditioner string
	Columns, Rank, Iterations      int
	Ridge, Signal                  float64
	Bias                           bool
	Goal                           float64 `json:"residual_goal"`
	Validation                     float64 `json:"validation_error"`
	Build                          *pass.Entry
	Approximation                  struct{ Sampler string }
}

func TestEverySolverHonoursOrRefusesEachFlag(t *testing.T) {
	t.Chdir(t.TempDir())
	writeFile(t, "t.csv", messyTable(120, 1))
	const data = "t.csv --label-column price --ignore-columns id,kind --missing median --scale rank --alpha 2"
	succeed(t, "approximate "+data+" --out m")
	solvers := map[string]string{
		"model": data + " --method modified", "landmarks": data + " --method standard --calibrate", "exact": data + " --exact",
		"auto": data + " --auto", "auto standard": data + " --auto --method standard", "saved": "m",
	}
	const closedForms = "model,landmarks,saved"
	const unusable = "t.csv/no" // a folder inside a file, which fails a run only if its flag is used
	otherSeed := func(f fitted, line string) bool { return f.Validation != result[fitted](t, line+"1").Validation }
	for flags, c := range map[string]struct {
		refusedBy string
		shows     func(f fitted, line string) bool
	}{
		"--ridge 0.123":         {"", func(f fitted, _ string) bool { return f.Ridge == 0.123 }},
		"--bias":                {"", func(f fitted, _ string) bool { return f.Bias }},
		"--bias=false":          {"", func(f fitted, _ string) bool { return !f.Bias }},
		"--calibrate":           {"saved", func(f fitted, _ string) bool { return f.Signal > 0 }},
		"--columns 17":          {"saved", func(f fitted, _ string) bool { return f.Columns == 17 }},
		"--rank 5":              {"saved", func(f fitted, _ string) bool { return f.Rank == 5 }},
		"--store st":            {"saved", func(f fitted, _ string) bool { return f.Build != nil && isFolder("st") }},
		"--sampler rpcholesky":  {"saved", func(f fitted, _ string) bool { return f.Approximation.Sampler == "rpcholesky" }},
		"--columns 17 --seed 7": {"saved", otherSeed},
		"--max-passes 1":        {closedForms, func(f fitted, _ string) bool { return f.Iterations == 1 }},
		"--residual 0.02":       {closedForms, func(f fitted, _ string) bool { return f.Goal == 0.02 }},
		"--preconditioner both": {closedForms, func(f fitted, _ string) bool { return f.Preconditioner == "both" }},
		"--time-limit 1h":       {closedForms + ",exact", func(f fitted, _ string) bool { return f.Signal > 0 }},

		"--checkpoint " + unusable:                   {"saved", nil},
		"--executor external --work-dir " + unusable: {"saved", nil},
	} {
		for solver, source := range solvers {
			line := "fit " + source + " --out p " + flags
			switch {
			case slices.Contains(strings.Split(c.refusedBy, ","), solver):
				fail(t, exitUsage, line)
			case c.shows == nil:
				fail(t, exitFailed, line, "t.csv")
			default:
				if got := result[fitted](t, line); !c.shows(got, line) {
					t.Errorf("%s: the report does not show it: %+v", line, got)
				}
			}
			if err := errors.Join(os.RemoveAll("st"), os.RemoveAll("p.checkpoint")); err != nil {
				t.Fatal(err)
			}
		}
	}
}

func TestTheCommandTheLibraryAndTheDryRunShareOnePlan(t *testing.T) {
	t.Chdir(t.TempDir())
	writeFile(t, "t.csv", messyTable(100, 1))
	const line = "fit t.csv --label-column price --ignore-columns kind --auto --seed 5 --threads 2 --out command"
	planned := result[struct {
		Fit   fitted
		Plans []struct{ Columns, Passes int }
	}](t, line+" --dry-run")
	ran, f := result[fitted](t, line), planned.Fit
	if f.Solver != ran.Solver || f.Ridge != ran.Ridge || f.Goal != ran.Goal || f.Preconditioner != ran.Preconditioner ||
		planned.Plans[0].Columns != ran.Columns || planned.Plans[1].Passes != ran.Iterations {
		t.Errorf("planned %+v, and ran %+v", planned, ran)
	}
	format := dataset.Options{LabelColumn: "price", IgnoreColumns: []string{"kind"}}
	p := oracle.Must(learn.TrainFile(t.Context(), "t.csv", format, learn.TrainOptions{Seed: 5, Resources: pass.Resources{Threads: 2}}))
	if err := p.Save(t.Context(), "library"); err != nil || len(p.Important) < 3 {
		t.Fatalf("%v, with the important columns %v", err, p.Important)
	}
	sameFiles(t, "library", "command")
}

// runAt calls its function when it is first written a phrase.
type runAt struct {
	phrase string
	run    func()
}

func (r *runAt) Write(p []byte) (int, error) {
	if run := r.run; run != nil && strings.Contains(string(p), r.phrase) {
		r.run = nil
		run()
	}
	return len(p), nil
}

func TestASecondFitToTheSamePlaceIsToldAtTheStart(t *testing.T) {
	inFolderWithData(t, 300)
	second := &runAt{"iteration 2:", func() {
		if o := fail(t, exitFailed, exactFit+"--out p", "another command is using p.checkpoint"); strings.Contains(o.stderr, "rows") {
			t.Errorf("it read the data first:\n%s", o.stderr)
		}
		succeed(t, exactFit+"--out q")
	}}
	first := &app{stdout: io.Discard, stderr: second}
	if code := first.run(t.Context(), strings.Fields(exactFit+"--out p")); code != 0 || second.run != nil {
		t.Errorf("the first fit exited with %d", code)
	}
	succeed(t, exactFit+"--out p")
}

func TestTheFlagsToRepeatStayTextInAShell(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("an sh there splits its command line by rules of its own")
	}
	shell, err := exec.LookPath("sh")
	if err != nil {
		t.Skip(err)
	}
	for _, name := range []string{"net\n$(touch ran) `touch ran`", "it's $(touch ran)", "a\tb 100%s \\n é'\" $(touch ran)"} {
		t.Chdir(t.TempDir())
		writeFile(t, "t.csv", strings.Replace(messyTable(40, 1), "price", `"`+strings.ReplaceAll(name, `"`, `""`)+`"`, 1))
		o := execute(t.Context(), "fit", "t.csv", "--auto", "--alpha", "1", "--label-column", name)
		_, line, _ := strings.Cut(o.stdout, "to repeat")
		line, _, _ = strings.Cut(line, "\n")
		words, err := exec.Command(shell, "-c", `printf '%s\0' `+line).Output()
		_, ran := os.Stat("ran")
		repeats := strings.Contains(string(words), "--label-column\x00"+name+"\x00")
		if err != nil || ran == nil || strings.ContainsFunc(line, unicode.IsControl) || !repeats {
			t.Errorf("for %q, the line %q gives %q: %v\n%s", name, line, words, err, o.stderr)
		}
	}
}
