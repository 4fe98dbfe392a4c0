package farfield

import (
	"context"
	"slices"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tiling"
)

// An Operand returns a source leaf's rows of the matrix to multiply by, in *buffer if it needs one.
type Operand func(leaf int, buffer *[]float64) (linalg.Mat, error)

// A Receiver takes a term of a target leaf's rows of the product, from the given column on. Goroutines call it at the
// same time, for different leaves, each with a buffer of its own.
type Receiver func(leaf, column int, term linalg.Mat, buffer *[]float64) error

// mostWidth is the most columns that are multiplied at a time.
const mostWidth = 128

// productBytes is the memory for multiplying by that many columns at a time.
func (f *Field) productBytes(width int) int64 {
	worker := f.widest * (f.widest + 4*width)
	return 8 * int64(2*f.ranks*width+f.space.Threads()*worker)
}

// Multiply multiplies the field by an operand of that many columns. The result does not depend on the threads.
// It must not be called by two goroutines at once.
func (f *Field) Multiply(ctx context.Context, columns int, x Operand, receive Receiver) error {
	width := min(mostWidth, vectorWidth*tiling.Count(columns, vectorWidth))
	for width > vectorWidth && !f.space.Fits(2*f.productBytes(width)) {
		width -= vectorWidth
	}
	p := &product{Field: f, operand: x, receive: receive, width: width, state: f.state}
	if width > vectorWidth {
		release, err := f.space.Reserve(ctx, task, f.productBytes(width))
		if err != nil {
			return err
		}
		defer release()
		p.state = linalg.Aligned[float64](2 * f.ranks * width)
	}
	for range f.space.Threads() {
		p.workers = append(p.workers, &productWorker{evaluator: evaluator{Partition: f.Partition}})
	}
	for i := range tiling.Count(columns, width) {
		p.columns = tiling.Span{Hi: columns}.Piece(i, width)
		if err := p.run(ctx); err != nil {
			return err
		}
	}
	return nil
}

// product is one call of Multiply. Each node has weights, which stand for the operand at all its points, and sums, which
// stand for the result. Both have a row for each landmark.
type product struct {
	*Field
	operand Operand
	receive Receiver
	columns tiling.Span
	width   int
	state   []float64
	workers []*productWorker
}

type productWorker struct {
	evaluator
	coefficients, candidates, others []float64
}

func (p *product) weights(n *node) linalg.Mat {
	b := &p.bases[n.id]
	return linalg.Shape(p.state[b.first*p.width:], len(b.places), p.width)
}

func (p *product) sums(n *node) linalg.Mat {
	b := &p.bases[n.id]
	return linalg.Shape(p.state[(p.ranks+b.first)*p.width:], len(b.places), p.width)
}

// run goes up the tree and down again.
func (p *product) run(ctx context.Context) error {
	clear(p.state)
	each := func(level []*node, step func(*productWorker, *node) error) error {
		return parallel.Each(ctx, len(p.workers), len(level), func(worker, i int) error {
			if len(p.bases[level[i].id].places) == 0 {
				return nil
			}
			return step(p.workers[worker], level[i])
		})
	}
	for _, level := range p.levels {
		if err := each(level, p.gatherWeights); err != nil {
			return err
		}
	}
	if err := each(p.nodes, p.interact); err != nil {
		return err
	}
	for _, level := range slices.Backward(p.levels) {
		if err := each(level, p.scatterSums); err != nil {
			return err
		}
	}
	return nil
}

// gatherWeights moves the weights of a node's candidates onto its landmarks.
func (p *product) gatherWeights(w *productWorker, n *node) error {
	if !n.isSource {
		return nil
	}
	b := &p.bases[n.id]
	var candidates linalg.Mat
	if n.isLeaf() {
		x, err := p.operand(n.leaves.Lo, &w.candidates)
		if err != nil {
			return err
		}
		candidates = x.ColRange(p.columns.Lo, p.columns.Hi)
	} else {
		left, right := p.weights(n.left), p.weights(n.right)
		candidates = linalg.Scratch(&w.candidates, len(b.order), p.width)
		copy(candidates.Data, left.Data)
		copy(candidates.Data[len(left.Data):], right.Data)
	}
	own, others := p.weights(n), linalg.Scratch(&w.others, b.coefficients.Cols, p.width)
	clear(others.Data)
	for i, candidate := range b.order[:own.Rows] {
		copy(own.Row(i), candidates.Row(int(candidate)))
	}
	for i, candidate := range b.order[own.Rows:] {
		copy(others.Row(i), candidates.Row(int(candidate)))
	}
	coefficients, err := p.shelf.get(b.coefficients, &w.coefficients)
	w.addProduct(own, coefficients, linalg.N, others)
	return err
}

// interact sums, at a node's landmarks, the kernel times the weights of the nodes that are far from it. Both nodes of a
// pair compute its block, so that no two threads write the same sums.
func (p *product) interact(w *productWorker, n *node) error {
	if !n.isTarget {
		return nil
	}
	w.focus(n, p.bases[n.id].landmarks)
	for _, far := range n.far {
		w.addProduct(p.sums(n), w.against(p.bases[far.id].landmarks), linalg.N, p.weights(far))
	}
	return nil
}

// scatterSums interpolates the sums at a node's landmarks to its candidates.
func (p *product) scatterSums(w *productWorker, n *node) error {
	if !n.isTarget {
		return nil
	}
	b := &p.bases[n.id]
	coefficients, err := p.shelf.get(b.coefficients, &w.coefficients)
	if err != nil {
		return err
	}
	own, others := p.sums(n), linalg.Scratch(&w.others, b.coefficients.Cols, p.width)
	clear(others.Data)
	w.addProduct(others, coefficients, linalg.T, own)
	candidates := linalg.Scratch(&w.candidates, len(b.order), p.width)
	for i, candidate := range b.order[:own.Rows] {
		copy(candidates.Row(int(candidate)), own.Row(i))
	}
	for i, candidate := range b.order[own.Rows:] {
		copy(candidates.Row(int(candidate)), others.Row(i))
	}
	if n.isLeaf() {
		return p.receive(n.leaves.Lo, p.columns.Lo, candidates.ColRange(0, p.columns.Len()), &w.others)
	}
	left, right := p.sums(n.left).Data, p.sums(n.right).Data
	linalg.Axpy(1, candidates.Data[:len(left)], left)
	linalg.Axpy(1, candidates.Data[len(left):], right)
	return nil
}

// MultiplyNear is Multiply for the near tiles of a partition that Between made. Those of a symmetric one are the engine's.
func (f *Field) MultiplyNear(ctx context.Context, columns int, x Operand, receive Receiver) error {
	workers := make([]productWorker, f.space.Threads())
	return parallel.Each(ctx, len(workers), f.targets.leaves.Len(), func(worker, leaf int) error {
		w, targets := &workers[worker], &f.leaves[leaf]
		w.Partition, w.centre = f.Partition, linalg.Grow(w.centre, f.dims)
		sum := linalg.Scratch(&w.others, len(targets.Norms), linalg.Padded(columns))
		clear(sum.Data)
		for _, near := range f.Near[leaf] {
			weights, err := x(int(near), &w.candidates)
			if err != nil {
				return err
			}
			tile := linalg.Scratch(&w.block, sum.Rows, tiling.Stride).ColRange(0, weights.Rows)
			for i := range tile.Rows {
				targets.Point(i, w.centre)
				w.exactRow(tile.Row(i), w.centre, &f.leaves[near])
			}
			w.addProduct(sum, tile, linalg.N, weights)
		}
		return receive(leaf, 0, sum.ColRange(0, columns), &w.candidates)
	})
}
