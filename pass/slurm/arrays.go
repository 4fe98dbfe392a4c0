package slurm

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/problem"
)

// batchScript takes all that varies as arguments, so no path is ever read as shell text. It opens the log itself:
// in sbatch's --output, % starts a pattern and a backslash turns all patterns off.
const batchScript = `#!/bin/sh
index=$(($1 + ${SLURM_ARRAY_TASK_ID:-0}))
exec >>"$2.$index.log" 2>&1
shift 2
exec "$@" --index "$index"
`

// arrays runs shards as sbatch job arrays.
//
// An array's indices must stay below MaxArraySize, so many shards take several arrays, each with an offset. A job's
// name is the folder's prefix, the plan and that offset, and so the queue alone tells which shard a job is.
type arrays struct {
	folder        *workFolder
	command, args []string
	limit         int // tasks in an array; 0 where arrays are turned off
	askedLimit    bool
}

var arrayLimit = regexp.MustCompile(`(?:MaxArraySize\s*=\s*|max_array_tasks=)([0-9]+)`)

func askArrayLimit(ctx context.Context) int {
	const slurmDefault = 1001
	config, _ := call(ctx, "scontrol", "show", "config") // if the default is wrong, sbatch says so
	limit := slurmDefault
	for _, match := range arrayLimit.FindAllStringSubmatch(config, -1) {
		if n, err := strconv.Atoi(match[1]); err == nil {
			limit = min(limit, n)
		}
	}
	return limit
}

func (a *arrays) launch(ctx context.Context, plan string, shards []int) error {
	if !a.askedLimit {
		a.limit, a.askedLimit = askArrayLimit(ctx), true
	}
	if _, err := os.Stat(a.folder.path(scriptName)); err != nil {
		if err := disk.WriteBytes(ctx, a.folder.path(scriptName), []byte(batchScript)); err != nil {
			return err
		}
	}
	for len(shards) > 0 {
		offset := shards[0]
		var tasks []string
		for ; len(shards) > 0 && shards[0]-offset < max(a.limit, 1); shards = shards[1:] {
			tasks = append(tasks, strconv.Itoa(shards[0]-offset))
		}
		if err := a.submit(ctx, plan, offset, tasks); err != nil {
			return err
		}
	}
	return nil
}

func (a *arrays) submit(ctx context.Context, plan string, offset int, tasks []string) error {
	// Without requeueing, the driver's count of attempts is the only one. Later options win, so users can undo that.
	args := slices.Concat([]string{"--no-requeue"}, a.args, []string{
		"--parsable", "--nodes=1", "--ntasks=1", "--output=/dev/null", "--error=/dev/null",
		fmt.Sprintf("--job-name=%s%s+%d", a.folder.jobPrefix, plan, offset),
	})
	if a.limit > 0 {
		args = append(args, "--array="+strings.Join(tasks, ","))
	}
	args = slices.Concat(args, []string{a.folder.path(scriptName), strconv.Itoa(offset), a.folder.path(plan)},
		a.command, []string{a.folder.path(plan + planSuffix)})
	if _, err := call(ctx, "sbatch", args...); err != nil {
		return problem.New("shards_refused", "the shards could not be submitted: %w; "+
			"check %s and %s against the cluster's limits", err, problem.SlurmArgs, problem.Shards)
	}
	return nil
}

// job is a line of squeue.
type job struct {
	id, name string
	number   int // rises with each submission
	shard    shardID
	status   status
}

// The states in which a job has ended badly for good, from squeue(1). Any state that is not known counts as running.
var failedStates = []string{
	"BOOT_FAIL", "CANCELLED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "REVOKED", "TIMEOUT",
}

var jobLine = regexp.MustCompile(`^(([0-9]+)(?:_([0-9]+))?)\|([A-Z_]+)\|(([^|]+)\+([0-9]+))\|(.*)$`)

// jobs lists the jobs of this work folder, in one request.
func (a *arrays) jobs(ctx context.Context) (jobs []job, err error) {
	out, err := call(ctx, "squeue", "--noheader", "--all", "--array", "--states=all",
		"--user="+strconv.Itoa(os.Getuid()), "--format=%i|%T|%j|%r")
	for line := range strings.Lines(out) {
		f := jobLine.FindStringSubmatch(strings.TrimSpace(line))
		if f == nil {
			continue
		}
		plan, ours := strings.CutPrefix(f[6], a.folder.jobPrefix)
		if !ours {
			continue
		}
		j := job{id: f[1], name: f[5], number: number(f[2]), shard: shardID{plan, number(f[7]) + number(f[3])}}
		j.status = status{running, fmt.Sprintf("job %s: %s", j.id, f[4])}
		switch state := f[4]; {
		case state == "PENDING" || state == "SPECIAL_EXIT" || strings.HasSuffix(state, "_HOLD"):
			j.status = status{pending, f[8]}
		case state == "COMPLETED":
			j.status.phase = exited
		case slices.Contains(failedStates, state):
			j.status.phase = failed
		}
		jobs = append(jobs, j)
	}
	return jobs, err
}

func (a *arrays) poll(ctx context.Context, plan string) (map[int]status, error) {
	jobs, err := a.jobs(ctx)
	slices.SortFunc(jobs, func(x, y job) int { return x.number - y.number })
	statuses := map[int]status{}
	for _, j := range jobs {
		if j.shard.plan == plan && !statuses[j.shard.index].live() {
			statuses[j.shard.index] = j.status
		}
	}
	return statuses, err
}

func (a *arrays) stop(ctx context.Context, delivered func(string, int) bool) error {
	jobs, err := a.jobs(ctx)
	ids := map[string][]string{}
	for _, j := range jobs {
		if j.status.phase == pending || j.status.phase == running && !delivered(j.shard.plan, j.shard.index) {
			ids[j.name] = append(ids[j.name], j.id)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(ids)) {
		_, cancelErr := call(ctx, "scancel", append([]string{"--quiet", "--name=" + name}, ids[name]...)...)
		err = errors.Join(err, cancelErr)
	}
	return err
}
