package kernelgen

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/internal/locality"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
	"github.com/nysstream/nysstream/pass"
)

// DefaultTolerance is the command's tolerance. It makes a store about four times smaller, and a pass twice as fast.
const DefaultTolerance = 1e-7

// leastTolerance is the smallest that float64 arithmetic can be relied on to keep.
const leastTolerance = 1e-12

// Options define a kernel matrix over some rows.
type Options struct {
	Kernel Kernel
	Scale  dataset.Scale
	// Missing says what becomes of NaN in the rows. A file may ask for medians in its dataset.Options as well.
	Missing dataset.Missing
	// GapIndicators adds, for each column of numbers or times that has gaps, a column that is 1 in the rows with a gap.
	GapIndicators bool
	// Calendar adds, for each column of times, columns for the hour of the day, the weekday, the weekend and the season,
	// as far as those vary. Like GapIndicators it takes effect when the rows are read, and applies to new rows too.
	Calendar bool
	// FeatureScales, if not nil, multiply the features once they are scaled: a number for each column of the input,
	// and then for each added one.
	FeatureScales []float64
	// Metric, if not nil, is a lower triangular matrix that multiplies the columns after that, so that the kernel can lie at
	// an angle. It is packed row by row. Only columns of numbers and times may have entries off the diagonal.
	Metric []float64
	// LonLat, if not nil, names a column of longitudes and one of latitudes, in degrees, by name or by number from 1. They
	// become three coordinates in kilometres, between which the distance is the chord through the Earth. These count as
	// one column, at the place of the earlier of the two. It takes effect when the rows are read, and applies to new rows too.
	LonLat []string
	// Curves are those of dataset.ScaleLearned, and must not be nil with it. A fit finds them from the labels.
	Curves []Curve
	// Provisional says that the caller will choose another scaling and bandwidth, so that Read does not warn of these.
	Provisional bool
	// BlockColumns is the width of a block; 0 means pass.DefaultBlockColumns.
	BlockColumns int
	// Tolerance is the error allowed in each entry, as a share of the largest. 0 means lossless float64 throughout.
	Tolerance float64
	// Order is OrderNone by default. An ordered matrix rounds BlockColumns up to a multiple of 256.
	Order Order
	// FarField is FarFieldOff by default. Where it is tried, the matrix is ordered whatever Order says.
	FarField FarField
}

// Validate returns an error for options that make no sense whatever the data.
func (o Options) Validate() error {
	switch {
	case o.BlockColumns < 0:
		return fmt.Errorf("a block of %d columns: it needs at least 1", o.BlockColumns)
	case o.Tolerance != 0 && !(o.Tolerance >= leastTolerance && o.Tolerance < 1):
		return fmt.Errorf("the tolerance is %g: it must be from 1e-12 to below 1, or 0 for lossless", o.Tolerance)
	case !slices.Contains([]Order{"", OrderNone, OrderLocality, OrderAuto}, o.Order):
		return fmt.Errorf("there is no order %q: choose none, locality or auto", o.Order)
	case slices.ContainsFunc(o.FeatureScales, func(s float64) bool { return !(s >= 0 && s <= largestEntry) }):
		return problem.New("bad_feature_scales", "each of %s must be a number from 0 to 1e100", problem.FeatureScales)
	case slices.ContainsFunc(o.Curves, Curve.isMalformed) || o.Curves != nil && o.Scale != dataset.ScaleLearned:
		return errors.New("curves belong with the learned scale, and each needs a finite level for two or more rising values")
	case o.Kernel.function().Precomputed && o.Order == OrderLocality:
		return problem.New("precomputed_order", "a precomputed kernel has no points to order: leave %s out", problem.Order)
	case o.Kernel.function().Precomputed && (cmp.Or(o.Scale, dataset.ScaleNone) != dataset.ScaleNone ||
		o.FeatureScales != nil || o.Metric != nil):
		return errors.New("a precomputed kernel has no features to scale: leave the scaling out")
	case o.Kernel.function().OfFingerprints && cmp.Or(o.Scale, dataset.ScaleNone) != dataset.ScaleNone:
		return problem.New("usage", "the %s kernel counts the bits that fingerprints share, and scaling would undo those: "+
			"leave %s out", o.Kernel.Name, problem.Scale)
	}
	return errors.Join(o.Kernel.Validate(), o.Scale.Validate(), o.Missing.Validate(), o.FarField.Validate(), validateMetric(o.Metric), validateLonLat(o))
}

// Source is a kernel matrix that knows its points. *Computed and *Stored are.
type Source interface {
	pass.Source
	Points() *Points
	Close() error
}

// Computed is a kernel matrix that is evaluated whenever a pass reads it. It is a pass.ColumnSource, so a pass that
// wants only some columns computes only those.
type Computed struct {
	points   *Points
	info     pass.Info
	diagonal []float64
	reserved int                // the number of the points' reservations that came before the matrix's own
	block    *dualTiles         // reused from block to block
	ordering *locality.Ordering // nil in the file's order
	leaves   *leafTiles         // in place of block, where an ordered matrix's leaves give its entries
	matrix   *matrix            // in place of block, for a precomputed kernel
}

// ReadFile is Read for the file at path, or for standard input if path is "-".
func ReadFile(ctx context.Context, w *pass.Workspace, path string, format dataset.Options, o Options) (*Computed, error) {
	format.Threads, format.Memory = cmp.Or(format.Threads, w.Threads()), cmp.Or(format.Memory, w.Limit())
	format.Scratch = cmp.Or(format.Scratch, tall.ScratchDir(w))
	format.Missing = cmp.Or(format.Missing, o.Missing)
	format.Precomputed = format.Precomputed || o.Kernel.function().Precomputed
	if format.Warn == nil && format.OnWarning == nil {
		format.OnWarning = func(p *pass.Problem) { tall.Warn(w, p.Code, "%w", p) }
	}
	if err := o.Validate(); err != nil {
		return nil, err
	}
	in, err := dataset.Open(ctx, path, format)
	if err != nil {
		return nil, err
	}
	c, err := Read(ctx, w, in, o)
	if closeErr := in.Close(); err == nil && closeErr != nil {
		return nil, closing(closeErr, c)
	}
	return c, err
}

// Read takes in all the rows, fits the scaling and the kernel's defaults to them, and returns their kernel matrix.
// It warns if the bandwidth or a single feature makes the matrix useless. The caller closes the result.
func Read(ctx context.Context, w *pass.Workspace, in Rows, o Options) (*Computed, error) {
	if err := o.Validate(); err != nil {
		return nil, err
	}
	if isNil(in) {
		return nil, errNilRows
	}
	l := newLoader(w, in, o)
	if o.Kernel.function().Precomputed {
		c, err := readPrecomputed(ctx, l, in, o)
		if err != nil {
			return nil, err
		}
		return c, c.chooseFarField(ctx, o.FarField) // which only says why there is none
	}
	c, err := l.readPoints(ctx, in, o)
	if err != nil {
		return nil, closing(err, l)
	}
	return c, nil
}

// readPoints is Read for rows of features.
func (l *loader) readPoints(ctx context.Context, in Rows, o Options) (*Computed, error) {
	if err := l.load(ctx, in, l.add); err != nil {
		return nil, err
	}
	if err := l.arrange(ctx, o); err != nil {
		return nil, err
	}
	c, err := New(ctx, l.Points, o.BlockColumns, o.Tolerance)
	if err != nil {
		return nil, err
	}
	if err := c.chooseFarField(ctx, o.FarField); err != nil {
		return nil, err
	}
	if err := l.checkColumns(ctx); err != nil {
		return nil, err
	}
	if o.Provisional {
		return c, nil
	}
	return c, l.checkBandwidth(ctx)
}

// New returns the kernel matrix of points that are already there. Closing it closes them.
func New(ctx context.Context, p *Points, blockColumns int, tolerance float64) (*Computed, error) {
	if err := cmp.Or(p.check(), Options{BlockColumns: blockColumns, Tolerance: tolerance}.Validate()); err != nil {
		return nil, err
	}
	if p.function().Precomputed {
		return nil, fmt.Errorf("a precomputed kernel cannot be computed again: read it from %s", p.metadata.File)
	}
	g, err := p.loadGeometry(ctx)
	if err != nil {
		return nil, err
	}
	c, threads := newComputed(p, blockColumns, tolerance), p.space.Threads()
	what := fmt.Sprintf("computing the kernel of %s in blocks of %d columns", p.metadata.File, c.info.BlockColumns)
	need := g.panelBytes(c.info.BlockColumns) + g.stripBytes(threads) + 8*int64(p.Len())
	if err := p.reserve(ctx, what, need); err != nil {
		return nil, err
	}
	c.block = &dualTiles{tiles: newTiles(p, g, tolerance, threads), lazy: &lazyLattice{matrix: c}}
	c.diagonal = make([]float64, p.Len())
	if err := c.computeDiagonal(ctx); err != nil {
		return nil, err
	}
	if p.order != nil {
		if err := c.listTiles(ctx); err != nil {
			return nil, err
		}
	}
	return c, c.checkTiny()
}

// computeDiagonal fills in the diagonal and its largest entry.
func (c *Computed) computeDiagonal(ctx context.Context) error {
	err := c.points.eachStrip(ctx, func(worker int, span tiling.Span) error {
		e := c.block.workers[worker]
		if !e.kernel.Decays() { // otherwise the rows need not be read, for a point's distance to itself is 0
			if err := e.seek(c.points, span); err != nil {
				return err
			}
		}
		return e.diagonal(c.diagonal[span.Lo:span.Hi], &e.strip.split)
	})
	if err != nil {
		return err
	}
	for i, v := range c.diagonal {
		c.info.Scale = max(c.info.Scale, math.Abs(v))
		if c.info.Scale <= largestEntry {
			continue
		}
		if k := c.points.Kernel(); !k.BuiltIn() {
			return errOwnValue(c.points.Where(i), k.Name, v)
		}
		return problem.New("kernel_too_large", "%s: the kernel of this row with itself is %g, too large to work with: "+
			"scale the features with %s, or lower %s", c.points.Where(i), v, problem.Scale, problem.Gamma)
	}
	return nil
}

// listTiles finds the tiles that an ordered matrix keeps.
func (c *Computed) listTiles(ctx context.Context) error {
	p, kernel, tolerance := c.points, c.block.geometry.kernel, c.info.Tolerance
	tree, err := p.loadTree(ctx)
	if err != nil {
		return err
	}
	c.ordering, err = locality.NewOrdering(ctx, tree, c.grid(), tree.Reach(kernel, tolerance), p.space.Threads())
	if err != nil {
		return err
	}
	c.info.Ordering = c.ordering
	if tree.Evaluates(kernel, tolerance) {
		c.leaves = &leafTiles{Tree: tree, reach: c.ordering.Reach}
	}
	if err := p.reserve(ctx, "the list of tiles", c.ordering.Bytes); err != nil {
		return err
	}
	return c.resumeFarField(ctx)
}

// Squares of entries, summed over the matrix, must stay far from the ends of float64.
const largestEntry, smallestEntry = 1e100, 1e-100

// checkTiny refuses a matrix whose entries would underflow when they are squared.
func (c *Computed) checkTiny() error {
	if s := c.info.Scale; s > 0 && s < smallestEntry {
		return fmt.Errorf("%s: the kernel's largest entry is %g, too small to work with: scale the data up",
			c.points.metadata.File, s)
	}
	return nil
}

func newComputed(p *Points, blockColumns int, tolerance float64) *Computed {
	blockColumns = min(cmp.Or(blockColumns, pass.DefaultBlockColumns), p.Len())
	if p.order != nil { // so that tiles are pairs of leaves
		blockColumns = tiling.Count(blockColumns, tiling.Side) * tiling.Side
	}
	c := &Computed{points: p, reserved: len(p.releases), info: pass.Info{
		Size: p.Len(), BlockColumns: min(blockColumns, p.Len()),
		Tolerance: tolerance, Indefinite: p.indefinite(),
	}}
	c.info.ID = fmt.Sprintf("%x", xxh3.Hash128(fmt.Appendf(p.meta(), " %d %g", c.info.BlockColumns, tolerance)).Bytes())
	return c
}

func (p *Points) indefinite() bool {
	k := p.function()
	return k.Indefinite != nil && k.Indefinite(k.Params, float64(p.metadata.Dimension))
}

// function returns the points' kernel, with all that the table says of it.
func (p *Points) function() kernels.Kernel { return p.Kernel().function() }

// Meta is what a store's manifest says about where its matrix came from.
type Meta struct {
	Kernel        Kernel        `json:"kernel"`
	Scale         dataset.Scale `json:"scale"`
	Features      uint64        `json:"features"`
	InputHash     string        `json:"input_hash"`
	FeatureScales []float64     `json:"feature_scales,omitempty"`
	Metric        []float64     `json:"metric,omitempty"`
	LonLat        []string      `json:"lonlat,omitempty"`
	// CurvesHash is empty unless the scale is learned.
	CurvesHash string `json:"curves_hash,omitempty"`
	// OrderHash is empty for rows in the file's order.
	OrderHash string `json:"order_hash,omitempty"`
}

func (p *Points) meta() []byte {
	m := Meta{Kernel: p.metadata.Kernel, Scale: p.metadata.Scale, Features: p.metadata.Dimension}
	m.InputHash, m.FeatureScales = p.metadata.Hash, p.metadata.FeatureScales
	m.Metric, m.LonLat = p.metadata.Metric, p.LonLat()
	if m.Scale == dataset.ScaleLearned {
		m.CurvesHash = fmt.Sprintf("%016x", xxh3.HashString(fmt.Sprint(p.metadata.Ranks)))
	}
	if p.order != nil {
		m.OrderHash = fmt.Sprintf("%016x", xxh3.Hash(tall.Bytes(p.order)))
	}
	meta, _ := json.Marshal(m) // it fails only for numbers that are not finite
	return meta
}

// orZero lets a nil matrix answer as the zero one does.
func (c *Computed) orZero() *Computed {
	if c == nil {
		return new(Computed)
	}
	return c
}

// Info describes the matrix.
func (c *Computed) Info() pass.Info { return c.orZero().info }

// Points returns the points, which c owns.
func (c *Computed) Points() *Points { return c.orZero().points }

// Diagonal returns k(x, x) for each point.
func (c *Computed) Diagonal(context.Context) ([]float64, error) {
	if c.Points() == nil {
		return nil, errNoPoints
	}
	return c.diagonal, nil
}

// checkOpen returns an error unless the given number of workers can read the columns [lo, hi) of the points' kernel.
func (p *Points) checkOpen(lo, hi, workers int) error {
	switch {
	case p.Len() == 0:
		return errNoPoints
	case lo < 0 || hi < lo || hi > p.Len():
		return fmt.Errorf("a matrix of %d columns has no columns [%d, %d)", p.Len(), lo, hi)
	case workers < 1:
		return fmt.Errorf("a block needs at least 1 worker, not %d", workers)
	}
	return p.unusable
}

// Open prepares the columns [lo, hi).
func (c *Computed) Open(ctx context.Context, lo, hi, workers int) (pass.Block, error) {
	if err := c.Points().checkOpen(lo, hi, workers); err != nil {
		return nil, err
	}
	if c.matrix != nil {
		return c.matrix.open(ctx, c.points.space, hi, workers)
	}
	if c.leaves != nil && lo%tiling.Side == 0 {
		c.leaves.open(tiling.Span{Lo: lo, Hi: hi}, workers, c.block.geometry, c.info.Tolerance)
		return c.leaves, nil
	}
	for len(c.block.workers) < workers {
		c.block.workers = append(c.block.workers, newEvaluator(c.block.geometry, c.info.Tolerance))
	}
	for _, e := range c.block.workers {
		if e.order == nil && c.points.order != nil {
			e.order, e.span = c.points.order, tiling.Span{}
		}
	}
	c.block.first, c.block.quick.lattice = lo, nil
	return c.block, c.block.load(ctx, hi-lo, func(r *sparse.Rows, span tiling.Span) error {
		return c.points.table.Read(r, tiling.Span{Lo: lo + span.Lo, Hi: lo + span.Hi}, c.points.order)
	})
}

// OpenColumns prepares the listed columns.
func (c *Computed) OpenColumns(ctx context.Context, index []int, workers int) (pass.Block, error) {
	lo, hi := 0, 0
	if len(index) > 0 {
		lo, hi = slices.Min(index), slices.Max(index)+1
	}
	if err := c.Points().checkOpen(lo, hi, workers); err != nil {
		return nil, err
	}
	if c.matrix != nil {
		return c.matrix.columns(index), nil
	}
	t, err := c.points.openColumns(ctx, c.block.geometry, workers, index)
	if err != nil {
		return nil, err
	}
	return &dualTiles{tiles: t, lazy: c.block.lazy, index: index}, nil
}

// Close closes the points.
func (c *Computed) Close() error {
	c = c.orZero()
	if c.matrix != nil {
		c.matrix.values.Close()
	}
	return c.points.Close()
}
