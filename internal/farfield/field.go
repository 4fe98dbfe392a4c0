package farfield

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/pass"
)

// Field is the part of a kernel matrix that is in the far pairs of a partition.
type Field struct {
	*Partition
	Cost
	// Error is the root mean square error of an entry of the whole matrix, as measured on sampled rows.
	Error float64

	space  *pass.Workspace
	shelf  *shelf    // keeps the bases' coefficients, in memory or in a scratch file, and the field's reserved memory
	bases  []basis   // by node
	ranks  int       // the number of landmarks in all the nodes
	widest int       // the most candidates of any node
	state  []float64 // the nodes' multipole weights and local sums, reused by products of up to vectorWidth columns
}

// A basis is a node's interpolative decomposition: it gives the kernel between any far point and the node's candidates from
// that at its landmarks, which are the skeleton. The candidates are the points of a leaf, or else the landmarks of the two children.
type basis struct {
	order        []uint16   // indices into the candidates, with the landmarks first
	places       []int32    // the landmarks' positions among the points of all the leaves; see gather
	landmarks    linalg.Mat // their coordinates
	coefficients shelved    // a row for each landmark, and a column for each other candidate
	first        int        // the number of landmarks in the nodes before this one
}

// effort says how closely the landmarks must reproduce the kernel between a node's candidates and a sample of its far points.
type effort struct {
	threshold    float64 // the largest root mean square error of a candidate's row, over the sample
	oversampling float64 // the least size of the sample, for each landmark
}

const (
	// The first attempt has this share of the tolerance as its threshold. Each later one has a larger sample.
	firstThreshold, firstOversampling, moreOversampling = 0.3, 4, 1.6
	// The error is measured on a few random rows and may come out low, so it is accepted only up to this share of the tolerance.
	acceptedError = 0.7
	mostAttempts  = 4
	// Beyond these sizes a node takes longer to compress than it could save.
	mostCandidates, mostSamples = 2048, 16384
)

// Build picks the landmarks, more strictly each time until the measured error is within the tolerance. It gives up with
// ErrRanks if a node is too large to compress or a product would cost more than mostEntries, in the unit of [Cost]. It gives
// up with ErrInaccurate after mostAttempts. The caller closes the result.
func (p *Partition) Build(ctx context.Context, space *pass.Workspace, mostEntries float64) (*Field, error) {
	b, err := p.newBuilder(ctx, space)
	if err != nil {
		return nil, err
	}
	defer b.close()
	check, err := p.newCheck(ctx, space)
	if err != nil {
		return nil, err
	}
	e, goal := p.firstEffort(), acceptedError*p.kernel.Tolerance
	for range mostAttempts {
		f := &Field{Partition: p, space: space, shelf: &shelf{space: space}, bases: make([]basis, len(p.nodes))}
		if err := f.attempt(ctx, b, e, check, mostEntries); err != nil {
			f.Close()
			return nil, err
		}
		if f.Error <= goal {
			return f, nil
		}
		f.Close()
		// The next threshold aims at half the goal, but falls by no more than the factor boldest. A larger miss comes from
		// too coarse a sample, which no threshold cures.
		const boldest = 0.02
		e = effort{e.threshold * max(goal/f.Error/2, boldest), e.oversampling * moreOversampling}
	}
	return nil, ErrInaccurate
}

func (p *Partition) firstEffort() effort {
	return effort{firstThreshold * p.kernel.Tolerance, firstOversampling}
}

// attempt finds the bases from the leaves up, and measures their error.
func (f *Field) attempt(ctx context.Context, b *builder, e effort, check *check, mostEntries float64) error {
	leafRank, err := b.leafRank(ctx, e)
	if err != nil {
		return err
	}
	var done atomic.Int64
	defer f.space.Report(task, 1, 1)
	for _, level := range f.levels {
		err := parallel.Each(ctx, len(b.workers), len(level), func(worker, i int) error {
			f.space.Report(task, done.Add(1), int64(len(f.nodes))+1)
			if !level[i].hasFar() {
				return nil
			}
			return f.findBasis(ctx, b.workers[worker], level[i], leafRank, e)
		})
		if err != nil {
			return err
		}
		// The levels above still count as rank 0, so this is a lower bound, which ends a hopeless build early.
		if f.Cost = f.cost(func(n *node) int { return len(f.bases[n.id].places) }); f.Product > mostEntries {
			return ErrRanks
		}
	}
	for i := range f.bases {
		f.bases[i].first = f.ranks
		f.ranks, f.widest = f.ranks+len(f.bases[i].places), max(f.widest, len(f.bases[i].order))
	}
	// The least that a product needs is set aside now, so that later work leaves room for it.
	if err := f.shelf.hold(ctx, f.productBytes(vectorWidth)); err != nil {
		return err
	}
	f.state = linalg.Aligned[float64](2 * f.ranks * vectorWidth)
	f.Error, err = check.errorOf(ctx, f)
	return err
}

// findBasis picks a node's landmarks and stores its basis. Its children must have theirs already.
func (f *Field) findBasis(ctx context.Context, w *buildWorker, n *node, leafRank int, e effort) error {
	var candidates []int32
	expected := leafRank
	if n.isLeaf() {
		candidates = f.placesOf(n)
	} else {
		left, right := f.bases[n.left.id].places, f.bases[n.right.id].places
		candidates, expected = slices.Concat(left, right), max(len(left), len(right))
	}
	pivots, coefficients, err := w.pickLandmarks(ctx, n, candidates, expected, e)
	if err != nil {
		return err
	}
	b, isLandmark := &f.bases[n.id], make([]bool, len(candidates))
	b.order, b.places = make([]uint16, 0, len(candidates)), make([]int32, 0, len(pivots))
	for _, pivot := range pivots {
		b.order, b.places, isLandmark[pivot] = append(b.order, uint16(pivot)), append(b.places, candidates[pivot]), true
	}
	for i := range candidates {
		if !isLandmark[i] {
			b.order = append(b.order, uint16(i))
		}
	}
	b.landmarks = f.gather(new([]float64), b.places)
	// The landmarks' own columns are the identity, so only the others are kept. The Gram matrix's buffer is free by now.
	others := linalg.Scratch(&w.gram, len(pivots), len(candidates)-len(pivots))
	for i := range others.Rows {
		from, to := coefficients.Row(i), others.Row(i)
		for j, candidate := range b.order[len(pivots):] {
			to[j] = from[candidate]
		}
	}
	if b.coefficients, err = f.shelf.put(ctx, others); err != nil {
		return err
	}
	const basisBytes = 320
	return f.shelf.hold(ctx, int64(basisBytes+2*len(candidates)+(4+8*f.dims)*len(pivots)))
}

// Close gives back the field's memory and its file.
func (f *Field) Close() { f.shelf.close() }

// builder is the working memory of Build.
type builder struct {
	*Partition
	workers []*buildWorker
	release func()
}

type buildWorker struct {
	evaluator
	interpolator
	sampler     sampler
	own, others []float64

	space    *pass.Workspace
	reserved int64
	release  func()
}

func (p *Partition) newBuilder(ctx context.Context, space *pass.Workspace) (*builder, error) {
	release, err := space.Reserve(ctx, task, coverBytes*int64(p.points()))
	if err != nil {
		return nil, err
	}
	covers, err := p.covers(ctx, space.Threads())
	if err != nil {
		release()
		return nil, err
	}
	b := &builder{Partition: p, release: release}
	for range space.Threads() {
		b.workers = append(b.workers, &buildWorker{
			evaluator: evaluator{Partition: p}, sampler: sampler{Partition: p, covers: covers}, space: space, release: func() {},
		})
	}
	return b, nil
}

// points returns the number of points in all the leaves.
func (p *Partition) points() int {
	if p.sources == p.targets {
		return p.rows(p.sources)
	}
	return p.rows(p.sources) + p.rows(p.targets)
}

func (b *builder) close() {
	b.release()
	for _, w := range b.workers {
		w.release()
	}
}

// pickLandmarks returns those of a node's candidates from which the kernel at all of them follows, and how it does.
// pivots are indices into candidates, and coefficients has a row for each pivot and a column for each candidate, valid until
// the worker's next call. The sample of far points is sized for the expected rank, and grows if the rank turns out higher.
func (w *buildWorker) pickLandmarks(ctx context.Context, n *node, candidates []int32, expected int, e effort,
) (pivots []int, coefficients linalg.Mat, err error) {
	const margin = 1.25 // so that a slightly higher rank does not need another sample
	if len(candidates) == 0 {
		return nil, coefficients, nil
	}
	w.focus(n, w.gather(&w.own, candidates))
	for {
		wanted := int(margin * e.oversampling * float64(expected+1))
		sample, extra := w.sampler.sample(n, wanted)
		if len(candidates) > mostCandidates || len(sample) > mostSamples {
			return nil, coefficients, ErrRanks
		}
		if err := w.reserve(ctx, interpolatorBytes(len(candidates), len(sample))); err != nil {
			return nil, coefficients, err
		}
		pivots, coefficients = w.decompose(w.against(w.gather(&w.others, sample)), e.threshold*e.threshold*float64(len(sample)))
		// The sample always has one point for each far node, and only the extra ones count as oversampling. If there are fewer
		// than were wanted, the sampler has no more to give.
		isEnough := e.oversampling*float64(len(pivots)) <= float64(extra)
		if isEnough || extra < wanted || len(pivots) == len(candidates) {
			return pivots, coefficients, nil
		}
		expected = len(pivots)
	}
}

// leafRank returns the mean rank of a few evenly spaced leaves, which sizes every leaf's first sample. Some leaf always has
// far nodes, since a partition with no far pair is refused with ErrNotFar.
func (b *builder) leafRank(ctx context.Context, e effort) (int, error) {
	const triedLeaves, firstGuess = 8, 16
	var leaves []*node
	for _, leaf := range b.levels[0] {
		if leaf.hasFar() {
			leaves = append(leaves, leaf)
		}
	}
	var sum atomic.Int64
	tried := min(triedLeaves, len(leaves))
	err := parallel.Each(ctx, len(b.workers), tried, func(worker, i int) error {
		leaf := leaves[(2*i+1)*len(leaves)/(2*tried)]
		pivots, _, err := b.workers[worker].pickLandmarks(ctx, leaf, b.placesOf(leaf), firstGuess, e)
		sum.Add(int64(len(pivots)))
		return err
	})
	return int(sum.Load())/tried + 1, err
}

// reserve raises the worker's share of the budget to the given bytes, less what every thread has anyway.
func (w *buildWorker) reserve(ctx context.Context, bytes int64) error {
	const ownBytes = 4 << 20
	if bytes -= ownBytes; bytes <= w.reserved {
		return nil
	}
	// The old share goes back first, so that the two need not fit together. If Reserve fails, a second release does nothing.
	w.release()
	release, err := w.space.Reserve(ctx, task, bytes)
	if err != nil {
		return err
	}
	w.reserved, w.release = bytes, release
	return nil
}
