package block

import (
	"bytes"
	"errors"
	"hash/crc32"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/linalg"
)

func readAll(t *testing.T, dir string) error {
	s, err := Open(dir)
	if err != nil {
		return err
	}
	f, err := s.OpenAttachment(t.Context(), "points")
	if err != nil {
		return err
	}
	return errors.Join(f.Close(), visit(s, func(linalg.Mat, int, int) {}))
}

func TestFlipEveryByte(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for _, tolerance := range []float64{0, 1e-7} {
		s := newStore(t, specOf(12, 4, tolerance), banded)
		for name, content := range files(t, s.Dir()) {
			f, err := os.OpenFile(filepath.Join(s.Dir(), name), os.O_WRONLY, 0)
			must(t, err)
			for at, b := range []byte(content) {
				_, err = f.WriteAt([]byte{b ^ 1<<r.IntN(8)}, int64(at))
				must(t, err)
				wantError(t, readAll(t, s.Dir()), nil, name)
				damage, err := s.Verify(t.Context(), 1, nil)
				if name != manifestName && (err != nil || len(damage) != 1 || damage[0].File != f.Name()) {
					t.Fatalf("%s, byte %d: %v %v", name, at, damage, err)
				}
				_, err = f.WriteAt([]byte{b}, int64(at))
				must(t, err)
			}
			must(t, f.Close())
		}
	}
}

func TestDamageAndRepair(t *testing.T) {
	const name = "block-000001.tiles"
	spec := specOf(12, 4, 1e-7)
	s := newStore(t, spec, noise)
	whole, path := files(t, s.Dir()), filepath.Join(s.Dir(), name)
	spec.Trace++
	for want, content := range map[string]string{
		"missing":           "remove",
		"cut short;":        "",
		"cut short,":        whole[name][:len(whole[name])-1],
		"extended":          whole[name] + "\x00",
		"bytes, not":        whole[name] + whole[name],
		"number of block 0": whole["block-000000.tiles"],
		"another store":     files(t, newStore(t, spec, noise).Dir())[name],
		"tile at (4, 4)":    "\x55\x55" + whole[name][2:],
	} {
		put(t, path, content)
		if content == "remove" {
			must(t, os.Remove(path))
		}
		wantError(t, readAll(t, s.Dir()), disk.ErrDamaged, want, path, "nysstream verify --repair")
		w, err := Reopen(t.Context(), s.Dir())
		must(t, err)
		if missing, err := w.Missing(t.Context()); !slices.Equal(missing, []int{1}) || err != nil {
			t.Error(missing, err)
		}
		must(t, errors.Join(finish(t.Context(), w, noise), w.Close()))
		if !maps.Equal(files(t, s.Dir()), whole) {
			t.Fatalf("%s: the repaired store differs", want)
		}
	}
}

func TestTileChecksumBindsItsPlace(t *testing.T) {
	var h tileHash
	payload := []byte("payload")
	sums := map[uint32]bool{
		h.sum(storeID{}, 0, 0, 1, payload): true, h.sum(storeID{1}, 0, 0, 1, payload): true,
		h.sum(storeID{}, 1, 0, 1, payload): true, h.sum(storeID{}, 0, 1, 1, payload): true,
		h.sum(storeID{}, 0, 0, 3, payload): true,
	}
	if len(sums) != 5 {
		t.Errorf("only %d different sums", len(sums))
	}
}

func TestShrinkWhileMapped(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("a mapped file cannot shrink")
	}
	for _, tolerance := range []float64{0, 1e-7} { // with and without a pager
		s := newStore(t, specOf(768, 512, tolerance), noise)
		b, err := s.Map(0, 1)
		must(t, err)
		dst, path := make([]float64, 256*256), blockPath(s.Dir(), 0)
		must(t, b.Read(0, dst, 256, 512, 256))
		must(t, os.Truncate(path, b.file.offsets[2]+10))
		for range 2 {
			wantError(t, b.Read(0, dst, 256, 512, 256), disk.ErrDamaged, path, "--repair")
		}
		must(t, b.Read(0, dst, 256, 0, 0))
		wantError(t, b.Close(), disk.ErrDamaged, path, "shrank")
	}
}

func FuzzIndex(f *testing.F) {
	s := newStore(f, specOf(6, 2, 1e-7), noise)
	f.Add([]byte(files(f, s.Dir())["block-000000.tiles"]))
	f.Fuzz(func(t *testing.T, data []byte) {
		file := blockFile{id: s.id, shape: s.grid.Block(0), extent: extent{size: int64(len(data))}}
		// A right checksum lets the fuzzer reach the checks behind it.
		if start := len(data) - int(indexSize(file.shape)); start >= 0 {
			data = le.AppendUint32(slices.Clone(data[:len(data)-4]), crc32.ChecksumIEEE(data[start:len(data)-4]))
		}
		if file.readIndex(bytes.NewReader(data), 0) == nil &&
			(!slices.IsSorted(file.offsets) || file.offsets[2]+indexSize(file.shape) != file.size) {
			t.Errorf("offsets %v in %d bytes", file.offsets, file.size)
		}
	})
}

func FuzzManifest(f *testing.F) {
	f.Add([]byte(files(f, newStore(f, specOf(6, 2, 1e-7), noise).Dir())[manifestName]))
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := parseManifest(data)
		if err != nil {
			return
		}
		for name := range m.Attachments {
			if filepath.Dir(filepath.Join("store", name)) != "store" {
				t.Errorf("accepted the side file %q", name)
			}
		}
		if m.Size != 6 || m.BlockColumns != 2 || m.Tolerance != 1e-7 {
			t.Errorf("accepted %+v", m)
		}
	})
}
