package learn

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// LandmarkOptions define a fit on landmarks.
type LandmarkOptions struct {
	Options
	// Model chooses the landmarks: its Columns, Sampler, Landmarks and Seed.
	Model approx.Options
	// Calibrate gives a regression's variances in the target's units: see Summary.Signal.
	Calibrate bool
}

// FitLandmarks is Fit for a standard model that is never made. One pass sums the features' products, so it needs three
// c×c matrices, whatever the number of rows. A tenth of the rows, up to 20,000, choose the ridge and judge the fit
// before they join it. The caller closes the predictor.
func FitLandmarks(ctx context.Context, e *pass.Engine, t *Targets, o LandmarkOptions) (p *Predictor, err error) {
	space := e.Workspace()
	t, summary, err := summarise(space, t, e.Source().Info().Size, o.Options)
	if err != nil {
		return nil, err
	}
	o.Model.Method = cmp.Or(o.Model.Method, approx.Standard)
	l, err := newLandmarkMap(ctx, e, o.Model, 3, t.outputs()+1)
	if err != nil {
		return nil, err
	}
	defer l.release()
	summary.Method, summary.Columns, summary.Rank = o.Model.Method, l.landmarks.Len(), l.landmarks.Len()
	p = &Predictor{Summary: summary, outputs: approx.Extension{Points: l.landmarks}}
	s := &normalEquations{landmarkMap: l, targets: t, judged: t.sample(min(20_000, t.counted()/10+1))}
	if err := s.sum(ctx); err != nil {
		return p.finish(err)
	}
	ridges := func() ([]float64, error) { return grid(1e-6*s.mean, 100*s.mean), nil }
	judgement, err := p.settleRidge(space, t, ridges, func(ridges []float64, bias bool) ([]loss, error) {
		losses := make([]loss, len(ridges))
		return losses, s.predictJudged(ctx, ridges, bias, func(g, row int, got []float64) { losses[g].add(t, row, got) })
	})
	var left heldOut
	if err == nil {
		every := len(s.judged)*t.outputs()/100_000 + 1
		err = s.predictJudged(ctx, []float64{p.Ridge}, p.Bias, func(_, row int, outputs []float64) {
			if row%every == 0 {
				left.rows, left.outputs = append(left.rows, row), append(left.outputs, outputs...)
			}
		})
	}
	if err != nil {
		return p.finish(err)
	}
	p.judge(space, t, judgement, left)
	return p.finish(s.complete(ctx, p, o.Calibrate))
}

// normalEquations are the weighted sums of products of the rows' features, their centred targets, and 1.
type normalEquations struct {
	*landmarkMap
	targets *Targets
	judged  []int // rows
	// gram's lower triangle sums the other rows. Its upper one, with diagonal, sums the judged rows.
	gram, work linalg.Mat
	diagonal   []float64
	mean       float64 // of the Nyström kernel's diagonal
}

func (s *normalEquations) sum(ctx context.Context) error {
	t, c, threads := s.targets, s.landmarks.Len(), s.engine.Workers()
	n := c + t.outputs() + 1
	s.gram, s.work = linalg.New(n, n), linalg.New(n, n)
	add := func(gram, features, rest linalg.Mat) {
		linalg.GemmLower(threads, gram.Slice(0, c, 0, c), 1, features, linalg.T, features, linalg.N, 1)
		linalg.Gemm(threads, gram.Slice(c, n, 0, c), 1, rest, linalg.T, features, linalg.N, 1)
		linalg.Gemm(1, gram.Slice(c, n, c, n), 1, rest, linalg.T, rest, linalg.N, 1)
	}
	var buffer []float64
	waiting, count, next := linalg.New(chunkRows, n), 0, 0 // judged rows, until they are worth a product
	flush := func() {
		add(s.work, waiting.Slice(0, count, 0, c), waiting.Slice(0, count, c, n))
		count = 0
	}
	whiten, late := s.inFloat64(), s.mayWhitenLate()
	if late {
		whiten = func(linalg.Mat) {}
	}
	err := s.scan(ctx, whiten, func(lo int, features linalg.Mat) error {
		rest := linalg.Scratch(&buffer, features.Rows, n-c)
		t.fill(lo, rest.ColRange(0, t.outputs()))
		linalg.AddToRows(rest, -1, t.means)
		for i := range rest.Rows {
			rest.Set(i, t.outputs(), 1)
		}
		t.scaleByRoots(lo, features)
		t.scaleByRoots(lo, rest)
		for ; next < len(s.judged) && s.judged[next] < lo+rest.Rows; next++ {
			i := s.judged[next] - lo
			copy(waiting.Row(count), features.Row(i))
			copy(waiting.Row(count)[c:], rest.Row(i))
			clear(features.Row(i))
			clear(rest.Row(i))
			count++
			if count == waiting.Rows {
				flush()
			}
		}
		add(s.gram, features, rest)
		return nil
	})
	flush()
	if late && err == nil {
		s.whitenSums(s.gram)
		s.whitenSums(s.work)
	}
	for i := range n {
		s.diagonal = append(s.diagonal, s.work.At(i, i))
		for j := range i {
			s.gram.Set(j, i, s.work.At(i, j))
		}
	}
	s.mean = (s.gram.Slice(0, c, 0, c).Trace() + floats.Sum(s.diagonal[:c])) / (s.gram.At(n-1, n-1) + s.diagonal[n-1])
	if err == nil && !(s.mean > 1e-200 && s.mean < 1e200) {
		err = fmt.Errorf("the kernel's diagonal is about %g, so no ridge suits it: check the kernel and Options.Scale",
			s.mean)
	}
	return err
}

// mayWhitenLate reports whether to sum the products of C itself and whiten the sums, which halves the arithmetic. Their
// rounding is then magnified by 1/λ, for the least eigenvalue λ of the landmarks' kernel, in a direction where the sum
// is about λ·m/c. The ratio below is some tens of times the true one.
func (l *landmarkMap) mayWhitenLate() bool {
	m, c, inverse := float64(l.points.Len()), float64(l.landmarks.Len()), math.Pow(linalg.SpectralNorm(l.whiten), 2)
	ratio := 0x1p-56 * math.Sqrt(m/c) * l.squaredNorm * inverse * inverse
	return l.engine.Source().Info().Single() && m > 8*c && ratio < 1e-3
}

// whitenSums multiplies the first rows and columns of a symmetric matrix by F. It reads only the lower triangle.
func (l *landmarkMap) whitenSums(sums linalg.Mat) {
	whiten, c := l.inFloat64(), l.landmarks.Len()
	sums.MirrorLower()
	for range 2 {
		for lo := 0; lo < sums.Rows; lo += panelRows {
			whiten(sums.Slice(lo, min(lo+panelRows, sums.Rows), 0, c))
		}
		for i := range sums.Rows {
			for j, v := range sums.Row(i)[:i] {
				sums.Set(i, j, sums.At(j, i))
				sums.Set(j, i, v)
			}
		}
	}
}

// factor leaves in work the sums, of all rows or of those not judged, with the Cholesky factor of the features' own.
func (s *normalEquations) factor(o Options, all bool) (l linalg.Mat, err error) {
	c, n := s.landmarks.Len(), s.gram.Rows
	if all {
		s.gram.TransposeTo(s.work)
		linalg.Add(s.work, 1, s.gram)
		for i, d := range s.diagonal {
			s.work.Set(i, i, s.gram.At(i, i)+d)
		}
	} else {
		s.work.CopyFrom(s.gram)
	}
	ones := s.work.Row(n - 1)
	for i := range n - 1 {
		if o.Bias { // about their means
			linalg.Axpy(-ones[i]/max(ones[n-1], 1e-300), ones[:c], s.work.Row(i))
		} else if i >= c { // the targets as they are
			linalg.Axpy(s.targets.means[i-c], ones[:c], s.work.Row(i))
		}
	}
	l = s.work.Slice(0, c, 0, c)
	linalg.AddToDiagonal(l, o.Ridge)
	if !factor.Cholesky(s.engine.Workers(), l) {
		err = fmt.Errorf("the ridge %g is lost in rounding: use a larger ridge, "+
			"or scale the features with Options.Scale", o.Ridge)
	}
	return l, err
}

// solve writes the landmarks' weights, and returns the offsets.
func (s *normalEquations) solve(weights linalg.Mat, o Options, all bool) (offsets []float64, err error) {
	l, err := s.factor(o, all)
	c, ones := l.Rows, s.work.Row(s.work.Rows-1)
	coefficients := s.work.Slice(c, c+weights.Cols, 0, c)
	offsets = make([]float64, weights.Cols)
	for j := 0; j < len(offsets) && err == nil; j++ {
		b := coefficients.Row(j)
		for i := range b {
			b[i] = (b[i] - linalg.Dot(b[:i], l.Row(i))) / l.At(i, i)
		}
		for i := c - 1; i >= 0; i-- {
			b[i] /= l.At(i, i)
			linalg.Axpy(-b[i], l.Row(i)[:i], b)
		}
		if o.Bias {
			offsets[j] = s.targets.means[j] + (ones[c+j]-linalg.Dot(b, ones))/max(ones[len(ones)-1], 1e-300)
		}
	}
	linalg.Gemm(s.engine.Workers(), weights, 1, s.whiten, linalg.T, coefficients, linalg.T, 0)
	return offsets, err
}

// predictJudged shows visit what a fit to the other rows predicts for the judged ones, with each ridge.
func (s *normalEquations) predictJudged(ctx context.Context, ridges []float64, bias bool,
	visit func(ridge, row int, outputs []float64),
) error {
	k := s.targets.outputs()
	weights, offsets := linalg.New(s.landmarks.Len(), k*len(ridges)), []float64(nil)
	for g, ridge := range ridges {
		own, err := s.solve(weights.ColRange(g*k, (g+1)*k), Options{ridge, bias}, false)
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		offsets = append(offsets, own...)
	}
	return s.apply(ctx, s.judged, weights, func(i int, values []float64) {
		floats.Add(values, offsets)
		for g := range ridges {
			visit(g, s.judged[i], values[g*k:][:k])
		}
	})
}

// complete fits all the rows, and uses the sums up. With A for the features' own, a row's variance is
// k(x, x) − φᵀ(I − ridge·(A + ridge·I)⁻¹)φ.
func (s *normalEquations) complete(ctx context.Context, p *Predictor, calibrate bool) (err error) {
	space, threads, c := s.engine.Workspace(), s.engine.Workers(), s.landmarks.Len()
	weights := linalg.New(c, s.targets.outputs())
	if p.offsets, err = s.solve(weights, Options{p.Ridge, p.Bias}, true); err != nil {
		return err
	}
	p.outputs.Weights = tall.Wrap(space, weights)
	l, err := s.factor(Options{Ridge: p.Ridge}, true)
	if err != nil {
		return err
	}
	factor.InvertLower(threads, l)
	explained := s.gram.Slice(0, c, 0, c)
	linalg.GemmLower(threads, explained, -p.Ridge, l, linalg.T, l, linalg.N, 0)
	linalg.AddToDiagonal(explained, 1+1e-9)
	if !factor.Cholesky(threads, explained) {
		return nil // rounding has left no variance to give
	}
	linalg.Gemm(threads, l, 1, s.whiten, linalg.T, explained, linalg.N, 0)
	p.variance = &variance{Extension: approx.Extension{Points: s.landmarks, Weights: tall.Wrap(space, l)},
		gains: slices.Repeat([]float64{1}, c)}
	if !calibrate || len(p.heldOut.rows) == 0 || p.Task != Regress {
		return nil
	}
	diagonal, err := s.engine.Source().Diagonal(ctx)
	if err != nil {
		return err
	}
	variances := make([]float64, len(p.heldOut.rows))
	err = s.apply(ctx, p.heldOut.rows, l, func(i int, v []float64) {
		variances[i] = max(0, diagonal[p.heldOut.rows[i]]-linalg.Dot(v, v))
	})
	p.calibrateVariance(variances)
	return err
}
