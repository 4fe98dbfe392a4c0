package kernelgen

import (
	"context"
	"fmt"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/internal/spool"
	"github.com/nysstream/nysstream/pass"
)

// matrix is a precomputed kernel in a scratch file, each row up to its last entry that is not zero.
type matrix struct {
	values spool.Spool
	starts []int64
	ahead  []readAhead // by worker
}

// maxPrecomputed bounds a row's length before the number of rows is known. A matrix that wide would take 8 TB.
const maxPrecomputed = 1 << 20

// readPrecomputed copies the matrix to a scratch file. Point i becomes the unit vector i+1, so that its inner product
// with a new row of kernel values picks the right one.
func readPrecomputed(ctx context.Context, l *loader, in Rows, o Options) (*Computed, error) {
	c := &Computed{points: l.Points, matrix: &matrix{values: spool.New(l.space), starts: []int64{0}}}
	r := precomputedReader{loader: l, Computed: c}
	if err := r.read(ctx, in, o); err != nil {
		return nil, closing(err, c)
	}
	return c, nil
}

type precomputedReader struct {
	loader *loader
	*Computed
	row    []float64
	widest int
}

func (r *precomputedReader) read(ctx context.Context, in Rows, o Options) error {
	if err := r.matrix.values.Spill(ctx); err != nil {
		return err
	}
	if err := r.loader.load(ctx, in, r.add); err != nil {
		return err
	}
	scale := r.info.Scale
	r.info = newComputed(r.points, o.BlockColumns, o.Tolerance).info
	r.info.Scale, r.info.Noise = scale, o.Tolerance*scale
	if err := r.check(ctx, in.Schema()); err != nil {
		return err
	}
	return r.checkDistances()
}

func (r *precomputedReader) add(ctx context.Context, b *dataset.Batch) error {
	units := dataset.Batch{Start: []int{0}, Labels: b.Labels, Lines: b.Lines, Weights: b.Weights, Groups: b.Groups, Covariates: b.Covariates}
	for i := range b.Rows() {
		if err := r.addRow(ctx, b.Index[b.Start[i]:b.Start[i+1]], b.Value[b.Start[i]:b.Start[i+1]]); err != nil {
			return fmt.Errorf("%s:%d: %w", r.points.Name(), b.Lines[i], err)
		}
		units.Start, units.Value = append(units.Start, i+1), append(units.Value, 1)
		units.Index = append(units.Index, uint64(len(r.diagonal)))
	}
	return r.loader.add(ctx, &units)
}

func (r *precomputedReader) addRow(ctx context.Context, index []uint64, values []float64) error {
	i := len(r.diagonal)
	if len(index) > 0 && index[0] == 0 {
		if values[0] != float64(i+1) {
			return fmt.Errorf("row %d has the serial number 0:%g: list the rows of a precomputed kernel in order, from 0:1",
				i+1, values[0])
		}
		index, values = index[1:], values[1:]
	}
	r.row = r.row[:0]
	if len(index) > 0 {
		last := index[len(index)-1]
		if last > maxPrecomputed {
			return fmt.Errorf("column %d is beyond the limit of %d for a precomputed kernel", last, maxPrecomputed)
		}
		r.row = append(r.row, make([]float64, last)...)
	}
	for e, v := range values {
		r.row[index[e]-1] = v
		r.info.Scale = max(r.info.Scale, math.Abs(v))
		if r.info.Scale > largestEntry {
			return fmt.Errorf("the entry %g is too large to work with: divide the kernel by a constant", v)
		}
	}
	r.diagonal = append(r.diagonal, 0)
	if i < len(r.row) {
		r.diagonal[i] = r.row[i]
	}
	r.widest = max(r.widest, len(r.row))
	r.matrix.starts = append(r.matrix.starts, r.matrix.starts[i]+int64(len(r.row)))
	_, _ = r.loader.entries.Write(tall.Bytes(r.matrix.starts[i+1:])) // writing to a hash cannot fail
	_, _ = r.loader.values.Write(tall.Bytes(r.row))
	return r.matrix.values.Append(ctx, tall.Bytes(r.row))
}

// check refuses a matrix that is not square, or not symmetric.
func (r *precomputedReader) check(ctx context.Context, schema dataset.Schema) error {
	p, m := r.points, r.info.Size
	if schema.Codings != nil {
		return problem.New("precomputed_not_numeric", "%s has columns of words or dates, and a precomputed kernel has "+
			"only numbers: leave them out with %s", p.Name(), problem.IgnoreColumns)
	}
	if cols := max(r.widest, schema.Features); cols > m || schema.Features != 0 && cols != m {
		return fmt.Errorf("%s has %d rows and %d columns: a precomputed kernel must be square", p.Name(), m, cols)
	}
	if err := r.checkTiny(); err != nil {
		return err
	}
	if schema.Format == "plink" || schema.Format == "triangle" { // whose readers mirror one half
		return nil
	}
	const rounding = 1e-5 // allows for a matrix that was float32, or printed with six digits
	slack := max(rounding, r.info.Tolerance) * r.info.Scale
	return parallel.Each(ctx, 1, tiling.Count(m, tiling.Side), func(_, s int) error {
		rows := p.strip(s)
		lower, upper := linalg.New(tiling.Side, tiling.Side), linalg.New(tiling.Side, tiling.Side)
		for t := range s + 1 {
			cols := p.strip(t)
			a, b := lower.Slice(0, rows.Len(), 0, cols.Len()), upper.Slice(0, cols.Len(), 0, rows.Len())
			if err := r.matrix.read(a, rows.Lo, cols.Lo); err != nil {
				return err
			}
			if err := r.matrix.read(b, cols.Lo, rows.Lo); err != nil {
				return err
			}
			for i := range a.Rows {
				for j, v := range a.Row(i) {
					if math.Abs(v-b.At(j, i)) > slack {
						return fmt.Errorf("%s: the kernel is not symmetric: row %d has %g in column %d, and row %d has %g "+
							"in column %d; give (K + Kᵀ)/2 if that is meant", p.Where(rows.Lo+i),
							rows.Lo+i+1, v, cols.Lo+j+1, cols.Lo+j+1, b.At(j, i), rows.Lo+i+1)
					}
				}
			}
		}
		return nil
	})
}

func (k *matrix) read(dst linalg.Mat, row, col int) error {
	for i := range dst.Rows {
		out, start := dst.Row(i), k.starts[row+i]+int64(col)
		n := int(max(0, min(int64(len(out)), k.starts[row+i+1]-start)))
		clear(out[n:])
		if err := k.values.Read(tall.Bytes(out[:n]), 8*start); err != nil {
			return err
		}
	}
	return nil
}

func (k *matrix) fill(dst *mat.Dense, row, col int) error {
	if err := checkTile(dst, row, col, len(k.starts)-1, len(k.starts)-1); err != nil {
		return err
	}
	return k.read(linalg.FromGonum(dst), row, col)
}

// columns reads each wanted column as the row of the same number.
func (k *matrix) columns(index []int) pass.FillFunc {
	return func(dst *mat.Dense, row, col int) error {
		if err := checkTile(dst, row, col, len(k.starts)-1, len(index)); err != nil {
			return err
		}
		out := linalg.FromGonum(dst)
		line := linalg.New(1, out.Rows)
		for j := range out.Cols {
			if err := k.read(line, index[col+j], row); err != nil {
				return err
			}
			line.TransposeTo(out.ColRange(j, j+1))
		}
		return nil
	}
}
