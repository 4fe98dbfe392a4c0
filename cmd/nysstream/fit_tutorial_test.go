package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/internal/oracle"
)

// The tutorial's commands follow "$ ". Each must succeed, and print the accuracy that the page shows below it.
func TestTutorialRuns(t *testing.T) {
	page := string(readFile(t, filepath.Join(repoRoot, "docs", "tutorial.md")))
	t.Chdir(t.TempDir())
	if err := os.CopyFS("testdata", os.DirFS(filepath.Join(repoRoot, "testdata"))); err != nil {
		t.Fatal(err)
	}
	accuracy, scored := regexp.MustCompile(`(?m)^accuracy ([\d.]+)%`), 0
	percent := func(match []string) float64 { return oracle.Must(strconv.ParseFloat(match[1], 64)) }
	for _, step := range strings.Split(page, "\n$ nysstream ")[1:] {
		line, shown, _ := strings.Cut(step, "\n")
		line, _, _ = strings.Cut(line, " > ")
		o := succeed(t, line)
		if want := accuracy.FindStringSubmatch(shown); want != nil {
			got := accuracy.FindStringSubmatch(o.stderr)
			if got == nil {
				t.Fatalf("%s prints no accuracy:\n%s", line, o.stderr)
			}
			oracle.Near(t, line, percent(got), percent(want), 0.5) // rounding may move a row or two
			scored++
		}
	}
	if scored != 2 {
		t.Errorf("%d scores were checked", scored)
	}
}
