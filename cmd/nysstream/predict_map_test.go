package main

import (
	"bytes"
	"fmt"
	"image/png"
	"math"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/internal/npy"
)

// inFolderWithField moves the test to a folder that holds field.csv, and the predictor "field" of it.
func inFolderWithField(t *testing.T) {
	t.Chdir(t.TempDir())
	rng, table := rand.New(rand.NewPCG(1, 1)), "lat,lon,day,z\n"
	for range 80 {
		lat, lon := 20*rng.Float64(), 40*rng.Float64()
		table += fmt.Sprintf("%g,%g,%d,%g\n", lat, lon, rng.IntN(3), math.Sin(lon/5)+lat/10)
	}
	writeFile(t, "field.csv", table)
	succeed(t, "fit field.csv --label-column z --lonlat lon,lat --kernel matern32 --alpha 1e6 --ridge 0.01 --bias --exact --out field")
}

func TestAGridIsPredictedAsTheSameRowsInAFileAre(t *testing.T) {
	inFolderWithField(t)
	writeFile(t, "nodes.csv", "lon,lat,day\n360,9,1\n365,9,1\n370,9,1\n0,3,1\n5,3,1\n10,3,1\n")
	rows := succeed(t, "predict field nodes.csv --variance --covariance rows.npy").stdout
	grid := succeed(t, "predict field --grid 3x2 --bounds 0,10,3,9 --at day=1 --variance --covariance grid.npy "+
		"--draws 4 --out draws.npy --plot map.png").stdout
	want, nodes := "", []string{"0\t9", "5\t9", "10\t9", "0\t3", "5\t3", "10\t3"}
	for i, line := range strings.SplitAfter(rows, "\n")[:len(nodes)] {
		want += nodes[i] + "\t" + line
	}
	if grid != want || !bytes.Equal(readFile(t, "rows.npy"), readFile(t, "grid.npy")) {
		t.Errorf("the grid's covariance differs, or it gives\n%swhere the file gives\n%s", grid, want)
	}
	if !bytes.HasPrefix(readFile(t, "draws.npy"), npy.Header(6, 4)) {
		t.Error("the draws are not 6 × 4")
	}
	if _, err := png.DecodeConfig(bytes.NewReader(readFile(t, "map.png"))); err != nil {
		t.Error(err)
	}
}

func TestMisuseOfMapsAndDrawsIsRefused(t *testing.T) {
	inFolderWithField(t)
	writeFile(t, "taken.npy", "mine")
	writeFile(t, "swapped.csv", "lon,lat,day\n10,120,1\n")
	for line, phrase := range map[string]string{
		"field.csv --draws 3":              "needs --out",
		"field.csv --out d.npy":            "is for --draws",
		"field.csv --plot map.png":         "give --grid",
		"field.csv --grid 3x3":             "takes the place of a data file",
		"field.csv --covariance c.txt":     ".npy or .csv",
		"--grid 400":                       "such as 400x300",
		"--grid 3x3 --at day":              "one value",
		"--grid 3x3 --label-column z":      "reads none",
		"--grid 3x3 --draws 0 --out d.npy": "positive",
	} {
		fail(t, exitUsage, "predict field "+line, phrase)
	}
	for line, phrase := range map[string]string{
		"field.csv --covariance taken.npy":                         "exists already",
		"swapped.csv --covariance c.npy":                           "swapped.csv:2: the latitude is 120",
		"--grid 3x3":                                               `also needs "day"`,
		"--grid 3x3 --at depth=1":                                  `names "depth"`,
		"--grid 3x3 --at day=1 --bounds 0,1,0":                     "has 3 numbers",
		"--grid 3x3 --at day=1 --bounds 1,0,0,1":                   "that rise",
		"--grid 3x3 --at day=1 --bounds 0,1,0,100":                 "leave the globe",
		"--grid 60x60 --at day=1 --covariance c.npy --memory 96MB": "the covariance of 3600 rows needs",
	} {
		if o := fail(t, 1, "predict field "+line, phrase); o.stdout != "" {
			t.Errorf("%s printed predictions", line)
		}
	}
	if _, err := os.Stat("c.npy"); err == nil {
		t.Error("a failure left its file")
	}
}
