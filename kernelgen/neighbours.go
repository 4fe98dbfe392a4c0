package kernelgen

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/internal/tree"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// Neighbourhood is a row and about its nearest points. It is good until the callback returns.
type Neighbourhood struct {
	// Worker is below the workspace's threads. Workers call back at the same time.
	Worker int
	// Row is the row's number: among the points or, for new rows, in their batch.
	Row  int
	Near []int
	// Kernel is that among the near points and then the row itself. Only its upper triangle counts, and the callback
	// may overwrite it.
	Kernel *mat.Dense
}

// Neighbours finds the nearest points of rows, through a tree. It is good while its points are open and unchanged.
type Neighbours struct {
	*locality
	points   *Points
	geometry *geometry
}

// MaxNeighbours is the most that a neighbourhood holds.
const MaxNeighbours = tiling.Side - 1

// ErrNoNeighbours marks points whose neighbours cannot be found, or say nothing of their kernel.
var ErrNoNeighbours = errors.New("neighbours cannot be used")

// Neighbours returns the search among p.
func (p *Points) Neighbours(ctx context.Context) (*Neighbours, error) {
	if err := p.check(); err != nil {
		return nil, err
	}
	if !p.function().Decays() {
		return nil, fmt.Errorf("%w, for the %s kernel does not fall with distance", ErrNoNeighbours, p.Kernel().Name)
	}
	l, err := p.locate(ctx)
	if _, short := errors.AsType[*pass.MemoryError](err); short || err == nil && !l.complete {
		return nil, fmt.Errorf("%w, for their tree does not fit: raise Resources.Memory", ErrNoNeighbours)
	}
	if err != nil {
		return nil, err
	}
	g, err := p.loadGeometry(ctx)
	return &Neighbours{l, p, g}, err
}

// Order returns all the rows, near ones next to each other. The caller must not change it.
func (n *Neighbours) Order() []int32 { return n.order }

// neighbourWorker is one goroutine's means to make neighbourhoods.
type neighbourWorker struct {
	*Neighbours
	tree.Search
	Neighbourhood
	x, buffer, kernel, norms []float64
	places                   []int32
	slots                    []int // by coordinate, where its row of differences ends
	packed                   linalg.Packed[float64]
	mul                      linalg.Multiplier[float64]
	scratch                  kernels.Scratch
	evaluator                *evaluator // where the coordinates do not give the kernel
	panel                    panel
}

func (n *Neighbours) workers(k int) ([]*neighbourWorker, error) {
	if n == nil || n.locality == nil || k < 1 || k > MaxNeighbours {
		return nil, fmt.Errorf("neighbourhoods come from Points.Neighbours, and hold 1 to %d points", MaxNeighbours)
	}
	all := make([]*neighbourWorker, n.points.space.Threads())
	for i := range all {
		all[i] = &neighbourWorker{Neighbours: n, x: make([]float64, n.dims)}
		all[i].Worker, all[i].Kernel = i, new(mat.Dense)
		if !n.evaluates(n.geometry.kernel, DefaultTolerance) {
			all[i].evaluator = newEvaluator(n.geometry, DefaultTolerance)
		}
	}
	return all, nil
}

func (n *Neighbours) point(place int32, x []float64) {
	n.Leaves[place/tiling.Side].Point(int(place%tiling.Side), x)
}

// finish fills in the neighbourhood of w.places around w.x. That is the point w.Row, unless it is that row of fresh.
func (w *neighbourWorker) finish(fresh *rows, outside float64) error {
	slices.Sort(w.places)
	w.Near = w.Near[:0]
	for _, place := range w.places {
		w.Near = append(w.Near, int(w.order[place]))
	}
	if w.evaluator == nil {
		linalg.Alias(w.Kernel, w.denseKernel(outside))
		return nil
	}
	r := &w.panel.raw
	if fresh == nil {
		if err := w.points.gather(r, append(w.Near, w.Row)); err != nil {
			return err
		}
	} else {
		if err := w.points.gather(r, w.Near); err != nil {
			return err
		}
		ids, values := fresh.row(w.Row)
		r.id, r.value = append(r.id, ids...), append(r.value, values...)
		r.endRow()
	}
	linalg.Alias(w.Kernel, w.evaluator.among(&w.panel))
	return nil
}

// differences returns the neighbours less the row itself, and then that row: a column for each, and a row for each
// coordinate in which any differ. About the row itself little cancels.
func (w *neighbourWorker) differences() linalg.Mat {
	padded := linalg.Padded(len(w.places) + 1)
	w.buffer, w.slots = linalg.Grow(w.buffer, padded*w.dims)[:0], append(w.slots[:0], make([]int, w.dims)...)
	row := func(f int) []float64 {
		if w.slots[f] == 0 {
			w.buffer = append(w.buffer, make([]float64, padded)...)
			w.slots[f] = len(w.buffer)
		}
		return w.buffer[w.slots[f]-padded : w.slots[f]]
	}
	for lo, hi := 0, 0; lo < len(w.places); lo = hi { // the places of a leaf are together
		for hi < len(w.places) && w.places[hi]/tiling.Side == w.places[lo]/tiling.Side {
			hi++
		}
		leaf, v := &w.Leaves[w.places[lo]/tiling.Side], 0
		for f, own := range w.x {
			if leaf.Lo[f] < leaf.Hi[f] {
				to, values := row(f)[lo:hi], leaf.Values.Row(v)
				for i, place := range w.places[lo:hi] {
					to[i] = values[place%tiling.Side] - own
				}
				v++
			} else if leaf.Lo[f] != own {
				floats.AddConst(leaf.Lo[f]-own, row(f)[lo:hi])
			}
		}
	}
	return linalg.Shape(w.buffer, len(w.buffer)/padded, padded)
}

func (w *neighbourWorker) denseKernel(outside float64) linalg.Mat {
	x, n := w.differences(), len(w.places)+1
	w.kernel, w.norms = linalg.Grow(w.kernel, x.Cols*x.Cols), linalg.Grow(w.norms, x.Cols)
	k, rows := linalg.Shape(w.kernel, x.Cols, x.Cols), min(x.Cols, (n+7)&^7)
	w.packed.Pack(x, linalg.N)
	linalg.MulDouble(&w.mul, k.RowRange(0, rows), 1, x.ColRange(0, rows), linalg.T, &w.packed, false)
	clear(w.norms)
	for i := range n - 1 {
		w.norms[i] = k.At(i, i)
	}
	w.norms[n-1] = outside
	for i := range n {
		from := i &^ 15
		row := k.Row(i)[from:]
		linalg.Distances(row, w.norms[from:], w.norms[i], 0)
		row[i-from] = 0
		linalg.AffineAbove(row, 1, 0, 0)
		w.geometry.kernel.Apply(row, &w.scratch)
	}
	return k.Slice(0, n, 0, n)
}

// Around shows visit the k nearest other points of each listed row.
func (n *Neighbours) Around(ctx context.Context, rows []int, k int, visit func(Neighbourhood) error) error {
	workers, err := n.workers(k)
	if err != nil {
		return err
	}
	if visit == nil || len(rows) == 0 || slices.Min(rows) < 0 || slices.Max(rows) >= len(n.order) {
		return fmt.Errorf("neighbourhoods need a function to visit them, and rows from 0 to %d", len(n.order)-1)
	}
	places := tall.Invert(n.order)
	return parallel.Each(ctx, len(workers), len(rows), func(worker, i int) error {
		w, own := workers[worker], places[rows[i]]
		n.point(own, w.x)
		w.Focus(n.Index, tree.Point(w.x), w.x)
		w.Row, w.places = rows[i], w.Nearest(w.places[:0], w.x, k+1, n.order, math.MaxInt32)
		w.places = slices.DeleteFunc(w.places, func(place int32) bool { return place == own })
		w.places = w.places[:min(k, len(w.places))]
		if err := w.finish(nil, 0); err != nil {
			return err
		}
		return visit(w.Neighbourhood)
	})
}

// AroundNew shows visit the k nearest points of each new row.
func (n *Neighbours) AroundNew(ctx context.Context, b *dataset.Batch, k int, visit func(Neighbourhood) error) error {
	workers, err := n.workers(k)
	if err != nil || b == nil || visit == nil {
		return cmp.Or(err, errors.New("neighbourhoods need rows, and a function to visit them"))
	}
	b = n.points.adopt(b, new(dataset.Batch))
	fresh := rows{start: b.Start, value: b.Value}
	for _, index := range b.Index {
		fresh.id = append(fresh.id, n.points.find(index))
	}
	return parallel.Each(ctx, len(workers), b.Rows(), func(worker, i int) error {
		w, outside := workers[worker], [1]float64{}
		n.apply(&rows{fresh.start[i : i+2], fresh.id, fresh.value}, linalg.Shape(w.x, 1, n.dims), outside[:])
		w.Focus(n.Index, tree.Point(w.x), w.x)
		w.Row, w.places = i, w.Nearest(w.places[:0], w.x, k, n.order, math.MaxInt32)
		if err := w.finish(&fresh, outside[0]); err != nil {
			return err
		}
		return visit(w.Neighbourhood)
	})
}

// Earlier puts the points in a random sequence, and shows visit the k nearest earlier points of each.
//
// The earlier a point, the farther those are. So each half of what is left searches a tree of its own, which holds
// only that half and the points before it.
func (n *Neighbours) Earlier(ctx context.Context, k int, visit func(Neighbourhood) error) error {
	workers, err := n.workers(k)
	if err != nil || visit == nil {
		return cmp.Or(err, errors.New("neighbourhoods need a function to visit them"))
	}
	m := len(n.order)
	bytes := 12 * int64(m)
	for _, leaf := range n.Leaves {
		bytes += 6 * int64(len(leaf.Values.Data))
	}
	release, err := n.points.space.Reserve(ctx, "finding neighbours", bytes)
	if err != nil {
		return err
	}
	defer release()
	places, ranks := make([]int32, m), make([]int32, m)
	for i := range places {
		places[i], ranks[i] = int32(i), int32(i)
	}
	rand.New(rand.NewPCG(1, 1)).Shuffle(m, func(i, j int) { ranks[i], ranks[j] = ranks[j], ranks[i] })
	for index := n.Index; ; {
		first := int32(len(places) / 2)
		if len(places) <= 4*tiling.Side {
			first = 0
		}
		n.points.space.Report("finding neighbours", int64(m-len(places)), int64(m))
		err := parallel.Each(ctx, len(workers), len(index.Leaves), func(worker, l int) error {
			return workers[worker].searchLeaf(index, l, k, places, ranks, first, visit)
		})
		if err != nil || first == 0 {
			n.points.space.Report("finding neighbours", 1, 1)
			return err
		}
		kept := 0
		for i, rank := range ranks {
			if rank < first {
				places[kept], ranks[kept], kept = places[i], rank, kept+1
			}
		}
		places, ranks = places[:kept], ranks[:kept]
		index = n.subset(places)
	}
}

// searchLeaf visits the points of leaf l whose rank is from first up. places and ranks are those of the index's points.
func (w *neighbourWorker) searchLeaf(index *tree.Index, l, k int, places, ranks []int32, first int32,
	visit func(Neighbourhood) error,
) error {
	leaf := &index.Leaves[l]
	w.Focus(index, leaf.Box, leaf.Mean)
	for j := range leaf.Norms {
		i := l*tiling.Side + j
		if ranks[i] < first {
			continue
		}
		leaf.Point(j, w.x)
		w.Row, w.places = int(w.order[places[i]]), w.Nearest(w.places[:0], w.x, k, ranks, ranks[i])
		for e, found := range w.places {
			w.places[e] = places[found]
		}
		if err := w.finish(nil, 0); err != nil {
			return err
		}
		if err := visit(w.Neighbourhood); err != nil {
			return err
		}
	}
	return nil
}

// subset returns the tree of some of the places, which are near each other as they come.
func (n *Neighbours) subset(places []int32) *tree.Index {
	var leaves []tree.Leaf
	x := linalg.New(tiling.Side, n.dims)
	for part := range slices.Chunk(places, tiling.Side) {
		for i, place := range part {
			n.point(place, x.Row(i))
		}
		leaves = append(leaves, tree.NewLeaf(x.RowRange(0, len(part))))
	}
	return tree.NewIndex(leaves)
}
