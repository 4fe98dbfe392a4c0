package learn

import (
	"fmt"
	"math"
	"regexp"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

func targetsOf(t *testing.T, task Task, labels string) (*Targets, error) {
	list := strings.Split(labels, " ")
	x := oracle.Gaussian(oracle.Rand(1), len(list), 2)
	return ReadTargets(new(fixture).read(t, x, list, kernelgen.Options{}).source.Points(), task)
}

// counting returns the numbers below n, each the given number of times.
func counting(n, times int) string {
	return strings.Trim(strings.Repeat(strings.Trim(fmt.Sprint(oracle.Range(n)), "[]")+" ", times), " ")
}

func TestLabelsDecideTheTask(t *testing.T) {
	for labels, want := range map[string]string{
		"+1 -1 1 1.0 -1":                "classify [-1 +1]",
		"10 9 2 10 9 2":                 "classify [2 9 10]",
		"dog cat 3 cat":                 "classify [3 cat dog]",
		"0.5 1.5 0.5":                   "classify [0.5 1.5]",
		"0.5 1.5 2.5 0.5 1.5 2.5":       "regress []",
		"3 14 15 92 65":                 "regress []",
		counting(26, 6):                 "classify [" + counting(26, 1) + "]",
		counting(26, 6) + " 40 57 1000": "regress []",
	} {
		if got := oracle.Must(targetsOf(t, "", labels)); fmt.Sprint(got.Task, " ", got.Classes) != want {
			t.Errorf("%.40s: %s %v, want %s", labels, got.Task, got.Classes, want)
		}
	}
}

func TestUnusableLabelsAreRefused(t *testing.T) {
	for _, c := range []struct {
		task         Task
		labels, want string
	}{
		{"", "  ", "has no labels"},
		{"", "NA ? null", "has no labels"},
		{"", "1 +1 1.0", "single class"},
		{"", "1 2 3,4", `:3: "3,4" is several labels`},
		{"", "0.1 0.2 low 0.4", `:3: the label "low" is no number`},
		{Classify, counting(50, 1), "too many for classes"},
		{"rank", "1 2", "no task"},
	} {
		if _, err := targetsOf(t, c.task, c.labels); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.40q: %v, want %q", c.labels, err, c.want)
		}
	}
}

func TestScores(t *testing.T) {
	var warnings []string
	warn := pass.NewWorkspace(pass.Resources{Warn: func(m string) { warnings = append(warnings, m) }})
	numbers, classes := newScorer(nil, "f"), newScorer([]string{"-1", "+1"}, "f")
	for i, own := range []string{"1", "", "2.0", "x", "6", "NA"} {
		numbers.add(2, own, i+1)
		classes.add(1, own, i+1)
	}
	s := numbers.finish(warn)
	oracle.Near(t, "RMSE", *s.RMSE, math.Sqrt(17.0/3), 1e-14)
	oracle.Near(t, "R²", *s.R2, 1-17.0/14, 1e-14)
	oracle.Near(t, "accuracy", *classes.finish(warn).Accuracy, 0.25, 0)
	if len(warnings) != 2 || !strings.HasPrefix(warnings[0], "f:4:") || !strings.HasPrefix(warnings[1], "f:3:") {
		t.Errorf("warnings: %q", warnings)
	}
}

func TestMutualInformation(t *testing.T) {
	classes := oracle.Must(targetsOf(t, "", "a a b b"))
	// In the third, the entropies are 1 and 1.5 bits, and the clusters tell all of the 1.
	for clusters, want := range map[[4]int]float64{{7, 7, 2, 2}: 1, {0, 1, 0, 1}: 0, {0, 0, 1, 2}: 0.8, {}: 0} {
		oracle.Near(t, fmt.Sprint(clusters), oracle.Must(MutualInformation(classes, clusters[:])), want, 1e-14)
	}
}

func TestMissingLabelsAreNoClass(t *testing.T) {
	for labels, want := range map[string]string{
		"a b NA ? N/A null nan <NA> a": "[a b] 6 missing", "1 2 - 1 None 2": "[1 2] 2 missing", "a  b": "[a b] 1 missing",
		"mild None severe": "[None mild severe] 0 taken for a class", "EU NA EU": "[EU NA] 0 taken for a class",
		"+ - +": "[+ -] 0 ", "Na K Cl": "[Cl K Na] 0 ",
	} {
		got := oracle.Must(targetsOf(t, Classify, labels))
		said := regexp.MustCompile("taken for a class|missing").FindString(fmt.Sprint(got.warnings))
		if text := fmt.Sprint(got.Classes, got.unlabelled, " "+said); text != want {
			t.Errorf("%s: %s, want %s", labels, text, want)
		}
	}
}
