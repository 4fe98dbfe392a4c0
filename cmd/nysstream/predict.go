package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/folder"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

type predictFlags struct {
	input                                  inputFlags
	joint                                  jointFlags
	grid                                   mapFlags
	farField                               kernelgen.FarField
	variance, scores, probabilities, force bool
	stream                                 bool
}

func predictCommand(a *app) *cobra.Command {
	var f predictFlags
	cmd := &cobra.Command{
		Use:     "predict PREDICTOR DATA",
		GroupID: groupLearn,
		Short:   "Predict a class or a number for each row of a data file, or on a grid",
		Long: `Print a prediction for each row of DATA, one a line, once all rows have been read.
DATA may be - for standard input.

If the rows have labels, the accuracy, or the RMSE and R², goes to standard error.
With --json, standard output is one object with those scores and the list of predictions.

With --grid in place of DATA, each line starts with a node's x and y. The nodes come
as an image's pixels do, from the top left.

` + streamHelp,
		Example: `  nysstream predict mnist.predictor mnist.t.libsvm > predictions.txt
  nysstream predict prices.predictor new.csv --variance
  tail -f new.csv | nysstream predict prices.predictor - --stream
  nysstream predict soil.predictor sites.csv --draws 100 --out draws.npy
  nysstream predict soil.predictor --grid 400x300 --plot map.png`,
		Args: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("grid") {
				return arguments(1, 2)(cmd, args)
			}
			return arguments(2, 2)(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error { return a.predict(cmd, &f, args[0], args[1:]) },
	}
	f.input.add(cmd)
	f.joint.add(cmd)
	f.grid.add(cmd)
	addFarFieldFlag(cmd, &f.farField, "off, on or auto: predict many rows through the far field (default auto if the fit used it)")
	cmd.Flags().BoolVar(&f.variance, "variance", false, "add the Gaussian process's predictive variance, after a tab")
	cmd.Flags().StringVar(&f.input.DiagonalFile, "diagonal", "", "for the variances of a precomputed kernel, a `file` of each row's k(x, x)")
	cmd.Flags().BoolVar(&f.scores, "scores", false, "add each class's score, after tabs")
	cmd.Flags().BoolVar(&f.probabilities, "probabilities", false, "add each class's calibrated probability, after tabs")
	cmd.Flags().BoolVar(&f.stream, "stream", false, "answer each line of standard input as it arrives")
	cmd.Flags().BoolVar(&f.force, "force", false, "replace the output files if they exist")
	return cmd
}

// openNewRows opens a file to be read as that of the training points was.
func openNewRows(ctx context.Context, path string, o dataset.Options, like *kernelgen.Points) (*dataset.Reader, error) {
	o.Schema = new(like.Schema())
	return dataset.Open(ctx, path, o)
}

// predict takes one data file, or none for a grid.
func (a *app) predict(cmd *cobra.Command, f *predictFlags, dir string, data []string) (err error) {
	ctx := cmd.Context()
	format, err := f.input.options(a)
	if err != nil {
		return err
	}
	if f.stream {
		if err := checkStream(cmd, data); err != nil {
			return err
		}
	}
	gridOptions, err := f.grid.options(cmd, f.force)
	if err = cmp.Or(err, f.joint.check(cmd, f.force)); err != nil {
		return err
	}
	switch {
	case len(data) > 0 && cmd.Flags().Changed("grid"):
		return usage(fmt.Sprintf("--grid takes the place of a data file: give either it or %s", data[0]))
	case len(data) > 0 && folder.Predictor.Holds(data[0]):
		return usage(fmt.Sprintf("%s is a predictor, which comes first: predict PREDICTOR DATA", data[0]))
	}
	p, err := a.loadPredictor(ctx, f, dir)
	if err != nil {
		return err
	}
	defer closeInto(&err, p)
	if f.stream {
		return a.predictStream(ctx, f, p, format)
	}
	var grid *learn.Grid
	var rows *dataset.Reader
	if len(data) > 0 {
		rows, err = openNewRows(ctx, data[0], format, p.Points())
	} else if grid, err = p.Grid(ctx, gridOptions); err == nil {
		rows, err = grid.Open(ctx)
	}
	if err != nil {
		return err
	}
	defer closeInto(&err, rows)
	return a.predictRows(ctx, f, p, rows, grid)
}

func (a *app) loadPredictor(ctx context.Context, f *predictFlags, dir string) (*learn.Predictor, error) {
	if info, err := os.Stat(dir); err == nil && !info.IsDir() {
		return nil, fmt.Errorf("%s is not a predictor but a file: name a folder that `nysstream fit` wrote", dir)
	}
	p, err := learn.Load(ctx, a.workspace, dir)
	if err != nil {
		return nil, err
	}
	if err = f.applyTo(p, dir); err != nil {
		closeInto(&err, p)
		return nil, err
	}
	if !p.Converged {
		a.warn("unconverged_predictor", "the fit of %s had not converged: its residual is %.3g", dir, p.Residual)
	}
	if (f.scores || f.probabilities) && !a.json {
		a.note("the columns after the class are for " + oneLine(strings.Join(p.Classes, ", ")))
	}
	return p, nil
}

// applyTo refuses the flags that do not suit the predictor in dir, and gives it its far field.
func (f *predictFlags) applyTo(p *learn.Predictor, dir string) error {
	isScalar, isPrecomputed := p.Task == learn.Regress && len(p.Targets) <= 1, p.Points().Kernel().Name == kernelgen.Precomputed
	switch {
	case f.input.DiagonalFile != "" && (!f.variance || !isPrecomputed):
		return misuse("%s is only for %s with a precomputed kernel: leave it out", problem.DiagonalFile, flagNamed("variance"))
	case (f.scores || f.probabilities) && p.Task != learn.Classify:
		return usage(dir + " is a regression, and only classes have scores and probabilities: try --variance")
	case f.grid.plot != "" && !isScalar:
		return usage(dir + " is no regression of one target, which --plot needs: without it, --grid prints the predictions")
	case f.joint.draws > 0 && !isScalar:
		return usage(dir + " is no regression of one target, which --draws needs: try --covariance")
	case f.joint.wanted() && isPrecomputed:
		return usage(dir + " has a precomputed kernel, whose new rows do not give the kernel among themselves: try --variance")
	}
	if err := p.Points().UseFarField(f.farField); err != nil {
		return usageError{err}
	}
	return nil
}

// predictRows writes the files that are asked for, and then prints the predictions. grid is nil for a data file.
func (a *app) predictRows(ctx context.Context, f *predictFlags, p *learn.Predictor, rows kernelgen.Rows, grid *learn.Grid) (err error) {
	out := newPredictionWriter(a, f, grid)
	defer closeInto(&err, out)
	var plot *mapPlot
	if f.grid.plot != "" {
		if plot, err = a.newMapPlot(ctx, grid, p); err != nil {
			return err
		}
		defer plot.release()
	}
	emit := func(run learn.Predictions) error {
		if plot != nil {
			plot.add(run)
		}
		return out.add(ctx, run)
	}
	var score learn.Score
	switch {
	case f.joint.wanted():
		score, err = a.predictJointly(ctx, &f.joint, p, rows, emit)
	case f.variance || plot != nil:
		score, err = p.PredictVariance(ctx, rows, emit)
		if errors.Is(err, learn.ErrNoVariance) && !f.variance { // no row has been read, and the map can do without
			score, err = p.Predict(ctx, rows, emit)
		}
	default:
		score, err = p.Predict(ctx, rows, emit)
	}
	if err != nil {
		return err
	}
	if plot != nil {
		if err := plot.draw(ctx, f.grid.plot, f.grid.at, p); err != nil {
			return err
		}
	}
	if grid != nil && (plot != nil || f.joint.wanted()) && !a.json && a.printsToTerminal() {
		a.note("the grid's predictions are not shown: to keep them, send standard output to a file")
		return nil
	}
	a.noteFarField(p.Points(), f.farField)
	if err := out.print(a, p, score); err != nil {
		return err
	}
	a.printScore(score)
	return nil
}

func (a *app) printsToTerminal() bool {
	out, _ := a.stdout.(results)
	file, isFile := out.Writer.(*os.File)
	return isFile && term.IsTerminal(int(file.Fd()))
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
