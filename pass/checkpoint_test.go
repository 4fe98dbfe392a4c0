package pass_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/pass"
)

func TestCheckpointRestoresOnlyTheSamePass(t *testing.T) {
	made := 0
	c := &pass.Checkpoint{Dir: filepath.Join(t.TempDir(), "saved")}
	c.Next = executorFunc(func(ctx context.Context, p *pass.Plan) (pass.Entry, error) {
		made++
		return p.Run(ctx, nil)
	})
	expect := func(what, id string, seed uint64, restored bool) {
		t.Helper()
		before := made
		entry, err := runEveryKind(t, wireSource(id, 300, 100), seed, c)
		if err != nil || entry.Restored != restored || (made == before) != restored || entry.Blocks != 3 {
			t.Errorf("%s: %+v, %v", what, entry, err)
		}
	}
	expect("first", "k", 1, false)
	expect("again", "k", 1, true)
	files, _ := filepath.Glob(filepath.Join(c.Dir, "*"))
	if err := os.Truncate(files[0], 100); err != nil {
		t.Fatal(err)
	}
	expect("damaged", "k", 1, false)
	expect("mended", "k", 1, true)
	expect("another operand", "k", 2, false)
	expect("another matrix", "other", 1, false)

	if _, err := runEveryKind(t, wireSource("", 5, 2), 1, c); err == nil || !strings.Contains(err.Error(), "ID") {
		t.Errorf("a source without an ID: %v", err)
	}
}

func TestCheckpointClearsOnlyItsOwnFiles(t *testing.T) {
	c := &pass.Checkpoint{Dir: filepath.Join(t.TempDir(), "saved")}
	if _, err := runEveryKind(t, wireSource("k", 5, 2), 1, c); err != nil {
		t.Fatal(err)
	}
	saved, _ := filepath.Glob(filepath.Join(c.Dir, "*"))
	backup := saved[0] + ".bak"
	halfWritten := disk.Sibling(saved[0], "nysstream-tmp-ABCDEFGHIJ")
	err := errors.Join(os.WriteFile(halfWritten, nil, 0o666), os.WriteFile(backup, nil, 0o666), c.Clear(t.Context()))
	if err != nil {
		t.Fatal(err)
	}
	if left, _ := os.ReadDir(c.Dir); len(left) != 1 || left[0].Name() != filepath.Base(backup) {
		t.Fatalf("left: %v", left)
	}
	if err := errors.Join(os.Remove(backup), c.Clear(t.Context()), c.Clear(t.Context())); err != nil {
		t.Fatal(err)
	}
	if _, err := os.Stat(c.Dir); err == nil {
		t.Error("the empty folder is still there")
	}
}
