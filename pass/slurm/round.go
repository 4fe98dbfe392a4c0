package slurm

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/pass"
)

// maxAttempts bounds how often one driver starts a shard.
const maxAttempts = 3

// timing holds a driver's waits.
type timing struct {
	// The work folder is cheap to look at and the controller is shared by all users. Both are asked less and less
	// often as a pass goes on, within these bounds.
	look, poll [2]time.Duration
	// settle is the wait for the partial of a shard that exited well, before it is started again. That is harmless if
	// the file was only late. lateFiles is the wait before giving up: NFS may cache a folder for a minute.
	settle, lateFiles time.Duration
	pendingNote       time.Duration
	outage            time.Duration // for which the controller may fail to answer
}

var defaultTiming = timing{
	look:   [2]time.Duration{5 * time.Millisecond, time.Second},
	poll:   [2]time.Duration{2 * time.Second, 30 * time.Second},
	settle: 5 * time.Second, lateFiles: 70 * time.Second, pendingNote: 20 * time.Second, outage: 15 * time.Minute,
}

func clamp(d time.Duration, bounds [2]time.Duration) time.Duration {
	return min(max(d, bounds[0]), bounds[1])
}

// round sees the shards of one plan through.
type round struct {
	*Cluster
	plan   *plan
	shards []shardState
	// A pass has check, which tells whether a shard's partial is whole. A build has rescan, which leaves only the
	// missing blocks in the plan. Its partials just say that a shard thinks it is done.
	check  func(ctx context.Context, shard int) error
	rescan func(ctx context.Context) error

	start, polled, answered, nextNote time.Time
	reported                          int64
}

type shardState struct {
	work     int64
	done     bool
	attempts int
	status   status
	ended    time.Time   // zero while it is believed to be live
	rejected fs.FileInfo // the partial that failed its check, so that it is not read again and again
	problem  error
}

func (c *Cluster) newRound(p *plan, work []int64) *round {
	r := &round{Cluster: c, plan: p, shards: make([]shardState, len(p.Shards)), reported: -1}
	for i, blocks := range p.Shards {
		for _, j := range blocks {
			r.shards[i].work += work[j]
		}
	}
	return r
}

func (r *round) partial(shard int) string { return r.folder.path(partialName(r.plan.ID, shard)) }

func (r *round) unfinished() (shards []int) {
	for i, s := range r.shards {
		if !s.done {
			shards = append(shards, i)
		}
	}
	return shards
}

func (r *round) setDone(shard int, done bool) {
	r.shards[shard].done, r.delivered[shardID{r.plan.ID, shard}] = done, done
}

// run returns once every shard has delivered. If it fails, it leaves no job behind.
func (r *round) run(ctx context.Context) (err error) {
	defer func() {
		if err != nil {
			r.stop(ctx)
		}
	}()
	r.start = time.Now()
	r.polled, r.answered, r.nextNote = r.start, r.start, r.start.Add(r.timing.pendingNote)
	if err := r.begin(ctx); err != nil {
		return err
	}
	for {
		if err := r.step(ctx); err != nil {
			return err
		}
		r.report()
		if len(r.unfinished()) == 0 {
			return nil
		}
		if err := sleep(ctx, clamp(time.Since(r.start)/100, r.timing.look)); err != nil {
			return err
		}
	}
}

// begin starts the shards that an earlier driver has neither finished nor left running.
func (r *round) begin(ctx context.Context) error {
	r.report()
	var earlier map[int]status
	if _, err := os.Stat(r.folder.path(r.plan.ID + planSuffix)); err == nil {
		if earlier, err = r.launcher.poll(ctx, r.plan.ID); err != nil {
			return fmt.Errorf("cannot tell whether an earlier driver's jobs are still running: %w", err)
		}
	}
	if err := r.plan.write(ctx, r.folder.dir); err != nil {
		return err
	}
	if r.rescan != nil {
		if err := r.updateDone(ctx, r.unfinished()); err != nil {
			return err
		}
	} else if err := r.collect(ctx); err != nil {
		return err
	}
	left := r.unfinished()
	fresh := slices.DeleteFunc(slices.Clone(left), func(i int) bool { return earlier[i].live() })
	if len(fresh) < len(r.shards) {
		r.options.Note(fmt.Sprintf("%s: of %d shards, %d are finished already and %d still queued or running",
			r.plan.Name, len(r.shards), len(r.shards)-len(left), len(left)-len(fresh)))
	}
	return r.launch(ctx, fresh)
}

func (r *round) launch(ctx context.Context, shards []int) error {
	if len(shards) == 0 {
		return nil
	}
	for _, i := range shards {
		s := &r.shards[i]
		s.attempts, s.ended, s.problem = s.attempts+1, time.Time{}, nil
	}
	r.stopped = false
	return r.launcher.launch(ctx, r.plan.ID, shards)
}

func (r *round) step(ctx context.Context) error {
	// Polling comes first: a shard publishes before it ends, so one that is seen to have ended has nothing more to add.
	if time.Since(r.polled) >= clamp(time.Since(r.start)/10, r.timing.poll) {
		if err := r.poll(ctx); err != nil {
			return err
		}
	}
	if err := r.collect(ctx); err != nil {
		return err
	}
	if r.rescan != nil && len(r.unfinished()) == 0 {
		return r.verifyBuild(ctx)
	}
	return r.retry(ctx)
}

// collect marks the shards whose partials are there and whole.
func (r *round) collect(ctx context.Context) error {
	// Listing the folder makes NFS look again, where asking for one name may be answered from its cache.
	names, err := r.folder.files(r.plan.ID)
	if err != nil {
		return err
	}
	for _, i := range r.unfinished() {
		if _, listed := slices.BinarySearch(names, partialName(r.plan.ID, i)); !listed {
			continue
		}
		s := &r.shards[i]
		info, err := os.Stat(r.partial(i))
		if err != nil || unchanged(s.rejected, info) {
			continue
		}
		if r.check != nil {
			err = r.check(ctx, i)
		}
		if err != nil && !errors.Is(err, pass.ErrNoResult) {
			return err
		}
		if err != nil && s.problem == nil {
			r.options.Warn(fmt.Sprintf("%s: shard %d: %v", r.plan.Name, i, err))
		}
		s.rejected, s.problem = info, err
		r.setDone(i, err == nil)
	}
	return nil
}

func unchanged(old, now fs.FileInfo) bool {
	return old != nil && os.SameFile(old, now) && old.Size() == now.Size() && old.ModTime().Equal(now.ModTime())
}

// updateDone marks those of the shards as done that have no blocks left, and withdraws the others' claims to be.
func (r *round) updateDone(ctx context.Context, shards []int) error {
	for _, i := range shards {
		r.shards[i].rejected = nil
		r.setDone(i, len(r.plan.Shards[i]) == 0)
		if !r.shards[i].done {
			if err := disk.Remove(ctx, r.partial(i)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *round) verifyBuild(ctx context.Context) error {
	if err := r.rescan(ctx); err != nil {
		return err
	}
	var short []int
	for i, blocks := range r.plan.Shards {
		if s := &r.shards[i]; len(blocks) > 0 {
			short = append(short, i)
			s.status, s.ended = status{exited, "it said that it was done"}, time.Now()
			s.problem = fmt.Errorf("block %d is missing or damaged", blocks[0])
		}
	}
	return r.updateDone(ctx, short)
}

// poll notes which shards have ended.
func (r *round) poll(ctx context.Context) error {
	statuses, err := r.launcher.poll(ctx, r.plan.ID)
	first := !r.answered.Before(r.polled)
	r.polled = time.Now()
	if err != nil {
		if ctx.Err() != nil || time.Since(r.answered) > r.timing.outage {
			return err
		}
		if first {
			r.options.Warn(fmt.Sprintf("Slurm does not answer, so the driver goes on waiting for its shards: %v", err))
		}
		return nil
	}
	r.answered = r.polled
	if statuses == nil {
		return nil
	}
	waiting, reasons := 0, map[string]bool{}
	for _, i := range r.unfinished() {
		s := &r.shards[i]
		switch now := statuses[i]; {
		case now.phase == pending:
			waiting, reasons[now.detail] = waiting+1, true
		case !now.live() && s.ended.IsZero():
			s.status, s.ended, s.rejected = now, r.polled, nil
		}
	}
	if elapsed := time.Since(r.start); waiting > 0 && r.polled.After(r.nextNote) {
		r.nextNote = r.polled.Add(min(3*elapsed, time.Hour))
		r.options.Note(fmt.Sprintf("%s: after %s, %d of %d shards are still pending; Slurm's reason: %s", r.plan.Name,
			elapsed.Round(time.Second), waiting, len(r.shards), strings.Join(slices.Sorted(maps.Keys(reasons)), ", ")))
	}
	return nil
}

// overdue reports whether a shard has ended, and its partial has had time to show.
func (r *round) overdue(s shardState) bool {
	switch {
	case s.ended.IsZero():
		return false
	case s.status.phase == failed:
		return true
	case s.attempts < maxAttempts:
		return time.Since(s.ended) >= r.timing.settle
	}
	return time.Since(s.ended) >= r.timing.lateFiles
}

func (r *round) retry(ctx context.Context) error {
	lost := slices.DeleteFunc(r.unfinished(), func(i int) bool { return !r.overdue(r.shards[i]) })
	if len(lost) > 0 && r.rescan != nil {
		if err := r.rescan(ctx); err != nil {
			return err
		}
		if err := r.updateDone(ctx, lost); err != nil {
			return err
		}
		lost = slices.DeleteFunc(lost, func(i int) bool { return r.shards[i].done })
	}
	for _, i := range lost {
		if r.shards[i].attempts >= maxAttempts {
			return r.failure(i)
		}
	}
	for _, i := range lost {
		r.options.Warn(fmt.Sprintf("%s: shard %d left no result (%s), so it runs again",
			r.plan.Name, i, r.shards[i].exitReason()))
	}
	return r.launch(ctx, lost)
}

func (s shardState) exitReason() string {
	how := s.status.detail
	if s.status.phase == vanished {
		how = "Slurm no longer knows its job"
	}
	if s.problem != nil {
		return fmt.Sprintf("%s; %v", how, s.problem)
	}
	return how
}

func (r *round) failure(shard int) error {
	what := fmt.Sprintf("%s: shard %d failed %d times (%s)",
		r.plan.Name, shard, maxAttempts, r.shards[shard].exitReason())
	path := r.folder.path(logName(r.plan.ID, shard))
	log := tail(path, 20)
	if log == "" {
		return fmt.Errorf("%s and left no log: check that every node can write to the work folder %s",
			what, r.folder.dir)
	}
	return fmt.Errorf("%s; the same command goes on from the finished shards. Its log, %s, ends:\n    %s",
		what, path, strings.ReplaceAll(log, "\n", "\n    "))
}

func (r *round) report() {
	p := pass.Progress{Name: r.plan.Name}
	for _, s := range r.shards {
		p.Total += s.work
		if s.done {
			p.Done += s.work
		}
	}
	if p.Done != r.reported {
		r.reported = p.Done
		r.options.Progress(p)
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}
