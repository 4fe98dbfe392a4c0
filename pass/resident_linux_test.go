package pass_test

import (
	"context"
	"errors"
	"os"
	"regexp"
	"strconv"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/block"
	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/pass"
)

// wrappedSource hides a store's blocks from the engine, and calls closing while each is still mapped.
type wrappedSource struct {
	pass.Source
	closing func()
}

type wrappedBlock struct {
	pass.Block
	closing func()
}

func (s wrappedSource) Open(ctx context.Context, lo, hi, workers int) (pass.Block, error) {
	b, err := s.Source.Open(ctx, lo, hi, workers)
	return wrappedBlock{b, s.closing}, err
}

func (b wrappedBlock) Close() error {
	b.closing()
	return b.Block.Close()
}

// mappedBytes returns how much of the files in dir is mapped and resident.
func mappedBytes(t *testing.T, dir string) (bytes int) {
	maps, err := os.ReadFile("/proc/self/smaps")
	if err != nil {
		t.Skip(err)
	}
	for _, match := range regexp.MustCompile(regexp.QuoteMeta(disk.Resolve(dir))+`(?s:.*?)Rss: +(\d+) kB`).FindAllSubmatch(maps, -1) {
		bytes += oracle.Must(strconv.Atoi(string(match[1]))) << 10
	}
	return bytes
}

func TestAWrappedStoreKeepsFewPagesResident(t *testing.T) {
	const m = 3072 // one block of 36 MB, in strips of up to 6
	ctx, dir, noise := t.Context(), t.TempDir(), oracle.Gaussian(oracle.Rand(1), 256, 256)
	w := oracle.Must(block.Create(ctx, dir, block.Spec{Size: m, BlockColumns: m, Scale: 10}, false))
	fill := func(_ int, dst *mat.Dense, _, _ int) error { dst.Copy(noise); return nil }
	if err := errors.Join(w.WriteBlock(ctx, 0, 2, fill, nil), w.Commit(ctx), w.Close()); err != nil {
		t.Fatal(err)
	}
	most, store := 0, pass.FromStore(oracle.Must(block.Open(dir)))
	source := wrappedSource{store, func() { most = max(most, mappedBytes(t, dir)) }}
	e := pass.NewEngine(source, pass.NewWorkspace(pass.Resources{Threads: 2}))
	if err := e.Run(ctx, pass.NewNorm()); err != nil {
		t.Fatal(err)
	}
	if most == 0 || most > 22<<20 { // a strip for each worker, rounded out to huge pages
		t.Errorf("%d bytes of the store were resident", most)
	}
}
