package learn

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn/internal/columns"
	"github.com/nysstream/nysstream/approx/learn/internal/noise"
	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// Summary says what a predictor does and how it was fitted.
type Summary struct {
	Task    Task     `json:"task"`
	Classes []string `json:"classes,omitempty"`
	// Targets names the outputs of a regression that has several.
	Targets []string `json:"targets,omitempty"`
	// Eigenvalues is set if the outputs are the components of an embedding. They are then not scored against labels.
	Eigenvalues []float64 `json:"eigenvalues,omitempty"`
	Size        int       `json:"m"`
	// Unlabelled is how many of those rows had no label, and were left out.
	Unlabelled int     `json:"unlabelled,omitempty"`
	Ridge      float64 `json:"ridge"`
	// Trials are those from which the ridge was chosen; nil if it was given.
	Trials []Trial `json:"ridge_trials,omitempty"`
	// Bias says whether there is an intercept, which every trend has. Trend is empty in a predictor of an earlier release.
	Bias  bool  `json:"bias"`
	Trend Trend `json:"trend,omitempty"`
	// Coefficients are those of the trend, in the units of the user's columns, and CoefficientNames has their order. They
	// are named "intercept", "age", or "sex=male" for a category's difference from the first. With several targets, each
	// name starts with the target's and ": ". A fit to more than two classes has none.
	Coefficients     map[string]Estimate `json:"coefficients,omitempty"`
	CoefficientNames []string            `json:"coefficient_names,omitempty"`
	// ValidationError is the RMSE, or the share of classes wrong, on training rows that were left out.
	// BaselineError is that of predicting the mean or the commonest class. They are nil if they are not known.
	ValidationError *float64 `json:"validation_error,omitempty"`
	BaselineError   *float64 `json:"baseline_error,omitempty"`
	// Validation repeats ValidationError with its standard error, and says how it was found. LogLoss is that of the
	// probabilities of the same rows. Both are nil in a predictor of an earlier release.
	Validation *Validation `json:"validation,omitempty"`
	LogLoss    *Estimate   `json:"log_loss,omitempty"`
	// Signal multiplies the variances of a calibrated regression, which are then in the target's units. Noise is what
	// an observation adds to them. Both are 0 otherwise: variances are then in the kernel's units, and the noise is Ridge.
	Signal float64 `json:"signal,omitempty"`
	Noise  float64 `json:"noise,omitempty"`
	// Preconditioner is that of an exact fit, and Neighbours how many of those it gave each row.
	Preconditioner Preconditioning `json:"preconditioner,omitempty"`
	Neighbours     int             `json:"neighbours,omitempty"`
	// Method, Columns and Rank are the model's, if the fit used one.
	Method  approx.Method `json:"method"`
	Columns int           `json:"columns"`
	Rank    int           `json:"rank"`
	// Convergence is nil unless the fit was exact.
	*Convergence
	// Variances is nil unless the fit used REML, which then gives Signal and Noise too.
	*Variances
	// Important ranks the columns on which an automatic fit's predictions depend, the most important first.
	Important []Importance `json:"important_features,omitempty"`
}

// Predictor gives a row x the outputs k(x, points)·weights, plus its trend. Its fields are for reading.
//
// Goroutines may predict at once. The first call prepares the points and the weights, and the predictor keeps them until it
// is closed, so a later call costs only its own rows. Under a memory limit, calls wait for each other's memory for as long as
// their contexts last. UseFunc, UseTileFunc and Close must not overlap with a call.
type Predictor struct {
	Summary
	// These repeat the Convergence of an exact fit. Any other fit has a closed form, and so has converged.
	Converged      bool    `json:"-"`
	Iterations     int     `json:"-"`
	Residual, Goal float64 `json:"-"`

	outputs     approx.Extension
	mapper      *kernelgen.Mapper // of the outputs; nil until the fit has ended
	trendMapper *kernelgen.Mapper // likewise, with the weights of the trend beside them
	trend       fittedTrend
	variance    *modelVariance        // at most one of these two is set, and
	local       *localVariance        // neither if there is no variance to give
	calibration calibration           // nil for a regression, and in predictors of format version 1
	noise       noise.Model           // nil if the noise is the same in every row
	profile     *columns.Profile      // of the training rows, and
	reach       float64               // how far the validation rows were from them; each is zero if it is not known
	heldOut     *validate.Predictions // not saved
	knownMean   float64               // of the first target, which heldOut lacks
}

// orClose returns p ready for use, or closes it if its making ended in err.
func (p *Predictor) orClose(err error) (*Predictor, error) {
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	p.keepMappers()
	p.Converged = true
	if c := p.Convergence; c != nil {
		p.Converged, p.Iterations, p.Residual, p.Goal = c.Converged, c.Iterations, c.Residual, c.Goal
	}
	return p, nil
}

// Points returns the points against which the kernel is evaluated, which p owns: the model's landmarks, or all
// training rows. Pass their Schema when opening a file of new rows.
func (p *Predictor) Points() *kernelgen.Points { return p.outputs.Points }

// UseFunc gives a predictor that was loaded its caller's kernel again. Files record only its name.
func (p *Predictor) UseFunc(f func(x, y []float64) float64) {
	if p.outputs.Points != nil {
		p.outputs.Points.UseFunc(f)
	}
	if p.variance != nil {
		p.variance.Points.UseFunc(f)
	}
}

// UseTileFunc is UseFunc for a kernelgen.Kernel.TileFunc. It is an error if f is nil or the kernel is built in.
func (p *Predictor) UseTileFunc(f func(dst, x, y *mat.Dense) error) error {
	if err := p.outputs.Points.UseTileFunc(f); err != nil || p.variance == nil {
		return err
	}
	return p.variance.Points.UseTileFunc(f)
}

// Close gives back the predictor's memory and files.
func (p *Predictor) Close() error {
	if p == nil {
		return nil
	}
	p.closeMappers()
	p.trend.weights.Close()
	if p.variance == nil {
		return p.outputs.Close()
	}
	return errors.Join(p.outputs.Close(), p.variance.Close())
}

func (p *Predictor) warn(code, format string, args ...any) {
	tall.Warn(p.outputs.Weights.Workspace(), code, format, args...)
}

// HeldOut returns the numbers, or the places in Classes, of some training rows, and what a fit without them predicted.
// Of several targets it gives the first. Both are nil for a predictor that was loaded.
func (p *Predictor) HeldOut() (truth, predicted []float64) {
	if p.heldOut == nil {
		return nil, nil
	}
	for i, row := range p.heldOut.Rows {
		own, guess := p.heldOut.Targets.At(row, 0)+p.knownMean, p.heldOut.Outputs(i)[0]+p.knownMean
		if p.Task == Classify {
			own, guess = float64(p.heldOut.Targets.Class(row)), float64(target.Winner(p.heldOut.Outputs(i)))
		}
		truth, predicted = append(truth, own), append(predicted, guess)
	}
	return truth, predicted
}

var errNoPredictor = errors.New("the predictor is nil or empty: take one from Train, Fit, FitExact or Load")

func (p *Predictor) check(in kernelgen.Rows, emit func(Predictions) error) error {
	switch {
	case p == nil || p.outputs.Points == nil:
		return errNoPredictor
	case in == nil || emit == nil:
		return errors.New("predicting needs rows, and a function to take the predictions")
	}
	return nil
}

// Predictions are those of a run of rows. Those given to a callback are good until it returns.
type Predictions struct {
	// Values has a row for each: the number predicted, or a score for each class. Of two classes only the second has
	// a score, and it wins above 0.
	Values *mat.Dense
	// Classes are the labels predicted; nil for a regression.
	Classes []string
	// Probabilities has a column for each class. It is nil for a regression, and for a predictor of an earlier release.
	Probabilities *mat.Dense
	// Variances are nil unless they were asked for.
	Variances []float64
	// Labels and Lines are the rows' own.
	Labels []string
	Lines  []int
}

// Predict streams the rows, hands emit their predictions in order, and scores those that have labels.
func (p *Predictor) Predict(ctx context.Context, in kernelgen.Rows, emit func(Predictions) error) (Score, error) {
	if err := p.check(in, emit); err != nil {
		return Score{}, err
	}
	return p.predict(ctx, in, p.mapOutputs, emit)
}

// An outputMap streams rows as mapOutputs does.
type outputMap func(ctx context.Context, in kernelgen.Rows, emit func(kernelgen.Mapped) error) error

func (p *Predictor) predict(ctx context.Context, in kernelgen.Rows, mapRows outputMap, emit func(Predictions) error) (Score, error) {
	scorers := make([]*scorer, max(1, len(p.Targets)))
	for j := range scorers {
		scorers[j] = newScorer(p.Classes, in.Name())
	}
	var classes []string
	var buffer []float64
	novelty := p.newNovelty()
	emitMapped := func(m kernelgen.Mapped) error {
		values := linalg.FromGonum(m.Values)
		classes = classes[:0]
		for i, own := range m.Labels {
			predicted := values.At(i, 0)
			if p.Task == Classify {
				c := target.Winner(values.Row(i))
				predicted, classes = float64(c), append(classes, p.Classes[c])
			}
			if p.Eigenvalues != nil {
				own = ""
			}
			if isMultilabel(own) {
				return errMultilabel(fmt.Sprintf("%s:%d", in.Name(), m.Lines[i]), own)
			}
			for j, s := range scorers {
				var label string
				label, own, _ = strings.Cut(own, labelSeparator)
				if j > 0 {
					predicted = values.At(i, j)
				}
				s.add(predicted, label, m.Lines[i])
			}
		}
		return p.emitRuns(Predictions{Values: m.Values, Classes: classes, Labels: m.Labels, Lines: m.Lines}, &buffer, emit)
	}
	err := tall.Call(ctx, 0, func(ctx context.Context) error {
		return mapRows(ctx, kernelgen.Watch(in, func(b *dataset.Batch) error { return novelty.see(ctx, b) }), emitMapped)
	})
	if err != nil {
		return Score{}, err
	}
	novelty.report(in.Name())
	return finishAll(scorers, p.outputs.Weights.Workspace()), nil
}

// maxRunValues bounds the values in one run of predictions. Their probabilities, and whatever the caller makes of a run,
// then need too little memory to be reserved, however many classes or targets there are.
const maxRunValues = 1 << 14

// emitRuns adds the probabilities to all, using *buffer, and hands it to emit in runs of rows.
func (p *Predictor) emitRuns(all Predictions, buffer *[]float64, emit func(Predictions) error) error {
	values := linalg.FromGonum(all.Values)
	runRows := max(1, maxRunValues/values.Cols)
	for lo := 0; lo < values.Rows; lo += runRows {
		hi := min(lo+runRows, values.Rows)
		run := Predictions{Values: linalg.ToGonum(values.RowRange(lo, hi)), Labels: all.Labels[lo:hi], Lines: all.Lines[lo:hi]}
		if p.Task == Classify {
			run.Classes = all.Classes[lo:hi]
		}
		if p.calibration != nil {
			run.Probabilities = linalg.ToGonum(linalg.Scratch(buffer, hi-lo, len(p.Classes)))
			for i := range hi - lo {
				p.calibration.predict(values.Row(lo+i), run.Probabilities.RawRowView(i))
			}
		}
		if err := emit(run); err != nil {
			return err
		}
	}
	return nil
}

// PredictMatrix returns the predictions for the rows of x.
func (p *Predictor) PredictMatrix(ctx context.Context, x mat.Matrix) (Predictions, error) {
	var all Predictions
	var values, probabilities []float64
	score, err := p.Predict(ctx, kernelgen.MatrixRows(x, nil), func(run Predictions) error {
		values = append(values, linalg.FromGonum(run.Values).Clone().Data...)
		all.Classes = append(all.Classes, run.Classes...)
		if run.Probabilities != nil {
			probabilities = append(probabilities, run.Probabilities.RawMatrix().Data...)
		}
		return nil
	})
	if err != nil {
		return Predictions{}, err
	}
	all.Values = linalg.ToGonum(linalg.Shape(values, score.Rows, p.outputs.Weights.Cols()))
	if probabilities != nil {
		all.Probabilities = mat.NewDense(score.Rows, len(p.Classes), probabilities)
	}
	return all, nil
}

// chunkRows is how many rows are multiplied at a time where a whole panel would take too much memory.
const chunkRows = 256
