package main

import (
	"fmt"
	"strings"
	"testing"
)

func TestKMeansFindsTheBlobs(t *testing.T) {
	inFolderWithData(t, 150)
	succeed(t, "approximate blobs.libsvm --columns 30 --out m")
	for source, rank := range map[string]int{
		"m": 12, "m --rank 3 --seed 2": 3, "blobs.libsvm --spectral --method standard --columns 30": 30,
		"blobs.libsvm --method qr --sampler kmeans --columns 20 --rank 4": 4,
	} {
		line := "cluster --clusters 3 " + source
		r := result[struct {
			Rank   int
			NMI    float64
			Labels []int
		}](t, line)
		if r.Rank != rank || r.NMI < 0.85 || len(r.Labels) != 150 {
			t.Errorf("%s: %+v", source, r)
		}
		o := succeed(t, line)
		if fmt.Sprint(strings.Fields(o.stdout)) != fmt.Sprint(r.Labels) || !strings.Contains(o.stderr, "mutual information") {
			t.Errorf("%s: the text differs from the JSON: %+v", source, o)
		}
	}
	fail(t, exitUsage, "cluster m --clusters 151", "150 rows")
	fail(t, exitUsage, "cluster m --clusters 3 --sampler dpp", "is one already")
}

func TestKMeansNeedsNoLabels(t *testing.T) {
	t.Chdir(t.TempDir())
	writeFile(t, "bare.csv", "0,0\n9,9\n0,1\n9,8\n")
	o := succeed(t, "cluster bare.csv --clusters 2 --columns 4 --plot c.svg")
	if o.stdout != "0\n1\n0\n1\n" || strings.Contains(o.stderr, "mutual") || len(readFile(t, "c.svg")) == 0 {
		t.Errorf("%+v", o)
	}
}
