package approx

import (
	"cmp"
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx/internal/lanczos"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// krylovBlock is a part of an orthonormal basis of [C, K·C, K²·C, …]. With Y the product of K and the block before,
// and B all the blocks before, it is (Y − B·overlap)·toBasis. For the first block Y is C, unless it
// is random, and has no toBasis.
type krylovBlock struct {
	q                *pass.Tall
	first            int // its place in the basis
	overlap, toBasis linalg.Mat
}

func (b krylovBlock) end() int { return b.first + b.q.Cols() }

func (b krylovBlock) rowsOf(a linalg.Mat) linalg.Mat { return a.RowRange(b.first, b.end()) }

// krylov is project for a refinement that keeps every basis: block Lanczos, as in Musco and Musco, "Randomized block
// Krylov methods", NIPS 2015. Each product gives its block's part of the core, so the last pass needs only the last block.
func (j *job) krylov(ctx context.Context) (*candidate, error) {
	d, err := j.columnBasis(ctx, 0) // pass 1
	if err != nil {
		return nil, err
	}
	first, err := j.firstBlock(ctx, d)
	if err != nil {
		return nil, err
	}
	n := j.krylovWidth()
	core, blocks := linalg.New(n, n), []krylovBlock{first}
	for next := first; next.q != nil; { // until K maps the basis into itself, if that comes first
		last := next
		n = last.end()
		if len(blocks) > j.Refine || n == j.m {
			own, err := j.coreIn(ctx, pass.NewCore("Cᵀ·K·C", last.q)) // the last pass
			if err != nil {
				return nil, err
			}
			core.Slice(last.first, n, last.first, n).CopyFrom(own)
			break
		}
		if next, err = j.nextBlock(ctx, blocks, core); err != nil { // a pass each
			return nil, err
		}
		if next.q != nil {
			blocks = append(blocks, next)
		}
	}
	return d, j.bestRitzPairs(ctx, d, blocks, core.Slice(0, n, 0, n))
}

func (j *job) krylovWidth() int { return min(j.m, (min(j.Refine, j.m)+1)*j.Columns) }

// bestRitzPairs is rayleighRitz for the blocks, which it closes, cut to rank c.
func (j *job) bestRitzPairs(ctx context.Context, d *candidate, blocks []krylovBlock, core linalg.Mat) error {
	values, u, err := factor.Eigen(ctx, j.space.Threads(), core)
	if err != nil {
		return err
	}
	floor := j.noiseFloor(floats.Norm(values, math.Inf(1)))
	rank := max(1, floats.Count(func(v float64) bool { return math.Abs(v) > floor }, values))
	d.Values, u = largest(values, u, min(cmp.Or(j.Rank, j.Columns), rank))
	d.projected = true
	defer basisOf(blocks).Close()
	if d.Vectors, err = j.combine(ctx, blocks, u); err != nil || j.points == nil {
		return err
	}
	return j.krylovMap(ctx, d, blocks, u)
}

// firstBlock returns the basis of the columns. If that lies mostly on the landmarks' own rows, K is nearly diagonal, and
// its powers would lead to no rows but their neighbours. Random vectors, which reach all rows, then take its place.
func (j *job) firstBlock(ctx context.Context, d *candidate) (b krylovBlock, err error) {
	own, err := tall.Gather(d.Vectors, d.Landmarks)
	elsewhere := 1 - linalg.Inner(own, own)/float64(own.Cols)
	if even := 1 - float64(j.Columns)/float64(j.m); err != nil || even == 0 || elsewhere > even/3 {
		return krylovBlock{q: d.Vectors, toBasis: d.weights}, err
	}
	d.Vectors.Close()
	if b.q, err = j.keep(tall.Gaussian(ctx, j.space, j.m, j.Columns, j.rng.Uint64())); err != nil {
		return b, err
	}
	_, err = j.orthonormalise(ctx, b.q, 0)
	return b, err
}

// nextBlock multiplies the last block by K, in a pass. It returns what is new in the product, with no q if nothing
// is, and adds what the product tells to the core's lower triangle.
func (j *job) nextBlock(ctx context.Context, blocks []krylovBlock, core linalg.Mat) (next krylovBlock, err error) {
	last := blocks[len(blocks)-1]
	y, err := j.multiply(ctx, "K·Q", last.q)
	if err != nil {
		return next, err
	}
	split, err := basisOf(blocks).Split(ctx, y, j.noiseFloor, j.loss())
	if err != nil {
		return next, err
	}
	next = krylovBlock{first: last.end(), overlap: split.Overlap, toBasis: split.Map}
	split.Overlap.TransposeTo(core.Slice(last.first, next.first, 0, next.first))
	if split.R.Rows > 0 {
		next.q = y
		core.Slice(next.first, next.end(), last.first, next.first).CopyFrom(split.R)
	}
	return next, nil
}

func basisOf(blocks []krylovBlock) (basis lanczos.Basis) {
	for _, b := range blocks {
		basis = append(basis, b.q)
	}
	return basis
}

// combine returns the blocks, side by side, times u.
func (j *job) combine(ctx context.Context, blocks []krylovBlock, u linalg.Mat) (*pass.Tall, error) {
	sum, err := j.keep(tall.New(ctx, j.space, j.m, u.Cols))
	if err != nil {
		return nil, err
	}
	return sum, basisOf(blocks).AddProduct(ctx, sum, u)
}

// krylovMap finds W with K·W = V, where V is the blocks times u, by undoing the recurrence. It overwrites u.
// Random vectors are no product with K, so with those W is V/Values, as for MEKA.
func (j *job) krylovMap(ctx context.Context, d *candidate, blocks []krylovBlock, u linalg.Mat) (err error) {
	d.weights = linalg.Mat{}
	if blocks[0].toBasis.Rows == 0 {
		u.ScaleColumns(inverseAbove(d.Values, 0))
		d.through, err = j.combine(ctx, blocks, u)
		return err
	}
	before := linalg.New(u.Rows, u.Cols)
	for i, b := range slices.Backward(blocks[1:]) {
		z := j.product(b.toBasis, b.rowsOf(u))
		blocks[i].rowsOf(before).CopyFrom(z)
		linalg.Gemm(j.space.Threads(), u.RowRange(0, b.first), -1, b.overlap, linalg.N, z, linalg.N, 1)
	}
	if d.through, err = j.combine(ctx, blocks[:len(blocks)-1], before); err != nil {
		return err
	}
	return tall.AddRows(d.through, d.Landmarks, 1, j.product(blocks[0].toBasis, blocks[0].rowsOf(u)))
}
