package approx

import (
	"context"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
)

// modified builds the best model whose vectors span the columns (Wang and Zhang, JMLR 2013).
func (j *job) modified(ctx context.Context) (*candidate, error) {
	return j.bestDraw(ctx, func(j *job) (*candidate, error) { return j.project(ctx) })
}

// jointShift is modified with the δ that minimises the error for its vectors (Wang, Luo and Zhang, JMLR 2016).
func (j *job) jointShift(ctx context.Context) (*candidate, error) {
	return j.bestDraw(ctx, func(j *job) (*candidate, error) {
		d, err := j.project(ctx)
		if err != nil {
			return nil, err
		}
		d.shiftToTrace(j.trace)
		return d, nil
	})
}

// project returns K's projection on its sampled columns.
func (j *job) project(ctx context.Context) (*candidate, error) {
	if j.Krylov {
		return j.krylov(ctx)
	}
	d, err := j.columnBasis(ctx, 0) // pass 1
	if err != nil {
		return nil, err
	}
	for range j.Refine {
		if err := j.refine(ctx, d); err != nil { // a pass each
			return nil, err
		}
	}
	core, err := j.core(ctx, "Cᵀ·K·C", d) // pass 2
	if err != nil {
		return nil, err
	}
	return d, j.rayleighRitz(ctx, d, core)
}

// columnBasis starts a model whose vectors are an orthonormal basis of the sampled columns of K − shift·I.
func (j *job) columnBasis(ctx context.Context, shift float64) (*candidate, error) {
	d, err := j.columns(ctx, shift)
	if err != nil {
		return nil, err
	}
	d.weights, err = j.orthonormalise(ctx, d.Vectors, j.noiseFloor(0))
	return d, err
}

// refine replaces the basis Q by that of K·Q.
func (j *job) refine(ctx context.Context, d *candidate) (err error) {
	d.through.Close()
	d.through = d.Vectors
	if d.Vectors, err = j.multiply(ctx, "K·Q", d.through); err != nil {
		return err
	}
	d.weights, err = j.orthonormalise(ctx, d.Vectors, 0)
	return err
}

func widenForRefinement(j *job, w *widths) {
	if j.Krylov {
		w.raise(widths{eigen: j.krylovWidth(), tall: j.krylovWidth() + 2*j.Columns})
	} else if j.Refine > 0 {
		w.raise(widths{tall: 3 * j.Columns})
	}
}

// rayleighRitz turns the basis Q into the eigenvectors of K within its span, given the core QᵀKQ.
func (j *job) rayleighRitz(ctx context.Context, d *candidate, core linalg.Mat) error {
	values, u, err := factor.Eigen(ctx, j.space.Threads(), core)
	if err != nil {
		return err
	}
	err = j.needSemidefinite("its projection has the eigenvalue", values[len(values)-1], values[0])
	if err != nil && j.method.semidefinite {
		return err
	}
	d.Values, u = largest(values, u, j.Rank)
	d.weights, d.projected = j.product(d.weights, u), true
	return tall.Transform(ctx, d.Vectors, u)
}
