package approx

import (
	"context"
	"errors"
	"io"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// meka is Si, Hsieh and Dhillon, "Memory efficient kernel approximation", ICML 2014, with the exact core in place of
// their sampled one, and the joint shift. D is K without its entries between different parts.
func (j *job) meka(ctx context.Context) (*candidate, error) {
	return j.bestDraw(ctx, func(j *job) (*candidate, error) {
		parts, err := j.partition(ctx)
		if err != nil {
			return nil, err
		}
		d := &candidate{Model: Model{blocks: new(blockBasis)}, projected: true}
		b := d.blocks
		if b.rows, d.Landmarks, err = j.selectInParts(ctx, parts); err != nil {
			return nil, err
		}
		if err := j.refineParts(ctx, "C by parts", b, parts); err != nil { // pass 1
			return nil, err
		}
		for range j.Refine {
			if err := j.refineParts(ctx, "K·Q by parts", b, parts); err != nil { // a pass each
				return nil, err
			}
		}
		core, err := j.coreIn(ctx, pass.NewPartCore("Cᵀ·K·C", b.rows, b.widths)) // pass 2
		if err != nil {
			return nil, err
		}
		values, u, err := factor.Eigen(ctx, j.space.Threads(), core)
		if err != nil {
			return nil, err
		}
		d.Values, b.rotation = largest(values, u, j.Rank)
		if j.Rank > 0 {
			b.rotation = b.rotation.Clone() // lets the other columns go
		}
		d.Vectors = b.tall()
		d.shiftToTrace(j.trace)
		return d, nil
	})
}

func widenForParts(j *job, w *widths) {
	rank := j.allColumns(j.m)
	// The core is summed in a tall matrix, and the error may need a pass with all of V.
	w.raise(widths{pass: rank, eigen: rank, tall: max(3*j.Columns+1, j.Columns+1+rank*rank/j.m)})
	w.working = max(j.engine.PartBytes(j.Parts, j.Columns), tall.SweepBytes(j.space, j.m, 2*rank))
}

// selectInParts draws landmarks in each part. It returns them, and the block-diagonal matrix that picks their columns.
func (j *job) selectInParts(ctx context.Context, parts [][]int) (s *pass.Tall, landmarks []int, err error) {
	width := min(j.Columns, len(slices.MaxFunc(parts, func(a, b []int) int { return len(a) - len(b) })))
	partOf := make([]int, j.m)
	for p, rows := range parts {
		for _, row := range rows {
			partOf[row] = p
		}
	}
	s, err = j.keep(tall.Generate(ctx, j.space, j.m, width+1, func(lo int, p []linalg.Mat) error {
		p[0].Zero()
		for i := range p[0].Rows {
			p[0].Set(i, width, float64(partOf[lo+i]))
		}
		return nil
	}))
	if err != nil {
		return nil, nil, err
	}
	for _, rows := range parts {
		index := draw.Uniform(j.rng, len(rows), min(width, len(rows)))
		for i, place := range index {
			index[i] = rows[place]
		}
		if err := tall.AddAt(s, index, 1); err != nil {
			return nil, nil, err
		}
		landmarks = append(landmarks, index...)
	}
	slices.Sort(landmarks)
	return s, landmarks, nil
}

// refineParts replaces each block of the basis Q by a basis of that block of D·Q, in a pass.
func (j *job) refineParts(ctx context.Context, name string, b *blockBasis, parts [][]int) error {
	y, err := j.multiplyIn(ctx, pass.NewPartProduct(name, b.rows, len(parts)))
	if err != nil {
		return err
	}
	defer y.Close()
	b.widths = nil
	for _, rows := range parts {
		width := len(rows)
		if width > y.Cols() { // or else its unit vectors span everything already
			if width, err = j.replaceBlock(ctx, b.rows, y, rows); err != nil {
				return err
			}
		}
		b.widths = append(b.widths, width)
	}
	return j.trimBlocks(ctx, b)
}

// trimBlocks drops the columns that no block uses.
func (j *job) trimBlocks(ctx context.Context, b *blockBasis) error {
	width, cols := slices.Max(b.widths), b.rows.Cols()
	if width+1 == cols {
		return nil
	}
	keep := linalg.Identity(cols).ColRange(0, width+1)
	keep.Set(width, width, 0)
	keep.Set(cols-1, width, 1)
	return tall.Transform(ctx, b.rows, keep)
}

// replaceBlock writes an orthonormal basis of the listed rows of y over those of q, and returns its width.
func (j *job) replaceBlock(ctx context.Context, q, y *pass.Tall, rows []int) (width int, err error) {
	block, err := tall.Generate(ctx, j.space, len(rows), y.Cols(), func(lo int, p []linalg.Mat) error {
		gathered, err := tall.Gather(y, rows[lo:lo+p[0].Rows])
		p[0].CopyFrom(gathered)
		return err
	})
	if err != nil {
		return 0, err
	}
	defer block.Close()
	if _, err := j.orthonormalise(ctx, block, 0); err != nil {
		return 0, err
	}
	return block.Cols(), tall.Sweep(ctx, func(lo int, p []linalg.Mat) error {
		return tall.EditRows(q, rows[lo:lo+p[0].Rows], func(i int, row []float64) {
			clear(row[copy(row, p[0].Row(i)):y.Cols()])
		})
	}, tall.In(block))
}

// partition clusters the rows by k-means, and lists those of each part. There are fewer parts if few rows differ.
func (j *job) partition(ctx context.Context) (parts [][]int, err error) {
	points := j.points
	switch {
	case j.lent != nil:
		points = j.lent
	case j.bare():
		profiles, err := j.profiles(ctx)
		if err != nil {
			return nil, err
		}
		points = profiles
	}
	clusters, err := points.KMeans(ctx, j.Parts, 2*kMeansIterations, j.rng)
	if err != nil {
		return nil, err
	}
	parts = make([][]int, j.Parts)
	for row, p := range clusters.Assignment {
		parts[p] = append(parts[p], row)
	}
	return slices.DeleteFunc(parts, func(rows []int) bool { return rows == nil }), clusters.Centroids.Close()
}

// profiles makes points for a matrix that has none, in a pass: the rows of some columns of K, scaled to length 1 so that
// those far from every landmark do not all look alike.
func (j *job) profiles(ctx context.Context) (*kernelgen.Points, error) {
	c, err := j.gather(ctx, (*pass.Engine).Run, "columns to cluster by", draw.Uniform(j.rng, j.m, j.Columns), 0)
	if err != nil {
		return nil, err
	}
	defer c.Close()
	rows := &unitRows{Rows: kernelgen.MatrixRows(linalg.ToGonum(linalg.New(1, c.Cols())), nil), of: c}
	k, err := kernelgen.Read(ctx, j.space, rows, kernelgen.Options{Kernel: kernelgen.Kernel{Name: kernelgen.Linear}})
	if err != nil {
		return nil, err
	}
	points, err := k.Points().Select(ctx, nil)
	if err != nil {
		return nil, errors.Join(err, k.Close())
	}
	j.owned.points = append(j.owned.points, points)
	return points, k.Close()
}

// unitRows streams the rows of a tall matrix, each scaled to length 1.
type unitRows struct {
	kernelgen.Rows // those at hand
	of             *pass.Tall
	next           int
}

func (u *unitRows) Next() (*dataset.Batch, error) {
	if u.next > 0 {
		if b, err := u.Rows.Next(); !errors.Is(err, io.EOF) || u.next == u.of.Rows() {
			return b, err
		}
	}
	defer tall.Pin(u.of)()
	var buf []float64
	panel, err := tall.Read(u.of, u.next, min(u.next+tiling.Side, u.of.Rows()), &buf)
	if err != nil {
		return nil, err
	}
	panel = panel.Clone()
	for i := range panel.Rows {
		linalg.Affine(panel.Row(i), 1/max(floats.Norm(panel.Row(i), 2), 1e-300), 0)
	}
	u.Rows, u.next = kernelgen.MatrixRows(linalg.ToGonum(panel), nil), u.next+panel.Rows
	return u.Rows.Next()
}
