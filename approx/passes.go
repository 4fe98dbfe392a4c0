package approx

import (
	"context"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

type passFunc func(*pass.Engine, context.Context, ...pass.Accumulator) error

// run makes a pass, and copies the engine's entry for it to the job's ledger.
func (j *job) run(ctx context.Context, how passFunc, accumulators ...pass.Accumulator) error {
	if err := how(j.engine, ctx, accumulators...); err != nil {
		return err
	}
	ledger := j.engine.Ledger()
	j.ledger = append(j.ledger, ledger[len(ledger)-1])
	return nil
}

// multiply returns K·x, in a pass.
func (j *job) multiply(ctx context.Context, name string, x *pass.Tall) (*pass.Tall, error) {
	return j.multiplyIn(ctx, pass.NewProduct(name, x))
}

// tallAccumulator is one whose result has a row for each row of K.
type tallAccumulator interface {
	pass.Accumulator
	Result() *pass.Tall
}

// multiplyIn makes the pass of a product, a sketch or some columns, and returns its result, which the job owns.
func (j *job) multiplyIn(ctx context.Context, product tallAccumulator) (*pass.Tall, error) {
	err := j.run(ctx, (*pass.Engine).Run, product)
	return j.keep(product.Result(), err)
}

// sparseSketch reports whether Ω of l columns is a sparse sign matrix in place of the paper's Gaussian one. It is as
// good where it is much taller than wide, and faster where it is wide.
func (s *kernelMatrix) sparseSketch(l int) bool { return l >= 128 && s.m >= 4*l }

// sketchBasis returns an orthonormal basis of K·Ω for a random Ω of l columns, in a pass. It also returns R,
// the sketch in that basis, scaled so that its singular values are roughly K's.
func (j *job) sketchBasis(ctx context.Context, name string, l int) (q *pass.Tall, r linalg.Mat, err error) {
	entries := l // in a row of Ω
	if j.sparseSketch(l) {
		entries = linalg.SketchEntries
		q, err = j.multiplyIn(ctx, pass.NewSketch(name, l, j.Seed))
	} else {
		var omega *pass.Tall
		if omega, err = tall.Gaussian(ctx, j.space, j.m, l, j.Seed); err != nil {
			return nil, r, err
		}
		q, err = j.multiply(ctx, name, omega)
		omega.Close()
	}
	if err != nil {
		return nil, r, err
	}
	qr, err := j.factorInPlace(ctx, q, 0)
	if err != nil {
		return nil, r, err
	}
	r = linalg.New(qr.R.Rows, qr.R.Cols)
	linalg.Add(r, 1/math.Sqrt(float64(entries)), qr.R)
	return q, r, nil
}

// multiplyShifted returns (K − shift·I)·x in float64, in a pass that also feeds the others.
func (j *job) multiplyShifted(ctx context.Context, how passFunc, name string, x *pass.Tall, shift float64,
	others ...pass.Accumulator,
) (*pass.Tall, error) {
	product := pass.NewProduct(name, x).InFloat64()
	err := j.run(ctx, how, append([]pass.Accumulator{product}, others...)...)
	y, err := j.keep(product.Result(), err)
	if err != nil || shift == 0 {
		return y, err
	}
	return y, tall.Add(ctx, y, -shift, x)
}

// core returns VᵀKV for d's vectors, in a pass that is only as precise as they need.
func (j *job) core(ctx context.Context, name string, d *candidate) (linalg.Mat, error) {
	core := pass.NewCore(name, d.Vectors)
	if j.coreBears16Bits(d) {
		core.In16Bits()
	}
	return j.coreIn(ctx, core)
}

// coreAccumulator is a pass.Core or a pass.PartCore.
type coreAccumulator interface {
	pass.Accumulator
	Result() *mat.Dense
}

// coreIn gathers a core, in a pass that also finds ‖K‖ if the error will need it.
func (j *job) coreIn(ctx context.Context, core coreAccumulator) (linalg.Mat, error) {
	accumulators, norm := []pass.Accumulator{core}, pass.NewNorm()
	if j.info.SquaredNorm == 0 && j.Error != ErrorNone {
		accumulators = append(accumulators, norm)
	}
	if err := j.run(ctx, (*pass.Engine).Run, accumulators...); err != nil {
		return linalg.Mat{}, err
	}
	if len(accumulators) > 1 {
		j.info.SquaredNorm = norm.Result()
	}
	return linalg.FromGonum(core.Result()), nil
}

// gather returns the listed columns of K − shift·I, in a pass.
func (j *job) gather(ctx context.Context, how passFunc, name string, index []int, shift float64) (*pass.Tall, error) {
	columns := pass.NewColumns(name, index)
	err := j.run(ctx, how, columns)
	c, err := j.keep(columns.Result(), err)
	if err != nil || shift == 0 {
		return c, err
	}
	return c, tall.AddAt(c, index, -shift)
}

// scanColumns shows visit the listed columns of K beside v, a panel of rows at a time, in an evaluation pass. visit may
// change c. The columns are never held whole if the source can compute them.
func (j *job) scanColumns(ctx context.Context, name string, index []int, v *pass.Tall, visit func(lo int, c, v linalg.Mat),
) error {
	source, computes := j.engine.Source().(pass.ColumnSource)
	if !computes {
		c, err := j.gather(ctx, (*pass.Engine).Evaluate, name, index, 0)
		if err != nil {
			return err
		}
		defer c.Close()
		return tall.Sweep(ctx, func(lo int, p []linalg.Mat) error {
			visit(lo, p[0], p[1])
			return nil
		}, tall.In(c), tall.In(v))
	}
	width := len(index) + v.Cols()
	release, err := j.space.Reserve(ctx, name, tall.SweepBytes(j.space, j.m, width))
	if err != nil {
		return err
	}
	defer release()
	open := func(ctx context.Context, workers int) (pass.Block, error) {
		return source.OpenColumns(ctx, index, workers)
	}
	var buffer []float64
	scan := pass.NewScan(name, j.m, len(index), tall.PanelRows(j.space, width), open, func(lo int, panel *mat.Dense) error {
		defer tall.Pin(v)()
		c := linalg.FromGonum(panel)
		rows, err := tall.Read(v, lo, lo+c.Rows, &buffer)
		if err != nil {
			return err
		}
		visit(lo, c, rows)
		return nil
	})
	return j.run(ctx, (*pass.Engine).Evaluate, scan)
}
