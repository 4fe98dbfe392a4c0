package split

import (
	"cmp"
	"context"
	"hash/maphash"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx/learn/internal/columns"
	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/internal/tree"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// leastShare is the share of the rows that must have a copy or a twin for that to matter to a validation error.
const leastShare = 0.01

// RepeatsByChance reports whether the columns take so few different values that, among size rows, equal rows are to be
// expected. New rows will then repeat training rows too, so a fit may fairly profit from them.
// targets may be nil, to ask about the features alone.
func RepeatsByChance(sample *columns.Table, targets *target.Set, size int) bool {
	const margin = 50 // columns depend on each other, so rows coincide more often than they would if they did not
	logCombinations := 0.0
	for f := range sample.Features {
		logCombinations += logVariety(sample.Values.Row(f))
	}
	if targets != nil {
		labels := make([]float64, len(sample.Rows))
		for i, row := range sample.Rows {
			labels[i] = targets.Values[row*(len(targets.Values)/targets.Rows())] // the row's class, or its first target
		}
		logCombinations += logVariety(labels)
	}
	return logCombinations < math.Log(margin*float64(size))
}

// logVariety returns the negative logarithm of the chance that two rows have the same value.
func logVariety(values []float64) float64 {
	counts, same := map[float64]float64{}, 0.0
	for _, v := range values {
		same += 2*counts[v] + 1
		counts[v]++
	}
	return math.Log(float64(len(values)) * float64(len(values)) / same)
}

// Copies returns the groups of rows that are equal in their features and their targets, or nil if there are hardly any.
func Copies(ctx context.Context, p *kernelgen.Points, targets *target.Set) (Groups, error) {
	hashes, width := make([]uint64, p.Len()), len(targets.Values)/targets.Rows()
	var h maphash.Hash
	err := columns.Each(ctx, p, nil, func(row int, indices []uint64, values []float64) {
		h.Reset()
		for _, part := range [][]byte{tall.Bytes(indices), tall.Bytes(values), tall.Bytes(targets.Values[row*width:][:width])} {
			_, _ = h.Write(part) // it never fails
		}
		hashes[row] = h.Sum64()
	})
	if err != nil {
		return nil, err
	}
	copies, repeated := alone(p.Len()), 0
	byHash := slices.Clone(copies)
	slices.SortFunc(byHash, func(a, b int32) int { return cmp.Compare(hashes[a], hashes[b]) })
	for i, row := range byHash[1:] {
		if previous := byHash[i]; hashes[row] == hashes[previous] {
			copies.join(int(row), int(previous))
			repeated++
		}
	}
	if float64(repeated) < leastShare*float64(p.Len()) {
		return nil, nil
	}
	return copies.flatten(), nil
}

const (
	// mostTwins is the most near twins that a row can be seen to have.
	mostTwins = 24
	// A row's nearest neighbours are its twins if they are nearer than gapRatio times the next one, and rows that are
	// spread at random would show such a gap with a probability below gapChance.
	gapRatio, gapChance = 0.35, 1e-3
	// probedRows is the size of the sample that shows whether twins are worth finding for all rows.
	probedRows = 1000
	// Near twins count only if leastTwinShare of the rows have any, since a few rare values can make some by chance.
	leastTwinShare = 0.05
	// Twins matter only if their targets differ by less than tellingRatio times those of the next neighbours, in squares.
	tellingRatio = 0.6
)

// NearTwins returns copies together with the rows that lie far nearer to each other than to any other row, such as
// repeated measurements or jittered copies. x has the rows' coordinates. If such rows are few, or tell no more about
// each other's targets than ordinary neighbours do, it returns copies alone.
func NearTwins(ctx context.Context, w *pass.Workspace, x linalg.Mat, targets *target.Set, copies Groups) (Groups, error) {
	f := &twinFinder{x: x}
	for row := range x.Rows {
		if copies.Of(row) == row && targets.Weights.Of(row) > 0 {
			f.rows = append(f.rows, row)
		}
	}
	if len(f.rows) <= 2*mostTwins {
		return copies, nil
	}
	if err := f.buildTree(ctx, w); err != nil {
		return nil, err
	}
	if !f.worthFinding(targets) {
		return copies, nil
	}
	searches, twins := make([]tree.Search, w.Threads()), make([][]int, len(f.rows))
	err := parallel.Each(ctx, w.Threads(), len(f.rows), func(worker, i int) error {
		near := f.nearest(&searches[worker], f.rows[i])
		for _, n := range near[:f.countTwins(near)] {
			twins[i] = append(twins[i], n.row)
		}
		return nil
	})
	groups := alone(x.Rows)
	for i, row := range f.rows {
		for _, twin := range twins[i] {
			groups.join(row, twin)
		}
	}
	return groups.flatten().Union(copies), err
}

type twinFinder struct {
	x         linalg.Mat
	rows      []int // that are searched, in the tree's order
	index     *tree.Index
	noRanks   []int32
	dimension float64 // in which the rows are spread
}

type neighbour struct {
	row      int
	distance float64
}

func (f *twinFinder) gather(rows []int) linalg.Mat {
	x := linalg.New(len(rows), f.x.Cols)
	for i, row := range rows {
		copy(x.Row(i), f.x.Row(row))
	}
	return x
}

func (f *twinFinder) buildTree(ctx context.Context, w *pass.Workspace) error {
	order, err := tree.Order(ctx, tall.Wrap(w, f.gather(f.rows)), w.Threads())
	if err != nil {
		return err
	}
	unordered := slices.Clone(f.rows)
	for place, i := range order {
		f.rows[place] = unordered[i]
	}
	var leaves []tree.Leaf
	for rows := range slices.Chunk(f.rows, tiling.Side) {
		leaves = append(leaves, tree.NewLeaf(f.gather(rows)))
	}
	f.index = tree.NewIndex(leaves)
	f.noRanks = make([]int32, len(f.rows)) // all 0, so that a search for ranks below 1 leaves no row out
	return nil
}

// nearest returns a row's mostTwins + 1 nearest others, the nearest first.
func (f *twinFinder) nearest(search *tree.Search, row int) (near []neighbour) {
	at := f.x.Row(row)
	search.Focus(f.index, tree.Point(at), at)
	for _, place := range search.Nearest(nil, at, mostTwins+2, f.noRanks, 1) {
		if other := f.rows[place]; other != row {
			near = append(near, neighbour{other, floats.Distance(at, f.x.Row(other), 2)})
		}
	}
	slices.SortFunc(near, func(a, b neighbour) int { return cmp.Or(cmp.Compare(a.distance, b.distance), a.row-b.row) })
	return near
}

// countTwins returns the number of neighbours before the last clear gap in their distances. Among rows spread at random
// in d dimensions, the j-th neighbour is nearer than r times the next with the probability r^(j·d).
func (f *twinFinder) countTwins(near []neighbour) int {
	for j := len(near) - 1; j > 0; j-- {
		ratio := near[j-1].distance / near[j].distance
		if ratio < gapRatio && math.Pow(ratio, float64(j)*f.dimension) < gapChance {
			return j
		}
	}
	return 0
}

// worthFinding looks at a sample of the rows. It also sets f.dimension for countTwins: in d dimensions, 1.5 times the
// neighbours lie within 1.5^(1/d) times the distance.
func (f *twinFinder) worthFinding(targets *target.Set) bool {
	var search tree.Search
	var probes []int
	var found [][]neighbour
	var growths []float64
	for i := 0; i < len(f.rows); i += len(f.rows)/probedRows + 1 {
		near := f.nearest(&search, f.rows[i])
		probes, found = append(probes, f.rows[i]), append(found, near)
		if inner := near[len(near)*2/3].distance; inner > 0 {
			growths = append(growths, math.Log(near[len(near)-1].distance/inner))
		}
	}
	if len(growths) == 0 {
		return false
	}
	f.dimension = min(math.Log(1.5)*float64(len(growths))/floats.Sum(growths), float64(f.x.Cols))
	withTwins, toTwin, toNext := 0, 0.0, 0.0
	for i, near := range found {
		n := f.countTwins(near)
		if n == 0 {
			continue
		}
		withTwins++
		for j := range targets.Outputs {
			own := targets.At(probes[i], j)
			toTwin += math.Pow((own-targets.At(near[0].row, j))/targets.Spread(j), 2)
			toNext += math.Pow((own-targets.At(near[n].row, j))/targets.Spread(j), 2)
		}
	}
	return float64(withTwins) >= leastTwinShare*float64(len(probes)) && toTwin < tellingRatio*toNext
}

// ManyAlone reports whether many groups are single rows. Twins are then a trait of the population, and not of a file
// that was copied as a whole.
func (g Groups) ManyAlone() bool {
	const leastShare = 0.3
	lone := 0
	for _, size := range g.Sizes() {
		if size == 1 {
			lone++
		}
	}
	return float64(lone) >= leastShare*float64(g.Count())
}

// WithoutCommonRows ungroups the rows of large groups. Such a row is so common that new rows will surely repeat it, so
// a fit should be judged with it known.
func (g Groups) WithoutCommonRows() Groups {
	const commonSize = 20
	sizes, rest := g.Sizes(), slices.Clone(g)
	for row, first := range g {
		if sizes[first] >= commonSize {
			rest[row] = int32(row)
		}
	}
	return rest
}
