package main

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/internal/oracle"
)

func TestSampleDrawsTheSameFromEverySource(t *testing.T) {
	inFolderWithData(t, 120)
	const how = " --method meka --parts 3 --columns 8 --seed 4"
	succeed(t, "approximate blobs.libsvm --tolerance 0 --store k --out m"+how)
	want := result[sampleReport](t, "sample m --size 9 --seed 4").Rows
	for _, source := range []string{"k" + how, "blobs.libsvm --tolerance 0" + how} {
		if got := succeed(t, "sample --size 9 "+source).stdout; fmt.Sprint(strings.Fields(got)) != fmt.Sprint(want) {
			t.Errorf("%s gave %q, want %v", source, got, want)
		}
	}
	if other := result[sampleReport](t, "sample m --size 9").Rows; len(other) != 9 || slices.Equal(other, want) {
		t.Errorf("another seed gave %v", other)
	}
	fail(t, 2, "sample m", "size")
	fail(t, 2, "sample m --size 121", "120 rows")
	fail(t, 2, "sample m --size 3 --parts 2", "--parts")
}

func TestCompareSetsPartsAgainstTheirBytes(t *testing.T) {
	inFolderWithData(t, 120)
	r := result[compareReport](t, "compare blobs.libsvm --columns 5 --parts 3 --refine 1 --krylov --plot p.svg --against bytes")
	for _, row := range r.Results {
		want := map[string]int{"meka": 120*6 + 16*15, "ensemble": 121 * 15}[string(row.Method)]
		oracle.Near(t, string(row.Method)+"'s bytes", float64(row.Bytes), float64(8*max(want, 121*5)), 0)
	}
	if len(r.Results) != 6 || !strings.Contains(string(readFile(t, "p.svg")), "size of the model") {
		t.Errorf("%d results, or a plot against something else", len(r.Results))
	}
	fail(t, 2, "approximate blobs.libsvm --method ss-joint --krylov", "--refine 2")
	fail(t, 2, "approximate blobs.libsvm --parts 2", "meka ensemble")
}
