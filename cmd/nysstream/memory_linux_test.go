package main

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/nysstream/nysstream/internal/oracle"
)

// With this variable set to a command line, the test runs that and prints its peak memory.
const peakOfLine = "NYSSTREAM_TEST_PEAK_OF"

// peakOf returns the largest resident size of a command line. A child's rusage starts from its parent's peak, so the
// parent is a fresh copy of this test.
func peakOf(t *testing.T, line string) (bytes int64) {
	t.Helper()
	parent := process(t, "-test.run=^"+t.Name()+"$")
	parent.Env = append(parent.Env, asCommand+"=", peakOfLine+"="+line)
	out, err := parent.CombinedOutput()
	if err == nil {
		_, err = fmt.Sscan(string(out), &bytes)
	}
	if err != nil {
		t.Fatalf("%s: %v\n%s", line, err, out)
	}
	return bytes
}

func printPeak(t *testing.T, line string) {
	var stderr strings.Builder
	cmd := process(t, strings.Fields(line)...)
	cmd.Stderr = &stderr
	if err := cmd.Run(); err != nil {
		t.Fatalf("%v\n%s", err, &stderr)
	}
	fmt.Println(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss << 10)
}

func TestEachCommandKeepsToItsMemory(t *testing.T) {
	if line := os.Getenv(peakOfLine); line != "" {
		printPeak(t, line)
		return
	}
	if testing.Short() || oracle.Racing() {
		t.Skip("this takes seconds, and the race detector's memory is outside the limit")
	}
	// A process that held a store's one block, the exported matrix or the long model's vectors would exceed the limit.
	const limit, oneBlock = 72 << 20, " --tolerance 0 --block-columns 4500"
	inFolderWithData(t, 4500)
	writeFile(t, "long.libsvm", blobs(100_000, 2))
	var classes strings.Builder
	for i := range 3000 {
		fmt.Fprintf(&classes, "%d 1:%d\n", i%500, i%500)
	}
	writeFile(t, "classes.libsvm", classes.String())
	for _, line := range []string{
		"fit classes.libsvm --method standard --columns 100 --calibrate",
		"predict classes.predictor classes.libsvm --probabilities --scores",
		"build-kernel blobs.libsvm" + oneBlock,
		"verify blobs.kernel",
		"info blobs.kernel",
		"export blobs.kernel --out given.npy",
		"approximate blobs.kernel --columns 40",
		"compare blobs.kernel --columns 10,20 --no-reference",
		"fit blobs.kernel --exact --ridge 1 --residual 0.01",
		"spectrum blobs.kernel --top 2 --vectors top.npy",
		"solve blobs.kernel --for top.npy --ridge 1 --residual 0.01 --out x.npy",
		"build-kernel given.npy --kernel precomputed" + oneBlock,
		"compare given.kernel --columns 3 --method standard",
		"approximate long.libsvm --method standard --columns 100 --no-error --out long.model",
		"verify long.model",
		"info long.model",
		"fit long.model --ridge 1 --out long.predictor",
		"predict long.predictor long.libsvm --variance",
		"embed long.model --no-center --out features.npy",
		"embed long.model --no-center --data long.libsvm --out features.npy --force",
		"cluster long.model --clusters 3 --rank 100 --restarts 1",
	} {
		if peak := peakOf(t, fmt.Sprintf("%s --memory %d --threads 1 --scratch .", line, limit)); peak > limit {
			t.Errorf("%s took %d MiB under a limit of %d", line, peak>>20, limit>>20)
		}
	}
}
