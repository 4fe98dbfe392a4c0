package disk

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var errInjected = errors.New("injected")

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func put(ctx context.Context, path, content string) (Sum, error) {
	return WriteFile(ctx, path, func(w io.Writer) error {
		_, err := io.WriteString(w, content)
		return err
	})
}

func read(path ...string) string {
	data, _ := os.ReadFile(filepath.Join(path...))
	return string(data)
}

func wantNames(t *testing.T, dir string, want ...string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	var got []string
	for _, e := range entries {
		got = append(got, e.Name())
	}
	if !slices.Equal(got, want) {
		t.Fatalf("%s holds %q, want %q", dir, got, want)
	}
}

func failAt(ctx context.Context, i int) context.Context {
	return WithFaults(ctx, func(string, string) error {
		i--
		if i == -1 {
			return errInjected
		}
		return nil
	})
}

func TestWriteFileFaults(t *testing.T) {
	for i, want := range []string{"old", "old", "old", "old", "old", "new"} { // create write sync close rename sync
		dir := t.TempDir()
		path := filepath.Join(dir, "f")
		must(t, os.WriteFile(path, []byte("old"), 0o666))
		if _, err := put(failAt(t.Context(), i), path, "new"); !errors.Is(err, errInjected) || read(path) != want {
			t.Errorf("fault %d: error %v, content %q, want %q", i, err, read(path), want)
		}
		wantNames(t, dir, "f")
	}
}

func TestOpenChecked(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	sum, err := put(t.Context(), path, "123456789")
	if err != nil || sum != (Sum{9, 0xcbf43926}) {
		t.Fatal(sum, err)
	}
	f, err := OpenChecked(t.Context(), path, sum)
	must(t, err)
	if data, _ := io.ReadAll(f); string(data) != "123456789" {
		t.Errorf("read %q", data)
	}
	must(t, f.Close())
	for _, bad := range []string{"", "123456788", "1234567890"} {
		must(t, os.WriteFile(path, []byte(bad), 0o666))
		_, err := OpenChecked(t.Context(), path, sum)
		if !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), path) {
			t.Errorf("%q: %v", bad, err)
		}
	}
}

func TestSeal(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	for _, object := range []string{`{}`, `{"format_version":1,"a":{"b":[1]}}`} {
		sealed := Seal([]byte(object))
		for bit := range 8 * len(sealed) {
			sealed[bit/8] ^= 1 << (bit % 8)
			must(t, os.WriteFile(path, sealed, 0o666))
			if _, err := ReadSealed(path, "model", 1); err == nil {
				t.Fatalf("accepted %s", sealed)
			}
			sealed[bit/8] ^= 1 << (bit % 8)
		}
		must(t, os.WriteFile(path, sealed, 0o666))
		_, err := ReadSealed(path, "model", 1)
		must(t, err)
	}
	if _, err := ReadSealed(path, "model", 0); err == nil || !strings.Contains(err.Error(), "model format version 1") {
		t.Error(err)
	}
}

// The second kind of run stands for a system with no atomic exchange.
func TestWriteDirFaults(t *testing.T) {
	owned := func(name string) bool { return name != "notes" }
	write := func(ctx context.Context, path, content string) error {
		return WriteDir(ctx, path, owned, func(tmp string) error {
			_, errA := put(ctx, filepath.Join(tmp, "a"), content)
			_, errB := put(ctx, filepath.Join(tmp, "b"), content)
			return errors.Join(errA, errB)
		})
	}
	for _, atomic := range []bool{true, false} {
		for i, done := 0, false; !done; i++ {
			parent := t.TempDir()
			path := filepath.Join(parent, "model")
			must(t, write(t.Context(), path, "old"))
			must(t, os.WriteFile(filepath.Join(path, "notes"), []byte("mine"), 0o666))
			left, refuse := i, !atomic
			err := write(WithFaults(t.Context(), func(op, target string) error {
				if refuse && op == "rename" && target == Resolve(path) {
					refuse = false
					return errors.ErrUnsupported
				}
				left--
				if left == -1 {
					return errInjected
				}
				return nil
			}), path, "new")
			done = left >= 0
			want := "old"
			if err == nil || strings.Contains(err.Error(), "was replaced") {
				want = "new"
			}
			if done != (err == nil) || read(path, "a") != want || read(path, "b") != want {
				t.Fatalf("fault %d: error %v, content %q and %q", i, err, read(path, "a"), read(path, "b"))
			}
			must(t, write(t.Context(), path, "next"))
			wantNames(t, parent, "model")
			wantNames(t, path, "a", "b", "notes")
		}
	}
}

func TestRecoverBetweenRenames(t *testing.T) {
	parent := t.TempDir()
	path := filepath.Join(parent, "model")
	for _, suffix := range []string{asideSuffix, swapSuffix} {
		must(t, os.Mkdir(Sibling(path, suffix), 0o777))
		must(t, os.WriteFile(filepath.Join(Sibling(path, suffix), "a"), []byte(suffix), 0o666))
	}
	must(t, Recover(t.Context(), path, func(string) bool { return true }))
	wantNames(t, parent, "model")
	if got := read(path, "a"); got != asideSuffix {
		t.Errorf("recovered %q", got)
	}
}

func TestRestoreOnlyWhatAKilledWriterLeftHalfway(t *testing.T) {
	path := filepath.Join(t.TempDir(), "model")
	restored := func() bool {
		Restore(path)
		return exists(path)
	}
	must(t, os.Mkdir(Sibling(path, asideSuffix), 0o777))
	if restored() {
		t.Fatal("a folder came back that was replaced and then removed")
	}
	must(t, os.Mkdir(Sibling(path, swapSuffix), 0o777))
	unlock, err := Lock(Sibling(path, "lock"))
	must(t, err)
	if restored() {
		t.Fatal("a living writer was disturbed")
	}
	must(t, unlock())
	Restore(path)
	wantNames(t, filepath.Dir(path), ".model."+swapSuffix, "model")
}

func TestLock(t *testing.T) {
	dir := t.TempDir()
	for range 2 {
		unlock, err := Lock(filepath.Join(dir, "lock"))
		must(t, err)
		if _, err := Lock(filepath.Join(dir, "lock")); !errors.Is(err, ErrLocked) {
			t.Errorf("second lock: %v", err)
		}
		must(t, unlock())
		wantNames(t, dir)
	}
}

func TestScratchAndFree(t *testing.T) {
	dir := t.TempDir()
	f, err := Scratch(t.Context(), dir)
	must(t, err)
	_, err = f.WriteString("x")
	must(t, errors.Join(err, f.Close()))
	wantNames(t, dir)
	if n, err := Free(filepath.Join(dir, "not", "yet")); n <= 0 || err != nil {
		t.Error(n, err)
	}
}
