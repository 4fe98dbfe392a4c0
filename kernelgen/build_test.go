package kernelgen_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/block"
	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

func stored(t *testing.T, dir string) *mat.Dense {
	t.Helper()
	s, err := kernelgen.Open(t.Context(), nil, dir)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close() //nolint:errcheck // only read
	return whole(t, s)
}

func TestStoresKeepTheirBound(t *testing.T) {
	x := mixed(oracle.Rand(1), 301)
	for i, f := range formulas {
		tolerance, dir := []float64{1e-7, 1e-3, 1e-11, 0}[i%4], t.TempDir()
		k := computed(t, x, kernelgen.Options{Kernel: f.kernel, Tolerance: tolerance, BlockColumns: 150})
		if entry := oracle.Must(kernelgen.Build(t.Context(), k, dir, kernelgen.BuildOptions{})); entry.Blocks != 3 {
			t.Errorf("built %d blocks, want 3", entry.Blocks)
		}
		got, want := stored(t, dir), oracle.Kernel(x, x, f.naive)
		oracle.Agree(t, f.kernel.Name, got, want, max(tolerance, 1e-14)*mat.Max(want))
		if _, err := kernelgen.Build(t.Context(), k, dir, kernelgen.BuildOptions{}); !errors.Is(err, block.ErrFinished) {
			t.Errorf("building again gave %v", err)
		}
	}
}

func TestBuildSurvivesAFailureOfEachFileOperation(t *testing.T) {
	for _, order := range []kernelgen.Order{kernelgen.OrderNone, kernelgen.OrderLocality} {
		failEachOperation(t, computed(t, mixed(oracle.Rand(2), 30), kernelgen.Options{BlockColumns: 12, Order: order}))
	}
}

func failEachOperation(t *testing.T, k *kernelgen.Computed) {
	want, full := whole(t, k), errors.New("disk full")
	for i := int64(1); ; i++ {
		var operations atomic.Int64
		ctx := disk.WithFaults(t.Context(), func(string, string) error {
			if operations.Add(1) == i {
				return full
			}
			return nil
		})
		dir := filepath.Join(t.TempDir(), "k.kernel")
		_, err := kernelgen.Build(ctx, k, dir, kernelgen.BuildOptions{})
		if operations.Load() < i {
			if err != nil || i < 20 {
				t.Fatalf("the build took %d operations and gave %v", i-1, err)
			}
			return
		}
		if !errors.Is(err, full) {
			t.Fatalf("operation %d failed, and the build gave %v", i, err)
		}
		if _, err := block.Open(dir); err == nil {
			oracle.Agree(t, "a store that opens", stored(t, dir), want, 0)
		}
		if _, err := kernelgen.Build(disk.WithoutSync(t.Context()), k, dir, kernelgen.BuildOptions{}); err != nil &&
			!errors.Is(err, block.ErrFinished) {
			t.Fatalf("resuming after operation %d: %v", i, err)
		}
		oracle.Agree(t, "the resumed store", stored(t, dir), want, 0)
	}
}

func TestRepairRestoresTheSameBytes(t *testing.T) {
	dir := t.TempDir()
	k := computed(t, mixed(oracle.Rand(3), 300), kernelgen.Options{BlockColumns: 100, Scale: "standard", Tolerance: 1e-7})
	oracle.Must(kernelgen.Build(t.Context(), k, dir, kernelgen.BuildOptions{}))
	lost := map[string][]byte{"block-000001.tiles": nil, pass.DiagonalFile: nil}
	for name := range lost {
		lost[name] = oracle.Must(os.ReadFile(filepath.Join(dir, name)))
		if err := os.Truncate(filepath.Join(dir, name), 100); err != nil {
			t.Fatal(err)
		}
	}
	if blocks := oracle.Must(kernelgen.Repair(t.Context(), nil, dir)); !slices.Equal(blocks, []int{1}) {
		t.Errorf("repaired blocks %v", blocks)
	}
	for name, want := range lost {
		if !bytes.Equal(oracle.Must(os.ReadFile(filepath.Join(dir, name))), want) {
			t.Errorf("%s differs from the original", name)
		}
	}
}

func TestPointsOnDiskGiveTheSameColumns(t *testing.T) {
	x, index := oracle.Gaussian(oracle.Rand(4), 30000, 40), []int{29999, 5}
	w := pass.NewWorkspace(pass.Resources{Memory: 72 << 20, Threads: 1, Scratch: t.TempDir()})
	var spilled atomic.Bool
	ctx := disk.WithFaults(t.Context(), func(string, string) error { spilled.Store(true); return nil })
	k := oracle.Must(kernelgen.Read(ctx, w, kernelgen.MatrixRows(x, nil),
		kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 20}}))
	defer k.Close() //nolint:errcheck // only scratch files
	columns := pass.NewColumns("C", index)
	if err := pass.NewEngine(k, w).Run(t.Context(), columns); err != nil || !spilled.Load() {
		t.Fatalf("error %v, points on disk %v", err, spilled.Load())
	}
	oracle.Agree(t, "C", oracle.Must(columns.Result().Dense(ctx)), oracle.Kernel(x, oracle.Pick(x, index, nil),
		oracle.RBF(20)), 1e-14)
}

// Whatever the bytes, decoding fails or gives points that can be used without a panic.
func FuzzDecodePoints(f *testing.F) {
	for _, name := range []string{"rbf", "laplacian", "cosine"} {
		x := oracle.Pick(mixed(oracle.Rand(5), 5), nil, oracle.Range(30))
		k := oracle.Must(kernelgen.Read(f.Context(), nil, kernelgen.MatrixRows(x, []string{"a", "", "b", "c", "d"}),
			kernelgen.Options{Kernel: kernelgen.Kernel{Name: name}}))
		var seed bytes.Buffer
		if err := k.Points().Encode(f.Context(), &seed); err != nil {
			f.Fatal(err)
		}
		f.Add(seed.Bytes())
	}
	path := filepath.Join(f.TempDir(), "points.bin")
	f.Fuzz(func(t *testing.T, content []byte) {
		if err := os.WriteFile(path, content, 0o666); err != nil {
			t.Fatal(err)
		}
		p, err := kernelgen.DecodePoints(t.Context(), nil, oracle.Must(os.Open(path)))
		if err != nil {
			return
		}
		defer p.Close() //nolint:errcheck // only read
		if len(p.Labels()) != p.Len() || p.Where(0) == "" {
			t.Fatal("the labels do not match the rows")
		}
		if k, err := kernelgen.New(t.Context(), p, 0, 0); err == nil {
			_ = pass.NewEngine(k, nil).Run(t.Context(), pass.NewNorm())
		}
	})
}

func TestAFewLongRowsFitInLittleMemory(t *testing.T) {
	w := pass.NewWorkspace(pass.Resources{Memory: 160 << 20, Threads: 4})
	x := oracle.Gaussian(oracle.Rand(6), 4, 100_000)
	k, err := kernelgen.Read(t.Context(), w, kernelgen.MatrixRows(x, nil),
		kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 1e5}})
	if err != nil {
		t.Fatal(err)
	}
	oracle.Agree(t, "K", whole(t, k), oracle.Kernel(x, x, oracle.RBF(1e5)), 1e-13)
}
