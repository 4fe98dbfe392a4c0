package kernelgen

import (
	"cmp"
	"context"
	"slices"

	"github.com/nysstream/nysstream/internal/farfield"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/internal/tree"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/internal/locality"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
)

// UseFarField says whether Map goes through a far field between the points and many new rows. By default it is
// FarFieldAuto for points whose own matrix had one, and FarFieldOff for others.
func (p *Points) UseFarField(f FarField) error {
	if err := cmp.Or(p.check(), f.Validate()); err != nil {
		return err
	}
	p.farMapping = f
	return nil
}

func (p *Points) farChoice() FarField {
	if p.farMapping == "" && p.metadata.FarField {
		return FarFieldAuto
	}
	return p.farMapping
}

// farRows holds new rows back from a mapper, until it is known whether they are enough for a far field. That field has a
// tree of its own over them, so they may lie anywhere: in the gaps between the points, or beyond them.
type farRows struct {
	*chunkMapper
	choice    FarField
	tolerance float64
	wasUsed   bool // for some earlier rows

	held     []*dataset.Batch
	rows     int
	bytes    int64
	releases []func()
}

// The rows that are held take at most 1/heldMemoryShare of the memory, and are at most mostHeldRows.
const heldMemoryShare, mostHeldRows = 4, 1 << 21

// mappingTolerance is the most that new rows get. Weights are often large and cancel, so the tolerance of a fit would show
// in its predictions.
const mappingTolerance = 1e-8

func newFarRows(m *chunkMapper) (*farRows, error) {
	p := m.points
	f := &farRows{chunkMapper: m, choice: p.farChoice(), tolerance: min(cmp.Or(p.metadata.Tolerance, 1), mappingTolerance)}
	if !f.choice.isWanted() {
		return f, nil
	}
	choice, err := f.choice, p.checkFarField(f.choice, f.tolerance)
	if p.metadata.FarField { // whatever its features, it paid in the fit
		err = p.checkFarField(FarFieldOn, f.tolerance)
	}
	if err == nil && m.shift == 0 {
		return f, nil
	}
	f.choice = FarFieldOff
	return f, p.doWithout(choice, cmp.Or[error](err, errFewRows))
}

func (f *farRows) add(ctx context.Context, b *dataset.Batch) error {
	if !f.choice.isWanted() {
		return f.chunkMapper.add(ctx, b)
	}
	// A row has its entries, its coordinates twice and its results, and the caller may keep something for it.
	const rowBytes = 160
	space := f.points.space
	bytes := int64(16*len(b.Index) + b.Rows()*(rowBytes+16*len(f.points.factor)+8*f.weights.Cols()))
	release, err := space.Reserve(ctx, "new rows", bytes)
	if err != nil {
		return f.addWithoutRoom(ctx, b, err)
	}
	f.held = append(f.held, cloneRows(b))
	f.rows, f.bytes, f.releases = f.rows+b.Rows(), f.bytes+bytes, append(f.releases, release)
	if f.rows < mostHeldRows && (space.Limit() == 0 || f.bytes < space.Limit()/heldMemoryShare) {
		return nil
	}
	return f.mapHeld(ctx)
}

// addWithoutRoom maps the rows that are held, and then a batch for which there was no room beside them.
func (f *farRows) addWithoutRoom(ctx context.Context, b *dataset.Batch, cause error) error {
	if err := f.doWithout(cause); err != nil {
		return err
	}
	if err := f.mapHeld(ctx); err != nil {
		return err
	}
	return f.chunkMapper.add(ctx, b)
}

// doWithout is that of the points, but says nothing of a few rows that are left over after the far field has served.
func (f *farRows) doWithout(cause error) error {
	if _, found := whyUnused(cause); found && f.wasUsed {
		return nil
	}
	return f.points.doWithout(f.choice, cause)
}

// drop forgets the rows that are held.
func (f *farRows) drop() {
	for _, release := range f.releases {
		release()
	}
	f.held, f.rows, f.bytes, f.releases = nil, 0, 0, nil
}

// mapHeld emits the rows that are held if the far field pays for them, and otherwise hands them to the mapper.
func (f *farRows) mapHeld(ctx context.Context) error {
	defer f.drop()
	if f.rows == 0 {
		return nil
	}
	values, err := f.multiply(ctx)
	if err != nil {
		return f.mapHeldPlainly(ctx, err)
	}
	f.wasUsed = true
	return f.emitHeld(ctx, values)
}

// mapHeldPlainly hands the rows that are held to the mapper, unless cause is an error and not a reason to do without.
func (f *farRows) mapHeldPlainly(ctx context.Context, cause error) error {
	if err := f.doWithout(cause); err != nil {
		return err
	}
	for _, b := range f.held {
		if err := f.chunkMapper.add(ctx, b); err != nil {
			return err
		}
	}
	return nil
}

func (f *farRows) emitHeld(ctx context.Context, values linalg.Mat) error {
	if err := f.flush(ctx); err != nil { // the rows before these
		return err
	}
	first := 0
	for _, b := range f.held {
		if b.Rows() == 0 {
			continue
		}
		own := values.RowRange(first, first+b.Rows())
		self := slices.Repeat([]float64{1}, b.Rows()) // for every kernel that falls with distance
		if err := f.emit(Mapped{Values: linalg.ToGonum(own), Self: self, Labels: b.Labels, Lines: b.Lines}); err != nil {
			return err
		}
		first += b.Rows()
	}
	return nil
}

// multiply returns the kernel between the held rows and the points, times the weights.
func (f *farRows) multiply(ctx context.Context) (values linalg.Mat, err error) {
	const leastCost = 2000 // of building and applying a far field, in entries for each row and each point
	p, full := f.points, float64(f.rows)*float64(f.points.Len())
	if f.rows < tiling.Side || f.choice == FarFieldAuto && full < leastCost*float64(f.rows+p.Len()) {
		return values, errFewRows
	}
	kernel, sources, err := p.farKernel(ctx, f.tolerance)
	if err != nil {
		return values, err
	}
	x, err := f.coordinates(sources)
	if err != nil {
		return values, err
	}
	order, err := tree.Order(ctx, tall.Wrap(p.space, x), p.space.Threads())
	if err != nil {
		return values, err
	}
	field, err := f.build(ctx, kernel, leavesOf(x, order), sources, f.plainEntries(x))
	if err != nil {
		return values, err
	}
	defer field.Close()
	report := reportOf(field.Cost, full)
	report.Error = field.Error
	p.reportFarField(report)
	return f.apply(ctx, field, order, sources)
}

// coordinates returns those of the held rows in the points' tree.
func (f *farRows) coordinates(t *locality.Tree) (linalg.Mat, error) {
	x, first := linalg.New(f.rows, t.Dims), 0
	for _, b := range f.held {
		rows, outside := sparse.Rows{Start: b.Start, Value: b.Value, ID: make([]int32, len(b.Index))}, make([]float64, b.Rows())
		for e, index := range b.Index {
			rows.ID[e] = f.points.find(index)
		}
		t.Project(&rows, x.RowRange(first, first+b.Rows()), outside)
		if slices.ContainsFunc(outside, func(norm float64) bool { return norm != 0 }) {
			return x, errOtherFeatures
		}
		first += b.Rows()
	}
	if !(linalg.Inner(x, x) <= largestEntry) { // the mapper knows which row to blame if the kernel overflows
		return x, errOtherFeatures
	}
	return x, nil
}

func leavesOf(x linalg.Mat, order []int32) (leaves []tree.Leaf) {
	points := linalg.New(tiling.Side, x.Cols)
	for rows := range slices.Chunk(order, tiling.Side) {
		for i, row := range rows {
			copy(points.Row(i), x.Row(int(row)))
		}
		leaves = append(leaves, tree.NewLeaf(points.RowRange(0, len(rows))))
	}
	return leaves
}

// plainEntries estimates the entries that the mapper would compute for the rows x.
func (f *farRows) plainEntries(x linalg.Mat) float64 {
	const sampledRows = 32
	if f.tree == nil {
		return float64(x.Rows) * float64(f.points.Len())
	}
	reach, sample, leaves := f.tree.Reach(f.points.function(), f.points.metadata.Tolerance), min(sampledRows, x.Rows), 0
	for _, row := range sparse.Evenly(sample, x.Rows) {
		f.tree.Within(tree.Point(x.Row(row)), reach, 0, func(int) { leaves++ })
	}
	return float64(x.Rows) * tiling.Side * float64(leaves) / float64(sample)
}

// build returns the far field between the targets and the points, if it costs less than budget.
func (f *farRows) build(ctx context.Context, kernel farfield.Kernel, targets []tree.Leaf, sources *locality.Tree, budget float64,
) (*farfield.Field, error) {
	space := f.points.space
	partition, err := farfield.Between(kernel, targets, sources.Leaves, int64(budget/(tiling.Side*tiling.Side))+1)
	if err != nil {
		return nil, err
	}
	release, err := space.Reserve(ctx, "the near tiles", partition.Bytes())
	if err != nil {
		return nil, err
	}
	f.releases = append(f.releases, release)
	if f.choice == FarFieldAuto {
		cost, err := partition.Try(ctx, space)
		if err != nil {
			return nil, err
		}
		if cost.Build+cost.Product > budget {
			return nil, errFewRows
		}
	}
	return partition.Build(ctx, space, budget)
}

// apply multiplies by the weights. order gives the held row at each place of the field's targets.
func (f *farRows) apply(ctx context.Context, field *farfield.Field, order []int32, sources *locality.Tree) (values linalg.Mat, err error) {
	weights := f.weights
	if f.tree == nil { // otherwise the mapper has ordered them
		if weights, err = tall.Permute(ctx, weights, sources.Rows); err != nil {
			return values, err
		}
		defer weights.Close()
		defer tall.Pin(weights)()
	}
	values = linalg.New(f.rows, weights.Cols())
	read := func(leaf int, buffer *[]float64) (linalg.Mat, error) {
		span := f.points.strip(leaf - tiling.Count(f.rows, tiling.Side))
		return tall.Read(weights, span.Lo, span.Hi, buffer)
	}
	receive := func(leaf, column int, term linalg.Mat, _ *[]float64) error {
		for i, row := range order[leaf*tiling.Side:][:term.Rows] {
			linalg.Axpy(1, term.Row(i), values.Row(int(row))[column:])
		}
		return nil
	}
	if err := field.Multiply(ctx, values.Cols, read, receive); err != nil {
		return values, err
	}
	return values, field.MultiplyNear(ctx, values.Cols, read, receive)
}
