package main

import (
	"fmt"
	"strings"
	"testing"
)

func TestSpectrumPlot(t *testing.T) {
	inFolderWithData(t, 100)
	r := result[approximateReport](t, "approximate blobs.libsvm --method standard,ss --columns 12")
	for model, want := range map[string]string{
		"standard": "rank 12 of 100, no shift", "ss": fmt.Sprintf("shift δ = %.4g", r.Results[1].Delta),
	} {
		succeed(t, "info blobs."+model+".model --plot s.svg --force")
		if !strings.Contains(string(readFile(t, "s.svg")), want) {
			t.Errorf("the plot of %s lacks %q", model, want)
		}
	}
	fail(t, exitFailed, "info blobs.ss.model --plot s.svg", "exists already")
	fail(t, exitUsage, "info blobs.ss.model --plot s.gif", ".png or .svg")
}
