package block

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
)

// matrix gives the entry (i, j), for i ≥ j.
type matrix func(i, j int) float64

func noise(i, j int) float64 {
	h := uint64(i)<<32 | uint64(j) + 1
	h = (h ^ h>>29) * 0xbf58476d1ce4e5b9
	h = (h ^ h>>32) * 0x94d049bb133111eb
	return float64(int64(h)) / (1 << 63)
}

func banded(i, j int) float64 { return max(0, 1-float64(i-j)/7) }

// fill leaves NaN wherever the writer must not look.
func (k matrix) fill(_ int, dst *mat.Dense, row, col int) error {
	raw := dst.RawMatrix()
	for i := range raw.Rows {
		for j := range raw.Stride {
			raw.Data[i*raw.Stride+j] = math.NaN()
			if j < raw.Cols && row+i >= col+j {
				raw.Data[i*raw.Stride+j] = k(row+i, col+j)
			}
		}
	}
	return nil
}

func specOf(size, width int, tolerance float64) Spec {
	return Spec{
		Size: size, BlockColumns: width, Tolerance: tolerance, Scale: 1, Trace: float64(size),
		Meta: json.RawMessage(`{"kernel": {"name": "<test>", "alpha": 5}}`),
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err, target error, words ...string) {
	t.Helper()
	if err == nil || target != nil && !errors.Is(err, target) {
		t.Fatalf("got error %v, want %v %q", err, target, words)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Fatalf("error %q lacks %q", err, word)
		}
	}
}

func writePoints(w io.Writer) error {
	_, err := io.WriteString(w, "some points")
	return err
}

// build runs or resumes a whole build.
func build(ctx context.Context, dir string, spec Spec, k matrix, force bool) error {
	w, err := Create(ctx, dir, spec, force)
	if err != nil {
		return err
	}
	if err = w.Attach(ctx, "points", writePoints); err == nil {
		err = finish(ctx, w, k)
	}
	return errors.Join(err, w.Close())
}

func finish(ctx context.Context, w *Writer, k matrix) error {
	missing, err := w.Missing(ctx)
	if err != nil {
		return err
	}
	for _, j := range missing {
		if err := w.WriteBlock(ctx, j, 2, k.fill, nil); err != nil {
			return err
		}
	}
	return w.Commit(ctx)
}

func newStore(t testing.TB, spec Spec, k matrix) *Store {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "k.kernel")
	must(t, build(t.Context(), dir, spec, k, false))
	s, err := Open(dir)
	must(t, err)
	return s
}

// visit reads every tile of a store.
func visit(s *Store, see func(tile linalg.Mat, row, col int)) error {
	buf := make([]float64, min(s.grid.Size, tiling.Side)*tiling.Stride)
	for j := range s.grid.Blocks() {
		b, err := s.Map(j, 1)
		if err != nil {
			return err
		}
		shape := s.grid.Block(j)
		for strip := range shape.Strips() {
			rows := shape.Rows(strip)
			for t := range shape.Tiles(strip) {
				cols := shape.Columns(t)
				if err := b.Read(0, buf, tiling.Stride, rows.Lo, cols.Lo); err != nil {
					return errors.Join(err, b.Close())
				}
				see(linalg.Mat{Rows: rows.Len(), Cols: cols.Len(), Stride: tiling.Stride, Data: buf}, rows.Lo, cols.Lo)
			}
			b.Release(rows.Lo)
		}
		if err := b.Close(); err != nil {
			return err
		}
	}
	return nil
}

// files returns the content of each file in dir, by name.
func files(t testing.TB, dir string) map[string]string {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	content := map[string]string{}
	for _, e := range entries {
		data, _ := os.ReadFile(filepath.Join(dir, e.Name())) // a folder counts as empty
		content[e.Name()] = string(data)
	}
	return content
}

func put(t testing.TB, path, content string) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o777))
	must(t, os.WriteFile(path, []byte(content), 0o666))
}
