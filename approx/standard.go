package approx

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// standard builds C·W⁺·Cᵀ (Williams and Seeger, NIPS 2000). With a rank it cuts W: Algorithm 1 of Pourkamali-Anaraki
// and Becker, "Improved fixed-rank Nyström approximation via QR decomposition".
func (j *job) standard(ctx context.Context) (*candidate, error) { return j.nystrom(ctx, j.Rank) }

// fixedRank cuts the result and not W: Algorithm 2 of that paper.
func (j *job) fixedRank(ctx context.Context) (*candidate, error) { return j.nystrom(ctx, 0) }

// nystrom cuts W to the given rank, unless that is 0.
func (j *job) nystrom(ctx context.Context, rank int) (*candidate, error) {
	return j.bestDraw(ctx, func(j *job) (*candidate, error) {
		d, err := j.columns(ctx, 0) // the pass
		if err != nil {
			return nil, err
		}
		var w linalg.Mat
		if d.centroids == nil {
			w, err = tall.Gather(d.Vectors, d.Landmarks)
		} else {
			w, err = kernelAmong(ctx, d.centroids)
		}
		if err != nil {
			return nil, err
		}
		return d, j.diagonalise(ctx, d, w, rank)
	})
}

// diagonalise turns the columns C into the eigenvectors of C·W⁺·Cᵀ, through a thin QR factorisation.
func (j *job) diagonalise(ctx context.Context, d *candidate, w linalg.Mat, rank int) error {
	w.MirrorLower()
	root, condition, err := j.inverseRoot(ctx, w, min(cmp.Or(rank, w.Rows), w.Rows)) // W⁺ = root·rootᵀ
	if err != nil {
		return err
	}
	qr, err := j.factorProduct(ctx, d.Vectors, root, condition) // C·root = Q·R
	if err != nil {
		return err
	}
	return j.eigenpairsOfProduct(ctx, d, qr)
}

// eigenpairsOfProduct gives d the top eigenpairs of F·Fᵀ, where qr is the factorisation of F that d's vectors hold.
func (j *job) eigenpairsOfProduct(ctx context.Context, d *candidate, qr *tall.QR) error {
	core := linalg.New(qr.Rank(), qr.Rank())
	linalg.GemmLower(j.space.Threads(), core, 1, qr.R, linalg.N, qr.R, linalg.T, 0)
	values, u, err := factor.Eigen(ctx, j.space.Threads(), core)
	if err != nil {
		return err
	}
	linalg.AffineAbove(values, 1, 0, 0) // a square's eigenvalues are below 0 only by rounding
	d.Values, u = largest(values, u, j.Rank)
	d.weights = j.product(qr.Map, u)
	return tall.Transform(ctx, d.Vectors, j.product(qr.Pending, u))
}

// kernelAmong returns the kernel matrix of a few points.
func kernelAmong(ctx context.Context, p *kernelgen.Points) (linalg.Mat, error) {
	k, err := p.Matrix(ctx, nil)
	if err != nil {
		return linalg.Mat{}, err
	}
	return linalg.FromGonum(k), nil
}

// factorProduct factors c·root, with Map starting from c. Unless W is so well conditioned that c will take a single
// round, forming the product first is both cheaper and more accurate.
func (j *job) factorProduct(ctx context.Context, c *pass.Tall, root linalg.Mat, condition float64) (*tall.QR, error) {
	direct := root.Cols == root.Rows && 10*condition*condition*roundoff <= j.loss()
	if !direct {
		if err := tall.Transform(ctx, c, root); err != nil {
			return nil, err
		}
	}
	qr, err := j.factor(ctx, c, 0)
	if err != nil {
		return nil, err
	}
	if direct {
		qr.R = j.product(qr.R, root)
	} else {
		qr.Map = j.product(root, qr.Map)
	}
	return qr, nil
}

// inverseRoot returns F with F·Fᵀ = [W]⁺ at the given rank, and the condition number of that part of W. Eigenvalues
// within the source's noise count as zero.
func (j *job) inverseRoot(ctx context.Context, w linalg.Mat, rank int) (f linalg.Mat, condition float64, err error) {
	threads, n, norm := j.space.Threads(), float64(w.Rows), linalg.SpectralNorm(w)
	floor := max(j.info.Noise*math.Sqrt(n), 2*roundoff*n*norm)
	if l := w.Clone(); rank >= w.Rows && factor.Cholesky(threads, l) {
		factor.InvertLower(threads, l)
		if least := math.Pow(linalg.SpectralNorm(l), -2); least > 2*floor {
			return l.Transposed(), norm / least, nil
		}
	}
	values, vectors, err := factor.Eigen(ctx, threads, w)
	if err != nil {
		return f, 0, err
	}
	least := values[len(values)-1]
	if err := j.needSemidefinite("the landmarks' block has the eigenvalue", least, values[0]); err != nil {
		return f, 0, err
	}
	// A negative eigenvalue too small to object to shows how noisy the entries are, as in a kernel read from text.
	for floor = max(floor, -2*least); rank > 0 && values[rank-1] <= floor; {
		rank--
	}
	if rank == 0 {
		return linalg.New(w.Rows, 1), math.Inf(1), nil
	}
	f = vectors.ColRange(0, rank)
	f.ScaleColumns(inverseRoots(values[:rank]))
	return f, values[0] / values[rank-1], nil
}

// inverseRoots returns 1/√v for each of the values.
func inverseRoots(values []float64) []float64 {
	roots := slices.Clone(values)
	linalg.Sqrt(roots)
	linalg.Reciprocal(roots)
	return roots
}
