package learn

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// vecchia preconditions by a sparse inverse Cholesky factor (Vecchia 1988). Row i of L regresses row i on its nearest
// earlier rows, so that the system's inverse is about LᵀL.
//
// With features U, L is that of the system less U·Uᵀ, and the inverse is Lᵀ·(I + W·Wᵀ)⁻¹·L with W = L·U.
type vecchia struct {
	order  []int32 // in which all below are, so that a row's neighbours are near it in memory too
	places []int32 // the inverse of order
	k      int     // entries in a row of L, the first on the diagonal
	column []int32
	value  []float32  // any L gives a positive definite LᵀL, so its rounding does no harm
	w      linalg.Mat // W·C⁻ᵀ, where C·Cᵀ = I + WᵀW

	space   *pass.Workspace
	release func()
}

// groupWidth is how many right-hand sides go through L together.
const groupWidth = 4

func vecchiaBytes(rows, neighbours, rank, threads int) int64 {
	return 8 * int64(rows) * int64(neighbours+2+2*rank+2*groupWidth*threads)
}

// newVecchia factors the system with so many neighbours a row. m is the model of U·Uᵀ, or nil.
func newVecchia(ctx context.Context, s *system, search *kernelgen.Neighbours, neighbours int, m *lowRank,
) (*vecchia, error) {
	space, rows, rank := s.engine.Workspace(), s.targets.rows(), 0
	if m != nil {
		rank = len(m.model.Values)
	}
	release, err := space.Reserve(ctx, fmt.Sprintf("a preconditioner of %d neighbours", neighbours),
		vecchiaBytes(rows, neighbours, rank, space.Threads()))
	if err != nil {
		return nil, err
	}
	v := &vecchia{order: search.Order(), places: tall.Invert(search.Order()), k: neighbours + 1}
	v.space, v.release = space, release
	v.column, v.value = make([]int32, rows*v.k), make([]float32, rows*v.k)
	var u linalg.Mat
	if m != nil {
		u, err = tall.Dense(ctx, m.model.Vectors)
		roots := slices.Clone(m.model.Values)
		linalg.Sqrt(roots)
		u.ScaleColumns(roots)
		v.w = linalg.New(rows, rank)
	}
	if err == nil {
		solvers := make([]localSolver, space.Threads())
		err = search.Earlier(ctx, neighbours, func(n kernelgen.Neighbourhood) error {
			v.setRow(s, &solvers[n.Worker], n, u)
			return nil
		})
	}
	if err == nil && m != nil {
		err = v.whiten(u)
	}
	if err != nil {
		release()
		return nil, err
	}
	return v, nil
}

func (v *vecchia) setRow(s *system, solver *localSolver, n kernelgen.Neighbourhood, u linalg.Mat) {
	a, members := solver.weigh(n, s.targets.weights, s.targets.weight(n.Row)), append(n.Near, n.Row)
	var features linalg.Mat
	if u.Cols > 0 {
		features = linalg.Scratch(&solver.features, len(members), u.Cols)
		for i, row := range members {
			copy(features.Row(i), u.Row(row))
		}
		linalg.Gemm(1, a, -1, features, linalg.N, features, linalg.T, 1)
	}
	coefficients, variance := solver.Regress(a, s.Ridge)
	place, scale := int(v.places[n.Row]), 1/math.Sqrt(max(variance, s.Ridge))
	column, value := v.column[place*v.k:][:v.k], v.value[place*v.k:][:v.k]
	for e := range column {
		column[e] = int32(place)
	}
	value[0] = float32(scale)
	for e, b := range coefficients {
		column[e+1], value[e+1] = v.places[n.Near[e]], float32(-b*scale)
	}
	for i := range features.Rows {
		linalg.Axpy(float64(value[(i+1)%len(members)]), features.Row(i), v.w.Row(place))
	}
}

// whiten turns W into W·C⁻ᵀ, in the memory of u.
func (v *vecchia) whiten(u linalg.Mat) error {
	threads, core := v.space.Threads(), linalg.Identity(u.Cols)
	linalg.GemmLower(threads, core, 1, v.w, linalg.T, v.w, linalg.N, 1)
	if !factor.Cholesky(threads, core) {
		return errors.New("the preconditioner overflowed: raise Options.Ridge, or use ExactOptions.Preconditioner=model")
	}
	factor.InvertLower(threads, core)
	linalg.Gemm(threads, u, 1, v.w, linalg.N, core, linalg.T, 0)
	v.w = u
	return nil
}

func (v *vecchia) close() { v.release() }

func (v *vecchia) solve(ctx context.Context, r *pass.Tall) error {
	threads, rows := v.space.Threads(), len(v.order)
	buffers := make([][]float64, 2*threads)
	for first := 0; first < r.Cols(); first += threads * groupWidth {
		groups := min(threads, tiling.Count(r.Cols()-first, groupWidth))
		for i := range 2 * groups {
			buffers[i] = linalg.Grow(buffers[i], rows*groupWidth)
			clear(buffers[i])
		}
		// exchange shows move each row of r beside its place in each group.
		exchange := func(use tall.Use, move func(row, place []float64)) error {
			return tall.Sweep(ctx, func(lo int, p []linalg.Mat) error {
				for i := range p[0].Rows {
					for g := range groups {
						move(p[0].Row(i)[first+g*groupWidth:], buffers[2*g][int(v.places[lo+i])*groupWidth:][:groupWidth])
					}
				}
				return nil
			}, use)
		}
		if err := exchange(tall.In(r), func(row, place []float64) { copy(place, row) }); err != nil {
			return err
		}
		parallel.Do(groups, func(g int) { v.apply(buffers[2*g], buffers[2*g+1]) })
		if err := exchange(tall.InOut(r), func(row, place []float64) { copy(row, place) }); err != nil {
			return err
		}
	}
	return nil
}

// apply overwrites x, which has groupWidth columns, with the inverse times x. t is scratch.
func (v *vecchia) apply(x, t []float64) {
	for i := range v.order { // t = L·x
		var a, b, c, d float64
		values := v.value[i*v.k:][:v.k]
		for e, j := range v.column[i*v.k:][:len(values)] {
			l, from := float64(values[e]), (*[groupWidth]float64)(x[int(j)*groupWidth:])
			a, b, c, d = a+l*from[0], b+l*from[1], c+l*from[2], d+l*from[3]
		}
		*(*[groupWidth]float64)(t[i*groupWidth:]) = [groupWidth]float64{a, b, c, d}
	}
	if v.w.Cols > 0 {
		all := linalg.Shape(t, len(v.order), groupWidth)
		linalg.Gemm(1, all, -1, v.w, linalg.N, linalg.Product(1, v.w, linalg.T, all, linalg.N), linalg.N, 1)
	}
	clear(x)
	for i := range v.order { // x = Lᵀ·t
		a, b, c, d := t[i*groupWidth], t[i*groupWidth+1], t[i*groupWidth+2], t[i*groupWidth+3]
		values := v.value[i*v.k:][:v.k]
		for e, j := range v.column[i*v.k:][:len(values)] {
			l, to := float64(values[e]), (*[groupWidth]float64)(x[int(j)*groupWidth:])
			to[0], to[1], to[2], to[3] = to[0]+l*a, to[1]+l*b, to[2]+l*c, to[3]+l*d
		}
	}
}
