package cg

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// iteration is the state of block conjugate gradients on A·X = D·Y, where A = D·K·D + ridge·I. Every column searches
// along the directions of all columns, which takes fewer passes than solving each alone.
// trend.go says how it treats a trend, and what d and G are.
type iteration struct {
	system         System
	preconditioner Preconditioner
	isPartial      bool // whether the system is the one without the held-out rows
	// spare is the number of random right-hand sides that follow those of Y and G. Their solutions are of no use, but the
	// columns of Y search along their directions too.
	spare int

	x, r     *pass.Tall // the solution and its residual
	p, q     *pass.Tall // the search directions, and A·p without its part along d; advance makes pᵀq = I
	norms    []float64  // of the columns of the first residual
	history  history
	residual float64   // the largest norm of a column of r, relative to its first
	squares  []float64 // as in Solution, once the residual has been measured

	// These two project along d, and along the preconditioner's solution for it.
	orthogonal, oblique projection
	basis, fromBasis    linalg.Mat // T, and the matrix that turns d into D·F
	coefficients        linalg.Mat // of d, for each column of x
	guess               *pass.Tall // the start of G, until a pass has multiplied it
}

func (it *iteration) width() int { return it.system.Columns + it.system.unitColumns() + it.spare }

func (it *iteration) close() {
	for _, m := range []*pass.Tall{it.x, it.r, it.p, it.q, it.oblique.d, it.oblique.along, it.guess} {
		m.Close()
	}
	it.history.close()
}

func (it *iteration) forgetDirections() {
	it.p.Close()
	it.q.Close()
	it.p, it.q = nil, nil
	it.history.close()
}

// generate returns D times the matrix whose panels fill writes.
func (it *iteration) generate(ctx context.Context, cols int, fill func(first int, panel linalg.Mat)) (*pass.Tall, error) {
	s := it.system
	return tall.Generate(ctx, s.Engine.Workspace(), s.size(), cols, func(first int, panels []linalg.Mat) error {
		fill(first, panels[0])
		s.Weights.ScaleByRoots(first, panels[0])
		return nil
	})
}

// fill writes the rows of Y from first on, then zeros for G, and then the spare right-hand sides.
func (it *iteration) fill(first int, panel linalg.Mat) {
	panel.Zero()
	it.system.Fill(first, panel.ColRange(0, it.system.Columns))
	for i := range panel.Rows {
		bits := rand.NewPCG(uint64(first+i), 1).Uint64()
		for j := range it.spare {
			panel.Set(i, panel.Cols-it.spare+j, float64(bits>>j&1)*2-1)
		}
	}
}

// start sets X to 0.
func (it *iteration) start(ctx context.Context) (err error) {
	if it.system.Trend != nil {
		if err := it.startTrend(ctx); err != nil {
			return err
		}
	}
	if it.r, err = it.generate(ctx, it.width(), it.fill); err != nil {
		return err
	}
	if it.x, err = tall.New(ctx, it.r.Workspace(), it.r.Rows(), it.r.Cols()); err != nil {
		return err
	}
	if it.system.unitColumns() > 0 {
		if err := it.guessUnits(ctx); err != nil {
			return err
		}
	}
	uncentred, err := tall.ColumnNorms(ctx, it.r)
	if err != nil {
		return err
	}
	if it.coefficients, err = it.orthogonal.apply(ctx, it.r); err != nil {
		return err
	}
	if it.norms, err = tall.ColumnNorms(ctx, it.r); err != nil {
		return err
	}
	for j, norm := range it.norms {
		if norm < dependent*uncentred[j] { // the trend explains the column, and has left only rounding
			it.norms[j] = 0
		}
	}
	return it.updateResidual(ctx)
}

// precondition returns a new matrix, which the caller closes even after an error.
func (it *iteration) precondition(ctx context.Context, r *pass.Tall) (*pass.Tall, error) {
	z, err := tall.Join(ctx, r) // a copy
	if err != nil {
		return nil, err
	}
	return z, it.preconditioner.solve(ctx, z, it.isPartial)
}

// chooseDirections sets p to an orthonormal basis of the preconditioned residuals, made conjugate to the previous p.
func (it *iteration) chooseDirections(ctx context.Context) error {
	z, err := it.precondition(ctx, it.r)
	previous := directions{it.p, it.q}
	if it.history.adopt(previous) {
		previous = directions{}
	}
	defer previous.close()
	it.p, it.q = z, nil
	if err != nil {
		return err
	}
	// Projecting along the preconditioner's solution for d, and not along d, keeps the preconditioner symmetric.
	if _, err := it.oblique.apply(ctx, z); err != nil {
		return err
	}
	for _, earlier := range append(slices.Clip(it.history.kept), previous) {
		if err := earlier.conjugate(ctx, z); err != nil {
			return err
		}
	}
	if _, err := it.orthogonal.apply(ctx, z); err != nil { // removes what rounding has left along d
		return err
	}
	return orthonormalise(ctx, z)
}

// A move says how one iteration changed the solution.
type move struct {
	// X grew by p·steps, for the directions p that went into the pass.
	steps linalg.Mat
	// The coefficients of d fell by shifts·steps.
	shifts linalg.Mat
}

// advance moves X to the best point along p. The columns of product from firstColumn on hold K·D·p.
func (it *iteration) advance(ctx context.Context, product *pass.Tall, firstColumn int) (m move, err error) {
	if it.q, err = it.timesA(ctx, it.p, product, firstColumn); err != nil {
		return m, err
	}
	if m.shifts, err = it.orthogonal.apply(ctx, it.q); err != nil {
		return m, err
	}
	scaling, err := it.normalise(ctx)
	if err != nil {
		return m, err
	}
	lengths, err := directions{it.p, it.q}.descend(ctx, it.x, it.r)
	if err != nil {
		return m, err
	}
	m.steps = linalg.Product(1, scaling, linalg.N, lengths, linalg.N)
	if it.system.Trend != nil {
		linalg.Gemm(1, it.coefficients, -1, m.shifts, linalg.N, m.steps, linalg.N, 1)
	}
	return m, it.updateResidual(ctx)
}

// timesA returns A·v, given K·D·v in the columns of product from firstColumn on.
func (it *iteration) timesA(ctx context.Context, v, product *pass.Tall, firstColumn int) (*pass.Tall, error) {
	return tall.Generate(ctx, v.Workspace(), v.Rows(), v.Cols(), func(first int, panels []linalg.Mat) error {
		panels[0].CopyFrom(panels[1].ColRange(firstColumn, firstColumn+v.Cols()))
		it.system.Weights.ScaleByRoots(first, panels[0])
		linalg.Add(panels[0], it.system.Ridge, panels[2])
		return nil
	}, product, v)
}

// normalise multiplies p and q by the matrix that makes pᵀq = I, and returns that matrix.
func (it *iteration) normalise(ctx context.Context) (linalg.Mat, error) {
	l, err := tall.Cross(ctx, it.p, it.q)
	if err != nil {
		return l, err
	}
	if !factor.Cholesky(1, l) {
		return l, problem.New("indefinite", "%w, even with the ridge added, and an exact fit needs that: raise %s, "+
			"or fit to a model", approx.ErrIndefinite, problem.Ridge)
	}
	factor.InvertLower(1, l)
	scaling := l.Transposed()
	if err := tall.Transform(ctx, it.p, scaling); err != nil {
		return l, err
	}
	return scaling, tall.Transform(ctx, it.q, scaling)
}

// resetResidual computes r, the trend's coefficients and the squares afresh from the product K·D·X.
func (it *iteration) resetResidual(ctx context.Context, product *pass.Tall) error {
	it.r.Close()
	it.dropGuess()
	fitted, err := it.timesA(ctx, it.x, product, 0)
	if err != nil {
		return err
	}
	defer fitted.Close()
	if it.r, err = it.generate(ctx, it.width(), it.fill); err != nil {
		return err
	}
	if err := tall.Add(ctx, it.r, -1, fitted); err != nil {
		return err
	}
	if it.coefficients, err = it.orthogonal.apply(ctx, it.r); err != nil {
		return err
	}
	if err := it.sumSquares(ctx, fitted); err != nil {
		return err
	}
	return it.updateResidual(ctx)
}

// sumSquares takes A·X. The error of xᵀAx + 2·xᵀr is of the second order in the residual.
func (it *iteration) sumSquares(ctx context.Context, fitted *pass.Tall) error {
	it.squares = make([]float64, it.system.Columns)
	return tall.Sweep(ctx, func(_ int, panels []linalg.Mat) error {
		for i := range panels[0].Rows {
			x, ax, r := panels[0].Row(i), panels[1].Row(i), panels[2].Row(i)
			for j := range it.squares {
				it.squares[j] += x[j] * (ax[j] + 2*r[j])
			}
		}
		return nil
	}, tall.In(it.x), tall.In(fitted), tall.In(it.r))
}

func (it *iteration) updateResidual(ctx context.Context) error {
	norms, err := tall.ColumnNorms(ctx, it.r)
	if err != nil {
		return err
	}
	it.residual = 0
	for j, norm := range norms[:it.system.Columns] {
		if it.norms[j] > 0 {
			it.residual = max(it.residual, norm/it.norms[j])
		}
	}
	if !(it.residual <= math.MaxFloat64) {
		return problem.New("ridge_too_small", "the iteration overflowed: raise %s, or use %s", problem.Ridge, problem.Scale)
	}
	return nil
}

// dependent is the relative eigenvalue of a Gram matrix below which its direction is only rounding.
const dependent = 1e-13

// orthonormalise replaces z by an orthonormal basis of its columns. The basis is narrower than z if the columns depend
// on each other, as those of classes do once they are centred. Short columns count as much as long ones.
func orthonormalise(ctx context.Context, z *pass.Tall) error {
	gram, err := tall.Gram(ctx, z)
	if err != nil {
		return err
	}
	toUnitLength := make([]float64, z.Cols())
	for i := range toUnitLength {
		if square := gram.At(i, i); square > 0 {
			toUnitLength[i] = 1 / math.Sqrt(square)
		}
	}
	gram.ScaleColumns(toUnitLength)
	linalg.ScaleRows(gram, toUnitLength)
	values, vectors, err := factor.Eigen(ctx, z.Workspace().Threads(), gram)
	if err != nil {
		return err
	}
	rank := 1
	for rank < len(values) && values[rank] > dependent*values[0] {
		rank++
	}
	values, vectors = values[:rank], vectors.ColRange(0, rank)
	linalg.Sqrt(values)
	linalg.Reciprocal(values)
	vectors.ScaleColumns(values)
	linalg.ScaleRows(vectors, toUnitLength)
	return tall.Transform(ctx, z, vectors)
}
