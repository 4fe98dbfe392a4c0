package learn

import (
	"context"
	"time"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// Reading returns the options with which to read the rows for Choose.
//
// Deprecated: Use [Job.Input].
func (o TrainOptions) Reading() kernelgen.Options {
	_, matrix := o.Job().Input(dataset.Options{}, o.Options)
	return matrix
}

// Choice is a way to fit, with a bias, that Choose has found.
//
// Deprecated: Use [Plan].
type Choice struct {
	// Matrix is what the matrix has been reset to.
	Matrix kernelgen.Options
	// Ridge is 0 if the fit is to choose it.
	Ridge float64
	// Columns is the number of landmarks, or 0 for an exact fit to the given Residual.
	Columns  int
	Residual float64
	// Store says that the exact fit is quicker if the matrix is stored first.
	Store bool
	// Important names the columns on which predictions depend, the first most.
	Important []Importance
}

// Choose finds from the training rows whatever o leaves zero, and resets the engine's matrix to it: make a new engine
// afterwards. It makes no pass.
//
// Deprecated: Use [TrainOptions.Job] and [Job.Plan].
func Choose(ctx context.Context, e *pass.Engine, t *Targets, o TrainOptions) (Choice, error) {
	p, err := o.Job().Plan(ctx, e, t)
	if err != nil {
		return Choice{}, err
	}
	return Choice{p.choice.matrix, p.Ridge, p.choice.landmarks, p.Residual, p.TemporaryStore, p.choice.important}, nil
}

// PlanLandmarks forecasts FitLandmarks, as approx.Plan does a model.
//
// Deprecated: Use [Plan.Forecast].
func PlanLandmarks(ctx context.Context, e *pass.Engine, o approx.Options) (approx.Forecast, error) {
	return forecastLandmarks(ctx, e, o, 1)
}

// ExactForecast is what FitExact would do.
//
// Deprecated: Use [Plan.Forecast].
type ExactForecast struct {
	// Model is what to tell approx.Plan of the model that the fit makes first, or nil if it makes none.
	Model *approx.Options
	// Preparing is how long it took to choose the preconditioner, as the fit would.
	Preparing time.Duration
	// Forecast is of the iteration. Its Method is "exact".
	approx.Forecast
}

// PlanExact forecasts FitExact without a pass of the engine. columns is that of the caller's own model, or 0.
//
// Deprecated: Use [Plan.Forecast].
func PlanExact(ctx context.Context, e *pass.Engine, t *Targets, o ExactOptions, columns int) (ExactForecast, error) {
	job, started := o.job(nil), time.Now()
	job.Approximation.Columns = columns
	p, err := job.Plan(ctx, e, t)
	if err != nil {
		return ExactForecast{}, err
	}
	preparing := time.Since(started)
	err = p.rehearse(ctx)
	return ExactForecast{p.Approximation, preparing, p.forecastIteration(p.iterations)}, err
}

// LogDet returns the logarithm of the determinant of model + ridge·I, which must be positive definite.
//
// Deprecated: Use [approx.Model.LogDet].
func LogDet(m *approx.Model, ridge float64) (float64, error) { return m.LogDet(ridge) }
