package reml

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx/internal/lanczos"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// SpectrumOptions define BySpectrum.
type SpectrumOptions struct {
	Seed uint64
	// Up to DenseRows rows, one pass gathers their matrix if memory allows, and its eigenvalues give the exact likelihood.
	DenseRows int
}

const (
	// Width is the number of vectors in each pass over K: y, and 63 random probes for the log determinant. The probes'
	// sampling error adds about 1/63 to the variance of an estimate, and so under 1% to its standard error.
	Width = 64
	// mostSteps bounds the Lanczos steps, since the Ritz pairs cost the cube of the basis's width. The memory must have room
	// for fewestSteps, although the iteration may converge sooner.
	fewestSteps, mostSteps = 4, 48
	// More passes gain nothing once the two quadrature rules' estimates are within stoppingShare of a standard error.
	stoppingShare = 0.05
)

// IsDense reports whether BySpectrum would make only one pass, given the number of rows that have weight.
func (o SpectrumOptions) IsDense(space *pass.Workspace, rows int) bool {
	return rows <= 2*Width || rows <= o.DenseRows && space.Fits(DenseBytes(rows))
}

// DenseBytes returns the memory for the exact likelihood of some rows.
func DenseBytes(rows int) int64 { return 5 * 8 * int64(rows) * int64(rows) }

// BySpectrum fits the variances for the engine's matrix K. It works on the projected matrix A = P·W^½·K·W^½·P, where W holds
// the rows' weights and P projects out the weighted trend. Block Lanczos on A, from y and from random probes, gives
// yᵀ(A + ridge·I)⁻¹y and the log determinant for every ridge at once, so the search for the ridge costs no more passes.
func BySpectrum(ctx context.Context, e *pass.Engine, d Data, o SpectrumOptions) (*Fit, error) {
	c, err := newContrasts(ctx, e.Workspace(), d, d.Weights)
	if err != nil {
		return nil, err
	}
	defer c.release()
	if o.IsDense(e.Workspace(), len(c.rows)) {
		return c.fitDensely(ctx, e)
	}
	k := &krylov{contrasts: c, engine: e, space: e.Workspace(), size: len(d.Y)}
	defer k.close()
	if err := k.start(ctx, o.Seed); err != nil {
		return nil, err
	}
	return k.fit(ctx)
}

// fitDensely maximises the exact likelihood, from the eigenpairs of the projected matrix.
func (c *contrasts) fitDensely(ctx context.Context, e *pass.Engine) (*Fit, error) {
	release, err := e.Workspace().Reserve(ctx, "the likelihood", DenseBytes(len(c.rows)))
	if err != nil {
		return nil, err
	}
	defer release()
	gathered := pass.NewSubmatrix("K for REML", c.rows)
	if err := e.Run(ctx, gathered); err != nil {
		return nil, err
	}
	a := linalg.FromGonum(gathered.Result())
	a.ScaleColumns(c.roots)
	linalg.ScaleRows(a, c.roots)
	projectBothSides(a, c.basis)
	s := &spectrum{contrasts: c, mean: a.Trace() / c.count(), least: e.Source().Info().NoiseNorm()}
	// The trend's directions have the eigenvalue 0, as others may if K is singular. Shifting them by twice the Frobenius
	// norm puts them first among the descending eigenvalues, where they can be dropped.
	linalg.Gemm(1, a, 2*math.Sqrt(linalg.Inner(a, a)), c.basis, linalg.N, c.basis, linalg.T, 1)
	values, vectors, err := factor.Eigen(ctx, e.Workspace().Threads(), a)
	if err != nil {
		return nil, err
	}
	components := linalg.Product(1, linalg.Shape(c.y, 1, len(c.y)), linalg.N, vectors, linalg.N).Row(0)
	linalg.Times(components, components)
	s.nodes, s.squares = values[c.basis.Cols:], components[c.basis.Cols:]
	s.counts = slices.Repeat([]float64{1}, len(s.nodes))
	if err := s.check(e.Source().Info()); err != nil {
		return nil, err
	}
	return s.maximise()
}

// check refuses a projected matrix that is about 0, or whose eigenvalues are all equal, so that signal looks like noise.
func (s *spectrum) check(info pass.Info) error {
	const rounding = 1e-10
	if !(s.mean > rounding*info.Scale) {
		return problem.New("reml_impossible", "beside the trend, the kernel's diagonal is %.3g on average, and %s needs a "+
			"covariance: check the matrix, or choose another %s", s.mean, problem.REML, problem.Kernel)
	}
	if s.isFlat() {
		return errNotIdentified
	}
	return nil
}

// krylov is block Lanczos on the projected matrix. Its vectors have all of K's rows, and are 0 in those without weight.
type krylov struct {
	*contrasts
	engine  *pass.Engine
	space   *pass.Workspace
	size    int
	trend   *pass.Tall // contrasts.basis, for all the rows; nil if there is no trend
	scales  []float64  // the square roots of the weights, for all the rows
	process *lanczos.Process
	steps   int
	trace   float64 // of W^½·K·W^½ at first, and of the projected matrix after the first pass
}

func (k *krylov) close() {
	k.process.Close()
	k.trend.Close()
}

// scatter returns the rows of a, each in its place among all the rows.
func (k *krylov) scatter(ctx context.Context, a linalg.Mat) (*pass.Tall, error) {
	all, err := tall.New(ctx, k.space, k.size, a.Cols)
	if err != nil {
		return nil, err
	}
	if err := tall.AddRows(all, k.rows, 1, a); err != nil {
		all.Close()
		return nil, err
	}
	return all, nil
}

// Bytes returns the least memory for BySpectrum, apart from the trend.
func Bytes(e *pass.Engine) int64 { return bytesFor(e, fewestSteps) }

// bytesFor allows for the block that the Gauss–Radau rule adds.
func bytesFor(e *pass.Engine, steps int) int64 {
	return lanczos.Bytes((steps+1)*Width) + max(e.WorkingBytes(Width), tall.SweepBytes(e.Workspace(), e.Source().Info().Size, 2*Width))
}

func (k *krylov) start(ctx context.Context, seed uint64) (err error) {
	if err := tall.Check(k.space, "REML by block Lanczos", Bytes(k.engine)); err != nil {
		return err
	}
	diagonal, err := k.engine.Source().Diagonal(ctx)
	if err != nil {
		return err
	}
	k.scales = make([]float64, k.size)
	for i, row := range k.rows {
		k.scales[row] = k.roots[i]
		k.trace += k.roots[i] * k.roots[i] * diagonal[row]
	}
	if k.basis.Cols > 0 {
		if k.trend, err = k.scatter(ctx, k.basis); err != nil {
			return err
		}
	}
	z, err := k.startVectors(ctx, seed)
	if err != nil {
		return err
	}
	k.process, err = lanczos.Start(ctx, k.apply, z)
	return err
}

// startVectors returns y and then the probes, all without the trend. y is scaled to a probe's expected length, so that its
// units do not affect the conditioning of the block. newSpectrum undoes that scaling.
func (k *krylov) startVectors(ctx context.Context, seed uint64) (*pass.Tall, error) {
	z, err := lanczos.Probes(ctx, k.space, k.size, Width, seed)
	if err != nil {
		return nil, err
	}
	next, stretch := 0, math.Sqrt(k.count())/floats.Norm(k.y, 2)
	err = tall.Sweep(ctx, func(first int, panels []linalg.Mat) error {
		for i := range panels[0].Rows {
			if k.scales[first+i] == 0 {
				clear(panels[0].Row(i))
				continue
			}
			panels[0].Set(i, 0, stretch*k.y[next])
			next++
		}
		return nil
	}, tall.InOut(z))
	if err != nil {
		z.Close()
		return nil, err
	}
	if err := k.removeTrend(ctx, z); err != nil {
		z.Close()
		return nil, err
	}
	return z, nil
}

func (k *krylov) removeTrend(ctx context.Context, x *pass.Tall) (err error) {
	if k.trend != nil {
		_, err = tall.ProjectOut(ctx, x, k.trend)
	}
	return err
}

func (k *krylov) weigh(ctx context.Context, x *pass.Tall) error {
	return tall.Sweep(ctx, func(first int, panels []linalg.Mat) error {
		linalg.ScaleRows(panels[0], k.scales[first:first+panels[0].Rows])
		return nil
	}, tall.InOut(x))
}

// apply is the lanczos.Operator: it multiplies x by the projected matrix, in one pass over K.
func (k *krylov) apply(ctx context.Context, x *pass.Tall) (*pass.Tall, error) {
	operand, err := tall.Join(ctx, x) // a copy
	if err != nil {
		return nil, err
	}
	defer operand.Close()
	if err := k.removeTrend(ctx, operand); err != nil {
		return nil, err
	}
	if err := k.weigh(ctx, operand); err != nil {
		return nil, err
	}
	product := pass.NewProduct("K·Q for REML", operand).InFloat64()
	if k.steps == 0 && k.trend != nil {
		err = k.runWithTrend(ctx, product)
	} else {
		err = k.engine.Run(ctx, product)
	}
	if err != nil {
		return nil, err
	}
	y := product.Result()
	if err := k.weigh(ctx, y); err != nil {
		y.Close()
		return nil, err
	}
	if err := k.removeTrend(ctx, y); err != nil {
		y.Close()
		return nil, err
	}
	return y, nil
}

// runWithTrend runs the product, and uses the same pass to take the trend's part off k.trace.
func (k *krylov) runWithTrend(ctx context.Context, product *pass.Product) error {
	weighted, err := tall.Join(ctx, k.trend)
	if err != nil {
		return err
	}
	defer weighted.Close()
	if err := k.weigh(ctx, weighted); err != nil {
		return err
	}
	core := pass.NewCore("FᵀKF", weighted)
	if err := k.engine.Run(ctx, product, core); err != nil {
		return err
	}
	k.trace -= linalg.FromGonum(core.Result()).Trace()
	return nil
}

// fit makes passes until the Gauss and the Gauss–Radau rule give the same estimate. The two bracket the quadratic form and
// each probe's log determinant, so their gap shows the error of stopping. If the steps run out, the fit is not Converged.
func (k *krylov) fit(ctx context.Context) (*Fit, error) {
	for look := 2; ; look += k.stride() {
		for k.steps < look && (k.steps == 0 || k.canStep()) {
			if err := k.process.Step(ctx); err != nil {
				return nil, err
			}
			k.steps++
		}
		gauss, radau, err := k.fitByBothRules(ctx)
		if err != nil {
			return nil, err
		}
		if k.agree(gauss, radau) {
			return gauss, nil
		}
		if !k.canStep() {
			gauss.Converged = false
			gauss.LogLikelihoodError += math.Abs(radau.LogLikelihood - gauss.LogLikelihood)
			// The gap between the rules joins the estimate's errors. It is a relative difference and not one of logarithms,
			// because the ridge's logarithm may run off to a bound while the estimate itself hardly moves.
			gauss.errors = append(gauss.errors, []float64{radau.Signal/gauss.Signal - 1, radau.Ridge/gauss.Ridge - 1})
			return gauss, nil
		}
	}
}

func (k *krylov) canStep() bool {
	return !k.process.Exhausted() && k.steps < mostSteps && k.space.Fits(bytesFor(k.engine, k.steps+1))
}

// stride returns the number of passes until the next test of convergence. It is above 1 only where the eigendecompositions
// of that test cost more than a pass, and never adds more than a third to the passes.
func (k *krylov) stride() int {
	const lookFlops, passFlops = 20, 2 // for the basis's width cubed, and for each entry of K and each vector
	look := lookFlops * math.Pow(float64(k.steps*Width), 3)
	step := passFlops * math.Pow(float64(k.size), 2) * Width
	return max(1, min(int(look/step), k.steps/3))
}

// agree reports whether the two fits differ by little beside their errors. It compares their log likelihoods, and the
// signal's share of the variance, which stays between 0 and 1 even where the ridge runs to a bound.
func (k *krylov) agree(gauss, radau *Fit) bool {
	const negligible = 0.01 // in a log likelihood
	signalShare := func(p Parameters) float64 { return k.trace / (k.trace + k.count()*p.Ridge) }
	share, standardError := gauss.Estimate(signalShare)
	sameEstimate := math.Abs(share-signalShare(radau.Parameters)) <= stoppingShare*standardError
	return sameEstimate && math.Abs(gauss.LogLikelihood-radau.LogLikelihood) <= max(gauss.LogLikelihoodError/2, negligible)
}

func (k *krylov) fitByBothRules(ctx context.Context) (gauss, radau *Fit, err error) {
	release, err := k.space.Reserve(ctx, "REML by block Lanczos", lanczos.Bytes((k.steps+1)*Width))
	if err != nil {
		return nil, nil, err
	}
	defer release()
	ritz, err := k.process.Ritz(ctx)
	if err != nil {
		return nil, nil, err
	}
	info, last := k.engine.Source().Info(), len(ritz.Values)-1
	noise := info.NoiseNorm() + lanczos.Rounding*ritz.Norm()
	known := ritz.Known(Width, noise)
	s := k.newSpectrum(k.process.Gauss(ritz), known, noise)
	if err := s.check(info); err != nil {
		return nil, nil, err
	}
	if gauss, err = s.maximise(); err != nil {
		return nil, nil, err
	}
	// The Gauss–Radau rule needs a fixed node below the whole spectrum.
	lowest := min(ritz.Values[last], 0) - noise
	if ritz.Values[last] < -noise { // K is indefinite, and this value may yet fall
		lowest -= ritz.Residuals[last]
	}
	rule, err := k.process.Radau(ctx, ritz, lowest)
	if err != nil {
		return nil, nil, err
	}
	radau, err = k.newSpectrum(rule, known, noise).maximise()
	return gauss, radau, err
}

// newSpectrum turns a quadrature rule into a spectrum. Column 0 of the rule's weights is y's, and the others are the probes'.
// The first known nodes have converged to eigenvalues, so each gets the exact count 1 in place of its random weights. Each
// probe's other weights are scaled to add up to the number of eigenvalues that remain.
func (k *krylov) newSpectrum(rule lanczos.Rule, known int, noise float64) *spectrum {
	s := &spectrum{contrasts: k.contrasts, nodes: rule.Nodes, mean: k.trace / k.count(), least: noise}
	samples, totals, shrink := rule.Weights.ColRange(1, Width), make([]float64, Width-1), floats.Dot(k.y, k.y)/k.count()
	for i := range rule.Nodes {
		s.squares = append(s.squares, shrink*rule.Weights.At(i, 0))
		if i >= known {
			floats.Add(totals, samples.Row(i))
		}
	}
	for j, total := range totals {
		totals[j] = (k.count() - float64(known)) / max(total, math.SmallestNonzeroFloat32)
	}
	samples.ScaleColumns(totals)
	for i := range known {
		linalg.Affine(samples.Row(i), 0, 1)
	}
	s.setCounts(samples)
	return s
}
