package main

import (
	"context"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/pass"
)

// fitJSON has the keys of fit --json that scripts rely on.
type fitJSON struct {
	Task       string
	Classes    []string
	Ridge      float64
	Exact      bool
	Converged  bool
	Iterations int
	Residual   float64
	Passes     int
	Evaluation int `json:"evaluation_passes"`
	Ledger     []pass.Entry
}

func (f fitJSON) restored() (n int) {
	for _, e := range f.Ledger {
		if e.Restored {
			n++
		}
	}
	return n
}

func TestFitTakesEverySourceAndPredictNeedsNone(t *testing.T) {
	inFolderWithData(t, 300)
	writeFile(t, "new.libsvm", blobs(90, 2))
	succeed(t, "approximate blobs.libsvm --store blobs.kernel --columns 30 --out m")
	sources := []string{
		"", "m", "blobs.libsvm --method qr --rank 9 --bias", "--exact", "blobs.kernel --exact --model m --bias",
	}
	for i, source := range sources {
		f := result[fitJSON](t, "fit "+source+" --out "+string(rune('a'+i)))
		if f.Task != "classify" || !slices.Equal(f.Classes, []string{"0", "1", "2"}) || f.Ridge <= 0 ||
			f.Exact != strings.Contains(source, "--exact") || f.Converged != f.Exact || (f.Passes == 0) != (source == "m") {
			t.Errorf("%s: %+v", source, f)
		}
	}
	for _, path := range []string{"blobs.libsvm", "blobs.kernel", "m"} {
		if err := os.RemoveAll(path); err != nil {
			t.Fatal(err)
		}
	}
	for i, source := range sources {
		if p := result[predictJSON[string]](t, "predict "+string(rune('a'+i))+" new.libsvm"); p.Accuracy < 0.95 {
			t.Errorf("%s: accuracy %g", source, p.Accuracy)
		}
	}
	if left, _ := os.ReadDir("."); len(left) != len(sources)+1 {
		t.Errorf("left behind: %v", left)
	}
}

const exactFit = "fit blobs.libsvm --exact --ridge 0.01 --columns 20 "

func TestExactFitGoesOnAfterItsPassesRanOut(t *testing.T) {
	inFolderWithData(t, 300)
	whole := result[fitJSON](t, exactFit+"--out whole")
	if whole.Passes != whole.Iterations+1 || whole.Evaluation != 1 || whole.Residual > 1e-6 {
		t.Errorf("%+v", whole)
	}
	fail(t, 0, exactFit+"--max-passes 3 --out p", "iteration 3: residual", "not converged")
	if f := result[fitJSON](t, "info p"); f.Converged || f.Iterations != 3 {
		t.Errorf("the predictor records %+v", f)
	}
	if o := succeed(t, "predict p blobs.libsvm"); !strings.Contains(o.stderr, "had not converged") {
		t.Errorf("predict does not warn:\n%s", o.stderr)
	}
	if f := result[fitJSON](t, exactFit+"--out p"); f.restored() != 3 || isFolder("p.checkpoint") {
		t.Errorf("%d passes were restored, or the checkpoint is left", f.restored())
	}
	sameFiles(t, "p", "whole")
}

func TestExactFitResumesAfterAnInterruption(t *testing.T) {
	inFolderWithData(t, 300)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	a := &app{stdout: io.Discard, stderr: &runAt{"iteration 4:", cancel}}
	if code := a.run(ctx, strings.Fields(exactFit+"--out p")); code != exitInterrupted || isFolder("p") {
		t.Fatalf("exit %d, or a predictor was written", code)
	}
	if f := result[fitJSON](t, exactFit+"--out p"); f.restored() != 4 || !f.Converged {
		t.Errorf("%+v", f)
	}
}

func TestExactFitWarnsOfARidgeBelowTheNoise(t *testing.T) {
	inFolderWithData(t, 100)
	succeed(t, "build-kernel blobs.libsvm --tolerance 1e-4 --alpha 0.2")
	for ridge, warns := range map[string]bool{"1e-5": true, "0.1": false} {
		if o := succeed(t, "fit --exact --ridge "+ridge); strings.Contains(o.stderr, "below the noise") != warns {
			t.Errorf("ridge %s:\n%s", ridge, o.stderr)
		}
	}
}

func TestFitRefusesBeforeAnyWork(t *testing.T) {
	inFolderWithData(t, 60)
	succeed(t, "approximate blobs.libsvm --out m")
	writeFile(t, "none.csv", "1,2\n3,4\n5,7\n")
	writeFile(t, "one.libsvm", "1 1:1\n+1 1:2\n")
	writeFile(t, "multi.libsvm", "1 1:1\n\n2,3 1:2\n")
	for line, phrase := range map[string]string{
		"none.csv --store s": "--label-column", "one.libsvm": "single class", "multi.libsvm": "multi.libsvm:3",
		"blobs.libsvm --out m":                     "not a predictor",
		"blobs.libsvm --alpha 9 --exact --model m": "not of this matrix",
	} {
		fail(t, exitFailed, "fit "+line, phrase)
	}
	for line, phrase := range map[string]string{
		"m --exact": "--model m", "m --columns 5": "is one already", "m --gamma 1": "is one already",
		"m --ridge 0": "positive", "m --residual 0.1": "--exact", "m --task rank": "neither", "m --dry-run": "is given",
		"blobs.libsvm --method ss,qr": "one model", "blobs.libsvm --exact --residual 2": "between 0 and 1",
	} {
		fail(t, exitUsage, "fit "+line, phrase)
	}
	if o := succeed(t, "fit blobs.libsvm --exact --store s --dry-run"); !strings.Contains(o.stdout, "standard") {
		t.Errorf("the forecast:\n%s", o.stdout)
	}
	if left, _ := os.ReadDir("."); len(left) != 5 {
		t.Errorf("left behind: %v", left)
	}
}
