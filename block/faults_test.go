package block

import (
	"context"
	"errors"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/disk"
)

var (
	errInjected = errors.New("injected")
	faultSpec   = specOf(5, 3, 1e-7)
)

// atOperation calls strike in place of the i-th file operation, from 1.
func atOperation(ctx context.Context, i int, strike func() error) context.Context {
	var count atomic.Int64
	return disk.WithFaults(ctx, func(string, string) error {
		if count.Add(1) == int64(i) {
			return strike()
		}
		return nil
	})
}

// sweepFaults interrupts a build at each operation in turn, in an empty folder and over an old store. A reader must
// then find the old store, the new one or none, and the same build must end with the new one.
func sweepFaults(t *testing.T, interrupt func(dir string, i int) (struck bool)) {
	fresh := files(t, newStore(t, faultSpec, noise).Dir())
	for _, old := range []map[string]string{nil, files(t, newStore(t, specOf(5, 2, 0), banded).Dir())} {
		for i, struck := 1, true; struck; i++ {
			dir := filepath.Join(t.TempDir(), "k")
			want := maps.Clone(fresh)
			for name, content := range old {
				put(t, filepath.Join(dir, name), content)
			}
			if old != nil {
				put(t, filepath.Join(dir, "notes"), "mine")
				want["notes"] = "mine"
			}
			if struck = interrupt(dir, i); !struck && i < 30 {
				t.Fatalf("only %d operations", i)
			}
			if s, err := Open(dir); err == nil {
				if damage, err := s.Verify(t.Context(), 1, nil); damage != nil || err != nil {
					t.Fatalf("operation %d: %v %v", i, damage, err)
				}
			} else if old != nil {
				t.Fatalf("operation %d lost the old store: %v", i, err)
			}
			if err := build(disk.WithoutSync(t.Context()), dir, faultSpec, noise, old != nil); !errors.Is(err, ErrFinished) {
				must(t, err)
			}
			if got, beside := files(t, dir), files(t, filepath.Dir(dir)); !maps.Equal(got, want) || len(beside) != 1 {
				t.Fatalf("operation %d: the store holds %q, beside %q", i, slices.Sorted(maps.Keys(got)), beside)
			}
		}
	}
}

func TestFailEveryOperation(t *testing.T) {
	sweepFaults(t, func(dir string, i int) (struck bool) {
		ctx := atOperation(t.Context(), i, func() error {
			struck = true
			return errInjected
		})
		if err := build(ctx, dir, faultSpec, noise, true); errors.Is(err, errInjected) != struck {
			t.Fatalf("operation %d: struck %v, error %v", i, struck, err)
		}
		return struck
	})
}

func TestKillAtEveryOperation(t *testing.T) {
	if i, err := strconv.Atoi(os.Getenv("BLOCK_TEST_KILL_AT")); err == nil {
		self, err := os.FindProcess(os.Getpid())
		must(t, err)
		ctx := atOperation(t.Context(), i, func() error {
			_ = self.Kill()
			select {}
		})
		must(t, build(ctx, os.Getenv("BLOCK_TEST_DIR"), faultSpec, noise, true))
		return
	}
	sweepFaults(t, func(dir string, i int) bool {
		cmd := exec.Command(os.Args[0], "-test.run=^TestKillAtEveryOperation$")
		cmd.Env = append(os.Environ(), "BLOCK_TEST_KILL_AT="+strconv.Itoa(i), "BLOCK_TEST_DIR="+dir)
		out, err := cmd.CombinedOutput()
		if err != nil && len(out) > 0 {
			t.Fatalf("operation %d: %v\n%s", i, err, out)
		}
		return err != nil
	})
}

func TestCancel(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	dir := t.TempDir()
	w, err := Create(ctx, dir, specOf(100000, 300, 1e-7), false)
	must(t, err)
	goroutines := runtime.NumGoroutine()
	var calls atomic.Int64
	err = w.WriteBlock(ctx, 0, 4, func(worker int, dst *mat.Dense, row, col int) error {
		if calls.Add(1) == 10 {
			cancel()
		}
		return matrix(noise).fill(worker, dst, row, col)
	}, nil)
	wantError(t, err, context.Canceled)
	_, err = w.Missing(ctx)
	wantError(t, err, context.Canceled)
	must(t, w.Close())
	if left := files(t, dir); calls.Load() > 40 || len(left) != 1 {
		t.Errorf("%d tiles computed, %d files left", calls.Load(), len(left))
	}
	for runtime.NumGoroutine() > goroutines { // a leak shows as the test's timeout
		runtime.Gosched()
	}
}
