package approx

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// kernelMatrix is what all jobs on one matrix know of it.
type kernelMatrix struct {
	space    *pass.Workspace
	info     pass.Info // SquaredNorm is filled in by the first pass that sees every tile
	m        int
	diagonal []float64
	trace    float64
	points   *kernelgen.Points // nil if the source has none
	lent     *kernelgen.Points // for a rehearsal to cluster, which makes no map for new rows
	original *kernelMatrix     // the matrix that a rehearsal stands for; otherwise nil
}

// bare reports whether the rows have no features.
func (s *kernelMatrix) bare() bool {
	return s.points == nil || kernels.Of(s.points.Kernel().Name).Precomputed
}

// job is one method at work, or one of its draws.
type job struct {
	*kernelMatrix
	Options
	method  method
	engine  *pass.Engine
	ledger  []pass.Entry
	rng     *rand.Rand
	sharing int // how many draws may share passes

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

// candidate is a model that is being built, and may yet lose to another draw.
type candidate struct {
	Model
	centroids *kernelgen.Points // in place of Landmarks
	// Vectors = (C − shift·S)·weights, or K·through·weights after refinement, where empty weights are I.
	weights   linalg.Mat
	shift     float64
	through   *pass.Tall
	projected bool      // whether the diagonal of VᵀKV is known, which gives the error for free
	quotients []float64 // that diagonal, if it is not the values

	owned *owned
}

func (d *candidate) free() {
	if d != nil {
		d.owned.free()
	}
}

// columns chooses the landmarks, and starts a model whose vectors are C: their columns of K − shift·I. That takes the
// sampler's passes and one more.
func (j *job) columns(ctx context.Context, shift float64) (*candidate, error) {
	l, err := j.sample(ctx, shift)
	if err != nil {
		return nil, err
	}
	d := &candidate{Model: Model{Landmarks: l.index, Delta: shift}, centroids: l.centroids, shift: shift}
	if len(l.index) == j.m {
		// All columns should span everything. Those of K + δI do, and those of K − δI do not if δ is an eigenvalue.
		shift = -shift
	}
	if l.centroids == nil {
		d.Vectors, err = j.gather(ctx, (*pass.Engine).Run, "C", l.index, shift)
		return d, err
	}
	d.Vectors, err = j.multiplyIn(ctx, pass.NewOuterColumns("C", l.centroids.Len(), j.points.Against(l.centroids)))
	return d, err
}

// bestDraw builds and measures a model for each repeat, and keeps the one with the least error. Each draw is a job of
// its own, with its own random numbers. j's ledger gains the passes of the one that is kept.
func (j *job) bestDraw(ctx context.Context, build func(*job) (*candidate, error)) (*candidate, error) {
	var best *candidate
	var ledger []pass.Entry
	bestRepeat := 0
	draws := make([]func(*pass.Engine) error, j.Repeats)
	for repeat := range draws {
		draws[repeat] = func(e *pass.Engine) error {
			own := j.fork(e)
			own.rng = rand.New(rand.NewPCG(j.Seed, uint64(repeat)))
			d, err := build(own)
			if err != nil {
				own.owned.free()
				return err
			}
			d.owned = own.owned
			if d.Errors, err = own.measure(ctx, d); err != nil {
				own.owned.free()
				return err
			}
			// Draws may finish in any order, so a tie goes to the first by number.
			if best == nil || cmp.Or(cmp.Compare(d.Errors.Frobenius, best.Errors.Frobenius), repeat-bestRepeat) < 0 {
				best, d, ledger, bestRepeat = d, best, own.ledger, repeat
			}
			d.free()
			return nil
		}
	}
	for batch := range slices.Chunk(draws, j.sharing) {
		if err := j.engine.Together(ctx, batch...); err != nil {
			best.free()
			return nil, err
		}
	}
	j.ledger = append(j.ledger, ledger...)
	return best, nil
}

// fork returns a job like j on the engine e, with nothing done yet.
func (j *job) fork(e *pass.Engine) *job {
	return &job{kernelMatrix: j.kernelMatrix, Options: j.Options, method: j.method, engine: e, owned: new(owned)}
}
