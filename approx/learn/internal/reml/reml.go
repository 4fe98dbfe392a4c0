// Package reml estimates the variances of a Gaussian process by restricted maximum likelihood (Patterson and Thompson,
// 1971). The model is
//
//	y = F·β + g + e,   Cov g = signal·K,   Cov e = signal·ridge·W⁻¹,
//
// for a trend F and the diagonal matrix W of the rows' weights. The likelihood is that of the orthonormal contrasts of y
// that F does not enter, so it does not depend on the units of F's columns.
//
// [BySpectrum] takes any K, and reads it in a few passes. [ByNeighbours] takes a kernel of distances, whose matrix is too
// ill-conditioned for that. It makes no pass, and can fit the kernel's metric too.
//
// Standard errors come from the expected information.
package reml

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx/internal/local"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// Data is what the model explains. Rows of weight 0 are left out.
type Data struct {
	Y       []float64
	Weights local.Weights
	// Trend is F. It may have no columns, and columns that depend on each other.
	Trend linalg.Mat
}

// The ridge is kept between these multiples of K's mean eigenvalue. Beyond them one of the variances is as good as 0.
const leastRidge, mostRidge = 1e-6, 1e4

// fewestContrasts is the least number of rows, beyond the trend's columns, from which two variances can be estimated.
const fewestContrasts = 3

// Parameters are those of the covariance.
type Parameters struct {
	Signal, Ridge float64
	// Metric is the lower triangular L for which the kernel, at the bandwidth 1, is that of the points L·x.
	// It is empty after BySpectrum.
	Metric linalg.Mat
}

// The places of the parameters in a step, a score and an information matrix. The first two are logarithms. The terms of
// the metric follow them.
const (
	signalPlace = iota
	ridgePlace
	firstTermPlace
)

// moved returns the parameters after a step.
func (p Parameters) moved(terms []term, step []float64) Parameters {
	p.Signal *= math.Exp(step[signalPlace])
	p.Ridge *= math.Exp(step[ridgePlace])
	if len(terms) == 0 {
		return p
	}
	change := linalg.Identity(p.Metric.Rows)
	for i, t := range terms {
		t.set(change, step[firstTermPlace+i])
	}
	p.Metric = linalg.Product(1, change, linalg.N, p.Metric, linalg.N)
	return p
}

// A Limit says which bound the ridge ended on.
type Limit int

// The limits.
const (
	NoLimit    Limit = iota
	NoNoise          // the likelihood would rather have less noise than the least ridge allows
	NoSignal         // it would rather have no signal
	Indefinite       // the ridge is little more than K's negative eigenvalues demand
)

// Fit is the maximum of the likelihood.
type Fit struct {
	Parameters
	// LogLikelihoodError is the standard error that random probes leave in LogLikelihood.
	LogLikelihood, LogLikelihoodError float64
	// Approximate says that the likelihood came from probes or from neighbours, and not from all of K.
	Approximate bool
	Limit       Limit
	Converged   bool

	terms []term
	// errors are steps whose outer products add up to the covariance of the estimate.
	errors [][]float64
}

// Estimate returns a smooth function of the parameters, and its standard error by the delta method.
func (f *Fit) Estimate(of func(Parameters) float64) (value, standardError float64) {
	const h = 1e-5
	gradient, step := make([]float64, firstTermPlace+len(f.terms)), make([]float64, firstTermPlace+len(f.terms))
	for i := range step {
		step[i] = h
		above := of(f.moved(f.terms, step))
		step[i] = -h
		gradient[i], step[i] = (above-of(f.moved(f.terms, step)))/(2*h), 0
	}
	for _, e := range f.errors {
		standardError = math.Hypot(standardError, floats.Dot(gradient, e))
	}
	return of(f.Parameters), standardError
}

// inverseRoot returns a lower triangular R for which RᵀR is the inverse of the semidefinite matrix a. The diagonal is
// raised as little as makes that exist, so a parameter of which the data say nothing gets a huge variance.
func inverseRoot(a linalg.Mat) (root linalg.Mat, ok bool) {
	const leastLift, leastDiagonal = 1e-13, 1e-30
	for lift := leastLift; lift < 1; lift *= 100 {
		root = a.Clone()
		for i := range root.Rows {
			root.Set(i, i, root.At(i, i)*(1+lift)+leastDiagonal)
		}
		if factor.Cholesky(1, root) {
			factor.InvertLower(1, root)
			return root, true
		}
	}
	return root, false
}

// solve returns RᵀR·b.
func solve(root linalg.Mat, b []float64) []float64 {
	x := make([]float64, len(b))
	for i := range root.Rows {
		floats.AddScaled(x, floats.Dot(root.Row(i), b), root.Row(i))
	}
	return x
}

// setErrors takes the covariance of the estimate from the information, and returns the root of its inverse.
func (f *Fit) setErrors(information linalg.Mat) (linalg.Mat, error) {
	root, ok := inverseRoot(information)
	if !ok {
		return root, errNotIdentified
	}
	for i := range root.Rows {
		f.errors = append(f.errors, root.Row(i))
	}
	return root, nil
}

var errNotIdentified = problem.New("reml_impossible", "the kernel makes every row as like every other, so %s cannot tell "+
	"the signal from the noise: check the matrix, or choose another %s", problem.REML, problem.Kernel)

// contrasts is the data on the rows that count.
type contrasts struct {
	rows []int
	// basis is an orthonormal basis of the trend, and y is what it leaves of the targets. Both are for those rows, each
	// multiplied by its number in roots.
	basis linalg.Mat
	y     []float64
	roots []float64
	// logVolume is log det FᵀWF − log det FᵀF − log det W if the roots are those of W, and otherwise 0.
	logVolume float64
	release   func()
}

// count returns the number of contrasts.
func (c *contrasts) count() float64 { return float64(len(c.rows) - c.basis.Cols) }

// newContrasts takes the trend off the targets, by least squares with the given weights. The caller releases the result.
func newContrasts(ctx context.Context, space *pass.Workspace, d Data, weights local.Weights) (_ *contrasts, err error) {
	const copies = 3 // of the trend
	release, err := space.Reserve(ctx, "the trend of the likelihood", 8*int64(len(d.Y))*int64(copies*d.Trend.Cols+4))
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			release()
		}
	}()
	c := &contrasts{release: release}
	for row, y := range d.Y {
		if d.Weights.Of(row) > 0 {
			root := math.Sqrt(weights.Of(row))
			c.rows, c.roots, c.y = append(c.rows, row), append(c.roots, root), append(c.y, root*y)
			c.logVolume -= 2 * math.Log(root)
		}
	}
	if err := c.findBasis(ctx, space, d.Trend, weights != nil); err != nil {
		return nil, err
	}
	if c.count() < fewestContrasts {
		return nil, problem.New("too_few_rows", "%s needs at least %d rows with a label, and there are %d: add rows",
			problem.REML, c.basis.Cols+fewestContrasts, len(c.rows))
	}
	const rounding = 1e-13
	length := floats.Norm(c.y, 2)
	c.project(linalg.Shape(c.y, len(c.y), 1))
	if floats.Norm(c.y, 2) <= rounding*length {
		return nil, problem.New("reml_impossible", "the targets are constant, or the trend gives them exactly, "+
			"which leaves no variance to estimate: check %s and the covariates", problem.LabelColumn)
	}
	return c, nil
}

func (c *contrasts) findBasis(ctx context.Context, space *pass.Workspace, trend linalg.Mat, weighted bool) (err error) {
	c.basis = linalg.New(len(c.rows), trend.Cols)
	if trend.Cols == 0 {
		return nil
	}
	for i, row := range c.rows {
		copy(c.basis.Row(i), trend.Row(row))
	}
	if c.basis, err = orthonormal(ctx, space, c.basis); err != nil || !weighted || c.basis.Cols == 0 {
		return err
	}
	linalg.ScaleRows(c.basis, c.roots)
	root, ok := inverseRoot(linalg.Product(space.Threads(), c.basis, linalg.T, c.basis, linalg.N))
	if !ok {
		return errNotIdentified
	}
	c.logVolume -= logSquaredDiagonal(root)
	c.basis, err = orthonormal(ctx, space, c.basis)
	return err
}

// orthonormal returns a basis of the columns of a, which it overwrites.
func orthonormal(ctx context.Context, space *pass.Workspace, a linalg.Mat) (linalg.Mat, error) {
	const dependent, loss = 1e-10, 1e-14
	columns := tall.Wrap(space, a)
	norms, err := tall.ColumnNorms(ctx, columns)
	if err != nil || floats.Max(norms) == 0 {
		return linalg.New(a.Rows, 0), err
	}
	for j, norm := range norms {
		if norm > 0 {
			norms[j] = 1 / norm
		}
	}
	a.ScaleColumns(norms)
	qr, err := tall.Factor(ctx, columns, dependent, loss)
	if err != nil {
		return a, err
	}
	return linalg.Product(space.Threads(), a.ColRange(0, qr.Pending.Rows), linalg.N, qr.Pending, linalg.N), nil
}

// project takes the trend off the columns of a.
func (c *contrasts) project(a linalg.Mat) { projectOut(a, c.basis) }

func projectOut(a, basis linalg.Mat) {
	if basis.Cols > 0 {
		linalg.Gemm(1, a, -1, basis, linalg.N, linalg.Product(1, basis, linalg.T, a, linalg.N), linalg.N, 1)
	}
}

// projectBothSides replaces the symmetric matrix a by P·a·P, where P projects the basis out.
func projectBothSides(a, basis linalg.Mat) {
	if basis.Cols > 0 {
		projectOut(a, basis)
		linalg.Gemm(1, a, -1, linalg.Product(1, a, linalg.N, basis, linalg.N), linalg.N, basis, linalg.T, 1)
	}
}

// logSquaredDiagonal returns log det(L·Lᵀ) for a triangular L.
func logSquaredDiagonal(l linalg.Mat) (sum float64) {
	for i := range l.Rows {
		sum += 2 * math.Log(l.At(i, i))
	}
	return sum
}

// profile returns the best signal and its log likelihood, given the quadratic form and the log determinant of the
// contrasts' covariance at the signal 1.
func (c *contrasts) profile(squares, logDet float64) (signal, logLikelihood float64) {
	signal = squares / c.count()
	return signal, -(c.count()*(math.Log(2*math.Pi*signal)+1) + logDet + c.logVolume) / 2
}
