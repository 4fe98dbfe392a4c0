package cg

import (
	"context"
	"fmt"
	"math"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/internal/local"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// vecchia preconditions with a sparse inverse Cholesky factor L (Vecchia, 1988). The rows are put in a random sequence,
// and row i of L regresses row i on its nearest earlier rows. The inverse of the system is then about LᵀL.
//
// The held-out rows come last in the sequence. So L without them is also the factor of the system without them.
//
// With a model U·Uᵀ of K, L is the factor of what the model leaves, and the inverse is Lᵀ·(I + W·Wᵀ)⁻¹·L for W = L·D·U.
type vecchia struct {
	woodbury
	system System
	// places gives each row its place in the order of the neighbour search, in which near rows are near in memory too.
	// L and W are stored by place. That order has nothing to do with the random sequence.
	places  []int32
	width   int // the entries in a row of L, the first of which is on the diagonal
	columns []int32
	values  []float32 // any nonsingular L gives a positive definite LᵀL, so its rounding does no harm
	w       linalg.Mat
	release func()
}

// groupWidth is how many right-hand sides go through L together. The loops of timesL are unrolled for it.
const groupWidth = 4

// VecchiaBytes is the memory that Vecchia needs. rank is that of its model, or 0. A row has its entries of L, its
// indices, its rows of U and W, and its part of two buffers for each thread.
func VecchiaBytes(rows, neighbours, rank, threads int) int64 {
	return 8 * int64(rows) * int64(neighbours+3+2*rank+2*groupWidth*threads)
}

// Vecchia returns the preconditioner that regresses each row on the given number of neighbours. m may be nil.
func Vecchia(ctx context.Context, s System, search *kernelgen.Neighbours, neighbours int, m *approx.Model,
) (Preconditioner, error) {
	space, rank := s.Engine.Workspace(), 0
	if m != nil {
		rank = len(m.Values)
	}
	release, err := space.Reserve(ctx, fmt.Sprintf("a preconditioner of %d neighbours", neighbours),
		VecchiaBytes(s.size(), neighbours, rank, space.Threads()))
	if err != nil {
		return nil, err
	}
	v := &vecchia{system: s, places: tall.Invert(search.Order()), width: neighbours + 1, release: release}
	if err := v.factor(ctx, search, m); err != nil {
		release()
		return nil, err
	}
	return v, nil
}

func (v *vecchia) Close() { v.release() }

func (v *vecchia) factor(ctx context.Context, search *kernelgen.Neighbours, m *approx.Model) error {
	s, threads := v.system, v.system.Engine.Workspace().Threads()
	u, err := modelFeatures(ctx, m)
	if err != nil {
		return err
	}
	v.columns, v.values, v.w = make([]int32, s.size()*v.width), make([]float32, s.size()*v.width), linalg.New(u.Rows, u.Cols)
	isHeldOut := make([]bool, s.size())
	for _, row := range s.HeldOut {
		isHeldOut[row] = true
	}
	workers := make([]rowWorker, threads)
	setRow := func(n kernelgen.Neighbourhood) error {
		// The search knows nothing of held-out rows. Each comes after all others, and after those with lower numbers.
		weightIfEarlier := func(row int) float64 {
			if isHeldOut[row] && (!isHeldOut[n.Row] || row > n.Row) {
				return 0
			}
			return s.Weights.Of(row)
		}
		v.setRow(&workers[n.Worker], n, weightIfEarlier, u)
		return nil
	}
	if err := search.Earlier(ctx, v.width-1, setRow); err != nil {
		return err
	}
	if len(s.HeldOut) > 0 { // these rows are set again, now with all others to choose their neighbours from
		if err := search.Around(ctx, s.HeldOut, v.width-1, setRow); err != nil {
			return err
		}
	}
	if m == nil {
		return nil
	}
	gram, heldOut := linalg.New(u.Cols, u.Cols), u.RowRange(0, len(s.HeldOut)) // reuses the memory of u
	linalg.GemmLower(threads, gram, 1, v.w, linalg.T, v.w, linalg.N, 0)
	for i, row := range s.HeldOut {
		copy(heldOut.Row(i), v.w.Row(int(v.places[row])))
	}
	v.woodbury, err = newWoodbury(threads, gram, heldOut)
	return err
}

// modelFeatures returns U = V·√Λ without the negative eigenvalues, or an empty matrix for no model.
func modelFeatures(ctx context.Context, m *approx.Model) (linalg.Mat, error) {
	if m == nil {
		return linalg.Mat{}, nil
	}
	u, err := tall.Dense(ctx, m.Vectors)
	if err != nil {
		return u, err
	}
	roots := make([]float64, len(m.Values))
	for i, value := range m.Values {
		roots[i] = math.Sqrt(max(value, 0))
	}
	u.ScaleColumns(roots)
	return u, nil
}

// rowWorker holds one goroutine's buffers.
type rowWorker struct {
	local.Solver
	features []float64
}

// setRow writes the rows of L and W that belong to the neighbourhood's own row.
func (v *vecchia) setRow(worker *rowWorker, n kernelgen.Neighbourhood, weight func(row int) float64, u linalg.Mat) {
	covariance := worker.Weigh(n, weight, v.system.Weights.Of(n.Row))
	members := append(n.Near, n.Row)
	features := linalg.Scratch(&worker.features, len(members), u.Cols)
	if u.Cols > 0 {
		for i, row := range members {
			copy(features.Row(i), u.Row(row))
		}
		linalg.ScaleRows(features, worker.Roots)
		linalg.Gemm(1, covariance, -1, features, linalg.N, features, linalg.T, 1)
	}
	coefficients, variance := worker.Regress(covariance, v.system.Ridge)
	place, scale := int(v.places[n.Row]), 1/math.Sqrt(max(variance, v.system.Ridge))
	columns, values := v.columns[place*v.width:][:v.width], v.values[place*v.width:][:v.width]
	for e := range columns { // a row with few neighbours is padded with zeros on the diagonal
		columns[e], values[e] = int32(place), 0
	}
	values[0] = float32(scale)
	for e, b := range coefficients {
		columns[e+1], values[e+1] = v.places[n.Near[e]], float32(-b*scale)
	}
	if u.Cols == 0 {
		return
	}
	clear(v.w.Row(place))
	linalg.Axpy(float64(values[0]), features.Row(len(n.Near)), v.w.Row(place))
	for e := range n.Near {
		linalg.Axpy(float64(values[e+1]), features.Row(e), v.w.Row(place))
	}
}

// solve gives each thread a group of r's columns at a time.
func (v *vecchia) solve(ctx context.Context, r *pass.Tall, partial bool) error {
	threads := r.Workspace().Threads()
	groups, scratch := make([][]float64, threads), make([][]float64, threads)
	for firstColumn := 0; firstColumn < r.Cols(); firstColumn += threads * groupWidth {
		count := min(threads, tiling.Count(r.Cols()-firstColumn, groupWidth))
		for g := range count {
			groups[g], scratch[g] = linalg.Grow(groups[g], r.Rows()*groupWidth), linalg.Grow(scratch[g], r.Rows()*groupWidth)
			clear(groups[g])
		}
		// exchange calls copyRow with each row of r, from a group's first column on, and with the group's own row.
		exchange := func(use tall.Use, copyRow func(row, inGroup []float64)) error {
			return tall.Sweep(ctx, func(first int, panels []linalg.Mat) error {
				for i := range panels[0].Rows {
					for g := range count {
						copyRow(panels[0].Row(i)[firstColumn+g*groupWidth:], groups[g][int(v.places[first+i])*groupWidth:][:groupWidth])
					}
				}
				return nil
			}, use)
		}
		if err := exchange(tall.In(r), func(row, inGroup []float64) { copy(inGroup, row) }); err != nil {
			return err
		}
		parallel.Do(count, func(g int) { v.solveGroup(groups[g], scratch[g], partial) })
		if err := exchange(tall.InOut(r), func(row, inGroup []float64) { copy(row, inGroup) }); err != nil {
			return err
		}
	}
	return nil
}

// solveGroup overwrites x, which has groupWidth columns, with the inverse times x.
func (v *vecchia) solveGroup(x, scratch []float64, partial bool) {
	t := linalg.Shape(scratch, len(v.places), groupWidth)
	dropHeldOut := func() {
		for i := 0; partial && i < len(v.system.HeldOut); i++ {
			clear(t.Row(int(v.places[v.system.HeldOut[i]])))
		}
	}
	v.timesL(t.Data, x)
	dropHeldOut()
	if v.w.Cols > 0 {
		z := v.middle(1, linalg.Product(1, v.w, linalg.T, t, linalg.N), partial)
		linalg.Gemm(1, t, -1, v.w, linalg.N, z, linalg.N, 1)
		dropHeldOut()
	}
	v.timesLTransposed(x, t.Data)
}

func (v *vecchia) timesL(out, x []float64) {
	for i := range v.places {
		var a, b, c, d float64
		values := v.values[i*v.width:][:v.width]
		for e, j := range v.columns[i*v.width:][:len(values)] {
			l, from := float64(values[e]), (*[groupWidth]float64)(x[int(j)*groupWidth:])
			a, b, c, d = a+l*from[0], b+l*from[1], c+l*from[2], d+l*from[3]
		}
		*(*[groupWidth]float64)(out[i*groupWidth:]) = [groupWidth]float64{a, b, c, d}
	}
}

func (v *vecchia) timesLTransposed(out, x []float64) {
	clear(out)
	for i := range v.places {
		a, b, c, d := x[i*groupWidth], x[i*groupWidth+1], x[i*groupWidth+2], x[i*groupWidth+3]
		values := v.values[i*v.width:][:v.width]
		for e, j := range v.columns[i*v.width:][:len(values)] {
			l, to := float64(values[e]), (*[groupWidth]float64)(out[int(j)*groupWidth:])
			to[0], to[1], to[2], to[3] = to[0]+l*a, to[1]+l*b, to[2]+l*c, to[3]+l*d
		}
	}
}
