//go:build linux

package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/pass"
)

// These tests need a real Slurm: .ci/slurm-cluster go test -run TestCluster ./...

const onSlurm = " --executor slurm --shards 2"

// loopbackCluster returns why the tests cannot run. They signal shards and share a temporary folder with them, so
// every node must be this machine.
func loopbackCluster(ctx context.Context) error {
	if os.Getenv("SLURM_CONF") == "" { // sinfo would search the network for a controller
		return errors.New("SLURM_CONF is not set")
	}
	ctx, cancel := context.WithTimeout(ctx, 15*time.Second)
	defer cancel()
	out, err := exec.CommandContext(ctx, "sinfo", "--noheader", "--Node", "--format=%o").CombinedOutput()
	if err != nil {
		return fmt.Errorf("sinfo: %w: %s", err, out)
	}
	if string(out) != "127.0.0.1\n127.0.0.1\n" {
		return errors.New("the cluster is not two nodes on loopback")
	}
	return nil
}

// onCluster moves the test to a folder with blobs.libsvm and its store "local", and returns the local answers.
func onCluster(t *testing.T) string {
	t.Helper()
	if err := loopbackCluster(t.Context()); err != nil && os.Getenv("NYSSTREAM_REQUIRE_SLURM") == "1" {
		t.Fatal(err)
	} else if err != nil {
		t.Skipf("no Slurm to test on (%v): run this under .ci/slurm-cluster", err)
	}
	t.Setenv(asCommand, "1") // shards inherit it
	inFolderWithData(t, 600)
	succeed(t, "build-kernel "+shardedKernel+" --out local")
	return succeed(t, "approximate local "+threeMethods).stdout
}

func slurmSays(t *testing.T, tool string, args ...string) string {
	t.Helper()
	out, err := exec.Command(tool, args...).Output()
	if err != nil {
		t.Fatalf("%s %q: %v", tool, args, err)
	}
	return strings.TrimSpace(string(out))
}

// queued lists the tasks of the drivers' jobs that are in one of the states.
func queued(t *testing.T, states string) (ids []string) {
	queue := slurmSays(t, "squeue", "--noheader", "--array", "--states="+states, "--format=%i %j")
	for line := range strings.Lines(queue) {
		if id, name, _ := strings.Cut(line, " "); strings.HasPrefix(name, "nysstream-") {
			ids = append(ids, id)
		}
	}
	return ids
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited a minute for %s", what)
		}
	}
}

// driverProcess is a driver in the background.
type driverProcess struct {
	*exec.Cmd
	t    *testing.T
	dir  string // holds its two streams
	done chan struct{}
}

// startDriver runs a command line, within an allocation of both nodes if asked.
func startDriver(t *testing.T, allocate bool, line string) *driverProcess {
	t.Helper()
	d := &driverProcess{process(t, strings.Fields(line)...), t, t.TempDir(), make(chan struct{})}
	if allocate {
		d.Cmd = exec.Command("salloc", append([]string{"--nodes=2"}, d.Args...)...)
	}
	stdout, err1 := os.Create(filepath.Join(d.dir, "stdout"))
	stderr, err2 := os.Create(filepath.Join(d.dir, "stderr"))
	d.Stdout, d.Stderr, d.SysProcAttr = stdout, stderr, &syscall.SysProcAttr{Setsid: true}
	if err := errors.Join(err1, err2, d.Start(), stdout.Close(), stderr.Close()); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = d.Wait() // exits checks the code
		close(d.done)
	}()
	t.Cleanup(func() {
		if !d.over() {
			d.interrupt()
			<-d.done
		}
	})
	return d
}

func (d *driverProcess) over() bool {
	select {
	case <-d.done:
		return true
	default:
		return false
	}
}

// interrupt signals the whole process group, as a terminal does.
func (d *driverProcess) interrupt() { _ = syscall.Kill(-d.Process.Pid, syscall.SIGINT) }

func (d *driverProcess) said() string { return string(readFile(d.t, filepath.Join(d.dir, "stderr"))) }

// exits waits for the driver, checks its code and its messages, and returns its output.
func (d *driverProcess) exits(code int, phrases ...string) string {
	d.t.Helper()
	eventually(d.t, "the driver to exit", d.over)
	if got := d.ProcessState.ExitCode(); got != code {
		d.t.Fatalf("exit %d, want %d\n%s", got, code, d.said())
	}
	for _, phrase := range phrases {
		if !strings.Contains(d.said(), phrase) {
			d.t.Errorf("the messages lack %q:\n%s", phrase, d.said())
		}
	}
	return string(readFile(d.t, filepath.Join(d.dir, "stdout")))
}

// stall puts a pipe in place of a block, on which a shard then hangs mid-pass. Of two shards, the first has blocks 0, 3
// and 4.
func stall(t *testing.T, store string, j int) (restore func()) {
	t.Helper()
	path, aside := filepath.Join(store, fmt.Sprintf("block-%06d.tiles", j)), filepath.Join(t.TempDir(), "block")
	existed := os.Rename(path, aside) == nil
	if err := syscall.Mkfifo(path, 0o666); err != nil {
		t.Fatal(err)
	}
	return func() {
		err := os.Remove(path)
		if existed {
			err = errors.Join(err, os.Rename(aside, path))
		}
		if err != nil {
			t.Fatal(err)
		}
	}
}

func exists(pattern string) func() bool {
	return func() bool {
		found, _ := filepath.Glob(pattern)
		return len(found) > 0
	}
}

var shardGreeting = regexp.MustCompile(`shard \d+ on (\S+), process (\d+)\nthreads: 1,`)

// runningShard waits for a shard to start, and returns what its log says of it.
func runningShard(t *testing.T, index int) (node string, pid int) {
	t.Helper()
	eventually(t, "a shard to start", func() bool {
		logs, _ := filepath.Glob(fmt.Sprintf("*.work/*.%d.log", index))
		for _, log := range logs {
			if m := shardGreeting.FindStringSubmatch(string(readFile(t, log))); m != nil {
				node = m[1]
				pid, _ = strconv.Atoi(m[2])
			}
		}
		return pid > 0
	})
	return node, pid
}

// killStalled kills a shard, and has the block back in place before another can start.
func killStalled(t *testing.T, pid int, restore func()) {
	t.Helper()
	err := syscall.Kill(pid, syscall.SIGSTOP)
	restore()
	if err = errors.Join(err, syscall.Kill(pid, syscall.SIGKILL)); err != nil {
		t.Fatal(err)
	}
}

func TestClusterEqualsOneMachineUnderAwkwardPaths(t *testing.T) {
	local := onCluster(t)
	const awkward = `a b 'c' "d" %j %% $HOME ;\e`
	if err := os.Mkdir(awkward, 0o777); err != nil {
		t.Fatal(err)
	}
	t.Chdir(awkward)
	writeFile(t, "blobs.libsvm", blobs(600, 1))
	t.Setenv("SBATCH_OUTPUT", "stray-%j.out")
	t.Setenv("SBATCH_WAIT", "1")
	// More shards than blocks, and than one array can hold. The commas are one argument's.
	succeed(t, "build-kernel "+shardedKernel+" --out %a$x --executor slurm --shards 9 --slurm-arg=--comment=a,b")
	sameFiles(t, "%a$x", "../local")
	sameAnswers(t, succeed(t, "approximate %a$x "+threeMethods+onSlurm).stdout, local)
	if left, _ := os.ReadDir("."); len(left) != 5 {
		t.Errorf("want the data, a store and three models: %v", left)
	}
}

func TestClusterMultipliesColumnsAsOneMachineDoes(t *testing.T) {
	onCluster(t)
	line := "approximate local " + wideMethod
	sameWideAnswer(t, succeed(t, line+onSlurm).stdout, succeed(t, line).stdout)
}

func TestClusterSurvivesAKilledShard(t *testing.T) {
	local := onCluster(t)
	restore := stall(t, "local", 4)
	d := startDriver(t, false, "approximate local "+threeMethods+onSlurm)
	_, pid := runningShard(t, 0)
	eventually(t, "the other shard", exists("*.work/*.1.partial"))
	killStalled(t, pid, restore)
	sameAnswers(t, d.exits(0, "shard 0 left no result"), local)
	noWorkFolder(t)
}

func TestClusterBuildSurvivesAKilledShard(t *testing.T) {
	onCluster(t)
	d := startDriver(t, false, "build-kernel "+shardedKernel+" --out spread --slurm-arg=--hold"+onSlurm)
	held := func() bool { return len(queued(t, "PENDING")) > 0 }
	release := func() { slurmSays(t, "scontrol", "release", strings.Join(queued(t, "PENDING"), ",")) }
	eventually(t, "the array", held)
	restore := stall(t, "spread", 4)
	release()
	_, pid := runningShard(t, 0)
	eventually(t, "the shard's earlier blocks", exists("spread/block-000003.tiles"))
	eventually(t, "the other shard", exists("*.work/*.1.partial"))
	killStalled(t, pid, restore)
	eventually(t, "the second attempt", held)
	release()
	d.exits(0, "shard 0 left no result")
	sameFiles(t, "spread", "local")
	noWorkFolder(t)
}

func TestClusterGivesUpAndShowsTheLog(t *testing.T) {
	onCluster(t)
	writeFile(t, "local/block-000004.tiles", "ruined")
	o := fail(t, exitFailed, "approximate local"+onSlurm, "shard 0 failed 3 times", "block-000004.tiles")
	if n := strings.Count(o.stderr, "shard 0 on "); n != 3 {
		t.Errorf("the log shows %d attempts:\n%s", n, o.stderr)
	}
	fail(t, exitFailed, "approximate local --slurm-arg=--partition=nowhere"+onSlurm, "invalid partition")
}

func TestClusterStepsRunSideBySide(t *testing.T) {
	local := onCluster(t)
	restore0, restore1 := stall(t, "local", 4), stall(t, "local", 5)
	d := startDriver(t, true, "approximate local --executor slurm "+threeMethods)
	node0, pid0 := runningShard(t, 0)
	node1, pid1 := runningShard(t, 1)
	if jobs := queued(t, "PENDING,RUNNING"); node0 == node1 || len(jobs) > 0 {
		t.Errorf("shards on %s and %s, and jobs %v", node0, node1, jobs)
	}
	killStalled(t, pid0, restore0)
	killStalled(t, pid1, restore1)
	sameAnswers(t, d.exits(0, "shard 0 left no result", "shard 1 left no result"), local)

	line := "approximate " + shardedKernel + " " + threeMethods
	sameAnswers(t, startDriver(t, true, line+" --executor slurm --shards 5").exits(0), succeed(t, line).stdout)
	noWorkFolder(t)
}

func TestClusterInterruptSparesOtherJobs(t *testing.T) {
	onCluster(t)
	bystander := slurmSays(t, "sbatch", "--parsable", "--output=/dev/null", "--job-name=nysstream", "--wrap=sleep 120")
	defer slurmSays(t, "scancel", bystander)
	state := func() string { return slurmSays(t, "squeue", "--noheader", "--jobs="+bystander, "--format=%T") }
	eventually(t, "the bystander", func() bool { return state() == "RUNNING" })
	stall(t, "local", 4)
	d := startDriver(t, false, "approximate local"+onSlurm) // one shard hangs on the free node, and one is pending
	runningShard(t, 0)
	d.interrupt()
	d.exits(exitInterrupted)
	if jobs := queued(t, "PENDING,RUNNING"); len(jobs) > 0 || state() != "RUNNING" {
		t.Errorf("our jobs: %v; the bystander is %s", jobs, state())
	}
}

func TestClusterInterruptEndsSteps(t *testing.T) {
	onCluster(t)
	stall(t, "local", 4)
	// The allocation outlives the driver, so only the driver can end the steps.
	job := slurmSays(t, "sbatch", "--parsable", "--output=/dev/null", "--nodes=2", "--wrap=sleep 120")
	defer slurmSays(t, "scancel", job)
	eventually(t, "the allocation", func() bool {
		return slurmSays(t, "squeue", "--noheader", "--jobs="+job, "--format=%T") == "RUNNING"
	})
	t.Setenv("SLURM_JOB_ID", job)
	for signal, code := range map[syscall.Signal]int{syscall.SIGINT: exitInterrupted, syscall.SIGKILL: -1} {
		d := startDriver(t, false, "approximate local"+onSlurm)
		_, pid := runningShard(t, 0)
		if err := d.Process.Signal(signal); err != nil {
			t.Fatal(err)
		}
		d.exits(code)
		eventually(t, "the shard to end", func() bool { return syscall.Kill(pid, 0) != nil })
		if err := os.RemoveAll("local.approximate.work"); err != nil {
			t.Fatal(err)
		}
	}
}

func TestClusterRestartedDriver(t *testing.T) {
	local, line := onCluster(t), "approximate local "+threeMethods+onSlurm
	restore := stall(t, "local", 4)
	first := startDriver(t, false, line)
	_, pid := runningShard(t, 0)
	eventually(t, "the other shard", exists("*.work/*.1.partial"))
	fail(t, exitFailed, line, "another driver")
	if err := first.Process.Kill(); err != nil {
		t.Fatal(err)
	}
	first.exits(-1)

	before := len(queued(t, "all"))
	second := startDriver(t, false, line)
	eventually(t, "the second driver", func() bool {
		return strings.Contains(second.said(), "1 are finished already and 1 still queued or running")
	})
	killStalled(t, pid, restore)
	sameAnswers(t, second.exits(0), local)
	if n := len(queued(t, "all")) - before; n != 1+3*2 {
		t.Errorf("%d more tasks, want one for the killed shard and two for each later pass", n)
	}
	noWorkFolder(t)
}

func TestClusterFitsExactly(t *testing.T) {
	onCluster(t)
	const fit = "fit local --exact --task regress --ridge 1 --columns 30 --residual 1e-7 --out "
	succeed(t, fit+"one")
	startDriver(t, true, fit+"two"+onSlurm).exits(0, "iteration 3")
	noWorkFolder(t)
	want := strings.Fields(succeed(t, "predict one blobs.libsvm").stdout)
	got := strings.Fields(succeed(t, "predict two blobs.libsvm").stdout)
	if len(got) != 600 || len(want) != 600 {
		t.Fatalf("%d and %d predictions", len(got), len(want))
	}
	for i := range want {
		g, err1 := strconv.ParseFloat(got[i], 64)
		w, err2 := strconv.ParseFloat(want[i], 64)
		if err1 != nil || err2 != nil || !(max(g-w, w-g) <= 1e-5) {
			t.Fatalf("row %d: %s on the cluster, %s on one machine", i, got[i], want[i])
		}
	}
}

func TestClusterMultipliesSolvesAndFindsASpectrum(t *testing.T) {
	onCluster(t)
	succeed(t, "spectrum local --top 2 --vectors v.npy")
	for _, line := range []string{
		"multiply local --by v.npy --out ", "solve local --for v.npy --ridge 1 --residual 1e-3 --out ",
		"spectrum local --top 2 --ridge 1 --residual 1e-4 --vectors ",
	} {
		succeed(t, line+"one.npy --force")
		startDriver(t, true, line+"two.npy --force"+onSlurm).exits(0)
		oracle.Agree(t, line, loadArray(t, "two.npy"), loadArray(t, "one.npy"), 1e-5)
		noWorkFolder(t)
	}
}

// The shards multiply by the near tiles, and the driver adds the far field.
func TestClusterMultipliesAndFitsWithTheFarField(t *testing.T) {
	onCluster(t)
	inFolderWithStrip(t)
	runOnCluster := func(allocate bool, line string) {
		t.Helper()
		var r farJSON
		if err := json.Unmarshal([]byte(startDriver(t, allocate, line+onSlurm+" --json").exits(0)), &r); err != nil {
			t.Fatal(err)
		}
		if !r.FarField.Used || !slices.ContainsFunc(r.Ledger, func(e pass.Entry) bool { return e.FarField && e.Kept < 1 }) {
			t.Errorf("%s: the report is %+v", line, r)
		}
		noWorkFolder(t)
	}

	multiply := "multiply" + stripSource + " --by v.csv --tolerance 1e-8"
	succeed(t, multiply+" --out plain.npy")
	succeed(t, multiply+" --far-field on --out one.npy")
	before := len(queued(t, "all"))
	runOnCluster(false, multiply+" --far-field on --out two.npy")
	if tasks := len(queued(t, "all")) - before; tasks != 2 {
		t.Errorf("the product took %d tasks, want one for each shard", tasks)
	}
	oracle.Agree(t, "the product", loadArray(t, "two.npy"), loadArray(t, "one.npy"), 1e-10)
	oracle.Agree(t, "the product without a far field", loadArray(t, "two.npy"), loadArray(t, "plain.npy"), 1e-5)

	fit := "fit" + stripSource + " --exact --far-field on --trend linear --ridge 0.1 --residual 1e-6"
	succeed(t, fit+" --out one")
	runOnCluster(true, fit+" --out two")
	want, got := result[farJSON](t, "predict one strip.csv").Predictions, result[farJSON](t, "predict two strip.csv").Predictions
	if len(got) != 1500 || !floats.EqualApprox(got, want, 1e-5) {
		t.Errorf("the %d predictions differ by %g", len(got), floats.Distance(got, want, math.Inf(1)))
	}
}
