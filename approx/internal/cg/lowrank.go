package cg

import (
	"context"
	"fmt"
	"math"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// woodbury inverts I + W·Wᵀ for a tall W, as I − W·(I + WᵀW)⁻¹·Wᵀ. It holds the inverse Cholesky factor of the small
// middle matrix, for all the rows and for those that are not held out.
type woodbury struct{ full, partial linalg.Mat }

// newWoodbury takes the lower triangle of WᵀW, and the held-out rows of W.
func newWoodbury(threads int, gram, heldOut linalg.Mat) (w woodbury, err error) {
	if w.full, err = inverseFactor(threads, gram, linalg.Mat{}); err != nil || heldOut.Rows == 0 {
		return w, err
	}
	w.partial, err = inverseFactor(threads, gram, heldOut)
	return w, err
}

// inverseFactor returns the inverse Cholesky factor of I + gram − lessᵀ·less. If rounding has made that indefinite, it
// inflates the diagonal, which keeps the preconditioner positive definite.
func inverseFactor(threads int, gram, less linalg.Mat) (linalg.Mat, error) {
	l := linalg.New(gram.Rows, gram.Rows)
	for _, inflation := range []float64{0, 1e-12, 1e-9, 1e-6, 1e-3} {
		l.CopyFrom(gram)
		for i := range l.Rows {
			l.Set(i, i, 1+(1+inflation)*gram.At(i, i))
		}
		if less.Rows > 0 {
			linalg.GemmLower(threads, l, -1, less, linalg.T, less, linalg.N, 1)
		}
		if factor.Cholesky(threads, l) {
			factor.InvertLower(threads, l)
			return l, nil
		}
	}
	return l, problem.New("ridge_too_small", "the preconditioner overflowed: raise %s", problem.Ridge)
}

// middle returns (I + WᵀW)⁻¹·z.
func (w woodbury) middle(threads int, z linalg.Mat, partial bool) linalg.Mat {
	f := w.full
	if partial {
		f = w.partial
	}
	return linalg.Product(threads, f, linalg.T, linalg.Product(threads, f, linalg.N, z, linalg.N), linalg.N)
}

// lowRank preconditions with a model V·Λ·Vᵀ of K. Its matrix is shift·(I + W·Wᵀ), where W = D·V·√(Λ/shift).
type lowRank struct {
	woodbury
	system  System
	vectors *pass.Tall
	scales  []float64 // √(Λ/shift)
	shift   float64
	release func()
}

// leastShift is the least shift, relative to the largest eigenvalue, that float64 can still invert beside it.
const leastShift = 1e-14

// LowRank returns the preconditioner made of a model of K, without its negative eigenvalues. missing is the mean of the
// eigenvalues that the model lacks, which acts like more ridge.
func LowRank(ctx context.Context, s System, m *approx.Model, missing float64) (Preconditioner, error) {
	space, rank := s.Engine.Workspace(), len(m.Values)
	release, err := space.Reserve(ctx, fmt.Sprintf("a preconditioner of rank %d", rank), 8*int64(rank*(3*rank+len(s.HeldOut))))
	if err != nil {
		return nil, err
	}
	p := &lowRank{system: s, vectors: m.Vectors, shift: max(s.Ridge+missing, leastShift*m.Values[0]), release: release}
	for _, value := range m.Values {
		p.scales = append(p.scales, math.Sqrt(max(value, 0)/p.shift))
	}
	if err := p.factor(ctx); err != nil {
		release()
		return nil, err
	}
	return p, nil
}

func (p *lowRank) factor(ctx context.Context) error {
	gram, err := p.weightedGram(ctx)
	if err != nil {
		return err
	}
	gram.ScaleColumns(p.scales)
	linalg.ScaleRows(gram, p.scales)
	heldOut, err := tall.Gather(p.vectors, p.system.HeldOut)
	if err != nil {
		return err
	}
	heldOut.ScaleColumns(p.scales)
	for i, row := range p.system.HeldOut {
		p.system.Weights.ScaleByRoots(row, heldOut.RowRange(i, i+1))
	}
	p.woodbury, err = newWoodbury(p.system.Engine.Workers(), gram, heldOut)
	return err
}

// weightedGram returns the lower triangle of Vᵀ·Ω·V. V is orthonormal, so without weights that is I.
func (p *lowRank) weightedGram(ctx context.Context) (linalg.Mat, error) {
	if p.system.Weights == nil {
		return linalg.Identity(len(p.scales)), nil
	}
	gram := linalg.New(len(p.scales), len(p.scales))
	var buffer []float64
	return gram, tall.Sweep(ctx, func(first int, panels []linalg.Mat) error {
		rows := linalg.Scratch(&buffer, panels[0].Rows, panels[0].Cols)
		rows.CopyFrom(panels[0])
		p.system.Weights.ScaleByRoots(first, rows)
		linalg.GemmLower(p.system.Engine.Workers(), gram, 1, rows, linalg.T, rows, linalg.N, 1)
		return nil
	}, tall.In(p.vectors))
}

func (p *lowRank) Close() { p.release() }

func (p *lowRank) solve(ctx context.Context, r *pass.Tall, partial bool) error {
	work, err := tall.Generate(ctx, r.Workspace(), r.Rows(), r.Cols(), func(first int, panels []linalg.Mat) error {
		panels[0].CopyFrom(panels[1])
		p.system.Weights.ScaleByRoots(first, panels[0])
		return nil
	}, r)
	if err != nil {
		return err
	}
	defer work.Close()
	z, err := tall.Cross(ctx, p.vectors, work)
	if err != nil {
		return err
	}
	linalg.ScaleRows(z, p.scales)
	z = p.middle(p.system.Engine.Workers(), z, partial)
	linalg.ScaleRows(z, p.scales)
	if err := tall.AddProduct(ctx, work, 0, 1, p.vectors, z); err != nil {
		return err
	}
	if partial {
		if err := tall.EditRows(work, p.system.HeldOut, func(_ int, row []float64) { clear(row) }); err != nil {
			return err
		}
	}
	// The factor 1/shift is left out, since conjugate gradients do not depend on a preconditioner's scale.
	return tall.Sweep(ctx, func(first int, panels []linalg.Mat) error {
		p.system.Weights.ScaleByRoots(first, panels[1])
		linalg.Add(panels[0], -1, panels[1])
		return nil
	}, tall.InOut(r), tall.InOut(work))
}
