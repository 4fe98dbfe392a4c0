package disk

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestWhatIsOpenIsWaitedForAndThenNamed(t *testing.T) {
	defer func(was time.Duration) { patience = was }(patience)
	ctx, parent := t.Context(), t.TempDir()
	dir := filepath.Join(parent, "model")
	path := filepath.Join(dir, "held")
	save := func(content string) error {
		return WriteDir(ctx, dir, func(string) bool { return true }, func(tmp string) error {
			return WriteBytes(ctx, filepath.Join(tmp, "held"), []byte(content))
		})
	}
	for name, c := range map[string]struct {
		change func() error
		want   string
	}{
		"replace the folder": {func() error { return save("new") }, "new"},
		"replace the file":   {func() error { return WriteBytes(ctx, path, []byte("new")) }, "new"},
		"remove the folder":  {func() error { return RemoveAll(ctx, dir) }, ""},
		"remove the file":    {func() error { return Remove(ctx, path) }, ""},
	} {
		must(t, save("old"))
		reader, err := os.Open(path)
		must(t, err)
		patience = 0
		if err := c.change(); err == nil || !strings.Contains(err.Error(), filepath.Join("model", "held")) ||
			!strings.Contains(err.Error(), "close it") || read(path) != "old" {
			t.Errorf("%s: error %v, content %q", name, err, read(path))
		}
		wantNames(t, parent, "model")
		wantNames(t, dir, "held")

		patience = time.Minute
		time.AfterFunc(30*time.Millisecond, func() { _ = reader.Close() })
		if err := c.change(); err != nil || read(path) != c.want {
			t.Errorf("%s, once it is closed: error %v, content %q", name, err, read(path))
		}
	}
}
