package approx

import (
	"context"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
)

// approximate runs the job's method.
func (j *job) approximate(ctx context.Context) (*draft, error) {
	switch j.Method {
	case Standard, QR:
		return j.best(ctx, 0, (*job).standard)
	case Modified, SSJoint:
		return j.best(ctx, 0, (*job).modified)
	}
	if j.Shift != nil || j.ExactShift {
		delta, err := j.otherShift(ctx)
		if err != nil {
			return nil, err
		}
		return j.best(ctx, delta, (*job).modified)
	}
	return j.spectralShift(ctx)
}

// spectralShift is Algorithm 1 of Wang, Zhang, Qian and Zhang, "Improving the modified Nyström method using spectral
// shifting", KDD 2014.
func (j *job) spectralShift(ctx context.Context) (*draft, error) {
	k, l := j.shiftSizes(j.m)
	q, err := j.sketch(ctx, "K·Ω", l) // line 3 and pass 1
	if err != nil {
		return nil, err
	}
	if _, err = j.orthonormalise(ctx, q, 0); err != nil { // line 4
		return nil, err
	}
	a, err := j.multiply(ctx, "QᵀK", q) // pass 2
	if err != nil {
		return nil, err
	}
	q.Close()
	sigma, err := singularValues(ctx, a)
	if err != nil {
		return nil, err
	}
	a.Close()
	s := floats.Sum(sigma[:min(k, len(sigma))]) // line 5
	delta, err := j.tailMean(s, k)              // line 6
	if err != nil {
		return nil, err
	}
	return j.best(ctx, delta, (*job).modified) // lines 8 to 12: pass 3 gathers C, and pass 4 Cᵀ·K·C
}

// modified builds the best model whose vectors span the columns c, with the shift that they carry (Wang and Zhang,
// JMLR 2013). For SSJoint it then chooses the best shift for those vectors (Wang, Luo and Zhang, JMLR 2016).
func (j *job) modified(ctx context.Context, c *columns) (*draft, error) {
	q, d := c.matrix, &draft{landmarks: c.landmarks, delta: c.shift, shift: c.shift, projected: true}
	toBasis, err := j.orthonormalise(ctx, q, j.noiseFloor(0))
	for i := 0; i < j.Refine && err == nil; i++ {
		d.through.Close()
		d.through = q
		if q, err = j.multiply(ctx, "K·Q", q); err == nil { // a pass each
			toBasis, err = j.orthonormalise(ctx, q, 0)
		}
	}
	if err != nil {
		return nil, err
	}
	core, err := j.core(ctx, "Cᵀ·K·C", q) // the last pass
	if err != nil {
		return nil, err
	}
	values, u, err := factor.Eigen(ctx, j.space.Threads(), core)
	if err != nil {
		return nil, err
	}
	if j.Method == SS {
		if err := j.needSemidefinite("its projection has the eigenvalue", values[len(values)-1], values[0]); err != nil {
			return nil, err
		}
	}
	d.values, u = largest(values, u, j.Rank)
	if j.Method == SSJoint {
		d.delta = j.jointShift(d.values)
	}
	d.vectors, d.weights = q, j.product(toBasis, u)
	return d, tall.Transform(ctx, q, u)
}

// standard builds C·W⁺·Cᵀ (Williams and Seeger, NIPS 2000) and finds its eigenvectors through a thin QR factorisation.
// With a rank, Standard cuts W and QR cuts the result: Algorithms 1 and 2 of Pourkamali-Anaraki and Becker, "Improved
// fixed-rank Nyström approximation via QR decomposition".
func (j *job) standard(ctx context.Context, c *columns) (*draft, error) {
	w, err := j.intersection(ctx, c)
	if err != nil {
		return nil, err
	}
	rank := w.Rows
	if j.Method == Standard && j.Rank > 0 {
		rank = min(j.Rank, rank) // k-means finds fewer centroids than asked among few distinct rows
	}
	root, condition, err := j.inverseRoot(ctx, w, rank) // W⁺ = root·rootᵀ
	if err != nil {
		return nil, err
	}
	qr, err := j.factorProduct(ctx, c.matrix, root, condition) // C·root = Q·R
	if err != nil {
		return nil, err
	}
	core := linalg.New(qr.Rank(), qr.Rank())
	linalg.GemmLower(j.space.Threads(), core, 1, qr.R, linalg.N, qr.R, linalg.T, 0)
	values, u, err := factor.Eigen(ctx, j.space.Threads(), core)
	if err != nil {
		return nil, err
	}
	linalg.AffineAbove(values, 1, 0, 0) // a square's eigenvalues are below 0 only by rounding
	d := &draft{landmarks: c.landmarks, vectors: c.matrix}
	d.values, u = largest(values, u, j.Rank)
	d.weights = j.product(qr.Map, u)
	return d, tall.Transform(ctx, c.matrix, j.product(qr.Pending, u))
}
