package kernelgen

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/internal/tree"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/internal/locality"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
	"github.com/nysstream/nysstream/pass"
)

// Neighbourhood is a row and its approximate nearest neighbours. It is valid until the callback returns.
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

// Neighbours finds the nearest points of rows, through a tree. It is valid while its points are open and unchanged.
type Neighbours struct {
	// Deprecated: Index is internal to the search. Use Order, Around, AroundNew and Earlier.
	*tree.Index

	tree     *locality.Tree
	points   *Points
	geometry *geometry
	// hidden has, by place, 1 for a point that is nobody's neighbour. It is a pointer so that Neighbours stays comparable.
	hidden *[]int32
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
	l, err := p.loadTree(ctx)
	_, short := errors.AsType[*pass.MemoryError](err)
	if err != nil && !short {
		return nil, err
	}
	if short || !l.Complete {
		return nil, problem.New("no_neighbours", "%w, for their tree does not fit: raise %s", ErrNoNeighbours, problem.Memory)
	}
	g, err := p.loadGeometry(ctx)
	return &Neighbours{Index: l.Index, tree: l, points: p, geometry: g}, err
}

// Order returns all the rows, near ones next to each other. The caller must not change it.
func (n *Neighbours) Order() []int32 { return n.tree.Rows }

// Among returns a search in which Around and AroundNew find only the rows that are allowed.
func (n *Neighbours) Among(allowed func(row int) bool) *Neighbours {
	among, hidden := *n, make([]int32, len(n.tree.Rows))
	among.hidden = &hidden
	for place, row := range n.tree.Rows {
		if !allowed(int(row)) {
			hidden[place] = 1
		}
	}
	return &among
}

// neighbourWorker holds what one goroutine needs to make neighbourhoods.
type neighbourWorker struct {
	*Neighbours
	Neighbourhood
	search *locality.Searcher

	// For the kernel from the tree's coordinates:
	kernel, norms []float64
	packed        linalg.Packed[float64]
	mul           linalg.Multiplier[float64]
	scratch       kernels.Scratch
	// For the kernel from the sparse rows, where the coordinates do not give it:
	evaluator *evaluator
	panel     panel
}

func (n *Neighbours) workers(k, rows int, visit func(Neighbourhood) error) ([]*neighbourWorker, error) {
	if n == nil || n.tree == nil || k < 1 || k > MaxNeighbours {
		return nil, fmt.Errorf("neighbourhoods come from Points.Neighbours, and hold 1 to %d points", MaxNeighbours)
	}
	if visit == nil {
		return nil, errors.New("neighbourhoods need a function to visit them")
	}
	all := make([]*neighbourWorker, min(n.points.space.Threads(), max(rows, 1)))
	for i := range all {
		all[i] = &neighbourWorker{Neighbours: n, search: n.tree.NewSearcher()}
		all[i].Worker, all[i].Kernel = i, new(mat.Dense)
		if n.hidden != nil {
			all[i].search.Hidden = *n.hidden
		}
		if !n.tree.Evaluates(n.geometry.kernel, DefaultTolerance) {
			all[i].evaluator = newEvaluator(n.geometry, DefaultTolerance)
		}
	}
	return all, nil
}

// deliver passes visit the neighbours that were just found for a row. It is a row of fresh, or a point if that is nil.
// outside is its squared norm in the features that the points lack.
func (w *neighbourWorker) deliver(visit func(Neighbourhood) error, row int, fresh *sparse.Rows, outside float64) error {
	w.Row, w.Near = row, w.Near[:0]
	for _, place := range w.search.Places {
		w.Near = append(w.Near, int(w.tree.Rows[place]))
	}
	if w.evaluator == nil {
		linalg.Alias(w.Kernel, w.denseKernel(outside))
		return visit(w.Neighbourhood)
	}
	r, members := &w.panel.raw, w.Near
	if fresh == nil {
		members = append(members, row)
	}
	if err := w.points.table.Gather(r, members); err != nil {
		return err
	}
	if fresh != nil {
		ids, values := fresh.Row(row)
		r.ID, r.Value = append(r.ID, ids...), append(r.Value, values...)
		r.EndRow()
	}
	kernel, err := w.evaluator.among(&w.panel)
	if err != nil {
		return err
	}
	linalg.Alias(w.Kernel, kernel)
	return visit(w.Neighbourhood)
}

// denseKernel computes the upper triangle of a neighbourhood's kernel from the tree's coordinates.
func (w *neighbourWorker) denseKernel(outside float64) linalg.Mat {
	x, n := w.search.Differences(), len(w.search.Places)+1
	w.kernel, w.norms = linalg.Grow(w.kernel, x.Cols*x.Cols), linalg.Grow(w.norms, x.Cols)
	k, rows := linalg.Shape(w.kernel, x.Cols, x.Cols), min(x.Cols, (n+7)&^7) // the product is fastest on 8 rows at a time
	w.packed.Pack(x, linalg.N)
	linalg.MulDouble(&w.mul, k.RowRange(0, rows), 1, x.ColRange(0, rows), linalg.T, &w.packed, false)
	clear(w.norms)
	for i := range n - 1 {
		w.norms[i] = k.At(i, i)
	}
	w.norms[n-1] = outside
	for i := range n {
		from := i &^ 15 // whole vectors, from just left of the diagonal
		row := k.Row(i)[from:]
		linalg.Distances(row, w.norms[from:], w.norms[i], 0)
		row[i-from] = 0
		linalg.AffineAbove(row, 1, 0, 0)
		w.geometry.kernel.Apply(row, &w.scratch)
	}
	return k.Slice(0, n, 0, n)
}

// Around passes to visit the k nearest other points of each listed row.
func (n *Neighbours) Around(ctx context.Context, rows []int, k int, visit func(Neighbourhood) error) error {
	workers, err := n.workers(k, len(rows), visit)
	if err != nil {
		return err
	}
	if len(rows) == 0 || slices.Min(rows) < 0 || slices.Max(rows) >= n.points.Len() {
		return fmt.Errorf("neighbourhoods need rows from 0 to %d", n.points.Len()-1)
	}
	places := tall.Invert(n.tree.Rows)
	return parallel.Each(ctx, len(workers), len(rows), func(worker, i int) error {
		workers[worker].search.Around(places[rows[i]], k)
		return workers[worker].deliver(visit, rows[i], nil, 0)
	})
}

// AroundNew passes to visit the k nearest points of each new row.
func (n *Neighbours) AroundNew(ctx context.Context, b *dataset.Batch, k int, visit func(Neighbourhood) error) error {
	workers, err := n.workers(k, b.Rows(), visit)
	if err != nil || b == nil {
		return cmp.Or(err, errors.New("neighbourhoods need rows"))
	}
	if b, err = n.points.prepareNew("the new rows", b, new(dataset.Batch)); err != nil {
		return err
	}
	fresh := sparse.Rows{Start: b.Start, Value: b.Value}
	for _, index := range b.Index {
		fresh.ID = append(fresh.ID, n.points.find(index))
	}
	return parallel.Each(ctx, len(workers), b.Rows(), func(worker, i int) error {
		w, outside := workers[worker], [1]float64{}
		row := sparse.Rows{Start: fresh.Start[i : i+2], ID: fresh.ID, Value: fresh.Value}
		n.tree.Project(&row, linalg.Shape(w.search.X, 1, n.tree.Dims), outside[:])
		w.search.AroundX(k)
		return w.deliver(visit, i, &fresh, outside[0])
	})
}

// Earlier puts the points in a random sequence, and passes to visit the k nearest earlier points of each.
func (n *Neighbours) Earlier(ctx context.Context, k int, visit func(Neighbourhood) error) error {
	workers, err := n.workers(k, math.MaxInt, visit)
	if err != nil {
		return err
	}
	var searchers []*locality.Searcher
	for _, w := range workers {
		searchers = append(searchers, w.search)
	}
	return n.tree.Earlier(ctx, n.points.space, searchers, k, func(worker, row int) error {
		return workers[worker].deliver(visit, row, nil, 0)
	})
}
