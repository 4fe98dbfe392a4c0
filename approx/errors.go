package approx

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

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
	// exactRowsWide is that size for a method whose own pass takes only seconds there.
	exactRowsWide = 20_000
)

// estimates reports whether an error that needs a pass is to be estimated instead.
func (j *job) estimates() bool {
	_, computes := j.engine.Source().(pass.ColumnSource)
	large := j.method.nystrom && j.m > exactRows || j.method.wide && j.m > exactRowsWide
	exactIsCostly := large && computes && !j.Sampler.entry().readsAll
	return j.m > sampledColumns && (j.Error == ErrorEstimate || j.Error == ErrorAuto && exactIsCostly)
}

func (j *job) measure(ctx context.Context, d *candidate) (e Errors, err error) {
	if j.method.nystrom && !j.info.Indefinite && j.trace > 0 {
		missing, err := j.missingTrace(d)
		if err != nil {
			return e, err
		}
		e.Trace = new(missing / j.trace)
	}
	if j.Error == ErrorNone {
		return e, nil
	}
	e.Measured = true
	if relative, ok, err := j.errorByFormula(d); ok || err != nil {
		e.Frobenius = relative
		return e, err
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

// missingTrace returns the trace of K less that of a Nyström approximation, which for a semidefinite K is not negative.
func (j *job) missingTrace(d *candidate) (float64, error) {
	missing := j.trace - floats.Sum(d.Values)
	// Noise in the entries is amplified by W⁺, so only a clear excess is evidence.
	return max(missing, 0), j.needSemidefinite("its trace less the model's is", missing, 1000*j.trace)
}

// ratio is a/b, except that against a zero matrix the error is absolute.
func ratio(a, b float64) float64 {
	if b == 0 {
		return a
	}
	return a / b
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
			search.apply = func(ctx context.Context, x *pass.Tall) (*pass.Tall, error) {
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
