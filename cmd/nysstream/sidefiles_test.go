package main

import (
	"fmt"
	"slices"
	"testing"

	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/npy"
	"github.com/nysstream/nysstream/internal/tall"
)

func TestAnArrayWithColumnNamesIsMatchedByName(t *testing.T) {
	t.Chdir(t.TempDir())
	writeFile(t, "a.npy", string(npy.Header(3, 3))+string(tall.Bytes([]float64{0, 1, 0.5, 1, 3, 1.5, 2, 1, 4.5})))
	writeFile(t, "new.csv", "\"b,c\",a\n1,0\n3,1\n1,2\n")
	const fit = "fit a.npy --column-names names.txt --label-column price --alpha 1 --ridge 0.1 --exact"
	writeFile(t, "names.txt", "a, \"b,c\"\nprice\n")
	for _, flags := range []string{"", " --categorical a"} {
		succeed(t, fit+flags)
		got, want := result[predicted[float64]](t, "predict a.predictor new.csv"), result[predicted[float64]](t, "predict a.predictor a.npy")
		if len(got.Predictions) != 3 || !slices.Equal(got.Predictions, want.Predictions) {
			t.Errorf("with %q, the table gives %v and the array %v", flags, got.Predictions, want.Predictions)
		}
	}
	fail(t, exitFailed, "predict a.predictor new.csv --column-names names.txt", "only for a dense array")
	writeFile(t, "names.txt", "a\nprice\n")
	fail(t, exitFailed, fit, "3 columns", "2 names")
}

func TestAFileOfGroupsEqualsAColumn(t *testing.T) {
	t.Chdir(t.TempDir())
	table, groups := "x,farm,y\n", ""
	for i := range 40 {
		table += fmt.Sprintf("%d.5,farm %d,%d.25\n", i*7%40, i%8, i%8)
		groups += fmt.Sprintf("farm %d\n", i%8)
	}
	writeFile(t, "a.csv", table)
	writeFile(t, "groups.txt", groups)
	type report struct{ Validation learn.Validation }
	const fit = "fit a.csv --label-column y --alpha 9 --exact "
	got, want := result[report](t, fit+"--ignore-columns farm --groups groups.txt"), result[report](t, fit+"--group-column farm")
	if got != want || got.Validation.Groups != 8 {
		t.Errorf("the file gives %+v, and the column %+v", got, want)
	}
	writeFile(t, "groups.txt", "farm\n"+groups)
	fail(t, exitFailed, fit+"--groups groups.txt", "groups.txt", "each of the 40 rows")
}
