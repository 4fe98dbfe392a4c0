package block

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/nysstream/nysstream/internal/disk"
)

func TestCreateOverFinished(t *testing.T) {
	ctx, spec := t.Context(), specOf(9, 2, 1e-7)
	dir := newStore(t, spec, noise).Dir()
	put(t, filepath.Join(dir, "notes", "a.txt"), "mine")
	before := files(t, dir)
	wantError(t, build(ctx, dir, spec, noise, false), ErrFinished)
	other := specOf(9, 4, 1e-7)
	other.Meta = []byte(`{"kernel":{"name":"<test>","alpha":7}}`)
	wantError(t, build(ctx, dir, other, banded, false), ErrDiffers,
		"block_columns is 2, not 4; alpha is 5, not 7", "Options.Force")

	w, err := Create(ctx, dir, other, true)
	must(t, err)
	must(t, w.WriteBlock(ctx, 1, 1, matrix(banded).fill, nil))
	wantError(t, w.Commit(ctx), nil, "block-000000.tiles", "missing")
	must(t, w.Close())
	if !maps.Equal(files(t, dir), before) {
		t.Fatal("the old store changed before Commit")
	}

	w, err = Create(ctx, dir, other, true)
	must(t, err)
	if missing, err := w.Missing(ctx); !slices.Equal(missing, []int{0, 2}) || err != nil {
		t.Error(missing, err)
	}
	must(t, finish(ctx, w, banded))
	wantError(t, w.WriteBlock(ctx, 0, 1, matrix(noise).fill, nil), nil, "committed")
	must(t, w.Close())
	got := slices.Sorted(maps.Keys(files(t, dir)))
	want := []string{"block-000000.tiles", "block-000001.tiles", "block-000002.tiles", manifestName, "notes"}
	if !slices.Equal(got, want) || files(t, filepath.Join(dir, "notes"))["a.txt"] != "mine" {
		t.Errorf("the new store holds %q", got)
	}
	if beside := files(t, filepath.Dir(dir)); len(beside) != 1 {
		t.Errorf("left beside the store: %q", beside)
	}
}

// realTempDir is t.TempDir as a writer's errors name it. On macOS that lies behind a link, and on Windows it may have
// a shortened name.
func realTempDir(t *testing.T) string { return disk.Resolve(t.TempDir()) }

func TestCreateOverUnfinished(t *testing.T) {
	ctx, dir := t.Context(), filepath.Join(realTempDir(t), "k")
	w, err := Create(ctx, dir, specOf(9, 2, 0), false)
	must(t, err)
	must(t, w.Attach(ctx, "labels", writePoints))
	for _, name := range []string{"", "../x", "a/b", manifestName, "block-000009.tiles", ".hidden"} {
		wantError(t, w.Attach(ctx, name, writePoints), nil, "cannot name")
	}
	must(t, w.WriteBlock(ctx, 4, 1, matrix(noise).fill, nil))
	wantError(t, build(ctx, dir, specOf(9, 2, 0), noise, true), disk.ErrLocked, dir)
	must(t, w.Close())
	put(t, filepath.Join(dir, "notes"), "mine")

	_, err = Open(dir)
	wantError(t, err, ErrUnfinished, "build-kernel")
	_, err = Reopen(ctx, dir)
	wantError(t, err, ErrUnfinished)
	spec := specOf(9, 5, 0)
	wantError(t, build(ctx, dir, spec, noise, false), ErrDiffers, "Options.Force")
	must(t, build(ctx, dir, spec, noise, true))
	want := files(t, newStore(t, spec, noise).Dir())
	want["notes"] = "mine"
	if got := files(t, dir); !maps.Equal(got, want) {
		t.Errorf("the store holds %q", slices.Sorted(maps.Keys(got)))
	}
}

func TestForeignFolders(t *testing.T) {
	for name, content := range map[string]string{
		"thesis.tex": "mine", manifestName: `{"name": "web app"}`, "block-000000.tiles": "mine",
	} {
		dir := realTempDir(t)
		put(t, filepath.Join(dir, name), content)
		for _, path := range []string{dir, filepath.Join(dir, name)} {
			wantError(t, build(t.Context(), path, specOf(3, 3, 0), noise, true), ErrNotStore, path)
			_, err := Open(path)
			wantError(t, err, ErrNotStore, path)
		}
		if got := files(t, dir); !maps.Equal(got, map[string]string{name: content}) {
			t.Errorf("the folder now holds %q", got)
		}
	}
	_, err := Open(filepath.Join(t.TempDir(), "absent"))
	wantError(t, err, ErrNotStore, "does not exist")
}

func TestUnreadableManifest(t *testing.T) {
	spec := specOf(9, 4, 0)
	for want, content := range map[string]string{
		"damaged": "{", "store format version 3": `{"format_version": 3}`, "no manifest.json": "",
	} {
		dir := newStore(t, spec, noise).Dir()
		whole := files(t, dir)
		put(t, filepath.Join(dir, manifestName), content)
		if content == "" {
			must(t, os.Remove(filepath.Join(dir, manifestName)))
		}
		_, err := Open(dir)
		wantError(t, err, nil, want, manifestName)
		wantError(t, build(t.Context(), dir, spec, noise, false), nil, want, "--force")
		must(t, build(t.Context(), dir, spec, noise, true))
		if !maps.Equal(files(t, dir), whole) {
			t.Errorf("%s: the rebuilt store differs", want)
		}
	}
}

func TestJoin(t *testing.T) {
	ctx, dir, spec := t.Context(), t.TempDir(), specOf(9, 4, 1e-7)
	w, err := Create(ctx, dir, spec, false)
	must(t, err)
	must(t, w.Attach(ctx, "points", writePoints))
	for _, blocks := range [][]int{{0, 1}, {1, 2}} {
		shard, err := Join(ctx, w.Dir())
		must(t, err)
		f, err := shard.OpenAttachment(ctx, "points")
		must(t, err)
		must(t, f.Close())
		for _, j := range blocks {
			must(t, shard.WriteBlock(ctx, j, 1, matrix(noise).fill, nil))
		}
		wantError(t, shard.Commit(ctx), nil, "only the writer")
		must(t, shard.Close())
	}
	must(t, w.Commit(ctx))
	must(t, w.Close())
	if !maps.Equal(files(t, dir), files(t, newStore(t, spec, noise).Dir())) {
		t.Error("shards wrote another store")
	}
	_, err = Join(ctx, dir)
	wantError(t, err, ErrFinished)
}
