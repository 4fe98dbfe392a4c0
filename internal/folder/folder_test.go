package folder

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// Windows says "not found" when a file is listed as a folder.
func TestAFileIsNoFreeName(t *testing.T) {
	dir := t.TempDir()
	file := filepath.Join(dir, "notes")
	if err := os.WriteFile(file, []byte("mine"), 0o666); err != nil {
		t.Fatal(err)
	}
	for path, free := range map[string]bool{
		file: false, filepath.Join(file, "a", "b"): false, filepath.Join(dir, "a", "b"): true, t.TempDir(): true,
	} {
		if err := Model.CheckTarget(path); (err == nil) != free {
			t.Errorf("%s: %v", path, err)
		}
	}
	if err := Model.CheckTarget("a\x00b"); err == nil || strings.Contains(err.Error(), "exists") {
		t.Errorf("an impossible name: %v", err)
	}
}
