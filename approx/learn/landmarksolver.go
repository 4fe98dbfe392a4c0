package learn

import (
	"context"
	"errors"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/internal/trend"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
)

// landmarkSolver is ridge regression on streamed features, by the normal equations.
//
// Each row is extended to z = [φ, y − mean, f], where φ holds its c features and f the columns of the trend. One pass sums
// the weighted products z·zᵀ, apart from those of two targets. It keeps the sums of some held-out rows apart, so that they
// can judge a fit to the rest.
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
	l, err := newLandmarkMap(ctx, p.engine, *p.Approximation, p.targets.Outputs+p.targets.Trend.Len())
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
	outputs := s.plan.targets.Outputs
	linalg.Gemm(1, sums.Slice(c+outputs, n, c, n), 1, rest.ColRange(outputs, rest.Cols), linalg.T, rest, linalg.N, 1)
}

// sum makes the pass.
func (s *landmarkSolver) sum(ctx context.Context) error {
	t, c := s.plan.targets, s.landmarks.Len()
	n := c + t.Outputs + t.Trend.Len()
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
		t.Trend.Fill(first, rest.ColRange(t.Outputs, rest.Cols))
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

// normalEquations are views of the sums of some rows. They are good until the solver's next step.
type normalEquations struct {
	// features is ΦᵀΩΦ, and right has a row of ΦᵀΩy for each target and then one of ΦᵀΩf for each column of the trend.
	features, right linalg.Mat
	// trend is FᵀΩ[Φ, Y − means]. gram is FᵀΩF, and basis is its trend.Basis.
	trend, gram, basis linalg.Mat
}

// factor returns the normal equations, with the features' own block replaced by its Cholesky factor. If bias is set, the
// trend is first projected out of the features and the targets. The held-out rows count only if all is set.
func (s *landmarkSolver) factor(ridge float64, bias, all bool) (normalEquations, error) {
	c, n, threads := s.landmarks.Len(), s.sums.Rows, s.engine.Workers()
	if all {
		s.sums.TransposeTo(s.work)
		linalg.Add(s.work, 1, s.sums)
		for i, d := range s.heldOutDiagonal {
			s.work.Set(i, i, s.sums.At(i, i)+d)
		}
	} else {
		s.work.CopyFrom(s.sums)
	}
	end := c + s.plan.targets.Outputs
	e := normalEquations{
		features: s.work.Slice(0, c, 0, c), right: s.work.Slice(c, n, 0, c),
		trend: s.work.Slice(end, n, 0, end).Clone(), gram: s.work.Slice(end, n, end, n),
	}
	if bias {
		e.gram.MirrorLower()
		e.basis, _ = trend.Basis(e.gram)
		along := linalg.Product(threads, e.basis, linalg.T, e.trend, linalg.N)
		linalg.Gemm(threads, s.work.Slice(0, end, 0, c), -1, along, linalg.T, along.ColRange(0, c), linalg.N, 1)
	} else {
		for j, mean := range s.plan.targets.Means { // put the targets' means back
			linalg.Axpy(mean, e.trend.Row(0)[:c], e.right.Row(j))
		}
	}
	linalg.AddToDiagonal(e.features, ridge)
	if !factor.Cholesky(threads, e.features) {
		return e, errRidgeLost(s.plan.userRidge(ridge))
	}
	return e, nil
}

// solveFor writes the landmarks' weights for the first right-hand sides, and leaves the features' coefficients in their
// place in the equations. It returns the trend's coefficients for the centred targets, which have no rows without a bias.
func (s *landmarkSolver) solveFor(weights linalg.Mat, ridge float64, bias, all bool) (e normalEquations, slopes linalg.Mat, err error) {
	if e, err = s.factor(ridge, bias, all); err != nil {
		return e, slopes, err
	}
	c, outputs, coefficients := weights.Rows, s.plan.targets.Outputs, e.right.RowRange(0, weights.Cols)
	solveByCholesky(s.engine.Workers(), e.features, coefficients, weights)
	linalg.Gemm(s.engine.Workers(), weights, 1, s.whiten, linalg.T, coefficients, linalg.T, 0)
	if !bias {
		return e, slopes, nil
	}
	left := e.trend.ColRange(c, c+outputs).Clone()
	linalg.Gemm(1, left, -1, e.trend.ColRange(0, c), linalg.N, coefficients.RowRange(0, outputs), linalg.T, 1)
	return e, linalg.Product(1, e.basis, linalg.N, linalg.Product(1, e.basis, linalg.T, left, linalg.N), linalg.N), nil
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
	t, outputs := s.plan.targets, s.plan.targets.Outputs
	together := max(1, chunkRows/outputs)
	trial.Begin(s.heldOut)
	for first := 0; first < len(trial.Ridges) && len(s.heldOut) > 0; first += together {
		ridges := trial.Ridges[first:min(first+together, len(trial.Ridges))]
		weights, slopes := linalg.New(s.landmarks.Len(), outputs*len(ridges)), linalg.New(t.Trend.Len(), outputs*len(ridges))
		for r, ridge := range ridges {
			_, own, err := s.solveFor(weights.ColRange(r*outputs, (r+1)*outputs), ridge, trial.Bias, false)
			if err = errors.Join(err, ctx.Err()); err != nil {
				return err
			}
			if trial.Bias {
				floats.Add(own.Row(0), t.Means)
				slopes.ColRange(r*outputs, (r+1)*outputs).CopyFrom(own)
			}
		}
		f := make([]float64, slopes.Rows)
		err := s.apply(ctx, s.heldOut, weights, func(i int, values []float64) {
			t.Trend.Row(s.heldOut[i], f)
			for j, v := range f {
				linalg.Axpy(v, slopes.Row(j), values)
			}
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
	c, outputs := s.landmarks.Len(), s.plan.targets.Outputs
	weights := linalg.New(c, outputs)
	if p.Bias {
		weights = linalg.New(c, s.sums.Rows-c)
	}
	e, slopes, err := s.solveFor(weights, ridge, p.Bias, true)
	if err != nil {
		return nil, err
	}
	if p.Bias && !s.addTrend(&p.trend, e, slopes, weights.ColRange(outputs, weights.Cols), ridge) {
		return nil, errRidgeLost(s.plan.userRidge(ridge))
	}
	p.Method, p.Columns, p.Rank = s.plan.Approximation.Method, c, c
	p.outputs.Weights = tall.Wrap(s.plan.space, weights.ColRange(0, outputs).Clone())
	if p.outputs.Points, err = s.landmarks.Select(ctx, nil); err != nil {
		return nil, err
	}
	return held, s.addVariance(p, ridge)
}

// addTrend completes the trend from what solveFor has made of all the rows, and reports whether rounding has allowed that.
// weights are those that it wrote for the trend's own columns.
//
// Let B = ΦᵀΩF·T, and let G be the features' block with the trend projected out. By Woodbury's identity, with M = I + BᵀG⁻¹B,
// the covariance in the basis is ridge·M, and the features alone would fit F·T by the coefficients G⁻¹B·M⁻¹.
func (s *landmarkSolver) addTrend(out *fittedTrend, e normalEquations, slopes, weights linalg.Mat, ridge float64) bool {
	t, c := s.plan.targets, weights.Rows
	for j := range t.Outputs {
		left := t.Total * t.Variances[j]
		for i, coefficient := range e.right.Row(j) {
			left -= coefficient * (s.sums.At(c+j, i) + s.sums.At(i, c+j))
		}
		for i := range slopes.Rows {
			left -= slopes.At(i, j) * e.trend.At(i, c+j)
		}
		out.squares = append(out.squares, left/ridge)
	}
	floats.Add(slopes.Row(0), t.Means)
	solved := e.right.RowRange(t.Outputs, e.right.Rows)
	m := trend.Sandwich(e.basis.Transposed(), linalg.Product(1, solved, linalg.N, e.trend.ColRange(0, c), linalg.T))
	linalg.AddToDiagonal(m, 1)
	inverse, ok := trend.Inverse(m)
	toWeights := linalg.Product(1, trend.Sandwich(e.basis, inverse), linalg.N, e.gram, linalg.N)
	out.coefficients, out.covariance = slopes, trend.Sandwich(e.basis, m)
	out.weights = tall.Wrap(s.plan.space, linalg.Product(s.engine.Workers(), weights, linalg.N, toWeights, linalg.N))
	floats.Scale(ridge, out.covariance.Data)
	return ok
}

// addVariance gives a row the variance k(x, x) − φᵀ·E·φ, where E = I − ridge·(ΦᵀΩΦ + ridge·I)⁻¹.
func (s *landmarkSolver) addVariance(p *Predictor, ridge float64) error {
	const jitter = 1e-9
	threads, c := s.engine.Workers(), s.landmarks.Len()
	e, err := s.factor(ridge, false, true)
	if err != nil {
		return err
	}
	l := e.features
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
