package tall

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
)

const mebibyte = 1 << 20

// spaceForClaims has room for about 100 MiB.
func spaceForClaims() *Space {
	return NewSpace[Space](1, processBytes+threadBytes+105*mebibyte, "", nil, nil)
}

// holding claims and reserves the bytes as one call, and runs f meanwhile.
func holding(ctx context.Context, s *Space, bytes int64, f func(context.Context) error) error {
	return Call(ctx, 0, func(ctx context.Context) error {
		unclaim, err := Claim(ctx, s, bytes)
		if err != nil {
			return err
		}
		defer unclaim()
		release, err := spaceOf(s).Reserve(ctx, "the test", bytes)
		if err != nil {
			return err
		}
		defer release()
		return f(ctx)
	})
}

func doNothing(context.Context) error { return nil }

func TestCallsWaitForMemoryInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, proceed := spaceForClaims(), make(chan struct{})
		start := func(ctx context.Context, bytes int64, f func(context.Context) error) chan error {
			done := make(chan error, 1)
			go func() { done <- holding(ctx, s, bytes, f) }()
			synctest.Wait()
			return done
		}
		first := start(t.Context(), 70*mebibyte, func(context.Context) error { <-proceed; return nil })
		ctx, cancel := context.WithCancel(t.Context())
		cancelled, small := start(ctx, 70*mebibyte, doNothing), start(t.Context(), mebibyte, doNothing)
		large, tooLarge := start(t.Context(), 70*mebibyte, doNothing), start(t.Context(), 200*mebibyte, doNothing)
		if len(cancelled)+len(small)+len(large)+len(tooLarge) > 0 {
			t.Fatal("a call did not wait")
		}
		if CheckAlone(t.Context(), s, "", 70*mebibyte) != nil || CheckAlone(t.Context(), s, "", 200*mebibyte) == nil {
			t.Error("CheckAlone counts the memory of other calls, or not that of the limit")
		}
		cancel()
		if err := <-cancelled; !errors.Is(err, context.Canceled) {
			t.Errorf("the cancelled call: %v", err)
		}
		if err := <-small; err != nil {
			t.Errorf("the call behind the cancelled one: %v", err)
		}
		close(proceed)
		if err := errors.Join(<-first, <-large); err != nil {
			t.Error(err)
		}
		if _, short := errors.AsType[*MemoryError](<-tooLarge); !short {
			t.Error("a call that can never fit gets no MemoryError")
		}
		if own := spaceOf(s); own.reserved != 0 || len(own.claims)+len(own.waiting) > 0 {
			t.Errorf("%d bytes, %d claims and %d waiting ones are left", own.reserved, len(own.claims), len(own.waiting))
		}
	})
}

func TestACallFromACallbackDoesNotWaitForItsCaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // which fails at a deadlock
		s := spaceForClaims()
		for bytes, fits := range map[int64]bool{20 * mebibyte: true, 70 * mebibyte: false} {
			err := holding(t.Context(), s, 70*mebibyte, func(context.Context) error { return holding(t.Context(), s, bytes, doNothing) })
			if (err == nil) != fits {
				t.Errorf("%d bytes within another call: %v", bytes, err)
			}
		}
	})
}

func TestACallCannotTakeWhatAnotherHasClaimed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, proceed := spaceForClaims(), make(chan struct{})
		defer close(proceed)
		go func() {
			_ = Call(t.Context(), 0, func(ctx context.Context) error {
				_, err := Claim(ctx, s, 70*mebibyte)
				<-proceed
				return err
			})
		}()
		synctest.Wait()
		err := holding(t.Context(), s, mebibyte, func(ctx context.Context) error {
			_, err := spaceOf(s).Reserve(ctx, "more", 50*mebibyte)
			return err
		})
		if _, short := errors.AsType[*MemoryError](err); !short {
			t.Errorf("got %v", err)
		}
	})
}
