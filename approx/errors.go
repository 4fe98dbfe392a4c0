package approx

import (
	"context"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// Errors says how far a model is from K as its source gives it. Each is relative to the same norm of K.
type Errors struct {
	// Measured is false if the Frobenius error was not asked for.
	Measured  bool    `json:"measured"`
	Frobenius float64 `json:"frobenius"`
	// Estimated marks a Frobenius error from sampled columns, whose standard error is StandardError.
	Estimated     bool    `json:"estimated,omitempty"`
	StandardError float64 `json:"standard_error,omitempty"`
	// Trace is the error in the trace norm, known where K minus the model is positive semidefinite.
	Trace *float64 `json:"trace,omitempty"`
	// Spectral is an estimate from below, made on request.
	Spectral *float64 `json:"spectral,omitempty"`
}

const (
	sampledColumns = 256
	// exactRows is the size up to which ErrorAuto pays for a pass over a computed K.
	exactRows = 100_000
)

// estimates reports whether an error that needs a pass is to be estimated instead.
func (j *job) estimates() bool {
	_, computes := j.engine.Source().(pass.ColumnSource)
	onlyColumns := j.method.nystrom && !j.Sampler.entry().readsAll
	return j.m > sampledColumns &&
		(j.Error == ErrorEstimate || j.Error == ErrorAuto && computes && onlyColumns && j.m > exactRows)
}

func (j *job) measure(ctx context.Context, d *candidate) (e Errors, err error) {
	if !d.projected && !j.info.Indefinite && j.trace > 0 {
		missing := j.trace - floats.Sum(d.Values)
		// Noise in the entries is amplified by W⁺, so only a clear excess is evidence.
		if err := j.needSemidefinite("its trace less the model's is", missing, 1000*j.trace); err != nil {
			return e, err
		}
		share := max(missing, 0) / j.trace
		e.Trace = &share
	}
	if j.Error == ErrorNone {
		return e, nil
	}
	e.Measured = true
	if squared, ok := j.errorByFormula(d); ok {
		e.Frobenius = math.Sqrt(squared)
		return e, nil
	}
	if j.estimates() {
		e.Estimated = true
		e.Frobenius, e.StandardError, err = j.estimateError(ctx, d)
		return e, err
	}
	residual := pass.NewResidual("residual", d.Vectors, d.excess(), d.Delta)
	if err := j.run(ctx, (*pass.Engine).Evaluate, residual); err != nil {
		return e, err
	}
	e.Frobenius = math.Sqrt(ratio(residual.Result()))
	return e, nil
}

// ratio is a/b, except that against a zero matrix the error is absolute.
func ratio(a, b float64) float64 {
	if b == 0 {
		return a
	}
	return a / b
}

// errorByFormula returns the squared relative error from ‖K‖² − ‖B‖² − 2δ(tr K − tr B) + (m − r)δ², with B the diagonal
// of VᵀKV. Values other than B add their squared distance from it.
// The subtraction cancels, so it declines unless the result stands well above the rounding of its terms.
func (j *job) errorByFormula(d *candidate) (float64, bool) {
	norm := j.info.SquaredNorm
	if !d.projected || norm == 0 {
		return 0, false
	}
	b := d.Values
	if d.quotients != nil {
		b = d.quotients
	}
	squared := norm - floats.Dot(b, b) - d.Delta*(2*(j.trace-floats.Sum(b))-d.outside()*d.Delta)
	squared += math.Pow(floats.Distance(d.Values, b, 2), 2)
	resolution := 1e-6 * norm
	if j.info.Single() {
		resolution = 1e-4 * norm
	}
	return squared / norm, squared > resolution
}

// estimateError measures the residual on a uniform sample of columns. That is unbiased for the squared norms of both
// the residual and K; the standard error of their ratio's root comes from its first-order expansion.
func (j *job) estimateError(ctx context.Context, d *candidate) (estimate, standardError float64, err error) {
	index := draw.Uniform(rand.New(rand.NewPCG(j.Seed, math.MaxUint64)), j.m, sampledColumns)
	c, err := j.gather(ctx, (*pass.Engine).Evaluate, "sampled residual", index, 0)
	if err != nil {
		return 0, 0, err
	}
	defer c.Close()
	right, err := tall.Gather(d.Vectors, index)
	if err != nil {
		return 0, 0, err
	}
	right.ScaleColumns(d.excess())
	whole, residual, squares := make([]float64, len(index)), make([]float64, len(index)), make([]float64, len(index))
	addSquares := func(sums []float64, a linalg.Mat) {
		for i := range a.Rows {
			copy(squares, a.Row(i))
			linalg.Times(squares, squares)
			linalg.Axpy(1, squares, sums)
		}
	}
	err = tall.Sweep(ctx, func(lo int, p []linalg.Mat) error {
		addSquares(whole, p[0])
		linalg.Gemm(j.space.Threads(), p[0], -1, p[1], linalg.N, right, linalg.T, 1) // c is not needed again
		for s, row := range index {
			if i := row - lo; i >= 0 && i < p[0].Rows {
				p[0].Set(i, s, p[0].At(i, s)-d.Delta)
			}
		}
		addSquares(residual, p[0])
		return nil
	}, tall.In(c), tall.In(d.Vectors))

	n, total := float64(len(index)), floats.Sum(whole)
	squared := ratio(floats.Sum(residual), total)
	if err != nil || squared == 0 || total == 0 {
		return math.Sqrt(squared), 0, err
	}
	linalg.Axpy(-squared, whole, residual)
	variance := (1 - n/float64(j.m)) * n / (n - 1) * math.Pow(floats.Norm(residual, 2)/total, 2)
	return math.Sqrt(squared), math.Sqrt(variance / (4 * squared)), nil
}

// spectralError estimates ‖K − model‖₂/‖K‖₂, searching for both norms in the same passes.
func (j *job) spectralError(ctx context.Context, d *candidate) (*float64, error) {
	var norms [2]float64
	jobs := make([]func(*pass.Engine) error, len(norms))
	for i := range jobs {
		jobs[i] = func(e *pass.Engine) error {
			own := j.fork(e)
			defer own.owned.free()
			search := eigenSearch{job: own, count: 1, byMagnitude: true, passes: 15}
			search.converged = func(now, before float64) bool { return now-before <= 1e-3*now }
			search.apply = func(x *pass.Tall) (*pass.Tall, error) {
				y, err := own.multiplyShifted(ctx, (*pass.Engine).Evaluate, "spectral norms", x, 0)
				if err != nil || i > 0 {
					return y, err
				}
				return y, d.mulAdd(ctx, y, -1, x)
			}
			values, _, err := search.run(ctx)
			if err != nil {
				return err
			}
			norms[i] = math.Abs(values[0])
			return nil
		}
	}
	before := len(j.engine.Ledger())
	if err := j.engine.Together(ctx, jobs...); err != nil {
		return nil, err
	}
	j.ledger = append(j.ledger, j.engine.Ledger()[before:]...)
	share := ratio(norms[0], norms[1])
	return &share, nil
}
