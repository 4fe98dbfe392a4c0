package kernelgen

import (
	"context"
	"errors"
	"fmt"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
)

// evaluator computes tiles for one worker. It keeps the last strip, which serves a whole row of tiles.
type evaluator struct {
	*geometry
	recomputeBelow float64 // see geometry.cancellation
	order          []int32 // the order in which strips count the rows; nil for the points' own

	strip   strip
	span    tiling.Span // of strip
	mul     linalg.Multiplier[float64]
	scratch kernels.Scratch
	buffer  []float64

	ownBuffers ownBuffers
}

func newEvaluator(g *geometry, tolerance float64) *evaluator {
	return &evaluator{geometry: g, recomputeBelow: g.cancellation(tolerance)}
}

// seek makes the rows in span the left operand.
func (e *evaluator) seek(p *Points, span tiling.Span) error {
	if e.span == span {
		return nil
	}
	e.span = tiling.Span{}
	if err := p.table.Read(&e.strip.raw, span, e.order); err != nil {
		return err
	}
	e.strip.prepare(e.geometry)
	e.span = span
	return nil
}

// tile returns the kernel between the strip and a panel, in the evaluator's own buffer. Only a caller's kernel can fail.
func (e *evaluator) tile(p *panel) (linalg.Mat, error) {
	padded := e.padded()
	return padded.ColRange(0, p.raw.Len()), e.compute(padded, p)
}

// padded returns the evaluator's buffer as a tile of full width, with a row for each of the strip's.
func (e *evaluator) padded() linalg.Mat {
	e.buffer = linalg.Grow(e.buffer, tiling.Side*tiling.Stride)
	return linalg.Mat{Rows: e.strip.raw.Len(), Cols: tiling.Side, Stride: tiling.Stride, Data: e.buffer}
}

// among returns the kernel among the rows of p.raw, in the evaluator's own buffer.
func (e *evaluator) among(p *panel) (linalg.Mat, error) {
	p.prepare(e.geometry)
	raw := &e.strip.raw
	e.span, raw.Start = tiling.Span{}, append(raw.Start[:0], p.raw.Start...)
	raw.ID, raw.Value = append(raw.ID[:0], p.raw.ID...), append(raw.Value[:0], p.raw.Value...)
	e.strip.prepare(e.geometry)
	return e.tile(p)
}

// fill writes the tile to dst. It needs no copy when dst is laid out like the buffer.
func (e *evaluator) fill(dst linalg.Mat, p *panel) error {
	if dst.Cols == tiling.Side && dst.Stride == tiling.Stride {
		return e.compute(dst, p)
	}
	tile, err := e.tile(p)
	if err != nil {
		return err
	}
	dst.CopyFrom(tile)
	return nil
}

// compute writes the tile to the first columns of out, and may use the others.
func (e *evaluator) compute(out linalg.Mat, p *panel) error {
	s, n := &e.strip, p.raw.Len()
	if e.kernel.Family == kernels.OfVectors {
		return e.callOwn(out.ColRange(0, n), s.dense.RowRange(0, out.Rows), p.dense)
	}
	e.measure(out, p)
	for i := range out.Rows { // each row goes through all the steps while it is in the L1 cache
		row := out.Row(i)[:n]
		ids, values := s.rare.Row(i)
		p.postings.addProducts(row, ids, values, e.kernel.Family == kernels.OfManhattan)
		if e.kernel.Family == kernels.OfProduct {
			e.finishProducts(row, i, p)
		} else if linalg.Distances(row, p.norms, s.norms[i], e.recomputeBelow) {
			e.recomputeCancelled(row, i, p)
		}
		e.kernel.Apply(row, &e.scratch)
	}
	return nil
}

// measure writes the inner products of the strip and a panel, without the part of the rare features.
func (e *evaluator) measure(out linalg.Mat, p *panel) {
	switch dense := e.strip.dense.ColRange(0, e.dense); {
	case e.kernel.Family == kernels.OfManhattan: // times −½, so that linalg.Distances can treat it as an inner product
		linalg.AbsDiff(&e.mul, out, -0.5, dense, linalg.N, &p.packed, false)
	case e.sparse > 0:
		linalg.MulSparse(out, &e.strip.left, &p.right)
		linalg.MulDouble(&e.mul, out, 1, dense, linalg.N, &p.packed, true)
	default:
		linalg.MulDouble(&e.mul, out, 1, dense, linalg.N, &p.packed, false)
	}
}

// finishProducts corrects a row of inner products for the features' origins, and normalises it if the kernel does.
func (e *evaluator) finishProducts(row []float64, i int, p *panel) {
	if e.originWeights != nil {
		linalg.Affine(row, 1, e.strip.shifts[i])
		linalg.Axpy(1, p.shifts, row)
	}
	if e.kernel.Normalised {
		linalg.Times(row, p.inverse)
		linalg.Affine(row, inverseNorm(e.strip.norms[i]), 0)
	}
	if e.kernel.OfFingerprints {
		kernels.DivideByUnion(row, p.norms, e.strip.norms[i], &e.scratch)
	}
}

// recomputeCancelled recomputes the distances that lost too many digits.
func (e *evaluator) recomputeCancelled(row []float64, i int, p *panel) {
	norm := e.strip.norms[i]
	for j, d := range row {
		if d < e.recomputeBelow*(norm+p.norms[j]) {
			row[j] = e.distance(&e.strip.raw, i, &p.raw, j)
		}
	}
}

// diagonal writes k(x, x) for each of the rows.
func (e *evaluator) diagonal(dst []float64, s *split) error {
	if e.kernel.Family == kernels.OfVectors {
		return e.ownDiagonal(dst, s.dense)
	}
	for i := range dst {
		switch {
		case e.kernel.Family != kernels.OfProduct:
			dst[i] = 0
		case e.kernel.OfFingerprints, e.kernel.Normalised && s.norms[i] > 0:
			dst[i] = 1
		default:
			dst[i] = max(s.norms[i], 0)
		}
	}
	e.kernel.Apply(dst, &e.scratch)
	return nil
}

// tiles is a pass.Block: the kernel between all the points and the columns in its panels.
type tiles struct {
	points   *Points
	geometry *geometry
	first    int // the number of the first column
	columns  int
	panels   []panel
	workers  []*evaluator
	release  func()
}

func newTiles(p *Points, g *geometry, tolerance float64, workers int) *tiles {
	t := &tiles{points: p, geometry: g, release: func() {}}
	for range workers {
		t.workers = append(t.workers, newEvaluator(g, tolerance))
	}
	return t
}

// load prepares n columns, whose rows read supplies a span at a time.
func (t *tiles) load(ctx context.Context, n int, read func(r *sparse.Rows, span tiling.Span) error) error {
	count := tiling.Count(n, tiling.Side)
	t.columns = n
	t.panels = append(t.panels, make([]panel, max(0, count-len(t.panels)))...)
	return parallel.Each(ctx, len(t.workers), count, func(_, i int) error {
		p := &t.panels[i]
		if err := read(&p.raw, tiling.Span{Hi: n}.Piece(i, tiling.Side)); err != nil {
			return err
		}
		p.prepare(t.geometry)
		return nil
	})
}

// checkTile returns an error unless dst, with its first entry at (row, col), is a tile of a block of the given size.
func checkTile(dst *mat.Dense, row, col, rows, cols int) error {
	if dst == nil || dst.IsEmpty() {
		return errors.New("the tile to fill is nil or empty")
	}
	r, c := dst.Dims()
	if min(row, col) < 0 || row > rows-r || col > cols-c {
		return fmt.Errorf("a %d×%d tile at (%d, %d) is outside the block of %d×%d", r, c, row, col, rows, cols)
	}
	return nil
}

func (t *tiles) Fill(worker int, dst *mat.Dense, row, col int) error {
	if err := checkTile(dst, row, col-t.first, t.points.Len(), t.columns); err != nil {
		return err
	}
	if r, c := dst.Dims(); max(r, c) > tiling.Side || (col-t.first)%tiling.Side != 0 {
		return fmt.Errorf("tiles are at most %[1]d×%[1]d, and start a multiple of %[1]d columns into the block",
			tiling.Side)
	}
	if worker < 0 || worker >= len(t.workers) {
		return fmt.Errorf("the block was opened for %d workers, and has no worker %d", len(t.workers), worker)
	}
	out, e := linalg.FromGonum(dst), t.workers[worker]
	if err := e.seek(t.points, tiling.Span{Lo: row, Hi: row + out.Rows}); err != nil {
		return err
	}
	if err := e.fill(out, &t.panels[(col-t.first)/tiling.Side]); err != nil || e.kernel.Family != kernels.OfVectors {
		return err
	}
	return e.checkOwnTile(t.points, out)
}

func (t *tiles) Close() error {
	t.release()
	return nil
}

// openTiles returns the tiles of the kernel between p and n columns, whose rows read supplies. extraBytes is the memory
// that those rows need beyond what as many points would.
func (p *Points) openTiles(ctx context.Context, g *geometry, workers, n int, extraBytes int64,
	read func(*sparse.Rows, tiling.Span) error,
) (*tiles, error) {
	release, err := p.space.Reserve(ctx, "the kernel at the landmarks", g.panelBytes(n)+g.stripBytes(workers)+extraBytes)
	if err != nil {
		return nil, err
	}
	t := newTiles(p, g, 0, workers)
	t.release = release
	if err := t.load(ctx, n, read); err != nil {
		return nil, closing(err, t)
	}
	return t, nil
}

// openColumns returns the tiles of the listed columns of K.
func (p *Points) openColumns(ctx context.Context, g *geometry, workers int, index []int) (*tiles, error) {
	return p.openTiles(ctx, g, workers, len(index), 0, func(r *sparse.Rows, span tiling.Span) error {
		return p.table.Gather(r, index[span.Lo:span.Hi])
	})
}

// openCrossTiles returns the tiles of the kernel between p and other points, whose rows may be much longer.
func (p *Points) openCrossTiles(ctx context.Context, g *geometry, workers int, z *Points) (*tiles, error) {
	extraEntries := max(0, z.table.Entries()-int64(z.Len())*g.entries)
	return p.openTiles(ctx, g, workers, z.Len(), (entryBytes+scatteredBytes)*extraEntries,
		func(r *sparse.Rows, span tiling.Span) error { return z.table.Read(r, span, nil) })
}
