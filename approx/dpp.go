package approx

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

const chainRounds = 3

// poolSize is the number of candidates that a round of the chain may swap in.
func poolSize(c, m int) int { return min(m-c, max(c, 256)) }

// determinantal draws a set J with probability about proportional to det K[J,J], by a chain of swaps from a uniform
// start (Li, Jegelka and Sra, ICML 2016). A pass gathers the kernel among the set and a uniform pool of candidates, and
// the chain runs within them, which leaves the distribution the same. A small ridge keeps determinants positive.
func (j *job) determinantal(ctx context.Context, _ float64) (landmarks, error) {
	c := j.Columns
	index := draw.Uniform(j.rng, j.m, c)
	for round := 0; round < chainRounds && c < j.m; round++ {
		pool := append(index, j.others(index, poolSize(c, j.m))...)
		columns, err := j.gather(ctx, (*pass.Engine).Run, "candidates", pool, 0)
		if err != nil {
			return landmarks{}, err
		}
		g, err := tall.Gather(columns, pool)
		columns.Close()
		if err != nil {
			return landmarks{}, err
		}
		ridge := max(1e-7*slices.Max(j.diagonal), 2*j.info.Noise*math.Sqrt(float64(len(pool))), 1e-150)
		chain, err := j.newChain(ctx, g, ridge)
		if err != nil {
			return landmarks{}, err
		}
		for range min(2*(len(pool)-c), 2000) {
			if err := ctx.Err(); err != nil {
				return landmarks{}, err
			}
			chain.swap(j.rng)
		}
		index = nil
		for slot, member := range chain.members {
			if slot != chain.free {
				index = append(index, pool[member])
			}
		}
	}
	return landmarks{index: index}, nil
}

func widenForPool(j *job, w *widths) {
	pool := j.Columns + poolSize(j.Columns, j.m)
	w.raise(widths{pass: pool, square: pool * 2 / 3, tall: pool})
}

// chain is a set within a pool, and the inverse of its kernel. One more slot is free, with a zero row and column.
type chain struct {
	g, inverse       linalg.Mat
	members, outside []int
	free             int
	ridge            float64
	k, u             []float64
}

// newChain starts from the first j.Columns of the pool whose kernel is g.
func (j *job) newChain(ctx context.Context, g linalg.Mat, ridge float64) (*chain, error) {
	c, threads := j.Columns, j.space.Threads()
	l := g.Slice(0, c, 0, c).Clone()
	linalg.AddToDiagonal(l, ridge)
	if !factor.Cholesky(threads, l) {
		values, err := factor.Values(ctx, threads, g.Slice(0, c, 0, c).Clone())
		if err != nil {
			return nil, err
		}
		if err := j.needSemidefinite("the landmarks' block has the eigenvalue", values[c-1], values[0]); err != nil {
			return nil, err
		}
		return j.newChain(ctx, g, 2*max(ridge, -values[c-1]))
	}
	factor.InvertLower(threads, l)
	s := &chain{g: g, inverse: linalg.New(c+1, c+1), free: c, ridge: ridge, k: make([]float64, c+1),
		u: make([]float64, c+1)}
	linalg.Gemm(threads, s.inverse.Slice(0, c, 0, c), 1, l, linalg.T, l, linalg.N, 0)
	s.members, s.outside = append(firstRows(c), 0), firstRows(g.Rows)[c:]
	return s, nil
}

// swap adds a uniform outsider, then drops one member in proportion to the determinant of the rest. That determinant
// is proportional to the member's diagonal entry of the inverse.
func (s *chain) swap(rng *rand.Rand) {
	o := rng.IntN(len(s.outside))
	row := s.g.Row(s.outside[o])
	for slot, member := range s.members {
		s.k[slot] = row[member]
	}
	for i := range s.u {
		s.u[i] = linalg.Dot(s.inverse.Row(i), s.k)
	}
	schur := max(row[s.outside[o]]-linalg.Dot(s.k, s.u), 0) + s.ridge
	s.u[s.free] = -1 // with the outsider, the inverse is inverse + u·uᵀ/schur
	for i, u := range s.u {
		s.k[i] = s.inverse.At(i, i) + u*u/schur
	}
	dropped := draw.Weighted(rng, s.k, 1)
	if len(dropped) == 0 || dropped[0] == s.free {
		return
	}
	drop := dropped[0]
	copy(s.k, s.inverse.Row(drop))
	linalg.Axpy(s.u[drop]/schur, s.u, s.k)
	for i := range s.u {
		linalg.Axpy(s.u[i]/schur, s.u, s.inverse.Row(i))
		linalg.Axpy(-s.k[i]/s.k[drop], s.k, s.inverse.Row(i))
		s.inverse.Set(i, drop, 0)
	}
	clear(s.inverse.Row(drop))
	s.members[s.free], s.outside[o], s.free = s.outside[o], s.members[drop], drop
}
