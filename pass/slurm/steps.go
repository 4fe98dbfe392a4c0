package slurm

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"
)

// steps runs shards as srun steps of the driver's own allocation. They end with the driver, so there are none to adopt.
type steps struct {
	folder        *workFolder
	command, args []string
	allocation    allocation
	cpus          int // for each step
	// slots holds a node's number for each step that it has room for. Other shards wait here and not in the controller.
	slots chan int

	wg  sync.WaitGroup
	mu  sync.Mutex
	all map[shardID]*step
}

type step struct {
	status status
	cancel context.CancelFunc
}

func newSteps(f *workFolder, o Options, a allocation) *steps {
	s := &steps{
		folder: f, command: o.Command, args: o.Args, allocation: a, cpus: a.shardCPUs(o.Shards),
		all: map[shardID]*step{},
	}
	nodes := a.slots(s.cpus)
	s.slots = make(chan int, len(nodes))
	for _, node := range nodes {
		s.slots <- node
	}
	return s
}

func (s *steps) launch(ctx context.Context, plan string, shards []int) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, shard := range shards {
		ctx, cancel := context.WithCancel(ctx)
		id, st := shardID{plan, shard}, &step{status{phase: running}, cancel}
		if old := s.all[id]; old != nil {
			old.cancel()
		}
		s.all[id] = st
		s.wg.Go(func() {
			defer cancel()
			end := status{exited, "srun: exit status 0"}
			if err := s.run(ctx, id); err != nil {
				end = status{failed, "srun: " + err.Error()}
			}
			s.mu.Lock()
			defer s.mu.Unlock()
			st.status = end
		})
	}
	return nil
}

func (s *steps) run(ctx context.Context, id shardID) error {
	var node int
	select {
	case node = <-s.slots:
		defer func() { s.slots <- node }()
	case <-ctx.Done():
		return ctx.Err()
	}
	// By default a step takes all of its node's CPUs, memory and GPUs, and the next one waits for it.
	args := []string{"--exact", "--cpus-per-task=" + strconv.Itoa(s.cpus), "--gres=none", "--mpi=none"}
	if !slices.ContainsFunc(s.args, func(arg string) bool { return strings.HasPrefix(arg, "--mem-per-") }) {
		args = append(args, "--mem=0")
	}
	args = append(args, s.args...)
	if s.allocation.overlap {
		// Slurm gives all overlapping steps the same first cores. So each gets the whole node, and the plan bounds
		// its threads.
		args = append(args, "--overlap", "--relative="+strconv.Itoa(node),
			"--cpus-per-task="+strconv.Itoa(s.allocation.cpus[node]))
	}
	args = slices.Concat(args, []string{
		"--nodes=1", "--ntasks=1", fmt.Sprintf("--job-name=%s%d", s.folder.jobPrefix, id.index),
	}, s.command, []string{s.folder.path(id.plan + planSuffix), "--index", strconv.Itoa(id.index)})

	// srun relays the shard's output, so the log's path never meets Slurm's patterns.
	log, err := os.OpenFile(s.log(id), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o666)
	if err != nil {
		return err
	}
	cmd := command(ctx, "srun", args...)
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = log, log, 20*time.Second
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) } // a killed srun leaves its step running
	return errors.Join(cmd.Run(), log.Close())
}

func (s *steps) log(id shardID) string { return s.folder.path(logName(id.plan, id.index)) }

func (s *steps) poll(_ context.Context, plan string) (map[int]status, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	statuses := map[int]status{}
	for id, st := range s.all {
		if id.plan != plan {
			continue
		}
		statuses[id.index] = st.status
		if st.status.live() {
			if last := tail(s.log(id), 1); strings.Contains(last, "step creation") {
				statuses[id.index] = status{pending, last}
			}
		}
	}
	return statuses, nil
}

func (s *steps) stop(_ context.Context, delivered func(string, int) bool) error {
	cancel := func(evenDelivered bool) {
		s.mu.Lock()
		defer s.mu.Unlock()
		for id, st := range s.all {
			if evenDelivered || !delivered(id.plan, id.index) {
				st.cancel()
			}
		}
	}
	cancel(false)
	defer time.AfterFunc(2*time.Second, func() { cancel(true) }).Stop()
	s.wg.Wait()
	return nil
}
