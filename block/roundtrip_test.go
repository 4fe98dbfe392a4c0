package block

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
)

func TestRoundTrip(t *testing.T) {
	for _, shape := range [][2]int{{1, 1}, {5, 1}, {17, 2000}, {257, 256}, {513, 513}, {700, 300}} {
		for _, tolerance := range []float64{0, 1e-12, 1e-7, 0.01} {
			for name, k := range map[string]matrix{"noise": noise, "banded": banded} {
				t.Run(fmt.Sprint(name, shape, tolerance), func(t *testing.T) {
					checkRoundTrip(t, specOf(shape[0], shape[1], tolerance), k)
				})
			}
		}
	}
}

func checkRoundTrip(t *testing.T, spec Spec, k matrix) {
	s := newStore(t, spec, k)
	var entries int
	var squares float64
	must(t, visit(s, func(tile linalg.Mat, row, col int) {
		copies := 2
		if row == col {
			copies = 1
		}
		entries += copies * tile.Rows * tile.Cols
		for i := range tile.Rows {
			for j, got := range tile.Row(i) {
				want := k(max(row+i, col+j), min(row+i, col+j))
				if !(math.Abs(got-want) <= 0.99*spec.Tolerance) || row == col && got != tile.At(j, i) {
					t.Fatalf("(%d, %d) is %v, want %v", row+i, col+j, got, want)
				}
				squares += float64(copies) * got * got
			}
		}
	}))
	if got := s.Manifest().SquaredNorm; entries != spec.Size*spec.Size || math.Abs(got-squares) > 1e-11*squares {
		t.Errorf("%d entries with squares %v, but the manifest says %v", entries, squares, got)
	}
}

// A change here is a change of format.
func TestPinnedFormat(t *testing.T) {
	s := newStore(t, specOf(40, 32, 1e-7), noise)
	got := files(t, s.Dir())
	all := got[manifestName] + got["block-000000.tiles"] + got["block-000001.tiles"]
	sum := fmt.Sprintf("%x", sha256.Sum256([]byte(all)))
	if len(got) != 4 || sum[:16] != "e416ba01e870f9ba" {
		t.Errorf("%d files with hash %s; manifest:\n%s", len(got), sum, got[manifestName])
	}
}

func TestBlockReading(t *testing.T) {
	s := newStore(t, specOf(600, 260, 1e-7), banded)
	b, err := s.Map(0, 2)
	must(t, err)
	if b.IsZero(0, 0) || b.IsZero(256, 0) || !b.IsZero(516, 0) || !b.IsZero(516, 256) || b.IsZero(517, 0) {
		t.Error("wrong zero tiles")
	}
	wide, narrow := make([]float64, 256*256), make([]float32, 256*256)
	for _, at := range [][2]int{{0, 0}, {256, 0}, {256, 256}, {260, 0}, {260, 256}} {
		must(t, b.Read(0, wide, 256, at[0], at[1]))
		for i, v := range wide {
			narrow[i] = float32(v)
		}
		must(t, b.Read32(1, narrow, 256, at[0], at[1]))
		for i, v := range wide {
			if float64(narrow[i]) != v {
				t.Fatalf("tile %v, offset %d: %v in float32, %v in float64", at, i, narrow[i], v)
			}
		}
	}
	content := files(t, s.Dir())
	if want := 2*int64(len(content["block-000000.tiles"])) - indexSize(s.grid.Block(0)); b.BytesRead() != want {
		t.Errorf("read %d bytes, want %d", b.BytesRead(), want)
	}
	wantError(t, b.Read(0, wide, 256, 0, 256), nil, "no tile")
	wantError(t, b.Read(0, wide, 256, 1, 0), nil, "no tile")
	wantError(t, b.Read(2, wide, 256, 0, 0), nil, "worker 2")
	wantError(t, b.Read(0, wide[1:], 256, 0, 0), nil, "cannot hold")
	must(t, b.Close())
	must(t, b.Close())
	wantError(t, b.Read(0, wide, 256, 0, 0), nil, "closed")
	_, err = s.Map(3, 1)
	wantError(t, err, nil, "no block 3")

	size, err := s.Bytes()
	for _, data := range content {
		size -= int64(len(data))
	}
	if size != 0 || err != nil {
		t.Errorf("Bytes is off by %d, %v", size, err)
	}
}

func TestReadAllocatesNothing(t *testing.T) {
	b, err := newStore(t, specOf(40, 40, 1e-7), noise).Map(0, 1)
	must(t, err)
	dst := make([]float32, 40*48)
	if n := testing.AllocsPerRun(10, func() { must(t, b.Read32(0, dst, 48, 0, 0)) }); n > 0 {
		t.Errorf("%v allocations", n)
	}
	must(t, b.Close())
}

func TestMovedReadOnlyStore(t *testing.T) {
	moved := filepath.Join(t.TempDir(), "moved")
	must(t, os.Rename(newStore(t, specOf(9, 4, 0), noise).Dir(), moved))
	must(t, os.Chmod(moved, 0o555))
	defer func() { must(t, os.Chmod(moved, 0o777)) }()
	s, err := Open(moved)
	must(t, err)
	var done float64
	if damage, err := s.Verify(t.Context(), 2, func(d float64) { done = d }); damage != nil || err != nil || done != 1 {
		t.Error(damage, err, done)
	}
	f, err := s.OpenAttachment(t.Context(), "points")
	must(t, err)
	if data, _ := io.ReadAll(f); string(data) != "some points" {
		t.Errorf("attachment holds %q", data)
	}
	must(t, f.Close())
	_, err = s.OpenAttachment(t.Context(), "labels")
	wantError(t, err, fs.ErrNotExist)
}

// With short chunks, strips take several, as those of very wide blocks do.
func TestSameBytesOnAnyWorkers(t *testing.T) {
	l := specOf(1500, 600, 1e-7).layout()
	var first []byte
	for _, threads := range []int{1, 2, 7} {
		var workers []*stripWorker
		for range threads {
			w := newStripWorker(l)
			if threads > 1 {
				w.chunks[0].data = w.chunks[0].data[: 0 : cap(w.chunks[0].data)/3]
			}
			workers = append(workers, w)
		}
		var out bytes.Buffer
		var entries int64
		last := make([][2]int, threads)
		fill := func(worker int, dst *mat.Dense, row, col int) error {
			if col > 0 && last[worker] != [2]int{row, col - tiling.Side} {
				t.Errorf("worker %d got (%d, %d) after %v", worker, row, col, last[worker])
			}
			last[worker] = [2]int{row, col}
			return matrix(noise).fill(worker, dst, row, col)
		}
		must(t, l.encodeBlock(t.Context(), &out, l.grid.Block(0), workers, fill, func(n int64) { entries += n }))
		if first == nil {
			first = out.Bytes()
		}
		if !bytes.Equal(out.Bytes(), first) || entries != 600*601/2+600*900 {
			t.Errorf("%d workers: other bytes, or progress of %d", threads, entries)
		}
	}
}

func TestEstimate(t *testing.T) {
	fading := matrix(func(i, j int) float64 { return noise(i, j) * math.Exp(-float64(i-j)/100) })
	for _, spec := range []Spec{specOf(30, 30, 1e-7), specOf(1300, 500, 1e-7), specOf(600, 100, 0)} {
		got, err := Estimate(spec, func(dst *mat.Dense, row, col int) error { return fading.fill(0, dst, row, col) })
		must(t, err)
		want := 0
		for name, data := range files(t, newStore(t, spec, fading).Dir()) {
			if blockPattern.MatchString(name) {
				want += len(data)
			}
		}
		if math.Abs(float64(got)/float64(want)-1) > 0.1 {
			t.Errorf("m = %d: estimated %d bytes, wrote %d", spec.Size, got, want)
		}
	}
}

func TestBadInput(t *testing.T) {
	for want, spec := range map[string]Spec{
		"rows": specOf(0, 1, 0), "columns": specOf(1, 0, 0), "tolerance": specOf(1, 1, math.NaN()),
		"scale": {Size: 1, BlockColumns: 1, Scale: -1}, "trace": {Size: 1, BlockColumns: 1, Trace: math.Inf(1)},
		"JSON": {Size: 1, BlockColumns: 1, Meta: []byte("{")},
	} {
		wantError(t, build(t.Context(), t.TempDir(), spec, noise, false), nil, want)
	}
	for want, v := range map[string]float64{
		"(290, 270) of the matrix is NaN": math.NaN(), "(290, 270) of the matrix is -Inf": math.Inf(-1),
		"overflow": 1e200,
	} {
		spoilt := func(i, j int) float64 {
			if i == 290 && j == 270 {
				return v
			}
			return 1
		}
		wantError(t, build(t.Context(), t.TempDir(), specOf(300, 300, 1e-7), spoilt, false), nil, want)
	}
}
