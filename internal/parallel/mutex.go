package parallel

import (
	"context"
	"sync"
)

// Mutex is a lock that is held during long work, so that a wait for it can be cancelled. The zero value is unlocked.
type Mutex struct {
	once sync.Once
	held chan struct{}
}

// LockContext takes the lock, unless ctx ends while another goroutine holds it.
func (m *Mutex) LockContext(ctx context.Context) error {
	m.once.Do(func() { m.held = make(chan struct{}, 1) })
	select {
	case m.held <- struct{}{}:
		return nil
	default:
	}
	select {
	case m.held <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Lock takes the lock.
func (m *Mutex) Lock() { _ = m.LockContext(context.Background()) } // which never ends

// Unlock gives the lock back.
func (m *Mutex) Unlock() { <-m.held }
