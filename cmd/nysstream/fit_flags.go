package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"
	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/folder"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

type fitFlags struct {
	modelFlags
	learn.ExactOptions
	task, out, model, plot            string
	weights, classWeight, groups      string
	auto, exact, passesReport, dryRun bool
	twinsOnce                         bool
	validate, validationData          string
	preciseVariance                   bool
	means                             []float64
	signalVariance                    float64
	reml                              bool
	metricShape                       learn.MetricShape
	timeLimit                         time.Duration
}

func (f *fitFlags) add(cmd *cobra.Command) {
	f.modelFlags.add(cmd)
	flags := cmd.Flags()
	flags.StringVarP(&f.out, "out", "o", "", "the predictor's `folder` (default NAME.predictor)")
	flags.BoolVar(&f.auto, "auto", false, "choose all that the other flags leave open; usually the best predictions")
	flags.DurationVar(&f.timeLimit, "time-limit", learn.DefaultTimeLimit, "with --auto, about the most time to take")
	flags.StringVar(&f.weights, "weights", "", "a `file` with each row's weight, one a line; see also --weight-column")
	flags.StringVar(&f.classWeight, "class-weight", "", "balanced, to make every class count the same")
	flags.BoolVar(&f.Calibrate, "calibrate", false, "judge on more rows, and give variances in the target's units")
	flags.StringVar(&f.plot, "plot", "", "draw predicted against true, or the confusion matrix, to this .png or .svg `file`")
	cmd.MarkFlagsMutuallyExclusive("weights", "weight-column")
	flags.StringVar(&f.groups, "groups", "", "a `file` with each row's group, one a line; see also --group-column")
	cmd.MarkFlagsMutuallyExclusive("groups", "group-column")
	offer(cmd, "class-weight", "balanced")
	flags.BoolVar(&f.twinsOnce, "twins-once", false, "let a row and its copies or near twins count once in the fit; --auto does if a class was oversampled")
	flags.StringVar(&f.validate, "validate", string(learn.RandomRows),
		"the rows that judge the fit: random, blocks for the gaps of a map, or last for a forecast")
	offer(cmd, "validate", learn.RandomRows, learn.Blocks, learn.LastRows)
	flags.StringVar(&f.validationData, "validation-data", "", "a `file` of labelled rows to judge the fit, in place of training rows")
	flags.StringVar(&f.task, "task", "", "classify or regress (default by the labels)")
	flags.Float64Var(&f.Ridge, "ridge", 0, "added to K's diagonal, as scikit-learn's alpha (default: the best on rows left out)")
	flags.BoolVar(&f.Bias, "bias", false, "fit an intercept too, which gives the least-squares SVM")
	flags.StringVar((*string)(&f.Trend), "trend", "", "a part that the ridge does not shrink: constant, as --bias, or linear in the features")
	offer(cmd, "trend", learn.ConstantTrend, learn.LinearTrend)
	flags.BoolVar(&f.exact, "exact", false, "solve against K itself, a pass an iteration")
	flags.Float64Var(&f.Residual, "residual", learn.DefaultResidual, "with --exact, the relative residual to reach")
	flags.IntVar(&f.MaxPasses, "max-passes", learn.DefaultMaxPasses, "with --exact, the most iterations")
	flags.StringVar(&f.model, "model", "", "with --exact, precondition with the model in this `folder`")
	flags.StringVar((*string)(&f.Preconditioner), "preconditioner", string(learn.ByTrial),
		"with --exact: model, neighbours, both, or auto to choose by a cheap trial")
	offer(cmd, "preconditioner", learn.ByTrial, learn.ByModel, learn.ByNeighbours, learn.ByBoth)
	flags.BoolVar(&f.passesReport, "passes-report", false, "also print a table of the passes")
	flags.BoolVar(&f.dryRun, "dry-run", false, "print the passes, memory, disk and time, and write nothing")
	offer(cmd, "task", learn.Classify, learn.Regress)
	f.addREML(cmd)
	flags.BoolVar(&f.preciseVariance, "precise-variance", false,
		"with --exact, keep K's own variance for up to 5,000 rows, in 8·m² bytes, and take more care beyond")
	flags.Float64SliceVar(&f.means, "mean", nil, "the known mean of each target, as `numbers`, which is simple kriging")
	flags.Float64Var(&f.signalVariance, "signal-variance", 1, "the known variance of the signal, which scales the predicted variances")
}

// check refuses flags that do not suit SOURCE or that the library cannot judge, and fills in --out.
func (f *fitFlags) check(cmd *cobra.Command, path string) error {
	if err := positive(cmd, "ridge", "residual", "max-passes", "signal-variance"); err != nil {
		return err
	}
	isModel := folder.Model.Holds(path)
	f.implyForKriging(cmd, isModel)
	switch {
	case f.task != "" && f.task != string(learn.Classify) && f.task != string(learn.Regress):
		return misuse("%s %q is neither classify nor regress", problem.Task, f.task)
	case f.classWeight != "" && f.classWeight != "balanced":
		return misuse("%s is %q: it can only be balanced", flagNamed("class-weight"), f.classWeight)
	case cmd.Flags().Changed("bias") && !f.Bias && firstGiven(cmd, "trend", "covariates", "covariates-file") != "":
		return misuse("every trend has an intercept, so leave out %s", problem.Bias.To("false"))
	case f.timeLimit <= 0:
		return misuse("%s must be positive", problem.TimeLimit)
	case f.auto && isModel:
		return misuse("%s is a model, which leaves %s nothing to choose: name the data file", path, problem.Auto)
	case f.exact && isModel:
		return misuse("%s needs the matrix itself, and %s is a model: name the store or the data file, "+
			"and add %s to precondition with it", problem.Exact, path, flagNamed("model").To(path))
	case f.dryRun && isModel:
		return misuse("%s forecasts the making of a model, and one is given: leave it out", flagNamed("dry-run"))
	case f.model != "" && !f.exact && !f.auto:
		return misuse("%s belongs with %s: add that, or leave it out", flagNamed("model"), problem.Exact)
	case f.model != "":
		if err := refuseWithModel(cmd, f.model, methodFlagNames); err != nil {
			return err
		}
	}
	f.out = cmp.Or(f.out, baseName(path)+".predictor")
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
		a.notice(problem.New("task_guessed", "by its labels, the task is %s; %s overrides that",
			taskText(t.Task, t.Classes), problem.Task.To(string(other))))
	}
	if f.weights != "" {
		weights, err := readWeights(ctx, f.weights, s.size())
		if err != nil {
			return nil, err
		}
		t = t.Weighted(weights)
	}
	if f.groups != "" {
		groups, err := readGroups(ctx, f.groups, s.size())
		if err != nil {
			return nil, err
		}
		t = t.Grouped(groups)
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
