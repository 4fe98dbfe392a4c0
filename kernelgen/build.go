package kernelgen

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/dustin/go-humanize"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/block"
	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
	"github.com/nysstream/nysstream/pass"
)

// BuildOptions say how to build a store. They do not change its content.
type BuildOptions struct {
	// Force replaces a store that is already there. A folder that is no store is never replaced.
	Force bool
	// Remote, if set, has BuildBlocks called elsewhere for the listed blocks of the unfinished store in dir. work
	// measures each block of the store, and missing tells which are still absent or damaged.
	Remote func(ctx context.Context, dir string, blocks []int, work []int64, missing MissingFunc) error
}

// MissingFunc checks the blocks of an unfinished store.
type MissingFunc = func(ctx context.Context) ([]int, error)

// Build writes k to a store in dir, in one pass, and returns that pass's ledger entry. After an interruption it
// continues from the finished blocks, and the entry counts only the others. It returns block.ErrFinished if the store
// is there already, and refuses to start if the disk is too small.
func Build(ctx context.Context, k *Computed, dir string, o BuildOptions) (entry pass.Entry, err error) {
	start := time.Now()
	if err := k.Points().check(); err != nil {
		return entry, err
	}
	if o.Remote != nil && (k.matrix != nil || !k.points.Kernel().BuiltIn()) {
		return entry, fmt.Errorf("other machines cannot compute the %s kernel: build this store locally",
			k.points.metadata.Kernel.Name)
	}
	w, err := block.Create(ctx, dir, k.spec(), o.Force)
	if err != nil {
		return entry, err
	}
	defer func() { err = errors.Join(err, w.Close()) }()
	missing, err := w.Missing(ctx)
	if err != nil {
		return entry, err
	}
	if err := k.checkDisk(ctx, w.Dir(), missing); err != nil {
		return entry, err
	}
	if err := w.Attach(ctx, PointsFile, func(out io.Writer) error { return k.points.Encode(ctx, out) }); err != nil {
		return entry, err
	}
	if err := k.attachSideFiles(ctx, w); err != nil {
		return entry, err
	}
	if o.Remote != nil && len(missing) > 0 {
		err = o.Remote(ctx, w.Dir(), missing, k.work(), w.Missing)
	} else {
		err = k.write(ctx, w, missing)
	}
	if err != nil {
		return k.buildEntry(len(missing), start), err
	}
	err = w.Commit(ctx)
	return k.buildEntry(len(missing), start), err
}

func (c *Computed) buildEntry(blocks int, start time.Time) pass.Entry {
	entry := pass.Entry{Name: "build", Blocks: blocks, Seconds: time.Since(start).Seconds()}
	if c.ordering != nil {
		entry.Kept = c.ordering.Kept()
	}
	return entry
}

// StoreBytes estimates the size of k's store from a sample of its tiles.
func (c *Computed) StoreBytes(ctx context.Context) (int64, error) {
	if err := c.Points().check(); err != nil {
		return 0, err
	}
	fill := func(dst *mat.Dense, row, col int) error {
		_, cols := dst.Dims()
		b, err := c.Open(ctx, col, col+cols, 1)
		if err != nil {
			return err
		}
		return closing(b.Fill(0, dst, row, col), b)
	}
	points := sparse.EntryBytes * c.points.table.Entries()
	if c.ordering == nil {
		bytes, err := block.Estimate(c.spec(), fill)
		return bytes + points, err
	}
	const sampledTiles = 256
	cost, err := block.EntryBytes(c.spec(), c.ordering.Sample(sampledTiles), fill)
	return int64(cost*float64(c.entries(c.blocks()))) + points, err
}

func (c *Computed) spec() block.Spec {
	return block.Spec{
		Size: c.info.Size, BlockColumns: c.info.BlockColumns, Tolerance: c.info.Tolerance, Scale: c.info.Scale,
		Trace: floats.Sum(c.diagonal), Meta: c.points.meta(), Sparse: c.ordering != nil,
	}
}

func (c *Computed) grid() tiling.Grid {
	return tiling.Grid{Size: c.info.Size, Width: c.info.BlockColumns}
}

func (c *Computed) blocks() []int { return sparse.Evenly(c.grid().Blocks(), c.grid().Blocks()) }

// tiles lists the tiles that block j keeps, or returns nil if it keeps all.
func (c *Computed) tiles(j int) [][2]int {
	if c.ordering == nil {
		return nil
	}
	tiles, _ := c.ordering.Tiles(j) // it fails only if j is out of range
	return tiles
}

// work returns the number of entries in each block.
func (c *Computed) work() (work []int64) {
	for _, j := range c.blocks() {
		work = append(work, c.entries([]int{j}))
	}
	return work
}

func (c *Computed) entries(blocks []int) (n int64) {
	for _, j := range blocks {
		b := c.grid().Block(j)
		if c.ordering != nil {
			b, _ = b.Keep(c.tiles(j))
		}
		n += b.Entries()
	}
	return n
}

// checkDisk returns an error if the listed blocks will not fit on the disk of dir.
func (c *Computed) checkDisk(ctx context.Context, dir string, blocks []int) error {
	const mostEntryBytes = 9 // a float64 that does not compress, and its share of the headers
	free, err := disk.Free(dir)
	entries := c.entries(blocks)
	if err != nil || free > mostEntryBytes*entries+sparse.EntryBytes*c.points.table.Entries() {
		return nil //nolint:nilerr // where free space cannot be known, a full disk is still reported when it is met
	}
	bytes, err := c.StoreBytes(ctx)
	need := float64(bytes) * float64(entries) / float64(c.entries(c.blocks()))
	if err != nil || need <= float64(free) {
		return err
	}
	return problem.New("disk_too_small", "%s needs about %s of disk and %s is free: choose a folder on another disk, "+
		"raise %s, or do without a store", dir, humanize.Bytes(uint64(need)), humanize.Bytes(uint64(free)), problem.Tolerance)
}

// attachSideFiles writes the diagonal, and the order if there is one.
func (c *Computed) attachSideFiles(ctx context.Context, w *block.Writer) error {
	attach := func(name string, content []byte) error {
		return w.Attach(ctx, name, func(out io.Writer) error {
			_, err := out.Write(content)
			return err
		})
	}
	if err := attach(pass.DiagonalFile, tall.Bytes(c.diagonal)); err != nil || c.ordering == nil {
		return err
	}
	return attach(pass.OrderFile, tall.Bytes(c.points.order))
}

// openForBuild returns the fastest way to compute entries that will be rounded for a store.
func (c *Computed) openForBuild(ctx context.Context) (open openFunc, release func(), err error) {
	l, err := c.loadLattice(ctx, func(bytes int64) bool { return c.points.space.Fits(2 * bytes) })
	if errors.Is(err, errOffLattice) {
		return c.Open, func() {}, nil
	}
	if err != nil {
		return nil, nil, err
	}
	return (&latticeTiles{lattice: l}).Open, l.release, nil
}

func (c *Computed) write(ctx context.Context, w *block.Writer, blocks []int) error {
	s, done, total := c.points.space, int64(0), c.entries(blocks)
	s.Report("build", done, total)
	open, release, err := c.openForBuild(ctx)
	if err != nil {
		return err
	}
	defer release()
	for _, j := range blocks {
		cols := c.grid().Block(j).Cols
		b, err := open(ctx, cols.Lo, cols.Hi, s.Threads())
		if err != nil {
			return err
		}
		err = w.WriteTiles(ctx, j, s.Threads(), c.tiles(j), b.Fill, func(entries int64) {
			done += entries
			s.Report("build", done, total)
		})
		if err := closing(err, b); err != nil {
			return err
		}
	}
	return w.Flush()
}

// recompute returns the source of a store that is being written, from its own points.
func recompute(ctx context.Context, ws *pass.Workspace, w *block.Writer) (*Computed, error) {
	f, err := w.OpenAttachment(ctx, PointsFile)
	if err != nil {
		return nil, fmt.Errorf("%w; without its points, build the store again with `nysstream build-kernel --force`", err)
	}
	p, err := DecodePoints(ctx, ws, f)
	if err != nil {
		return nil, err
	}
	c, err := New(ctx, p, w.Manifest().BlockColumns, w.Manifest().Tolerance)
	if err != nil {
		return nil, closing(err, p)
	}
	return c, nil
}

// BuildBlocks computes some blocks of the unfinished store in dir, for BuildOptions.Remote. Doing so twice is harmless.
func BuildBlocks(ctx context.Context, ws *pass.Workspace, dir string, blocks []int) (err error) {
	w, err := block.Join(ctx, dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, w.Close()) }()
	c, err := recompute(ctx, ws, w)
	if err != nil {
		return err
	}
	for _, j := range blocks {
		if j < 0 || j >= c.grid().Blocks() {
			return closing(fmt.Errorf("%s has no block %d", dir, j), c)
		}
	}
	return closing(c.write(ctx, w, blocks), c)
}

// Repair recomputes the damaged blocks and side files of the store in dir from its points. It returns the blocks.
func Repair(ctx context.Context, ws *pass.Workspace, dir string) (blocks []int, err error) {
	w, err := block.Reopen(ctx, dir)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, w.Close()) }()
	c, err := recompute(ctx, ws, w)
	if err != nil {
		return nil, err
	}
	defer func() { err = closing(err, c) }()
	if blocks, err = w.Missing(ctx); err != nil {
		return nil, err
	}
	if err := c.attachSideFiles(ctx, w); err != nil {
		return blocks, err
	}
	if err := c.write(ctx, w, blocks); err != nil {
		return blocks, err
	}
	return blocks, w.Commit(ctx)
}
