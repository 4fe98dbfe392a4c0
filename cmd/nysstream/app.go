package main

import (
	"io"
	"math"
	"strconv"
	"sync"
	"time"

	"github.com/KimMachineGun/automemlimit/memlimit"
	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// app is what all subcommands share: the streams, the flags that apply everywhere, and the workspace they define.
type app struct {
	stdin          io.Reader // of a stream; nil for the process's own
	stdout, stderr io.Writer
	limitHeap      func(bytes int64) // nil where the process is not ours alone

	memoryFlag, scratch string
	threads             int
	json, quiet         bool
	jsonMessages        bool
	cluster             clusterFlags

	command     *cobra.Command // the one that runs
	memory      int64
	workspace   *pass.Workspace // nil until the command line has been accepted
	progress    *progress
	warnings    []message
	warningsMu  sync.Mutex
	takeWarning func(*problem.Problem) // if set, it gets the warnings, which are then neither printed nor kept
	started     time.Time
	farField    *kernelgen.FarFieldReport // nil unless one was wanted
	unlock      func() error              // of the checkpoint folder
	resumeHint  string                    // follows "interrupted"
}

func (a *app) addFlags(root *cobra.Command) {
	f := root.PersistentFlags()
	f.StringVar(&a.memoryFlag, "memory", "",
		"bound on resident memory, as a `size` such as 1GiB (default half of what there is)")
	f.IntVar(&a.threads, "threads", 0, "number of threads (default all cores)")
	f.StringVar(&a.scratch, "scratch", "", "`folder` for what does not fit in memory (default the system's temporary one)")
	f.BoolVar(&a.json, "json", false, "print the result as JSON")
	f.BoolVar(&a.jsonMessages, "json-messages", false, "print each note, warning and error as one line of JSON")
	f.BoolVarP(&a.quiet, "quiet", "q", false, "print no progress and no notes, only warnings and errors")
	a.cluster.add(root)
}

func (a *app) setUp(cmd *cobra.Command) (err error) {
	a.command = cmd
	// Cobra checks these only after this hook, when they would pass for failures of the work.
	if err := cmd.ValidateRequiredFlags(); err != nil {
		return err
	}
	if err := cmd.ValidateFlagGroups(); err != nil {
		return err
	}
	if err := positive(cmd, "threads"); err != nil {
		return err
	}
	if a.threads > 4096 {
		return problem.New("usage", "%s is more than any machine has", problem.Threads.To(strconv.Itoa(a.threads)))
	}
	if a.memory, err = parseMemory(a.memoryFlag); err != nil {
		return err
	}
	if err := a.cluster.validate(cmd); err != nil {
		return err
	}
	a.started, a.progress = time.Now(), newProgress(a.stderr, a.quiet)
	a.stdout = results{a.stdout, a.progress}
	a.workspace = pass.NewWorkspace(pass.Resources{
		Memory: a.memory, Threads: a.threads, Scratch: a.scratch, Progress: a.progress.report, OnWarning: a.warning,
	})
	a.boundHeap(a.memory, a.workspace.Threads())
	return nil
}

// boundHeap leaves room for the binary and the mapped strips, which are resident too and unknown to the collector.
func (a *app) boundHeap(memory int64, threads int) {
	if a.limitHeap != nil && memory > 0 {
		a.limitHeap(max(memory-int64(24<<20+parallel.Threads(threads)*(8<<20)), memory/2))
	}
}

func parseMemory(flag string) (int64, error) {
	if flag == "" {
		return defaultMemory(), nil
	}
	bytes, err := humanize.ParseBytes(flag)
	if err != nil || bytes < 1<<20 || bytes > math.MaxInt64/4 {
		return 0, problem.New("usage", "%s %q is no amount of memory: give a number and a unit, such as 512MiB or 4GiB",
			problem.Memory, flag)
	}
	return int64(bytes), nil
}

// defaultMemory is half of the machine's or the cgroup's memory, or 0 if neither is known.
func defaultMemory() int64 {
	total, _ := memlimit.FromSystem() // 0 on failure
	if limit, err := memlimit.FromCgroup(); err == nil && limit > 0 && (total == 0 || limit < total) {
		total = limit
	}
	return int64(total / 2)
}
