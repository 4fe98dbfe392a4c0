package dataset

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// drain returns the rows of r as LIBSVM lines joined by '|', and holds every batch to its contract.
func drain(t testing.TB, r *Reader) (string, error) {
	t.Helper()
	defer func() {
		if err := r.Close(); err != nil {
			t.Error(err)
		}
	}()
	var rows []string
	for line := 0; ; {
		b, err := r.Next()
		if errors.Is(err, io.EOF) {
			return strings.Join(rows, "|"), nil
		}
		if err != nil {
			return "", err
		}
		n := b.Rows()
		if n == 0 || len(b.Labels) != n || len(b.Lines) != n || b.Start[0] != 0 || b.Start[n] != len(b.Index) ||
			len(b.Value) != len(b.Index) {
			t.Fatalf("malformed batch %+v", b)
		}
		for i := range n {
			row := []byte(b.Labels[i])
			for k := b.Start[i]; k < b.Start[i+1]; k++ {
				if k > b.Start[i] && b.Index[k] <= b.Index[k-1] || b.Value[k] == 0 ||
					!inRange(b.Value[k]) && (!math.IsNaN(b.Value[k]) || r.Schema().Missing != MissingMedian) {
					t.Fatalf("line %d has the entry %d:%g", b.Lines[i], b.Index[k], b.Value[k])
				}
				row = fmt.Appendf(row, " %d:%g", b.Index[k], b.Value[k])
			}
			if len(b.Weights) > 0 {
				row = fmt.Appendf(row, " ×%g", b.Weights[i])
			}
			if b.Lines[i] <= line {
				t.Fatalf("line %d follows line %d", b.Lines[i], line)
			}
			rows, line = append(rows, string(row)), b.Lines[i]
		}
	}
}

func read(t testing.TB, content string, opt Options) (string, error) {
	t.Helper()
	r, err := NewReader(t.Context(), strings.NewReader(content), "data", opt)
	if err != nil {
		return "", err
	}
	return drain(t, r)
}

func tempFile(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func readFile(t *testing.T, content string, opt Options) (string, error) {
	t.Helper()
	r, err := Open(t.Context(), tempFile(t, content), opt)
	if err != nil {
		return "", err
	}
	return drain(t, r)
}

// An example is a file and either its rows or the parts of its error, between "…".
type example struct {
	name, content string
	opt           Options
	want          string
}

func checkRows(t *testing.T, examples []example) {
	for _, e := range examples {
		t.Run(e.name, func(t *testing.T) {
			if got, err := read(t, e.content, e.opt); err != nil || got != e.want {
				t.Errorf("from a stream: got %.200q, %v; want %.200q", got, err, e.want)
			}
			if got, err := readFile(t, e.content, e.opt); err != nil || got != e.want {
				t.Errorf("from a file: got %.200q, %v; want %.200q", got, err, e.want)
			}
		})
	}
}

func checkErrors(t *testing.T, examples []example) {
	for _, e := range examples {
		t.Run(e.name, func(t *testing.T) {
			_, err := read(t, e.content, e.opt)
			wantError(t, err, e.want)
			_, err = readFile(t, e.content, e.opt)
			wantError(t, err, e.want)
		})
	}
}

func wantError(t *testing.T, err error, parts string) {
	t.Helper()
	for part := range strings.SplitSeq(parts, "…") {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got the error %v; want one with %q", err, part)
		}
	}
}

func compressed[W io.WriteCloser](t testing.TB, content string, newWriter func(io.Writer) (W, error)) string {
	t.Helper()
	var buf bytes.Buffer
	w, err := newWriter(&buf)
	if err != nil {
		t.Fatal(err)
	}
	_, err = io.WriteString(w, content)
	if err := errors.Join(err, w.Close()); err != nil {
		t.Fatal(err)
	}
	return buf.String()
}
