package approx

import (
	"context"
	"math/rand/v2"
	"slices"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// subject is what all jobs on one matrix know of it.
type subject struct {
	space    *pass.Workspace
	info     pass.Info // SquaredNorm is filled in by the first pass that sees every tile
	m        int
	diagonal []float64
	trace    float64
	points   *kernelgen.Points // nil if the source has none
}

// job is one method at work, or one of its draws.
type job struct {
	*subject
	Options
	engine *pass.Engine
	ledger []pass.Entry
	rng    *rand.Rand
	width  int // how many draws may share passes

	owned *owned
}

// owned is what must be given back however a job ends, unless a model takes it.
type owned struct {
	matrices []*pass.Tall
	points   []*kernelgen.Points
}

func (o *owned) free() {
	for _, m := range o.matrices {
		m.Close()
	}
	for _, p := range o.points {
		_ = p.Close() // only scratch files, which nobody reads again
	}
	*o = owned{}
}

// keep makes the job the owner of a new matrix.
func (j *job) keep(m *pass.Tall, err error) (*pass.Tall, error) {
	if err == nil {
		j.owned.matrices = append(j.owned.matrices, m)
	}
	return m, err
}

func (j *job) result(t *pass.Tall, err error) (*pass.Tall, error) {
	return j.keep(t, err)
}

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
	product := pass.NewProduct(name, x)
	err := j.run(ctx, (*pass.Engine).Run, product)
	return j.result(product.Result(), err)
}

// sparseSketch reports whether Ω of l columns is a sparse sign matrix in place of the paper's Gaussian one. It is as
// good where it is much taller than wide, and faster where it is wide.
func (s *subject) sparseSketch(l int) bool { return l >= 128 && s.m >= 4*l }

// sketch returns K·Ω for a random Ω of l columns, in a pass.
func (j *job) sketch(ctx context.Context, name string, l int) (*pass.Tall, error) {
	if j.sparseSketch(l) {
		sketch := pass.NewSketch(name, l, j.Seed)
		err := j.run(ctx, (*pass.Engine).Run, sketch)
		return j.result(sketch.Result(), err)
	}
	omega, err := j.keep(tall.Gaussian(ctx, j.space, j.m, l, j.Seed))
	if err != nil {
		return nil, err
	}
	defer omega.Close()
	return j.multiply(ctx, name, omega)
}

// multiplyShifted returns (K − shift·I)·x in float64, in a pass that also feeds the others.
func (j *job) multiplyShifted(ctx context.Context, how passFunc, name string, x *pass.Tall, shift float64,
	others ...pass.Accumulator,
) (*pass.Tall, error) {
	product := pass.NewProduct(name, x).InFloat64()
	err := j.run(ctx, how, append([]pass.Accumulator{product}, others...)...)
	y, err := j.result(product.Result(), err)
	if err == nil && shift != 0 {
		err = tall.Add(ctx, y, -shift, x)
	}
	return y, err
}

// core returns qᵀ·K·q, in a pass that also finds ‖K‖ if the error will need it.
func (j *job) core(ctx context.Context, name string, q *pass.Tall) (linalg.Mat, error) {
	core, norm := pass.NewCore(name, q), pass.NewNorm()
	accumulators := []pass.Accumulator{core}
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
	c, err := j.result(columns.Result(), err)
	if err == nil && shift != 0 {
		err = tall.AddAt(c, index, -shift)
	}
	return c, err
}

// landmarks are columns of K, or else centroids.
type landmarks struct {
	index     []int
	centroids *kernelgen.Points
}

// columns is C: the kernel between all points and the landmarks, less shift where they are the same.
type columns struct {
	landmarks
	matrix *pass.Tall
	shift  float64
}

// columns chooses the landmarks and gathers C, in the sampler's passes and one more.
func (j *job) columns(ctx context.Context, shift float64) (*columns, error) {
	l, err := j.sample(ctx, shift)
	if err != nil {
		return nil, err
	}
	c := &columns{landmarks: l, shift: shift}
	if len(l.index) == j.m {
		// All columns should span everything. Those of K + δI do, and those of K − δI do not if δ is an eigenvalue.
		shift = -shift
	}
	if l.centroids == nil {
		c.matrix, err = j.gather(ctx, (*pass.Engine).Run, "C", l.index, shift)
		return c, err
	}
	outer := pass.NewOuterColumns("C", l.centroids.Len(), j.points.Against(l.centroids))
	err = j.run(ctx, (*pass.Engine).Run, outer)
	c.matrix, err = j.result(outer.Result(), err)
	return c, err
}

// draft is a model that may yet lose to another draw.
type draft struct {
	landmarks
	vectors *pass.Tall
	values  []float64
	delta   float64
	// vectors = (C − shift·S)·weights, or K·through·weights after refinement.
	weights   linalg.Mat
	shift     float64
	through   *pass.Tall
	projected bool // whether values are those of VᵀKV, which gives the error for free

	errors Errors
	owned  *owned
}

// draw builds and measures the model for the given repeat, as a job of its own on the engine e.
func (j *job) draw(ctx context.Context, e *pass.Engine, repeat int, shift float64, build builder) (*job, *draft, error) {
	own := &job{
		subject: j.subject, Options: j.Options, engine: e, owned: new(owned),
		rng: rand.New(rand.NewPCG(j.Seed, uint64(repeat))),
	}
	var d *draft
	c, err := own.columns(ctx, shift)
	if err == nil {
		d, err = build(own, ctx, c)
	}
	if err == nil {
		d.owned = own.owned
		d.errors, err = own.measure(ctx, d)
	}
	if err != nil {
		own.owned.free()
	}
	return own, d, err
}

type builder func(*job, context.Context, *columns) (*draft, error)

// best draws the columns of K − shift·I and builds a model from them, as often as asked, and keeps the one with the
// least error. The job's ledger gains that draw's passes.
func (j *job) best(ctx context.Context, shift float64, build builder) (*draft, error) {
	var best *draft
	var winner *job
	bestRepeat := 0
	draws := make([]func(*pass.Engine) error, j.Repeats)
	for repeat := range draws {
		draws[repeat] = func(e *pass.Engine) error {
			own, d, err := j.draw(ctx, e, repeat, shift, build)
			if err != nil {
				return err
			}
			// Draws may finish in any order, so a tie goes to the first by number.
			if best == nil || d.errors.Frobenius < best.errors.Frobenius ||
				d.errors.Frobenius == best.errors.Frobenius && repeat < bestRepeat {
				best, d, winner, bestRepeat = d, best, own, repeat
			}
			d.free()
			return nil
		}
	}
	for wave := range slices.Chunk(draws, j.width) {
		if err := j.engine.Together(ctx, wave...); err != nil {
			best.free()
			return nil, err
		}
	}
	j.ledger = append(j.ledger, winner.ledger...)
	return best, nil
}

func (d *draft) free() {
	if d != nil {
		d.owned.free()
	}
}
