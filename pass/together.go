package pass

import (
	"context"
	"iter"
	"time"
)

// Together runs several jobs so that they share passes. Each job is ordinary code with an engine of its own, whose
// ledger counts the passes that the job asked for. e's ledger counts those really made: one for each round in which
// every unfinished job asks for its next.
//
// Jobs take turns and never run at the same time. The first error ends them all.
func (e *Engine) Together(ctx context.Context, jobs ...func(*Engine) error) error {
	var lanes []*lane
	for _, job := range jobs {
		l := e.newLane(job)
		defer l.stop()
		lanes = append(lanes, l)
	}
	for {
		merged, waiting := request{evaluation: true}, lanes[:0]
		for _, l := range lanes {
			r, asks := l.next()
			if l.err != nil {
				return l.err
			}
			if asks {
				merged.accumulators = append(merged.accumulators, r.accumulators...)
				merged.evaluation = merged.evaluation && r.evaluation
				waiting = append(waiting, l)
			}
		}
		if lanes = waiting; len(lanes) == 0 {
			return nil
		}
		entry, err := e.run(ctx, merged)
		if err != nil {
			return err
		}
		entry.Shared = entry.Shared || len(lanes) > 1
		for _, l := range lanes {
			l.answer = entry
		}
	}
}

// lane is a job as a coroutine that yields each time it wants a pass.
type lane struct {
	next   func() (request, bool)
	stop   func()
	answer Entry
	err    error
}

func (e *Engine) newLane(job func(*Engine) error) *lane {
	l := new(lane)
	l.next, l.stop = iter.Pull(func(yield func(request) bool) {
		own := NewEngine(e.source, e.Workspace())
		own.submit = func(r request) (Entry, error) {
			asked := time.Now()
			if !yield(r) {
				return Entry{}, context.Canceled // another job failed, and its error is the one reported
			}
			own.idle += time.Since(asked) - time.Duration(l.answer.Seconds*float64(time.Second))
			return l.answer, nil
		}
		l.err = job(own)
	})
	return l
}
