package kernelgen

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/zeebo/xxh3"
	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/farfield"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/internal/locality"
	"github.com/nysstream/nysstream/pass"
)

// FarField says whether products with K take its entries between distant groups of rows from a few landmarks of each.
// With few features, a product then takes time in proportion to the rows, however wide the kernel is. The tolerance
// bounds the root mean square error of an entry, as measured on sampled rows, and no longer the error of each.
type FarField string

// The choices. The empty one is FarFieldOff.
const (
	FarFieldOff FarField = "off"
	// FarFieldOn orders the rows and uses the far field. It warns and does without if even many products would be no quicker.
	FarFieldOn FarField = "on"
	// FarFieldAuto uses it if a trial shows that it would make an iteration clearly quicker.
	FarFieldAuto FarField = "auto"
)

// Validate returns an error for a name that is none of the choices.
func (f FarField) Validate() error {
	if f != "" && f != FarFieldOff && !f.isWanted() {
		return problem.New("usage", "there is no %s %q: choose off, on or auto", problem.FarField, string(f))
	}
	return nil
}

func (f FarField) isWanted() bool { return f == FarFieldOn || f == FarFieldAuto }

// FarFieldReport describes a far field, or says why there is none.
type FarFieldReport struct {
	Used bool `json:"used"`
	// Reason is empty unless a far field was wanted and is not used.
	Reason string `json:"reason,omitempty"`
	// Error is the root mean square error of an entry, measured on sampled rows. A trial does not know it.
	Error float64 `json:"error"`
	// Rank is the mean number of landmarks in a group of rows.
	Rank float64 `json:"mean_rank"`
	// Share is the cost of a product, and BuildShare that of finding the landmarks. The unit is a pass over all the tiles.
	Share      float64 `json:"share"`
	BuildShare float64 `json:"build_share"`
}

const (
	// FarFieldAuto makes no trial with fewer rows, where a pass is quick anyway, or with more features.
	leastAutoRows, mostAutoFeatures = 16384, 8
	// It expects autoPasses products, and wants them and the building together to be autoGain times as quick.
	autoPasses, autoGain = 20, 1.5
	// FarFieldOn asks only that onPasses products repay the building.
	onPasses = 100
)

// The reasons, beside those of package farfield, why there is no far field.
const (
	errNoDistances   farfield.Reason = "the kernel does not fall with distance"
	errLossless      farfield.Reason = "the tolerance is 0"
	errManyFeatures  farfield.Reason = "there are too many features"
	errFewRows       farfield.Reason = "there are too few rows to gain by it"
	errOtherFeatures farfield.Reason = "some new rows have other features or far larger values than the training rows"
	errNoRoom        farfield.Reason = "it does not fit the memory"
)

// whyUnused returns the reason that an error gives for doing without the far field. A real failure gives none.
func whyUnused(err error) (reason farfield.Reason, found bool) {
	if _, short := errors.AsType[*pass.MemoryError](err); short {
		return errNoRoom, true
	}
	return errors.AsType[farfield.Reason](err)
}

// checkFarField returns the reason, if there is one, why the far field is not even worth a trial.
func (p *Points) checkFarField(f FarField, tolerance float64) error {
	features := floats.Count(func(factor float64) bool { return factor != 0 }, p.factor)
	switch {
	case !p.function().Decays():
		return errNoDistances
	case tolerance == 0:
		return errLossless
	case len(p.factor) > locality.MaxCoordinates, f == FarFieldAuto && features > mostAutoFeatures:
		return errManyFeatures
	case p.Len() <= 2*tiling.Side:
		return errFewRows
	}
	return nil
}

// triesFarField returns nil if a matrix with these options should be ordered for a trial of the far field.
func (p *Points) triesFarField(f FarField, tolerance float64) error {
	if err := p.checkFarField(f, tolerance); err != nil || f != FarFieldAuto || p.Len() >= leastAutoRows {
		return err
	}
	return errFewRows
}

// farKernel returns the kernel for package farfield, and the tree whose leaves hold the coordinates.
func (p *Points) farKernel(ctx context.Context, tolerance float64) (farfield.Kernel, *locality.Tree, error) {
	tree, err := p.loadTree(ctx)
	if err == nil && !tree.Complete {
		err = errNoRoom
	}
	return farfield.Kernel{Kernel: p.function(), Tolerance: tolerance}, tree, err
}

// triangle returns the number of entries that a pass over all the tiles visits.
func (c *Computed) triangle() float64 {
	return float64(c.info.Size) * float64(c.info.Size+tiling.Side) / 2
}

// partition splits the matrix into near tiles and far pairs, unless the former have more than the given entries.
func (c *Computed) partition(ctx context.Context, mostEntries float64) (*farfield.Partition, error) {
	kernel, tree, err := c.points.farKernel(ctx, c.info.Tolerance)
	if err != nil {
		return nil, err
	}
	return farfield.Symmetric(kernel, tree.Leaves, int64(mostEntries/(tiling.Side*tiling.Side))+1)
}

// tryFarField returns the partition and the cost to expect, if the far field pays. A product must cost less than budget.
func (c *Computed) tryFarField(ctx context.Context, f FarField) (p *farfield.Partition, cost farfield.Cost, budget float64, err error) {
	if err := c.points.triesFarField(f, c.info.Tolerance); err != nil {
		return nil, cost, 0, err
	}
	if budget = c.triangle(); c.ordering != nil {
		budget *= c.ordering.Kept()
	}
	passes := float64(onPasses)
	if f == FarFieldAuto {
		budget, passes = budget/autoGain, autoPasses
	}
	if p, err = c.partition(ctx, budget); err != nil {
		return nil, cost, 0, err
	}
	if cost, err = p.Try(ctx, c.points.space); err != nil {
		return nil, cost, 0, err
	}
	if budget -= cost.Build / passes; cost.Product > budget {
		return nil, cost, 0, farfield.ErrRanks
	}
	return p, cost, budget, nil
}

// TryFarField returns what FarFieldAuto would decide for the matrix, and the costs to expect. It orders a copy of the rows
// if they have no order, and makes no pass.
func (c *Computed) TryFarField(ctx context.Context) (FarFieldReport, error) {
	if err := c.Points().check(); err != nil {
		return FarFieldReport{}, err
	}
	_, cost, _, err := c.tryFarField(ctx, FarFieldAuto)
	if reason, found := whyUnused(err); found {
		return FarFieldReport{Reason: string(reason)}, nil
	}
	return reportOf(cost, c.triangle()), err
}

func reportOf(cost farfield.Cost, fullEntries float64) FarFieldReport {
	return FarFieldReport{Used: true, Rank: cost.Rank, Share: cost.Product / fullEntries, BuildShare: cost.Build / fullEntries}
}

// FarField describes the far field of the points' matrix or, after Map, that of the latest rows that it mapped.
func (p *Points) FarField() FarFieldReport {
	p = p.orZero()
	p.farMu.Lock()
	defer p.farMu.Unlock()
	return p.farReport
}

func (p *Points) reportFarField(r FarFieldReport) {
	p.farMu.Lock()
	defer p.farMu.Unlock()
	p.farReport = r
}

// doWithout notes why the far field is not used, and warns if it was insisted on. It returns any real failure.
func (p *Points) doWithout(f FarField, err error) error {
	reason, found := whyUnused(err)
	if !found {
		return err
	}
	p.reportFarField(FarFieldReport{Reason: string(reason)})
	if f == FarFieldOn {
		p.warnOfNoFarField(reason)
	}
	return nil
}

func (p *Points) warnOfNoFarField(reason farfield.Reason) {
	cure := problem.New("far_field_unused", "leave %s out", problem.FarField)
	switch reason {
	case errNoRoom:
		cure = problem.New("far_field_unused", "raise %s", problem.Memory)
	case errLossless, farfield.ErrInaccurate, farfield.ErrRanks:
		cure = problem.New("far_field_unused", "raise %s, or leave %s out", problem.Tolerance, problem.FarField)
	}
	tall.Warn(p.space, "far_field_unused", "the far field is not used, for %w; entries are computed one by one: %w", reason, cure)
}

// chooseFarField builds the far field if it is wanted and pays.
func (c *Computed) chooseFarField(ctx context.Context, f FarField) error {
	if !f.isWanted() {
		return nil
	}
	partition, _, budget, err := c.tryFarField(ctx, f)
	if err != nil {
		return c.points.doWithout(f, err)
	}
	far := c.newFarMatrix(partition)
	if err := far.build(ctx, budget); err != nil {
		return c.points.doWithout(f, err)
	}
	c.points.metadata.FarField, c.info.Far = true, far
	return c.points.reserve(ctx, "the near tiles", far.bytes())
}

// resumeFarField lists the near tiles of points whose matrix had a far field before. A shard of a pass needs no more.
func (c *Computed) resumeFarField(ctx context.Context) error {
	p := c.points
	if !p.metadata.FarField {
		return nil
	}
	if err := p.checkFarField(FarFieldOn, c.info.Tolerance); err != nil {
		return p.doWithout(FarFieldAuto, err)
	}
	partition, err := c.partition(ctx, c.triangle())
	if err != nil {
		return p.doWithout(FarFieldOn, err)
	}
	far := c.newFarMatrix(partition)
	c.info.Far = far
	return p.reserve(ctx, "the near tiles", far.bytes())
}

// farMatrix is the pass.FarField of a computed matrix.
type farMatrix struct {
	points    *Points
	partition *farfield.Partition
	near      *locality.Ordering
	id        string
	triangle  float64
	field     *farfield.Field // nil until it is built
}

func (c *Computed) newFarMatrix(partition *farfield.Partition) *farMatrix {
	hash := xxh3.New()
	for _, near := range partition.Near {
		_, _ = hash.Write(tall.Bytes(near)) // it cannot fail. A list starts with its own leaf, which marks where it begins.
	}
	return &farMatrix{
		points: c.points, partition: partition, near: c.ordering.Only(partition.Near),
		id: fmt.Sprintf("%016x", hash.Sum64()), triangle: c.triangle(),
	}
}

func (m *farMatrix) bytes() int64 { return m.partition.Bytes() + m.near.Bytes }

func (m *farMatrix) build(ctx context.Context, budget float64) (err error) {
	if m.field, err = m.partition.Build(ctx, m.points.space, budget); err != nil {
		return err
	}
	report := reportOf(m.field.Cost, m.triangle)
	report.Error, m.points.releases = m.field.Error, append(m.points.releases, m.field.Close)
	m.points.reportFarField(report)
	return nil
}

func (m *farMatrix) Near() pass.Ordering { return m.near }
func (m *farMatrix) ID() string          { return m.id }
func (m *farMatrix) Share() float64      { return cmp.Or(m.built().Product/m.triangle, m.near.Kept()) }
func (m *farMatrix) EntryError() float64 { return m.built().Error }

// built returns the field, or an empty one if it is yet to be built.
func (m *farMatrix) built() *farfield.Field { return cmp.Or(m.field, new(farfield.Field)) }

func (m *farMatrix) AddProduct(ctx context.Context, sum, x *pass.Tall) error {
	if err := m.points.check(); err != nil {
		return err
	}
	if x.Rows() != m.points.Len() || sum.Rows() != x.Rows() || sum.Cols() != x.Cols() {
		return fmt.Errorf("the operand and the sum must have the same columns, and K's %d rows", m.points.Len())
	}
	if m.field == nil {
		if err := m.build(ctx, m.triangle); err != nil {
			return fmt.Errorf("the far field: %w", err)
		}
	}
	// The matrices may move to disk as the product reserves its memory, so they are pinned only leaf by leaf.
	read := func(leaf int, buffer *[]float64) (linalg.Mat, error) {
		defer tall.Pin(x)()
		return tall.Read(x, m.points.strip(leaf).Lo, m.points.strip(leaf).Hi, buffer)
	}
	return m.field.Multiply(ctx, x.Cols(), read, func(leaf, column int, term linalg.Mat, buffer *[]float64) error {
		defer tall.Pin(sum)()
		span := m.points.strip(leaf)
		rows, err := tall.Read(sum, span.Lo, span.Hi, buffer)
		if err != nil {
			return err
		}
		linalg.Add(rows.ColRange(column, column+term.Cols), 1, term)
		return tall.Write(sum, span.Lo, rows)
	})
}
