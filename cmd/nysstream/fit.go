package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/cmd/internal/chart"
	"github.com/nysstream/nysstream/internal/folder"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

func init() { subcommands = append(subcommands, fitCommand) }

type fitFlags struct {
	modelFlags
	learn.ExactOptions
	task, out, model, plot            string
	weights, classWeight              string
	auto, exact, passesReport, dryRun bool
	timeLimit                         time.Duration
}

var preconditioners = []learn.Preconditioning{learn.ByTrial, learn.ByModel, learn.ByNeighbours, learn.ByBoth}

func fitCommand(a *app) *cobra.Command {
	var f fitFlags
	cmd := &cobra.Command{
		Use:     "fit [SOURCE]",
		GroupID: groupLearn,
		Short:   "Learn a classifier or a regression by kernel ridge regression",
		Long: `Solve (K + ridge·I)·b = y for the rows' labels, and save a predictor that needs no other file.

With --auto, fit takes a table as it is, and chooses the scaling, the kernel, the ridge and the solver from the
training rows. Any flag that you give is kept.

` + modelSourceHelp + `

K is the model, or with --exact the matrix itself. That takes a pass for each iteration of conjugate gradients, so it
pays to have a store if rows have many features. The model is then only the preconditioner, by default standard with
up to 2,000 columns. For a narrow kernel the rows' nearest neighbours serve better, and far tiles are skipped.
An exact fit saves its passes in OUT.checkpoint until it has converged, and the same command goes on from them.`,
		Example: `  nysstream fit prices.csv --label-column price --auto
  nysstream fit train.libsvm --columns 1000 --out train.predictor
  nysstream fit prices.ss.model --task regress --bias
  nysstream fit mnist.libsvm --alpha 25 --store mnist.kernel --ridge 0.01 --exact --residual 1e-2 --memory 2GiB`,
		Args: arguments(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error { return a.fit(cmd, &f, args) },
	}
	f.add(cmd)
	flags := cmd.Flags()
	flags.StringVarP(&f.out, "out", "o", "", "the predictor's `folder` (default NAME.predictor)")
	flags.BoolVar(&f.auto, "auto", false, "choose all that the other flags leave open; usually the best predictions")
	flags.DurationVar(&f.timeLimit, "time-limit", learn.DefaultTimeLimit, "with --auto, about the most time to take")
	flags.StringVar(&f.weights, "weights", "", "a `file` with each row's weight, one a line; see also --weight-column")
	flags.StringVar(&f.classWeight, "class-weight", "", "balanced, to make every class count the same")
	flags.BoolVar(&f.Calibrate, "calibrate", false, "judge on more rows, and give variances in the target's units")
	flags.StringVar(&f.plot, "plot", "", "draw predicted against true, or the confusion matrix, to this .png or .svg `file`")
	cmd.MarkFlagsMutuallyExclusive("weights", "weight-column")
	offer(cmd, "class-weight", "balanced")
	flags.StringVar(&f.task, "task", "", "classify or regress (default by the labels)")
	flags.Float64Var(&f.Ridge, "ridge", 0, "added to K's diagonal, as scikit-learn's alpha (default: the best on rows left out)")
	flags.BoolVar(&f.Bias, "bias", false, "fit an intercept too, which gives the least-squares SVM")
	flags.BoolVar(&f.exact, "exact", false, "solve against K itself, a pass an iteration")
	flags.Float64Var(&f.Residual, "residual", learn.DefaultResidual, "with --exact, the relative residual to reach")
	flags.IntVar(&f.MaxPasses, "max-passes", learn.DefaultMaxPasses, "with --exact, the most iterations")
	flags.StringVar(&f.model, "model", "", "with --exact, precondition with the model in this `folder`")
	flags.StringVar((*string)(&f.Preconditioner), "preconditioner", string(learn.ByTrial),
		"with --exact: model, neighbours, both, or auto to choose by a cheap trial")
	offer(cmd, "preconditioner", preconditioners...)
	flags.BoolVar(&f.passesReport, "passes-report", false, "also print a table of the passes")
	flags.BoolVar(&f.dryRun, "dry-run", false, "print the passes, memory, disk and time, and write nothing")
	offer(cmd, "task", learn.Classify, learn.Regress)
	return cmd
}

// check refuses flags that are wrong whatever the data, and fills in the defaults that depend on others.
func (f *fitFlags) check(cmd *cobra.Command, path string) error {
	if err := positive(cmd, "ridge", "residual", "max-passes"); err != nil {
		return err
	}
	switch name := firstGiven(cmd, "residual", "max-passes", "model", "preconditioner"); {
	case !slices.Contains(preconditioners, f.Preconditioner):
		return usage(fmt.Sprintf("there is no --preconditioner %q: choose from %v", f.Preconditioner, preconditioners))
	case f.task != "" && f.task != string(learn.Classify) && f.task != string(learn.Regress):
		return usage(fmt.Sprintf("--task %q is neither classify nor regress", f.task))
	case f.classWeight != "" && f.classWeight != "balanced":
		return usage(fmt.Sprintf("--class-weight is %q: it can only be balanced", f.classWeight))
	case f.timeLimit <= 0 || cmd.Flags().Changed("time-limit") && !f.auto:
		return usage("--time-limit belongs with --auto, and must be positive")
	case f.auto && folder.Model.Holds(path):
		return usage(fmt.Sprintf("%s is a model, which leaves --auto nothing to choose: name the data file", path))
	case math.IsInf(f.Ridge, 0):
		return usage("--ridge must be finite")
	case f.Residual >= 1:
		return usage("--residual is relative to the labels: give one between 0 and 1")
	case name != "" && !f.exact && !f.auto:
		return usage(fmt.Sprintf("--%s belongs with --exact: add that, or leave it out", name))
	case f.exact && folder.Model.Holds(path):
		return usage(fmt.Sprintf("--exact needs the matrix itself, and %s is a model: name the store or the data file, "+
			"and add --model %[1]s to precondition with it", path))
	case f.dryRun && (f.model != "" || folder.Model.Holds(path)):
		return usage("--dry-run forecasts the making of a model, and one is given: leave it out")
	case f.model != "":
		if err := refuseWithModel(cmd, f.model, methodFlagNames); err != nil {
			return err
		}
	}
	f.out = cmp.Or(f.out, baseName(path)+".predictor")
	if f.exact && f.model == "" && !cmd.Flags().Changed("order") {
		f.source.Order = kernelgen.OrderAuto
	}
	return cmp.Or(checkScatter(f.plot, f.source.force), folder.Predictor.CheckTarget(f.out))
}

// targets returns the labels with their weights.
func (a *app) targets(ctx context.Context, f *fitFlags, s *modelSource) (*learn.Targets, error) {
	t, err := learn.ReadTargets(s.training(), learn.Task(f.task))
	if err != nil {
		return nil, err
	}
	if f.task == "" && t.Names == nil {
		other := map[learn.Task]learn.Task{learn.Classify: learn.Regress, learn.Regress: learn.Classify}[t.Task]
		a.note(fmt.Sprintf("by its labels, the task is %s; --task %s overrides that", taskText(t.Task, t.Classes), other))
	}
	if f.weights != "" {
		weights, err := readWeights(ctx, f.weights, s.size())
		if err != nil {
			return nil, err
		}
		t = t.Weighted(weights)
	}
	if f.classWeight != "" {
		t = t.Balanced()
	}
	return t, nil
}

// readWeights reads a file of one column, with a number for each of the rows.
func readWeights(ctx context.Context, path string, rows int) (weights []float64, err error) {
	in, err := dataset.Open(ctx, path, dataset.Options{LabelColumn: "none"})
	if err != nil {
		return nil, err
	}
	defer closeInto(&err, in)
	for len(weights) <= rows {
		b, err := in.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		for i := range b.Rows() {
			weight := floats.Sum(b.Value[b.Start[i]:b.Start[i+1]])
			if in.Schema().Features != 1 || weight < 0 {
				return nil, fmt.Errorf("%s:%d: this is no weight: write one number from 0 up on each line",
					path, b.Lines[i])
			}
			weights = append(weights, weight)
		}
	}
	if len(weights) != rows {
		return nil, fmt.Errorf("%s must have a weight for each of the %d rows, and has %d", path, rows, len(weights))
	}
	return weights, nil
}

func (a *app) fit(cmd *cobra.Command, f *fitFlags, args []string) (err error) {
	ctx := cmd.Context()
	path, err := sourcePath(args)
	if err != nil {
		return err
	}
	if err := f.check(cmd, path); err != nil {
		return err
	}
	given := f.given(cmd)
	var r fitReport
	defer func() { r.removeStore(a) }() // after s is closed, for Windows cannot remove an open file
	s, err := a.openModelSource(cmd, &f.modelFlags, path)
	if err != nil {
		return err
	}
	defer closeInto(&err, s)
	targets, err := a.targets(ctx, f, s)
	if err != nil {
		return err
	}
	if f.auto {
		if r.autoReport, err = a.choose(cmd, f, s, targets, given); err != nil {
			return err
		}
	} else if firstGiven(cmd, slices.Concat(kernelFlagNames, methodFlagNames, []string{"exact"})...) == "" {
		a.note("these are plain defaults; fit --auto chooses the kernel from the data, and usually predicts much better")
	}
	if f.dryRun {
		return a.dryRunFit(cmd, f, s, targets)
	}

	p, err := a.solve(cmd, f, s, targets)
	if err != nil {
		return err
	}
	defer closeInto(&err, p)
	if err := a.keepPredictor(ctx, f, s, p); err != nil {
		return err
	}
	r.predictorReport, r.workReport = describePredictor(p, f.out), a.describeWork(s)
	if s.model == nil {
		r.Model.Method, r.Model.Columns, r.Model.Rank = p.Method, p.Columns, p.Rank
	}
	if f.auto {
		r.finish(f, p)
	}
	return errors.Join(a.printFit(r, f.passesReport), plotFit(ctx, f.plot, p))
}

func (a *app) solve(cmd *cobra.Command, f *fitFlags, s *modelSource, t *learn.Targets) (*learn.Predictor, error) {
	switch {
	case f.exact:
		f.method.checkpoint = cmp.Or(f.method.checkpoint, filepath.Clean(f.out)+".checkpoint")
		return a.fitExact(cmd, f, s, t)
	case a.streams(s) || f.Calibrate && s.matrix != nil && s.options.Method == approx.Standard:
		s.engine = pass.NewEngine(s.matrix.Source, a.workspace)
		o := learn.LandmarkOptions{Options: f.Options, Model: s.options, Calibrate: f.Calibrate}
		return learn.FitLandmarks(cmd.Context(), s.engine, t, o)
	case f.Calibrate && !f.auto:
		return nil, usage("--calibrate needs --exact, or a data file and --method standard")
	}
	if err := a.makeModel(cmd, s); err != nil {
		return nil, err
	}
	return learn.Fit(cmd.Context(), s.model, t, f.Options)
}

// plotFit draws the rows that the fit left out in turn. An empty path asks for no plot.
func plotFit(ctx context.Context, path string, p *learn.Predictor) error {
	truth, predicted := p.HeldOut()
	switch title := fmt.Sprintf("%s training rows, each predicted without itself", count(len(truth))); {
	case path == "":
		return nil
	case p.Task == learn.Classify:
		return chart.Confusion(ctx, path, title, p.Classes, truth, predicted)
	default:
		return chart.Scatter(ctx, path, title, "true", "predicted", truth, predicted, nil)
	}
}

// adopt takes the options that suit an exact fit wherever the flags are silent.
func (s *modelSource) adopt(cmd *cobra.Command, suited approx.Options) {
	if firstGiven(cmd, "method", "shift", "shift-rank", "sketch") != "" {
		return
	}
	s.options.Method = suited.Method
	if firstGiven(cmd, "columns", "landmarks", "target-error") == "" {
		s.options.Columns = max(suited.Columns, s.options.Rank)
	}
}

func (a *app) fitExact(cmd *cobra.Command, f *fitFlags, s *modelSource, t *learn.Targets) (p *learn.Predictor, err error) {
	if f.model != "" {
		s.model, err = approx.Load(cmd.Context(), a.workspace, f.model)
	}
	s.adopt(cmd, approx.Options{Method: approx.Standard, Columns: 1}) // so that only the user's own flags are judged
	if err == nil {
		err = a.startEngine(cmd, s)
	}
	if err != nil {
		return nil, err
	}
	f.MakeModel = func(_ context.Context, suited approx.Options) (*approx.Model, error) {
		executor := s.engine.Executor
		defer func() { s.engine.Executor = executor }()
		if checkpoint, ok := executor.(*pass.Checkpoint); ok && !cmd.Flags().Changed("checkpoint") {
			s.engine.Executor = checkpoint.Next // the model's m×c results would dwarf those of the iteration
		}
		s.adopt(cmd, suited)
		err := a.makeModel(cmd, s)
		return s.model, err
	}
	if firstGiven(cmd, methodFlagNames...) != "" { // a model that the user describes is made, whatever the trial finds
		suited, err := learn.Preconditioner(cmd.Context(), s.engine)
		if err == nil {
			_, err = f.MakeModel(cmd.Context(), suited)
		}
		if err != nil {
			return nil, err
		}
	}
	f.Progress = func(iteration int, residual float64) {
		ledger, restored := s.engine.Ledger(), ""
		if ledger[len(ledger)-1].Restored {
			restored = " (restored)"
		}
		a.note(fmt.Sprintf("iteration %d: residual %.3g%s", iteration, residual, restored))
	}
	return learn.FitExact(cmd.Context(), s.engine, s.model, t, f.ExactOptions)
}

// keepPredictor saves p, and removes the checkpoint unless more passes would help.
func (a *app) keepPredictor(ctx context.Context, f *fitFlags, s *modelSource, p *learn.Predictor) error {
	if err := p.Save(ctx, f.out); err != nil {
		return err
	}
	if f.exact && !p.Converged && p.Iterations == f.MaxPasses {
		a.note("a larger --max-passes goes on from " + f.method.checkpoint + "; otherwise that folder can be deleted")
		return nil
	}
	return s.succeeded(ctx)
}

type fitReport struct {
	predictorReport
	autoReport
	workReport
}

func (a *app) printFit(r fitReport, passes bool) error {
	if a.json {
		return printJSON(a, r)
	}
	t := r.table()
	r.addTo(t)
	t.add("passes", fmt.Sprintf("%d, and %d more to measure errors", r.Passes, r.EvaluationPasses))
	t.add("time", seconds(r.Seconds))
	if r.PeakMemory > 0 {
		t.add("peak memory", memorySize(r.PeakMemory))
	}
	if err := t.print(a.stdout); err != nil || !passes {
		return err
	}
	fmt.Fprintln(a.stdout)
	return printLedger(a.stdout, r.Ledger)
}
