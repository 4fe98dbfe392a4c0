package main

import (
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/folder"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

type predictFlags struct {
	input                           inputFlags
	farField                        kernelgen.FarField
	variance, scores, probabilities bool
}

func predictCommand(a *app) *cobra.Command {
	var f predictFlags
	cmd := &cobra.Command{
		Use:     "predict PREDICTOR DATA",
		GroupID: groupLearn,
		Short:   "Predict a class or a number for each row of a data file",
		Long: `Print a prediction for each row of DATA, one a line, once all rows have been read.
DATA may be - for standard input.

If the rows have labels, the accuracy, or the RMSE and R², goes to standard error.
With --json, standard output is one object with those scores and the list of predictions.`,
		Example: `  nysstream predict mnist.predictor mnist.t.libsvm > predictions.txt
  nysstream predict prices.predictor new.csv --variance`,
		Args: arguments(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error { return a.predict(cmd.Context(), &f, args[0], args[1]) },
	}
	f.input.add(cmd)
	addFarFieldFlag(cmd, &f.farField, "off, on or auto: predict many rows through the far field (default auto if the fit used it)")
	cmd.Flags().BoolVar(&f.variance, "variance", false, "add the Gaussian process's predictive variance, after a tab")
	cmd.Flags().StringVar(&f.input.DiagonalFile, "diagonal", "", "for the variances of a precomputed kernel, a `file` of each row's k(x, x)")
	cmd.Flags().BoolVar(&f.scores, "scores", false, "add each class's score, after tabs")
	cmd.Flags().BoolVar(&f.probabilities, "probabilities", false, "add each class's calibrated probability, after tabs")
	return cmd
}

// openNewRows opens a file to be read as that of the training points was.
func openNewRows(ctx context.Context, path string, o dataset.Options, like *kernelgen.Points) (*dataset.Reader, error) {
	o.Schema = new(like.Schema())
	return dataset.Open(ctx, path, o)
}

func (a *app) predict(ctx context.Context, f *predictFlags, dir, data string) (err error) {
	format, err := f.input.options(a)
	if err != nil {
		return err
	}
	if folder.Predictor.Holds(data) {
		return usage(fmt.Sprintf("%s is a predictor, which comes first: predict PREDICTOR DATA", data))
	}
	if info, err := os.Stat(dir); err == nil && !info.IsDir() {
		return fmt.Errorf("%s is not a predictor but a file: name a folder that `nysstream fit` wrote", dir)
	}
	p, err := learn.Load(ctx, a.workspace, dir)
	if err != nil {
		return err
	}
	defer closeInto(&err, p)
	if format.DiagonalFile != "" && (!f.variance || p.Points().Kernel().Name != kernelgen.Precomputed) {
		return misuse("%s is only for %s with a precomputed kernel: leave it out", problem.DiagonalFile, flagNamed("variance"))
	}
	if err := p.Points().UseFarField(f.farField); err != nil {
		return usageError{err}
	}
	if !p.Converged {
		a.warn("unconverged_predictor", "the fit of %s had not converged: its residual is %.3g", dir, p.Residual)
	}
	if (f.scores || f.probabilities) && p.Task != learn.Classify {
		return usage(dir + " is a regression, and only classes have scores and probabilities: try --variance")
	}
	if (f.scores || f.probabilities) && !a.json {
		a.note("the columns after the class are for " + oneLine(strings.Join(p.Classes, ", ")))
	}
	rows, err := openNewRows(ctx, data, format, p.Points())
	if err != nil {
		return err
	}
	defer closeInto(&err, rows)

	out := newPredictionWriter(a, f)
	defer closeInto(&err, out)
	predict := p.Predict
	if f.variance {
		predict = p.PredictVariance
	}
	score, err := predict(ctx, rows, func(run learn.Predictions) error { return out.add(ctx, run) })
	if err != nil {
		return err
	}
	a.noteFarField(p.Points(), f.farField)
	if err := out.print(a, p, score); err != nil {
		return err
	}
	a.printScore(score)
	return nil
}

// printScore prints a result and no note, so --quiet leaves it alone.
func (a *app) printScore(s learn.Score) {
	switch {
	case a.json:
	case s.Accuracy != nil:
		a.progress.println(fmt.Sprintf("accuracy %.2f%% (%d of %d), error %.2f%%",
			100**s.Accuracy, *s.Correct, s.Labelled, 100*(1-*s.Accuracy)))
	case s.RMSE != nil:
		a.progress.println(fmt.Sprintf("RMSE %.6g, R² %s (%d rows)", *s.RMSE, optional(s.R2), s.Labelled))
	}
}
