package tall

import (
	"context"
	"reflect"
	"runtime"
	"slices"
)

// This file lets concurrent calls share a budget by waiting for each other.
//
// A call claims all the working memory of a step before it reserves any, and waits until that much is free. Its
// reservations then draw on the claim, and never wait. So no call waits for memory while it holds some.
//
// A callback runs while its call holds memory. It may make another call, which then skips the queue. It must not wait for
// a call on another goroutine, since that call may be waiting for this one's memory.

// A call is one goroutine's request, such as a prediction, with all the steps that it takes.
type call struct {
	nestedBytes int64
	claim       *claim // nil between its claims
}

// A claim is memory that is promised to a call.
type claim struct {
	account     *account
	bytes, used int64
	granted     chan struct{} // made only if the claim has to wait
}

type callKey struct{}

func callOf(ctx context.Context) *call {
	c, _ := ctx.Value(callKey{}).(*call)
	return c
}

// Call runs f as one call, or as a part of the call that ctx belongs to. A call has one claim at a time, so a step that
// runs inside another cannot make its own. nestedBytes is the memory of such inner steps, for the outer one to claim too.
func Call(ctx context.Context, nestedBytes int64, f func(context.Context) error) error {
	if callOf(ctx) != nil {
		return f(ctx)
	}
	return runCall(context.WithValue(ctx, callKey{}, &call{nestedBytes: nestedBytes}), f)
}

// NestedBytes returns what was given to Call.
func NestedBytes(ctx context.Context) int64 {
	if c := callOf(ctx); c != nil {
		return c.nestedBytes
	}
	return 0
}

// runCall marks a call on the goroutine's stack.
func runCall(ctx context.Context, f func(context.Context) error) error { return f(ctx) }

// isWithinAnotherCall reports whether the running call was made from a callback of another, for whose memory it would
// wait for ever. The callbacks take no context, so only the stack can tell.
func isWithinAnotherCall() bool {
	const deepest = 512
	counters := make([]uintptr, deepest)
	frames := runtime.CallersFrames(counters[:runtime.Callers(0, counters)])
	marker, calls := runtime.FuncForPC(reflect.ValueOf(runCall).Pointer()).Name(), 0
	for more := true; more; {
		var frame runtime.Frame
		if frame, more = frames.Next(); frame.Function == marker {
			calls++
		}
	}
	return calls > 1
}

// Claim waits until other calls leave room for the bytes, and keeps that room for this call until release is called.
// Claims are granted in order. One that cannot fit is granted when it is the only one, so that its call can make do with
// less, or fail in Reserve. Claim does nothing outside a Call, within another claim, or without a limit.
func Claim[S AnySpace](ctx context.Context, w *S, bytes int64) (release func(), err error) {
	s, owner := spaceOf(w), callOf(ctx)
	if s.memory == 0 || owner == nil || owner.claim != nil {
		return func() {}, nil
	}
	c := &claim{account: s.account, bytes: bytes}
	release = func() {
		owner.claim = nil
		s.withdraw(c)
	}
	if !s.grantOrQueue(c) {
		select {
		case <-c.granted:
		case <-ctx.Done():
			release()
			return nil, ctx.Err()
		}
	}
	owner.claim = c
	return release, nil
}

func (s *space) grantOrQueue(c *claim) (isGranted bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if mustWait := len(s.waiting) > 0 || !s.canGrant(c); mustWait {
		if !isWithinAnotherCall() {
			c.granted, s.waiting = make(chan struct{}), append(s.waiting, c)
			return false
		}
		c.bytes = 0 // it is promised nothing, and takes what the others have not claimed
	}
	s.claims = append(s.claims, c)
	return true
}

// canGrant asks for twice the claim to be free, which leaves room for calls from callbacks and for work that makes no claims.
// It does not count the room that moving a matrix to disk would make, since the matrix would stay there and slow later calls.
func (s *space) canGrant(c *claim) bool {
	return len(s.claims) == 0 || s.room(s.unusedClaims(nil)+2*c.bytes)
}

// withdraw ends a claim, whether it is granted or waiting, and grants those that then fit.
func (s *space) withdraw(c *claim) {
	s.mu.Lock()
	defer s.mu.Unlock()
	isIt := func(other *claim) bool { return other == c }
	s.claims, s.waiting = slices.DeleteFunc(s.claims, isIt), slices.DeleteFunc(s.waiting, isIt)
	s.grantWaiting()
}

func (s *space) grantWaiting() {
	for len(s.waiting) > 0 && s.canGrant(s.waiting[0]) {
		close(s.waiting[0].granted)
		s.claims, s.waiting = append(s.claims, s.waiting[0]), s.waiting[1:]
	}
}

// unusedClaims returns what is claimed and not yet reserved, apart from one claim.
func (s *space) unusedClaims(except *claim) (bytes int64) {
	for _, c := range s.claims {
		if c != except {
			bytes += max(0, c.bytes-c.used)
		}
	}
	return bytes
}

// claimFor returns the claim that a reservation draws on. If the reservation exceeds that claim, it also returns what is
// promised to other calls, and must stay free. Work outside any claim, such as a fit, heeds no promises and gets a dummy claim.
func (s *space) claimFor(ctx context.Context, bytes int64) (c *claim, promised int64) {
	owner := callOf(ctx)
	if owner == nil || owner.claim == nil || owner.claim.account != s.account {
		return new(claim), 0
	}
	if c = owner.claim; c.used+bytes <= c.bytes {
		return c, 0
	}
	return c, s.unusedClaims(c)
}

// CheckAlone returns a MemoryError if the bytes would not fit even after the other calls have given their memory back.
func CheckAlone[S AnySpace](ctx context.Context, w *S, what string, bytes int64) error {
	s := spaceOf(w)
	s.mu.Lock()
	defer s.mu.Unlock()
	own, _ := s.claimFor(ctx, 0)
	for _, c := range s.claims {
		if c != own {
			bytes -= c.used
		}
	}
	if need := s.total(bytes); s.memory > 0 && need > s.memory {
		return &MemoryError{What: what, Need: need, Limit: s.memory}
	}
	return nil
}
