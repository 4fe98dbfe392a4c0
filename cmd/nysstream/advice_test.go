package main

import (
	"math"
	"strings"
	"testing"
)

func TestOnlyALongJobOverAllOfKMentionsSSQR(t *testing.T) {
	inFolderWithData(t, 300)
	mentions := func(line string) bool { return strings.Contains(succeed(t, line).stderr, "--method ss-qr") }
	if mentions("approximate blobs.libsvm") || mentions("approximate blobs.libsvm --dry-run") {
		t.Error("a short job got advice")
	}
	usual := adviceLimits
	defer func() { adviceLimits = usual }()
	adviceLimits.forecastFlops, adviceLimits.longSeconds, adviceLimits.savedSeconds = 0, 0, math.Inf(1)
	for line, want := range map[string]bool{
		"approximate blobs.libsvm": true, "approximate blobs.libsvm --dry-run": true,
		"fit blobs.libsvm": true, "embed blobs.libsvm --components 2 --out e.npy": true,
		"approximate blobs.libsvm --method ss-qr": false, "approximate blobs.libsvm --method standard --dry-run": false,
		"approximate blobs.libsvm --method modified --kernel sigmoid": false, "approximate blobs.libsvm --quiet": false,
	} {
		if got := mentions(line); got != want {
			t.Errorf("%s: ss-qr is mentioned: %t", line, got)
		}
	}
}
