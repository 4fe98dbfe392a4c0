package slurm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/nysstream/nysstream/pass"
)

// defaultShards is for a driver outside an allocation, which cannot know what it will be given.
const defaultShards = 4

// Options say where shards run.
type Options struct {
	// Dir is the work folder. Every node must see it under the same path.
	Dir string
	// Command is the program that calls RunShard, with its first arguments. "PLAN --index I" is added.
	Command []string
	// Shards is the number of parts of a pass, though never more than it has blocks. 0 means one for each node of the
	// allocation, and 4 outside one.
	Shards int
	// Args are further options for sbatch or srun, each in one word, such as "--partition=short".
	Args []string
	// Memory bounds each shard's resident bytes, unless its allocation is smaller. 0 leaves it to the allocation.
	Memory int64
	// Submit, if set, starts shards in place of Slurm. Nothing then tells the driver of a lost shard: it waits until
	// someone has run it again.
	Submit func(ctx context.Context, plan string, shards []int) error

	// Progress is told as shards finish, Note of long waits and of work that is reused, and Warn of failed shards.
	Progress   func(pass.Progress)
	Note, Warn func(message string)
}

// Options that would change what a shard is, or hide it from the driver.
var reservedArgs = []string{
	"--array", "-a", "--job-name", "-J", "--output", "-o", "--error", "-e", "--input", "-i", "--ntasks", "-n",
	"--nodes", "-N", "--clusters", "-M", "--wait", "-W", "--wrap", "--test-only", "--quiet", "-Q",
	"--tasks", "--help", "-h", "--usage", "--version", "-V",
}

// names reports whether Slurm may take arg for the option. Like all users of getopt, it takes any start of a long name,
// and finds a short one behind letters that need no value, as in -vN2.
func names(arg, option string) bool {
	if name, _, _ := strings.Cut(arg, "="); strings.HasPrefix(name, "--") {
		return strings.HasPrefix(option, name)
	}
	return strings.HasPrefix("-"+strings.TrimLeft(arg[1:], "EHlOsuvXZ"), option)
}

// Validate returns an error for options that make no sense on any cluster.
func (o Options) Validate() error {
	if o.Shards < 0 {
		return fmt.Errorf("%d shards: a pass needs at least 1", o.Shards)
	}
	for _, arg := range o.Args {
		name, _, _ := strings.Cut(arg, "=")
		if !strings.HasPrefix(name, "-") || strings.Trim(name, "-") == "" || strings.ContainsAny(name, " \t\n") {
			return fmt.Errorf("%q is no option for Slurm: give each in one word, such as --partition=short", arg)
		}
		if i := slices.IndexFunc(reservedArgs, func(option string) bool { return names(arg, option) }); i >= 0 {
			return fmt.Errorf("%s cannot be passed to Slurm, for the driver decides how shards are named, counted "+
				"and watched: leave it out", reservedArgs[i])
		}
	}
	return nil
}

// Available returns an error unless the programs of Slurm that a driver needs are on the PATH.
func Available() error {
	tools := []string{"sbatch", "squeue", "scancel"}
	if inAllocation() {
		tools = []string{"srun"}
	}
	for _, tool := range tools {
		if _, err := exec.LookPath(tool); err != nil {
			return fmt.Errorf("cannot use Slurm: %w; run this on a node of the cluster, or load its Slurm module", err)
		}
	}
	return nil
}

// launcher starts and watches the shards of plans.
type launcher interface {
	launch(ctx context.Context, plan string, shards []int) error
	// poll returns what is known of a plan's shards, also of those that an earlier driver started.
	poll(ctx context.Context, plan string) (map[int]status, error)
	// stop ends all shards of this work folder, but lets those exit by themselves that have delivered.
	stop(ctx context.Context, delivered func(plan string, shard int) bool) error
}

// status is a launcher's word on a shard.
type status struct {
	phase  phase
	detail string // why it waits, or how it ended
}

type phase int

const (
	vanished phase = iota // never started, or forgotten by the scheduler
	pending
	running
	exited // as if all were well
	failed
)

func (s status) live() bool { return s.phase == pending || s.phase == running }

// Cluster is a driver's hold on a work folder and on the jobs started from it. It serves one goroutine.
type Cluster struct {
	options    Options
	folder     *workFolder
	launcher   launcher
	threads    int // of each shard, where Slurm grants it more than its share
	timing     timing
	delivered  map[shardID]bool
	stopped    bool // nothing was started since the last stop
	stopFailed bool
	open       bool
}

type shardID struct {
	plan  string
	index int
}

// Open takes the work folder, making it if need be, and keeps other drivers out. The caller closes the result.
func Open(ctx context.Context, o Options) (*Cluster, error) {
	if err := o.Validate(); err != nil {
		return nil, err
	}
	if o.Dir == "" || o.Submit == nil && len(o.Command) == 0 {
		return nil, errors.New("a cluster needs a work folder and a command that runs a shard")
	}
	if o.Submit == nil {
		if err := Available(); err != nil {
			return nil, err
		}
	}
	if o.Progress == nil {
		o.Progress = func(pass.Progress) {}
	}
	for _, tell := range []*func(string){&o.Note, &o.Warn} {
		if *tell == nil {
			*tell = func(string) {}
		}
	}
	f, err := openFolder(ctx, o.Dir)
	if err != nil {
		return nil, err
	}
	c := &Cluster{folder: f, timing: defaultTiming, delivered: map[shardID]bool{}, stopped: !f.resumed, open: true}
	switch {
	case o.Submit != nil:
		c.launcher = external{f, o.Submit}
	case inAllocation():
		a := askAllocation(ctx, o.Args)
		o.Shards = cmp.Or(o.Shards, len(a.cpus))
		c.launcher, o.Memory = newSteps(f, o, a), a.shardMemory(o.Shards, o.Memory)
		if a.overlap {
			c.threads = a.shardCPUs(o.Shards)
		}
	default:
		c.launcher = &arrays{folder: f, command: o.Command, args: o.Args}
	}
	o.Shards = cmp.Or(o.Shards, defaultShards)
	c.options = o
	return c, nil
}

func (c *Cluster) check() error {
	if c == nil || !c.open {
		return errors.New("the cluster is closed, or did not come from Open")
	}
	return nil
}

// stop cancels our jobs, even if ctx is done. It only warns of a failure: there may be no error to add it to.
func (c *Cluster) stop(ctx context.Context) {
	if c.stopped {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 30*time.Second)
	defer cancel()
	c.stopped = true
	err := c.launcher.stop(ctx, func(plan string, shard int) bool { return c.delivered[shardID{plan, shard}] })
	c.stopFailed = err != nil
	if c.stopFailed {
		c.options.Warn(fmt.Sprintf("jobs whose names start with %s may still be running, so cancel them with "+
			"scancel: %v", c.folder.jobPrefix, err))
	}
}

// Clear removes all that was kept for a restart. Call it once the job's results are safe.
func (c *Cluster) Clear(ctx context.Context) error {
	if err := c.check(); err != nil {
		return err
	}
	c.stop(ctx)
	return c.folder.sweep(ctx, "")
}

// Close cancels the jobs that are left and lets go of the work folder. If that holds no results or logs, and was
// made by a driver, it is removed.
func (c *Cluster) Close() error {
	if c == nil || !c.open {
		return nil // the folder may be another driver's by now
	}
	c.open = false
	c.stop(context.Background())
	return c.folder.close(c.stopFailed || c.options.Submit != nil)
}

// external leaves the shards to Options.Submit.
type external struct {
	folder *workFolder
	submit func(ctx context.Context, plan string, shards []int) error
}

func (e external) launch(ctx context.Context, plan string, shards []int) error {
	return e.submit(ctx, e.folder.path(plan+planSuffix), shards)
}

// poll returns no map, which means that it cannot tell.
func (external) poll(context.Context, string) (map[int]status, error) { return nil, nil }

func (external) stop(context.Context, func(string, int) bool) error { return nil }

func inAllocation() bool { return os.Getenv("SLURM_JOB_ID") != "" }
