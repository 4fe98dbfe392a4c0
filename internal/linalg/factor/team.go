package factor

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// A team repeats one job of a few microseconds, too short to wake a goroutine for, so its helpers spin between rounds.
// The caller takes over any part that its helper has not begun, and spinners yield, so that a team makes progress on
// however few cores it gets. The parts, and so the results, are the same whoever runs them.
type team struct {
	job     func(part int)
	slots   []slot // for the parts after the first
	stopped atomic.Bool
	helpers sync.WaitGroup
}

// slot is the state of one part, alone in its cache line.
type slot struct {
	state atomic.Int32
	_     [124]byte
}

const (
	idle = iota
	offered
	taken
)

func startTeam(parts int, job func(part int)) *team {
	t := &team{job: job, slots: make([]slot, parts-1)}
	for i := range min(parts, runtime.GOMAXPROCS(0)) - 1 {
		t.helpers.Go(func() {
			for spins := 1; !t.stopped.Load(); spins++ {
				t.try(i)
				relax(spins)
			}
		})
	}
	return t
}

// run does every part once.
func (t *team) run() {
	for i := range t.slots {
		t.slots[i].state.Store(offered)
	}
	t.job(0)
	for i := range t.slots {
		t.try(i)
	}
	for i := range t.slots {
		for spins := 1; t.slots[i].state.Load() != idle; spins++ {
			relax(spins)
		}
	}
}

func (t *team) stop() {
	t.stopped.Store(true)
	t.helpers.Wait()
}

func (t *team) try(i int) {
	if state := &t.slots[i].state; state.Load() == offered && state.CompareAndSwap(offered, taken) {
		t.job(i + 1)
		state.Store(idle)
	}
}

func relax(spins int) {
	if spins%4096 == 0 {
		runtime.Gosched()
	}
}
