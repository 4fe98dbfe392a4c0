package tall

import (
	"context"
	"errors"
	"math"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
)

// QR is a thin, rank-revealing factorisation A ≈ Q·R with orthonormal Q. R need not be triangular.
//
// The last multiplication is left to the caller, who can often merge it with one of their own: Q is the overwritten
// A times Pending.
type QR struct {
	Pending linalg.Mat
	Map     linalg.Mat // Q = A·Map, for the original A
	R       linalg.Mat
}

// Rank returns the number of columns of Q.
func (f *QR) Rank() int { return f.Pending.Cols }

const (
	roundoff = 0x1p-53
	// gramNoise is the share of a Gram matrix's largest eigenvalue below which its eigenvalues are not trusted.
	gramNoise = 1e-13
	// rankFloor is the share of the largest singular value below which a direction is rounding error.
	rankFloor = 2e-13
)

// Factor orthonormalises a by rounds of "form the Gram matrix, multiply by its inverse square root", so that all the
// work on tall data is multiplication, a panel at a time. A well-conditioned a takes one round with a Cholesky factor.
// Otherwise a round takes the eigenvectors (SVQB: Stathopoulos and Wu, 2002). Eigenvalues lost in the Gram matrix's
// rounding are lifted by the same factor, so that the next round sees them and can tell which singular values of the
// original a are below floor. Those directions are dropped. QᵀQ is within about loss of I.
func Factor[M AnyMatrix](ctx context.Context, a *M, floor, loss float64) (*QR, error) {
	var f *QR
	for range 8 {
		gram, err := Gram(ctx, a)
		if err != nil {
			return nil, err
		}
		if !linalg.Finite(gram) {
			return nil, errors.New("the matrix has entries too large to square: scale the data or the kernel down")
		}
		threads, largest := own(a).space.Threads(), math.Sqrt(linalg.SpectralNorm(gram))
		if f == nil {
			floor = max(floor, rankFloor*largest)
		}
		r, ok := choleskyRound(threads, gram, largest, floor)
		if !ok {
			if r, err = eigenRound(ctx, threads, gram, floor); err != nil {
				return nil, err
			}
		}
		if f == nil {
			f = &QR{Pending: r.whiten, Map: r.whiten, R: r.undo}
		} else {
			f.Pending = r.whiten
			f.Map = linalg.Product(threads, f.Map, linalg.N, r.whiten, linalg.N)
			f.R = linalg.Product(threads, r.undo, linalg.N, f.R, linalg.N)
		}
		floor = r.floor
		if floor == 0 && r.condition*r.condition*roundoff <= loss {
			return f, nil
		}
		if err := Transform(ctx, a, r.whiten); err != nil {
			return nil, err
		}
	}
	return nil, errors.New("orthonormalisation did not converge")
}

// round is one step of Factor.
type round struct {
	whiten, undo linalg.Mat // A·whiten is nearer to orthonormal, and A ≈ A·whiten·undo
	condition    float64    // of the directions kept
	floor        float64    // for the next round; 0 once the rank is settled
}

func choleskyRound(threads int, gram linalg.Mat, largest, floor float64) (round, bool) {
	l := gram.Clone()
	if !factor.Cholesky(threads, l) {
		return round{}, false
	}
	r := round{undo: l.Transposed()}
	factor.InvertLower(threads, l)
	smallest := 1 / linalg.SpectralNorm(l)
	r.whiten, r.condition = l.Transposed(), largest/smallest
	// Without pivoting, multiplying by the inverse moves the span by roundoff × condition, which must stay below the floor.
	return r, smallest > 2*floor && r.condition < 1e6 && r.condition*roundoff*largest <= max(floor, rankFloor*largest)
}

func eigenRound(ctx context.Context, threads int, gram linalg.Mat, floor float64) (round, error) {
	values, vectors, err := factor.Eigen(ctx, threads, gram)
	if err != nil {
		return round{}, err
	}
	r, noise, rank := round{condition: 1}, gramNoise*values[0], len(values)
	if floor*floor >= noise {
		for rank > 0 && values[rank-1] <= floor*floor {
			rank--
		}
	} else if values[rank-1] < noise {
		r.floor = floor / math.Sqrt(noise)
	}
	roots := make([]float64, rank)
	for i := range roots {
		roots[i] = math.Sqrt(max(values[i], noise))
		r.condition = roots[0] / roots[i]
	}
	scaled := vectors.ColRange(0, rank).Clone()
	scaled.ScaleColumns(roots)
	r.undo = scaled.Transposed()
	linalg.Reciprocal(roots)
	r.whiten = vectors.ColRange(0, rank)
	r.whiten.ScaleColumns(roots)
	return r, nil
}
