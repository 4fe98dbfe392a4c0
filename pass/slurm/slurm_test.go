package slurm

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/pass"
)

const size, blockColumns, blockCount = 130, 20, 7

func entry(i, j int) float64 { return math.Cos(float64(i*j)) / float64(1+i+j) }

var matrix = pass.FromFunc(pass.Info{Size: size, BlockColumns: blockColumns, ID: "k"},
	func(dst *mat.Dense, row, col int) error {
		dst.Apply(func(i, j int, _ float64) float64 { return entry(row+i, col+j) }, dst)
		return nil
	})

var worker = Worker{Open: func(context.Context, *pass.Workspace, json.RawMessage, *os.File) (pass.Source, error) {
	return matrix, nil
}}

// TestMain lets the test binary stand in for the shard command: "shard PLAN --index I".
func TestMain(m *testing.M) {
	if len(os.Args) != 5 || os.Args[1] != "shard" {
		os.Exit(m.Run())
	}
	index, _ := strconv.Atoi(os.Args[4])
	if _, err := RunShard(context.Background(), os.Args[2], index, worker); err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func mustSay(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Errorf("%q is missing from:\n%s", phrase, text)
		}
	}
}

// driver is a hurried Cluster that records what it says.
type driver struct {
	*Cluster
	said strings.Builder
}

func openDriver(t *testing.T, o Options) *driver {
	t.Helper()
	d := new(driver)
	o.Note = func(message string) { d.said.WriteString(message + "\n") }
	o.Warn = o.Note
	var err error
	d.Cluster, err = Open(t.Context(), o)
	must(t, err)
	quick := [2]time.Duration{time.Millisecond, 10 * time.Millisecond}
	d.timing = timing{look: quick, poll: quick, outage: time.Minute}
	t.Cleanup(func() { _ = d.folder.unlock() })
	return d
}

// multiply makes a pass on the cluster, and compares it with gonum if it succeeds.
func (d *driver) multiply(ctx context.Context, t *testing.T) (pass.Entry, error) {
	t.Helper()
	k, x := mat.NewDense(size, size, nil), mat.NewDense(size, 2, nil)
	k.Apply(func(i, j int, _ float64) float64 { return entry(i, j) }, k)
	x.Apply(func(i, j int, _ float64) float64 { return math.Sin(float64(i + 7*j)) }, x)
	e := pass.NewEngine(matrix, nil)
	var err error
	e.Executor, err = d.Executor(ctx, Source{Description: json.RawMessage(`"k"`)})
	must(t, err)
	product := pass.NewProduct("K·X", e.Workspace().Tall(x))
	if err := e.Run(ctx, product); err != nil {
		return pass.Entry{}, err
	}
	var want mat.Dense
	want.Mul(k, x)
	if got, err := product.Result().Dense(ctx); err != nil || !mat.EqualApprox(got, &want, 1e-12) {
		t.Errorf("K·X differs from the dense product (%v)", err)
	}
	return e.Ledger()[0], nil
}

// scripted is a launcher whose shards do what a test says, at once. It counts their starts.
type scripted struct {
	dir      string
	do       func(plan string, shard, attempt int) status
	starts   map[int]int
	statuses map[int]status
}

func (d *driver) script(do func(plan string, shard, attempt int) status) *scripted {
	s := &scripted{d.folder.dir, do, map[int]int{}, map[int]status{}}
	d.launcher = s
	return s
}

func (s *scripted) launch(_ context.Context, plan string, shards []int) error {
	for _, i := range shards {
		s.starts[i]++
		s.statuses[i] = s.do(filepath.Join(s.dir, plan+planSuffix), i, s.starts[i])
	}
	return nil
}

func (s *scripted) poll(context.Context, string) (map[int]status, error) { return s.statuses, nil }
func (*scripted) stop(context.Context, func(string, int) bool) error     { return nil }

func runAll(ctx context.Context, plan string, shards []int) (err error) {
	for _, i := range shards {
		_, shardErr := RunShard(ctx, plan, i, worker)
		err = errors.Join(err, shardErr)
	}
	return err
}

func inProcess(t *testing.T, shards int) Options {
	return Options{Dir: filepath.Join(t.TempDir(), "work"), Shards: shards, Submit: runAll}
}

func beside(plan string, name func(string, int) string, shard int) string {
	return name(strings.TrimSuffix(plan, planSuffix), shard)
}

func TestAnyNumberOfShards(t *testing.T) {
	for _, shards := range []int{1, 3, 1 << 30} {
		o := inProcess(t, shards)
		d := openDriver(t, o)
		e, err := d.multiply(t.Context(), t)
		if err != nil || e.Blocks != blockCount || e.Flops != 4*2*size*(size+1)/2 {
			t.Errorf("%d shards: %+v, %v", shards, e, err)
		}
		must(t, errors.Join(d.Clear(t.Context()), d.Close()))
		if _, err := os.Stat(o.Dir); err == nil {
			t.Error("the work folder is still there")
		}
	}
}

func TestSplitBalancesATriangle(t *testing.T) {
	var work []int64
	for j := range int64(30) {
		work = append(work, 59-2*j)
	}
	for n := 1; n <= 8; n++ {
		shards := split(work, n)
		for _, blocks := range shards {
			var load int64
			for _, j := range blocks {
				load += work[j]
			}
			if float64(load) > 1.06*900/float64(n) {
				t.Errorf("one of %d shards has %d of 900", n, load)
			}
		}
		all := slices.Sorted(slices.Values(slices.Concat(shards...)))
		if len(all) != 30 || len(slices.Compact(all)) != 30 {
			t.Errorf("%d shards: %v", n, shards)
		}
	}
}

func TestPartialsAreBelievedAndExitCodesAreNot(t *testing.T) {
	d := openDriver(t, inProcess(t, 5))
	s := d.script(func(plan string, shard, attempt int) status {
		if shard == 0 || attempt > 1 {
			must(t, runAll(t.Context(), plan, []int{shard}))
			return status{failed, "a false alarm"}
		}
		switch shard {
		case 1:
			must(t, os.WriteFile(beside(plan, partialName, 1), []byte("half"), 0o666))
		case 2:
			must(t, os.Link(beside(plan, partialName, 0), beside(plan, partialName, 2)))
		case 3:
			return status{phase: vanished}
		}
		return status{exited, "COMPLETED"}
	})
	_, err := d.multiply(t.Context(), t)
	must(t, err)
	if fmt.Sprint(s.starts) != "map[0:1 1:2 2:2 3:2 4:2]" {
		t.Errorf("starts: %v", s.starts)
	}
	mustSay(t, d.said.String(), "damaged", "other blocks", "no longer knows")
}

func TestLateFilesAreAwaited(t *testing.T) {
	d := openDriver(t, inProcess(t, 1))
	d.timing.lateFiles = time.Minute
	late := make(chan error, 1)
	d.script(func(plan string, _, attempt int) status {
		if attempt == maxAttempts {
			// The shard, in turn, sees its operands late.
			operands, patient := strings.TrimSuffix(plan, planSuffix)+operandsSuffix, worker
			must(t, os.Rename(operands, operands+".hidden"))
			time.AfterFunc(100*time.Millisecond, func() { _ = os.Rename(operands+".hidden", operands) })
			patient.Wait = time.Minute
			go func() {
				_, err := RunShard(t.Context(), plan, 0, patient)
				late <- err
			}()
		}
		return status{exited, "COMPLETED"}
	})
	_, err := d.multiply(t.Context(), t)
	must(t, errors.Join(err, <-late))
}

func TestRetriesAreBoundedAndARestartReusesTheRest(t *testing.T) {
	o := inProcess(t, 3)
	d := openDriver(t, o)
	s := d.script(func(plan string, shard, _ int) status {
		if shard == 1 {
			log := strings.Repeat("noise\n", 5000) + "disk on fire\n"
			must(t, os.WriteFile(beside(plan, logName, 1), []byte(log), 0o666))
			return status{failed, "NODE_FAIL"}
		}
		must(t, runAll(t.Context(), plan, []int{shard}))
		if again, err := RunShard(t.Context(), plan, shard, worker); err != nil || !again.Existed {
			t.Errorf("a second run: %+v, %v", again, err)
		}
		return status{phase: exited}
	})
	_, err := d.multiply(t.Context(), t)
	mustSay(t, fmt.Sprint(err), "shard 1 failed 3 times", "NODE_FAIL", "disk on fire")
	if s.starts[1] != maxAttempts {
		t.Errorf("starts: %v", s.starts)
	}
	_, err = Open(t.Context(), o)
	mustSay(t, fmt.Sprint(err), "another driver")
	must(t, d.Close())

	var started []int
	o.Submit = func(ctx context.Context, plan string, shards []int) error {
		started = append(started, shards...)
		return runAll(ctx, plan, shards)
	}
	for _, restored := range []bool{false, true} {
		d = openDriver(t, o)
		e, err := d.multiply(t.Context(), t)
		if err != nil || e.Restored != restored || !slices.Equal(started, []int{1}) {
			t.Errorf("%+v, %v, after starting %v", e, err, started)
		}
		must(t, d.Close())
		o.Shards++ // a finished pass serves any number of them
	}
}

func TestOnlyOurFilesAreRemoved(t *testing.T) {
	o := inProcess(t, 2)
	d := openDriver(t, o)
	theirs := []string{"notes.log", "pass-1.plan", "pass-" + strings.Repeat("a", 32) + ".result.bak"}
	for _, name := range theirs {
		must(t, os.WriteFile(filepath.Join(o.Dir, name), nil, 0o666))
	}
	_, err := d.multiply(t.Context(), t)
	must(t, errors.Join(err, d.Clear(t.Context()), d.Close()))
	if left, _ := os.ReadDir(o.Dir); !slices.EqualFunc(left, theirs, func(e os.DirEntry, name string) bool {
		return e.Name() == name
	}) {
		t.Errorf("left: %v", left)
	}
}

func TestBuildBelievesOnlyTheBlocks(t *testing.T) {
	writes, whole := map[int]int{}, map[int]bool{0: true}
	builder := Worker{Build: func(_ context.Context, _ *pass.Workspace, _ json.RawMessage, blocks []int) error {
		for _, j := range blocks {
			writes[j]++
			whole[j] = j != 3 || writes[j] > 1
		}
		return nil
	}}
	d := openDriver(t, inProcess(t, 2))
	d.script(func(plan string, shard, _ int) status {
		_, err := RunShard(t.Context(), plan, shard, builder)
		must(t, err)
		return status{phase: exited}
	})
	missing := func(context.Context) ([]int, error) {
		return slices.DeleteFunc([]int{0, 1, 2, 3, 4}, func(j int) bool { return whole[j] }), nil
	}
	must(t, d.Build(t.Context(), json.RawMessage(`1`), []int{1, 2, 3, 4}, []int64{9, 7, 5, 3, 1}, missing))
	if fmt.Sprint(writes) != "map[1:1 2:1 3:2 4:1]" {
		t.Errorf("writes: %v", writes)
	}
}

func TestAllocationIsSharedOut(t *testing.T) {
	const gib = 1 << 30
	t.Setenv("SLURM_JOB_CPUS_PER_NODE", "16(x2),8")
	t.Setenv("SLURM_MEM_PER_NODE", "65536")
	a := readAllocation()
	for _, c := range []struct {
		shards, cpus, slots int
		limit, memory       int64
	}{
		{1, 16, 2, 4 * gib, 4 * gib}, {3, 8, 5, 100 * gib, 16 * gib}, {10, 4, 10, 16 * gib, 12 * gib},
		{99, 1, 40, 0, 2 * gib},
	} {
		cpus, memory := a.shardCPUs(c.shards), a.shardMemory(c.shards, c.limit)
		if cpus != c.cpus || len(a.slots(cpus)) != c.slots || memory != c.memory {
			t.Errorf("%+v: %d CPUs, slots %v, %d bytes", c, cpus, a.slots(cpus), memory)
		}
	}
}

func TestShardTakesTheSmallerMemory(t *testing.T) {
	for granted, want := range map[string]int64{"": 512 << 20, "300": 300 << 20, "9000": 512 << 20} {
		t.Setenv("SLURM_JOB_ID", "1")
		t.Setenv("SLURM_CPUS_PER_TASK", "1")
		t.Setenv("SLURM_MEM_PER_NODE", "")
		t.Setenv("SLURM_MEM_PER_CPU", granted)
		var got pass.Resources
		o, watched := inProcess(t, 1), worker
		watched.Adjust = func(r *pass.Resources) { got = *r }
		o.Memory, o.Submit = 512<<20, func(ctx context.Context, plan string, _ []int) error {
			_, err := RunShard(ctx, plan, 0, watched)
			return err
		}
		if _, err := openDriver(t, o).multiply(t.Context(), t); err != nil || got.Memory != want || got.Threads != 1 {
			t.Errorf("with %q MiB: %+v, %v", granted, got, err)
		}
	}
}

func FuzzReadPlan(f *testing.F) {
	f.Add([]byte(`{"format_version":1,"id":"build-` + strings.Repeat("0", 32) + `","shards":[[0]]}`))
	f.Add([]byte(`{"format_version":1,"id":"../escape"}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		path := filepath.Join(t.TempDir(), "plan")
		must(t, os.WriteFile(path, disk.Seal(text), 0o666))
		if p, err := readPlan(path); err == nil && filepath.Base(p.ID) != p.ID {
			t.Errorf("the plan's files would lie at %q", p.ID)
		}
	})
}
