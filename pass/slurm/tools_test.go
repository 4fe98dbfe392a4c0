//go:build unix

package slurm

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

const awkward = `a b 'c' "d" %j $HOME \e`

// runArray is an sbatch that runs its tasks at once, one after the other.
const runArray = `tasks=0
while [ "${1#-}" != "$1" ]; do
	case $1 in --array=*) tasks=${1#*=} ;; esac
	shift
done
for i in $(echo "$tasks" | tr , ' '); do SLURM_ARRAY_TASK_ID=$i sh "$@"; done`

// queueArray is an sbatch whose two tasks wait for ever, beside the jobs of others.
const queueArray = `for arg; do case $arg in --job-name=*) name=${arg#*=} ;; esac; done
cat >"$FAKE/queue" <<END
7_0|PENDING|$name|Resources
7_1|PENDING|$name|QOSMaxJobsPerUserLimit
8|RUNNING|bystander|None
9_0|RUNNING|nysstream-0000000000000000-${name#nysstream-*-}|None
END`

// fakeSlurm puts scripts in place of all of Slurm's programs, and returns options that use them and a way to read the
// calls of one.
func fakeSlurm(t *testing.T, shards int, scripts map[string]string) (Options, func(tool string) string) {
	dir := t.TempDir()
	for tool, body := range map[string]string{
		"sbatch": runArray, "srun": "exit 1", "squeue": `cat "$FAKE/queue"`, "scancel": "", "scontrol": "",
	} {
		if own, ok := scripts[tool]; ok {
			body = own
		}
		script := fmt.Sprintf("#!/bin/sh\nprintf '%%s\\n' \"$*\" >>\"$FAKE/%s.calls\"\n%s\n", tool, body)
		must(t, os.WriteFile(filepath.Join(dir, tool), []byte(script), 0o777))
	}
	must(t, os.WriteFile(filepath.Join(dir, "queue"), nil, 0o666))
	t.Setenv("FAKE", dir)
	t.Setenv("PATH", dir+":"+os.Getenv("PATH"))
	t.Setenv("SLURM_JOB_ID", "")
	self, err := os.Executable()
	must(t, err)
	o := Options{Dir: filepath.Join(t.TempDir(), awkward), Command: []string{self, "shard"}, Shards: shards}
	return o, func(tool string) string {
		calls, _ := os.ReadFile(filepath.Join(dir, tool+".calls"))
		return string(calls)
	}
}

func TestArraysStayWithinTheLimit(t *testing.T) {
	for config, want := range map[string]int{
		"MaxArraySize = 1001": 1, "MaxArraySize = 2": 3, "MaxArraySize = 0": 5,
		"MaxArraySize = 1001\nSchedulerParameters = defer,max_array_tasks=3": 2,
	} {
		t.Run(config, func(t *testing.T) {
			o, calls := fakeSlurm(t, 5, map[string]string{"scontrol": "echo '" + config + "'"})
			o.Args = []string{"--partition=a,b"}
			_, err := openDriver(t, o).multiply(t.Context(), t)
			must(t, err)
			if got := calls("sbatch"); strings.Count(got, " --partition=a,b ") != want ||
				strings.Contains(got, "--array") == (want == 5) {
				t.Errorf("want %d submissions:\n%s", want, got)
			}
		})
	}
}

func TestSlurmMissingOrRefusing(t *testing.T) {
	o, _ := fakeSlurm(t, 2, map[string]string{"sbatch": "echo 'sbatch: error: invalid partition' >&2; exit 1"})
	d := openDriver(t, o)
	_, err := d.multiply(t.Context(), t)
	mustSay(t, fmt.Sprint(err), "invalid partition", "Options.Args")
	must(t, d.Close())
	if _, err := os.Stat(o.Dir); err == nil {
		t.Error("a work folder without results was kept")
	}
	t.Setenv("PATH", t.TempDir())
	_, err = Open(t.Context(), o)
	mustSay(t, fmt.Sprint(err), "cannot use Slurm", "sbatch")
}

// waitUntil makes a pass that cannot finish, and interrupts it once the driver says the phrase.
func (d *driver) waitUntil(t *testing.T, phrase string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	record := d.options.Note
	d.options.Note = func(message string) {
		record(message)
		if strings.Contains(message, phrase) {
			cancel()
		}
	}
	d.options.Warn = d.options.Note
	if _, err := d.multiply(ctx, t); !errors.Is(err, context.Canceled) {
		t.Fatalf("%v\n%s", err, &d.said)
	}
}

func TestQueuedJobsAreAdoptedAndOnlyOursCancelled(t *testing.T) {
	o, calls := fakeSlurm(t, 2, map[string]string{
		"sbatch": queueArray, "squeue": `[ -n "$SQUEUE_PARTITION" ] || cat "$FAKE/queue"`,
	})
	t.Setenv("SQUEUE_PARTITION", "would hide our jobs")
	for range 2 {
		d := openDriver(t, o)
		d.waitUntil(t, "Slurm's reason: QOSMaxJobsPerUserLimit, Resources")
		must(t, d.folder.unlock()) // as if killed; the fake scancel has left the jobs in the queue
	}
	if n := strings.Count(calls("sbatch"), "\n"); n != 1 {
		t.Errorf("%d submissions", n)
	}
	cancelled := strings.Split(strings.TrimSpace(calls("scancel")), "\n")
	if words := strings.Fields(cancelled[0]); len(cancelled) != 2 || strings.Join(words[2:], " ") != "7_0 7_1" {
		t.Errorf("scancel: %q", cancelled)
	}

	twin := o
	twin.Dir += " copied"
	must(t, os.CopyFS(twin.Dir, os.DirFS(o.Dir)))
	must(t, openDriver(t, twin).Close())
	if strings.Count(calls("scancel"), "\n") != 2 {
		t.Error("a copy of the work folder cancelled the original's jobs")
	}
}

func TestASilentControllerIsNoLostShard(t *testing.T) {
	o, calls := fakeSlurm(t, 2, map[string]string{"sbatch": "", "squeue": "echo Socket timed out >&2; exit 1"})
	d := openDriver(t, o)
	d.waitUntil(t, "Slurm does not answer")
	mustSay(t, d.said.String(), "Socket timed out", "may still be running")
	if n := strings.Count(calls("sbatch"), "\n"); n != 1 {
		t.Errorf("%d submissions", n)
	}
}

func TestStepsInsideAnAllocation(t *testing.T) {
	o, calls := fakeSlurm(t, 4, map[string]string{"srun": `[ -z "$SLURM_NTASKS_PER_NODE$SLURM_MEM_PER_CPU" ] || exit 1
while [ "${1#-}" != "$1" ]; do shift; done
exec "$@"`})
	for name, value := range map[string]string{
		"SLURM_JOB_ID": "5", "SLURM_JOB_CPUS_PER_NODE": "8(x2)",
		"SLURM_NTASKS_PER_NODE": "8", "SLURM_MEM_PER_CPU": "900",
	} {
		t.Setenv(name, value)
	}
	d := openDriver(t, o)
	_, err := d.multiply(t.Context(), t)
	must(t, errors.Join(err, d.Clear(t.Context()), d.Close()))
	if got := calls("srun"); strings.Count(got, "--exact --cpus-per-task=4 ") != 4 || calls("sbatch") != "" {
		t.Errorf("srun:\n%s", got)
	}
}

func TestARefusedStepShowsWhy(t *testing.T) {
	o, _ := fakeSlurm(t, 1, map[string]string{"srun": "echo 'srun: error: Invalid job id' >&2; exit 1"})
	t.Setenv("SLURM_JOB_ID", "5")
	_, err := openDriver(t, o).multiply(t.Context(), t)
	mustSay(t, fmt.Sprint(err), "failed 3 times", "Invalid job id")
}
