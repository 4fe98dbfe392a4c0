package learn

import (
	"context"
	"errors"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
)

// landmarkSolver is ridge regression on streamed features, by the normal equations.
//
// Each row is extended to z = [φ, y − mean, 1], where φ holds its c features. One pass sums the weighted products z·zᵀ,
// apart from those of two targets. It keeps the sums of some held-out rows apart, so that they can judge a fit to the rest.
type landmarkSolver struct {
	*landmarkMap
	plan    *Plan
	heldOut []int
	// Two symmetric matrices share sums. Its lower triangle is that of the other rows. Its upper triangle, with
	// heldOutDiagonal, is that of the held-out rows.
	sums, work      linalg.Mat
	heldOutDiagonal []float64
	meanDiagonal    float64 // of the Nyström kernel
}

func newLandmarkSolver(ctx context.Context, p *Plan) (*landmarkSolver, error) {
	l, err := newLandmarkMap(ctx, p.engine, *p.Approximation, p.targets.Outputs+1)
	if err != nil {
		return nil, err
	}
	s := &landmarkSolver{landmarkMap: l, plan: p, heldOut: p.heldOutRows(p.job.policy.MostHeldOutRows)}
	if err := s.sum(ctx); err != nil {
		return nil, errors.Join(err, l.close())
	}
	return s, nil
}

func (s *landmarkSolver) close() { _ = s.landmarkMap.close() } // the landmarks have only scratch files

// addProducts adds to the lower triangle of sums the products of the rows [features, rest].
func (s *landmarkSolver) addProducts(sums, features, rest linalg.Mat) {
	c, n, threads := features.Cols, sums.Rows, s.engine.Workers()
	linalg.GemmLower(threads, sums.Slice(0, c, 0, c), 1, features, linalg.T, features, linalg.N, 1)
	linalg.Gemm(threads, sums.Slice(c, n, 0, c), 1, rest, linalg.T, features, linalg.N, 1)
	linalg.Gemm(1, sums.Slice(n-1, n, c, n), 1, rest.ColRange(rest.Cols-1, rest.Cols), linalg.T, rest, linalg.N, 1)
}

// sum makes the pass.
func (s *landmarkSolver) sum(ctx context.Context) error {
	t, c := s.plan.targets, s.landmarks.Len()
	n := c + t.Outputs + 1
	s.sums, s.work = linalg.New(n, n), linalg.New(n, n)
	// Held-out rows wait here until there are enough for an efficient product. Their sums go to s.work.
	waiting, numWaiting, toCome := linalg.New(chunkRows, n), 0, s.heldOut
	flush := func() {
		s.addProducts(s.work, waiting.Slice(0, numWaiting, 0, c), waiting.Slice(0, numWaiting, c, n))
		numWaiting = 0
	}
	whiten, whitensLate := s.inFloat64(), s.mayWhitenLate()
	if whitensLate {
		whiten = func(linalg.Mat) {}
	}
	var buffer []float64
	err := s.scan(ctx, whiten, func(first int, features linalg.Mat) error {
		rest := linalg.Scratch(&buffer, features.Rows, n-c)
		t.Fill(first, rest.ColRange(0, t.Outputs))
		linalg.AddToRows(rest, -1, t.Means)
		for i := range rest.Rows {
			rest.Set(i, t.Outputs, 1)
		}
		t.Weights.ScaleByRoots(first, features)
		t.Weights.ScaleByRoots(first, rest)
		for ; len(toCome) > 0 && toCome[0] < first+rest.Rows; toCome = toCome[1:] {
			i := toCome[0] - first
			copy(waiting.Row(numWaiting), features.Row(i))
			copy(waiting.Row(numWaiting)[c:], rest.Row(i))
			clear(features.Row(i))
			clear(rest.Row(i))
			if numWaiting++; numWaiting == waiting.Rows {
				flush()
			}
		}
		s.addProducts(s.sums, features, rest)
		return nil
	})
	if err != nil {
		return err
	}
	flush()
	if whitensLate {
		s.whitenSums(s.sums)
		s.whitenSums(s.work)
	}
	for i := range n {
		s.heldOutDiagonal = append(s.heldOutDiagonal, s.work.At(i, i))
		for j := range i {
			s.sums.Set(j, i, s.work.At(i, j))
		}
	}
	s.meanDiagonal = (s.sums.Slice(0, c, 0, c).Trace() + floats.Sum(s.heldOutDiagonal[:c])) / t.Total
	return checkDiagonal(s.meanDiagonal)
}

// factor leaves the normal equations in s.work, with the features' own block replaced by its Cholesky factor, and
// returns that factor. The held-out rows count only if all is set.
func (s *landmarkSolver) factor(ridge float64, bias, all bool) (linalg.Mat, error) {
	c, n := s.landmarks.Len(), s.sums.Rows
	if all {
		s.sums.TransposeTo(s.work)
		linalg.Add(s.work, 1, s.sums)
		for i, d := range s.heldOutDiagonal {
			s.work.Set(i, i, s.sums.At(i, i)+d)
		}
	} else {
		s.work.CopyFrom(s.sums)
	}
	totals := s.work.Row(n - 1) // the weighted sum of each entry of z
	for i := range n - 1 {
		if bias { // take the products about the means of the rows that count
			linalg.Axpy(-totals[i]/totals[n-1], totals[:c], s.work.Row(i))
		} else if i >= c { // put the targets' means back
			linalg.Axpy(s.plan.targets.Means[i-c], totals[:c], s.work.Row(i))
		}
	}
	l := s.work.Slice(0, c, 0, c)
	linalg.AddToDiagonal(l, ridge)
	if !factor.Cholesky(s.engine.Workers(), l) {
		return l, errRidgeLost(s.plan.userRidge(ridge))
	}
	return l, nil
}

// solveFor writes the landmarks' weights, and returns the offsets.
func (s *landmarkSolver) solveFor(weights linalg.Mat, ridge float64, bias, all bool) (offsets []float64, err error) {
	l, err := s.factor(ridge, bias, all)
	if err != nil {
		return nil, err
	}
	c, totals := l.Rows, s.work.Row(s.work.Rows-1)
	coefficients := s.work.Slice(c, c+weights.Cols, 0, c) // a row for each target
	solveByCholesky(s.engine.Workers(), l, coefficients, weights)
	offsets = make([]float64, weights.Cols)
	for j := 0; bias && j < len(offsets); j++ {
		offsets[j] = s.plan.targets.Means[j] + (totals[c+j]-linalg.Dot(coefficients.Row(j), totals))/totals[len(totals)-1]
	}
	linalg.Gemm(s.engine.Workers(), weights, 1, s.whiten, linalg.T, coefficients, linalg.T, 0)
	return offsets, nil
}

// solveByCholesky overwrites each row b with the x for which L·Lᵀ·x = b. It may overwrite l, and scratch, which has the
// shape of b transposed.
func solveByCholesky(threads int, l, b, scratch linalg.Mat) {
	const productSpeedUp = 50 // of a matrix product over substitution, which waits on memory
	if b.Rows*productSpeedUp > l.Rows {
		factor.InvertLower(threads, l)
		linalg.Gemm(threads, scratch, 1, l, linalg.N, b, linalg.T, 0)
		linalg.Gemm(threads, b, 1, scratch, linalg.T, l, linalg.N, 0)
		return
	}
	for j := range b.Rows {
		x := b.Row(j)
		for i := range x {
			x[i] = (x[i] - linalg.Dot(x[:i], l.Row(i))) / l.At(i, i)
		}
		for i := len(x) - 1; i >= 0; i-- {
			x[i] /= l.At(i, i)
			linalg.Axpy(-x[i], l.Row(i)[:i], x)
		}
	}
}

func (s *landmarkSolver) ridges() ([]float64, error) {
	return validate.Grid(leastRidgeShare*s.meanDiagonal, mostRidgeShare*s.meanDiagonal), nil
}

// try predicts the held-out rows from the others. Ridges share the kernel's values at those rows, as far as their
// weights fit in chunkRows columns.
func (s *landmarkSolver) try(ctx context.Context, trial validate.Trial) error {
	outputs := s.plan.targets.Outputs
	together := max(1, chunkRows/outputs)
	trial.Begin(s.heldOut)
	for first := 0; first < len(trial.Ridges) && len(s.heldOut) > 0; first += together {
		ridges := trial.Ridges[first:min(first+together, len(trial.Ridges))]
		weights, offsets := linalg.New(s.landmarks.Len(), outputs*len(ridges)), []float64(nil)
		for r, ridge := range ridges {
			own, err := s.solveFor(weights.ColRange(r*outputs, (r+1)*outputs), ridge, trial.Bias, false)
			if err = errors.Join(err, ctx.Err()); err != nil {
				return err
			}
			offsets = append(offsets, own...)
		}
		err := s.apply(ctx, s.heldOut, weights, func(i int, values []float64) {
			floats.Add(values, offsets)
			for r := range ridges {
				trial.Visit(first+r, s.heldOut[i], values[r*outputs:][:outputs])
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// solve fits all the rows, and uses the sums up.
func (s *landmarkSolver) solve(ctx context.Context, p *Predictor, ridge float64) (*validate.Predictions, error) {
	held, err := s.plan.collect(ctx, s.try, ridge, len(s.heldOut))
	if err != nil {
		return nil, err
	}
	weights := linalg.New(s.landmarks.Len(), s.plan.targets.Outputs)
	if p.offsets, err = s.solveFor(weights, ridge, p.Bias, true); err != nil {
		return nil, err
	}
	p.Method, p.Columns, p.Rank = s.plan.Approximation.Method, weights.Rows, weights.Rows
	p.outputs.Weights = tall.Wrap(s.plan.space, weights)
	if p.outputs.Points, err = s.landmarks.Select(ctx, nil); err != nil {
		return nil, err
	}
	return held, s.addVariance(p, ridge)
}

// addVariance gives a row the variance k(x, x) − φᵀ·E·φ, where E = I − ridge·(ΦᵀΩΦ + ridge·I)⁻¹.
func (s *landmarkSolver) addVariance(p *Predictor, ridge float64) error {
	const jitter = 1e-9
	threads, c := s.engine.Workers(), s.landmarks.Len()
	l, err := s.factor(ridge, false, true)
	if err != nil {
		return err
	}
	factor.InvertLower(threads, l)
	explained := s.sums.Slice(0, c, 0, c)
	linalg.GemmLower(threads, explained, -ridge, l, linalg.T, l, linalg.N, 0)
	linalg.AddToDiagonal(explained, 1+jitter)
	if !factor.Cholesky(threads, explained) {
		return nil // rounding has left no variance to give
	}
	linalg.Gemm(threads, l, 1, s.whiten, linalg.T, explained, linalg.N, 0)
	p.variance = &modelVariance{
		Extension: approx.Extension{Points: p.outputs.Points, Weights: tall.Wrap(s.plan.space, l)},
		gains:     slices.Repeat([]float64{1}, c),
	}
	return nil
}
