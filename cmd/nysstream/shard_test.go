package main

import (
	"bufio"
	"encoding/json"
	"io"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/internal/disk"
)

const (
	shardedKernel = "blobs.libsvm --block-columns 100"
	threeMethods  = "--method standard,modified,ss --columns 40 --json"
	wideMethod    = "--method ss-qr --rank 12 --json"
)

// sameAnswers checks the output of approximate with threeMethods on a cluster against that of one machine.
func sameAnswers(t *testing.T, cluster, local string) {
	t.Helper()
	var got, want approximateReport
	if json.Unmarshal([]byte(cluster), &got) != nil || json.Unmarshal([]byte(local), &want) != nil ||
		len(got.Results) != 3 {
		t.Fatalf("not the JSON expected:\n%s\n%s", cluster, local)
	}
	for i, passes := range []int{1, 2, 4} {
		g, w := got.Results[i], want.Results[i]
		if g.Passes != passes || len(g.Ledger) != passes || !(math.Abs(*g.Frobenius-*w.Frobenius) <= 1e-6) {
			t.Fatalf("%s: %d passes and error %g, want %d and %g",
				g.Method, g.Passes, *g.Frobenius, passes, *w.Frobenius)
		}
		for j, e := range g.Ledger {
			l := w.Ledger[j]
			if e.Blocks != l.Blocks || !e.Restored && (e.BytesRead != l.BytesRead || e.Flops != l.Flops) {
				t.Errorf("%s: the ledger has %+v, want %+v", g.Method, e, l)
			}
		}
	}
}

// sameWideAnswer is sameAnswers for wideMethod.
func sameWideAnswer(t *testing.T, cluster, local string) {
	t.Helper()
	var got, want approximateReport
	if json.Unmarshal([]byte(cluster), &got) != nil || json.Unmarshal([]byte(local), &want) != nil {
		t.Fatalf("not the JSON expected:\n%s\n%s", cluster, local)
	}
	g, w := got.Results[0], want.Results[0]
	if g.Passes != 1 || g.Ledger[0].Flops != w.Ledger[0].Flops || !(math.Abs(*g.Frobenius-*w.Frobenius) <= 1e-6) {
		t.Errorf("the error is %g after %+v, want %g after %+v", *g.Frobenius, g.Ledger, *w.Frobenius, w.Ledger)
	}
}

func noWorkFolder(t *testing.T) {
	t.Helper()
	if left, _ := filepath.Glob("*.work"); len(left) > 0 {
		t.Errorf("left behind: %q", left)
	}
}

// byHand runs a command line with --executor external, calls do for each shard that it asks for, and returns its
// output.
func byHand(t *testing.T, line string, do func(plan, index string)) string {
	t.Helper()
	var stdout, said strings.Builder
	r, w := io.Pipe()
	code, lines := make(chan int, 1), make(chan string, 1000)
	go func() {
		code <- (&app{stdout: &stdout, stderr: w}).run(disk.WithoutSync(t.Context()), strings.Fields(line+" --executor external"))
		_ = w.Close()
	}()
	go func() {
		for s := bufio.NewScanner(r); s.Scan(); {
			lines <- s.Text()
		}
		close(lines)
	}()
	for line := range lines {
		if words := strings.SplitN(line, " ", 3); words[0] == "shard:" {
			do(words[2], words[1])
		}
		said.WriteString(line + "\n")
	}
	if <-code != 0 {
		t.Fatalf("%s:\n%s", line, &said)
	}
	return stdout.String()
}

func TestShardsUnderAnyBatchSystem(t *testing.T) {
	inFolderWithData(t, 450)
	run := func(plan, index string) {
		times := 1
		if index == "0" { // the others are still to come, so the plan stays
			times = 2
			fail(t, exitUsage, "shard "+plan+" --index 99", "has shards 0 to")
		}
		for range times {
			succeed(t, "shard "+plan+" --index "+index)
		}
	}
	succeed(t, "build-kernel "+shardedKernel+" --out local")
	for _, again := range []string{"", " --force"} {
		byHand(t, "build-kernel "+shardedKernel+" --out spread --shards 50"+again, run)
		sameFiles(t, "spread", "local")
		noWorkFolder(t)
	}
	for _, source := range []string{"spread", shardedKernel + " --scale standard --kernel matern32"} {
		line := "approximate " + source + " " + threeMethods
		sameAnswers(t, byHand(t, line+" --shards 3", run), succeed(t, line).stdout)
		line = "approximate " + source + " " + wideMethod
		sameWideAnswer(t, byHand(t, line+" --shards 3", run), succeed(t, line).stdout)
		noWorkFolder(t)
	}
}

func TestShardAndExecutorRefuse(t *testing.T) {
	inFolderWithData(t, 30)
	writeFile(t, "k.libsvm", "1 0:1 1:2 2:1\n2 0:2 1:1 2:2\n")
	for line, phrase := range map[string]string{
		"--shards 2":                                  "add --executor slurm",
		"--slurm-arg=--time=5":                        "add --executor slurm",
		"--work-dir w":                                "add --executor slurm",
		"--executor pbs":                              "choose local, slurm or external",
		"--executor slurm --shards 0":                 "must be positive",
		"--executor slurm --slurm-arg short":          "in one word",
		"--executor slurm --slurm-arg=-Jname":         "-J cannot be passed",
		"--executor slurm --slurm-arg=--array=0-3":    "--array cannot be passed",
		"--executor external --slurm-arg=--partition": "is for --executor slurm",
	} {
		fail(t, exitUsage, "approximate blobs.libsvm "+line, phrase)
	}
	fail(t, exitUsage, "approximate k.libsvm --kernel precomputed --executor external", "name that store")
	fail(t, exitFailed, "approximate blobs.libsvm --executor external --work-dir k.libsvm", "--work-dir")
	fail(t, exitUsage, "shard x.plan", "index")
	fail(t, exitFailed, "shard x.plan --index 0", "every node must see")
	fail(t, exitFailed, "shard blobs.libsvm --index 0", "is no plan")

	t.Setenv("PATH", t.TempDir())
	fail(t, exitFailed, "build-kernel blobs.libsvm --executor slurm", "cannot use Slurm")
	if left, _ := os.ReadDir("."); len(left) != 2 {
		t.Errorf("refused commands left %v", left)
	}
}
