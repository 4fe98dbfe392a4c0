package pass

import (
	"context"
	"errors"
	"iter"
	"slices"
	"time"
)

// Together runs several jobs so that they share passes. Each job is ordinary code with an engine of its own, whose
// ledger counts the passes that the job asked for. e's ledger counts those really made: one for each round in which
// every unfinished job asks for its next.
//
// Jobs take turns and never run at the same time. The first error ends them all.
func (e *Engine) Together(ctx context.Context, jobs ...func(*Engine) error) error {
	if slices.ContainsFunc(jobs, func(job func(*Engine) error) bool { return job == nil }) {
		return errors.New("a job is nil")
	}
	var running []*coroutine
	for _, job := range jobs {
		c := e.newCoroutine(job)
		defer c.stop()
		running = append(running, c)
	}
	for {
		merged, waiting := request{evaluation: true}, running[:0]
		for _, c := range running {
			r, asks := c.next()
			if c.err != nil {
				return c.err
			}
			if asks {
				merged.accumulators = append(merged.accumulators, r.accumulators...)
				merged.evaluation = merged.evaluation && r.evaluation
				waiting = append(waiting, c)
			}
		}
		running = waiting
		if len(running) == 0 {
			return nil
		}
		entry, err := e.run(ctx, merged)
		if err != nil {
			return err
		}
		entry.Shared = entry.Shared || len(running) > 1
		for _, c := range running {
			c.answer = entry
		}
	}
}

// coroutine is a job that yields each time it wants a pass.
type coroutine struct {
	next   func() (request, bool)
	stop   func()
	answer Entry
	err    error
}

func (e *Engine) newCoroutine(job func(*Engine) error) *coroutine {
	c := new(coroutine)
	c.next, c.stop = iter.Pull(func(yield func(request) bool) {
		own := NewEngine(e.source, e.Workspace())
		own.submit = func(r request) (Entry, error) {
			asked := time.Now()
			if !yield(r) {
				return Entry{}, context.Canceled // another job failed, and its error is the one reported
			}
			own.idle += time.Since(asked) - time.Duration(c.answer.Seconds*float64(time.Second))
			return c.answer, nil
		}
		c.err = job(own)
	})
	return c
}
