package approx

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// member is one model of an ensemble, Z·diag(excess)·Zᵀ + δ·I. Z is in the basis of all the members' columns.
type member struct {
	z      linalg.Mat
	excess []float64
	delta  float64
	inner  float64 // with K
}

// ensemble is Kumar, Mohri and Talwalkar, "Sampling methods for the Nyström method", JMLR 2012, with SSJoint for its
// members. As there, one sample is dealt out among them. They all lie within its span, so one core serves them all.
func (j *job) ensemble(ctx context.Context) (*candidate, error) {
	return j.bestDraw(ctx, func(j *job) (*candidate, error) {
		each := j.Columns
		j.Columns = j.allColumns(j.m)
		if j.Columns == j.m {
			j.Sampler = Uniform // there is nothing to choose
		}
		d, err := j.columns(ctx, 0) // pass 1
		if err != nil {
			return nil, err
		}
		qr, err := j.factorInPlace(ctx, d.Vectors, j.noiseFloor(0))
		if err != nil {
			return nil, err
		}
		core, err := j.coreIn(ctx, pass.NewCore("Cᵀ·K·C", d.Vectors)) // pass 2
		if err != nil {
			return nil, err
		}
		members, err := j.deal(ctx, qr.R, core, each)
		if err != nil {
			return nil, err
		}
		sum, delta := j.weightedSum(members, j.memberWeights(members))
		values, u, err := factor.Eigen(ctx, j.space.Threads(), sum)
		if err != nil {
			return nil, err
		}
		d.Values, u = largest(values, u, j.Rank)
		if len(d.Values) < j.m {
			d.Delta = delta
		}
		d.weights, d.projected, d.quotients = j.product(qr.Map, u), true, make([]float64, u.Cols)
		image := j.product(core, u)
		for i := range u.Rows {
			linalg.Times(image.Row(i), u.Row(i))
			linalg.Axpy(1, image.Row(i), d.quotients)
		}
		return d, tall.Transform(ctx, d.Vectors, u)
	})
}

// deal gives each member the same number of the columns, whose coordinates are r. They overlap only if there are too few.
func (j *job) deal(ctx context.Context, r, core linalg.Mat, each int) ([]member, error) {
	members, order := make([]member, j.Parts), j.rng.Perm(r.Cols)
	each = min(each, r.Cols)
	for p := range members {
		own := linalg.New(r.Rows, each)
		for i := range r.Rows {
			for k := range each {
				own.Set(i, k, r.At(i, order[(p*each+k)%r.Cols]))
			}
		}
		basis := tall.Wrap(j.space, own)
		if _, err := j.orthonormalise(ctx, basis, j.noiseFloor(0)); err != nil {
			return nil, err
		}
		own = own.ColRange(0, basis.Cols())
		threads := j.space.Threads()
		values, u, err := factor.Eigen(ctx, threads, linalg.Product(threads, own, linalg.T, j.product(core, own), linalg.N))
		if err != nil {
			return nil, err
		}
		m := member{z: j.product(own, u), excess: slices.Clone(values), delta: jointDelta(values, j.m, j.trace)}
		floats.AddConst(-m.delta, m.excess)
		m.inner = floats.Dot(m.excess, values) + m.delta*j.trace
		members[p] = m
	}
	return members, nil
}

// memberWeights returns equal weights, or those that minimise the Frobenius error. None is negative, so that the sum
// of semidefinite members is semidefinite.
func (j *job) memberWeights(members []member) []float64 {
	n := len(members)
	weights := slices.Repeat([]float64{1 / float64(n)}, n)
	if j.UniformWeights {
		return weights
	}
	gram := linalg.New(n, n)
	for p, a := range members {
		for q, b := range members[:p+1] {
			sum := a.delta*floats.Sum(b.excess) + b.delta*floats.Sum(a.excess) + float64(j.m)*a.delta*b.delta
			cosines := linalg.Product(j.space.Threads(), a.z, linalg.T, b.z, linalg.N)
			for i, e := range a.excess {
				linalg.Times(cosines.Row(i), cosines.Row(i))
				sum += e * linalg.Dot(cosines.Row(i), b.excess)
			}
			gram.Set(p, q, sum)
		}
	}
	gram.MirrorLower()
	// Coordinate descent: every step lowers the error, and one within rounding is not taken.
	for sweep, moved := 0, true; moved && sweep < max(100, 1e7/(n*n)); sweep++ {
		moved = false
		for p, a := range members {
			next := max(0, weights[p]+(a.inner-linalg.Dot(gram.Row(p), weights))/gram.At(p, p))
			if math.Abs(next-weights[p]) > 1e-12 && gram.At(p, p) > 0 {
				weights[p], moved = next, true
			}
		}
	}
	return weights
}

// weightedSum returns the sum of the members within their common basis, and its shift outside.
func (j *job) weightedSum(members []member, weights []float64) (sum linalg.Mat, delta float64) {
	sum = linalg.New(members[0].z.Rows, members[0].z.Rows)
	for p, m := range members {
		scaled := m.z.Clone()
		scaled.ScaleColumns(m.excess)
		linalg.GemmLower(j.space.Threads(), sum, weights[p], scaled, linalg.N, m.z, linalg.T, 1)
		delta += weights[p] * m.delta
	}
	linalg.AddToDiagonal(sum, delta)
	return sum, delta
}
