package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/oracle"
)

// repoRoot is the checkout, whatever folder a test has moved to.
var repoRoot, _ = filepath.Abs("../..")

// With this variable set, the test binary is the command. So it can stand in for it as a child process.
const asCommand = "NYSSTREAM_TEST_AS_COMMAND"

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		main()
	}
	oracle.Main(m)
}

// process returns the command as a real process.
func process(t *testing.T, args ...string) *exec.Cmd {
	t.Helper()
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command(self, args...)
	cmd.Env = append(os.Environ(), asCommand+"=1")
	return cmd
}

type outcome struct {
	code           int
	stdout, stderr string
}

// execute runs a command line in this process.
func execute(ctx context.Context, args ...string) outcome {
	var stdout, stderr bytes.Buffer
	code := (&app{stdout: &stdout, stderr: &stderr}).run(disk.WithoutSync(ctx), args)
	return outcome{code, stdout.String(), stderr.String()}
}

// succeed runs a command line, split at spaces, that must exit 0.
func succeed(t *testing.T, line string) outcome {
	t.Helper()
	o := execute(t.Context(), strings.Fields(line)...)
	if o.code != 0 {
		t.Fatalf("%s: exit %d\n%s", line, o.code, o.stderr)
	}
	return o
}

// fail runs a command line that must exit with code and say each of the phrases on standard error.
func fail(t *testing.T, code int, line string, phrases ...string) outcome {
	t.Helper()
	o := execute(t.Context(), strings.Fields(line)...)
	if o.code != code {
		t.Errorf("%s: exit %d, want %d\n%s", line, o.code, code, o.stderr)
	}
	for _, phrase := range phrases {
		if !strings.Contains(o.stderr, phrase) {
			t.Errorf("%s: the message lacks %q:\n%s", line, phrase, o.stderr)
		}
	}
	return o
}

// result runs a command line with --json and decodes what it prints.
func result[T any](t *testing.T, line string) (v T) {
	t.Helper()
	if out := succeed(t, line+" --json").stdout; json.Unmarshal([]byte(out), &v) != nil {
		t.Fatalf("%s: not the JSON expected:\n%s", line, out)
	}
	return v
}

func writeFile(t *testing.T, path, content string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(content), 0o666); err != nil {
		t.Fatal(err)
	}
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return content
}

// blobs returns m seeded LIBSVM rows of 4 features, in 3 labelled clusters.
func blobs(m int, seed uint64) string {
	rng := rand.New(rand.NewPCG(seed, 0))
	var text strings.Builder
	for i := range m {
		fmt.Fprint(&text, i%3)
		for j := range 4 {
			centre := 0.0
			if j == i%3 {
				centre = 4
			}
			fmt.Fprintf(&text, " %d:%.4f", j+1, centre+rng.NormFloat64())
		}
		text.WriteByte('\n')
	}
	return text.String()
}

// inFolderWithData moves the test to an empty folder that holds blobs.libsvm, of m rows.
func inFolderWithData(t *testing.T, m int) {
	t.Chdir(t.TempDir())
	writeFile(t, "blobs.libsvm", blobs(m, 1))
}
