package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/folder"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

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
  nysstream fit wells.csv --label-column depth --kernel matern32 --trend linear --reml
  nysstream fit prices.ss.model --task regress --bias
  nysstream fit mnist.libsvm --alpha 25 --store mnist.kernel --ridge 0.01 --exact --residual 1e-2 --memory 2GiB`,
		Args: arguments(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error { return a.fit(cmd, &f, args) },
	}
	f.add(cmd)
	return cmd
}

// fit turns the flags into a learn.Job, which decides everything else.
func (a *app) fit(cmd *cobra.Command, f *fitFlags, args []string) (err error) {
	ctx := cmd.Context()
	path, err := sourcePath(args)
	if err != nil {
		return err
	}
	if err := f.check(cmd, path); err != nil {
		return err
	}
	if err := a.settleFarField(cmd, &f.source.kernelFlags); err != nil {
		return err
	}
	job, err := a.newJob(cmd, f)
	if err != nil {
		return err
	}
	if !f.dryRun && (f.exact || f.auto || job.Checkpoint != "") && !folder.Model.Holds(path) {
		if err := a.lockCheckpoint(ctx, cmp.Or(job.Checkpoint, job.ExactCheckpoint)); err != nil {
			return err
		}
	}
	f.source.adjust, f.source.provisional = job.Input, f.auto || job.Scale == dataset.ScaleLearned || f.fitsRange(cmd)
	s, err := a.openModelSource(cmd, &f.modelFlags, path)
	if err != nil {
		return err
	}
	defer closeInto(&err, s)
	targets, err := a.targets(ctx, f, s)
	if err != nil {
		return err
	}
	var plan *learn.Plan
	job.Progress = func(iteration int, residual float64) { a.noteIteration(plan, iteration, residual) }
	if plan, err = a.planFit(cmd, f, s, job, targets); err != nil {
		return err
	}
	defer closeInto(&err, plan)
	if f.dryRun {
		return a.dryRunFit(ctx, f, s, plan)
	}
	if plan.Checkpoint != "" {
		a.resumeHint = resumeFrom(plan.Checkpoint)
	}
	p, err := plan.Run(ctx)
	if err != nil {
		return err
	}
	defer closeInto(&err, p)
	if err := a.keepPredictor(ctx, f, s, plan, p); err != nil {
		return err
	}
	return errors.Join(a.printFit(a.newFitReport(cmd, f, s, plan, p), f.passesReport), plotFit(ctx, f.plot, p))
}

// newJob returns the part of the job that needs no data. A flag that was not given stays zero, for the job to fill in.
func (a *app) newJob(cmd *cobra.Command, f *fitFlags) (job learn.Job, err error) {
	o := learn.TrainOptions{Ridge: f.Ridge, Trend: f.Trend, REML: f.reml, MetricShape: f.metricShape, Exact: f.exact, Seed: f.method.Seed}
	if o.Options, err = f.source.options(cmd); err != nil {
		return job, err
	}
	o.Kernel.Name, o.Scale = ifGiven(cmd, "kernel", o.Kernel.Name), ifGiven(cmd, "scale", o.Scale)
	o.Order, o.Tolerance = ifGiven(cmd, "order", o.Order), ifGiven(cmd, "tolerance", o.Tolerance)
	o.TimeLimit = ifGiven(cmd, "time-limit", f.timeLimit)
	o.Validation, o.ValidationData = learn.Split(ifGiven(cmd, "validate", f.validate)), f.validationData
	job = learn.Job{TrainOptions: o, Bias: f.isKriging()}
	if f.auto {
		job = o.Job()
	}
	for flag, field := range map[string]*bool{
		"bias": &job.Bias, "calibrate": &job.Calibrate, "gap-indicators": &job.GapIndicators, "calendar": &job.Calendar,
	} {
		if cmd.Flags().Changed(flag) {
			*field = cmd.Flag(flag).Value.String() == "true"
		}
	}
	job.PreciseVariance, job.Means, job.SignalVariance = f.preciseVariance, f.means, ifGiven(cmd, "signal-variance", f.signalVariance)
	job.TwinsOnce = ifGiven(cmd, "twins-once", &f.twinsOnce)
	if job.Format, err = f.source.input.options(a); err != nil {
		return job, err
	}
	job.Residual, job.MaxPasses = ifGiven(cmd, "residual", f.Residual), ifGiven(cmd, "max-passes", f.MaxPasses)
	job.Preconditioner = ifGiven(cmd, "preconditioner", f.Preconditioner)
	job.Store, job.Checkpoint, job.ExactCheckpoint = f.source.store, f.method.checkpoint, filepath.Clean(f.out)+".checkpoint"
	job.Started, job.MachineMemory = a.started, 2*defaultMemory()
	return job, job.Validate()
}

// planFit adds what needed the source to be open, and has the job planned.
func (a *app) planFit(cmd *cobra.Command, f *fitFlags, s *modelSource, job learn.Job, t *learn.Targets,
) (plan *learn.Plan, err error) {
	if f.model != "" {
		if s.model, err = approx.Load(cmd.Context(), a.workspace, f.model); err != nil {
			return nil, err
		}
	}
	o := s.options
	o.Method, o.Sampler, o.Repeats = ifGiven(cmd, "method", o.Method), ifGiven(cmd, "sampler", o.Sampler), ifGiven(cmd, "repeats", o.Repeats)
	o.Error = ifGiven(cmd, "error", o.Error)
	job.Model, job.Approximation = s.model, o
	if f.source.store != "" || a.cluster.kind != executorLocal {
		job.Relocate = func(context.Context) (*pass.Engine, error) {
			err := a.startEngine(cmd, s, "")
			return s.engine, err
		}
	}
	var engine *pass.Engine
	if s.matrix != nil {
		engine = pass.NewEngine(s.matrix.Source, a.workspace)
	}
	if !f.auto && s.matrix != nil && firstGiven(cmd, slices.Concat(kernelFlagNames, methodFlagNames, []string{"exact", "reml", "metric"})...) == "" {
		a.notice(problem.New("plain_defaults", "these are plain defaults; fit %s chooses the kernel from the data, "+
			"and usually predicts much better", problem.Auto))
	}
	if plan, err = job.Plan(cmd.Context(), engine, t); err != nil {
		return nil, err
	}
	if f.auto {
		a.note(fmt.Sprintf("chose the kernel %s in %s", s.training().Kernel(), seconds(plan.ChooseSeconds)))
	}
	if s.matrix != nil {
		a.noteFarField(s.training(), f.source.FarField)
	}
	if plan.Solver == learn.OnMatrix {
		a.mentionFarField(cmd.Context(), &f.source, s.matrix.Source, typicalPasses)
	}
	if plan.Solver == learn.OnModel && plan.Approximation != nil && !f.dryRun {
		a.advise(cmd.Context(), s.matrix.Source, f.source.store, *plan.Approximation)
	}
	return plan, nil
}

func (a *app) noteIteration(plan *learn.Plan, iteration int, residual float64) {
	_, ledger, _ := plan.Work()
	text := fmt.Sprintf("iteration %d: residual %.3g", iteration, residual)
	if ledger[len(ledger)-1].Restored {
		text += " (restored)"
	}
	a.note(text)
}

// keepPredictor saves p, and removes what was kept for resuming, unless more passes would help.
func (a *app) keepPredictor(ctx context.Context, f *fitFlags, s *modelSource, plan *learn.Plan, p *learn.Predictor) error {
	if err := p.Save(ctx, f.out); err != nil {
		return err
	}
	if !p.Converged && p.Iterations == f.MaxPasses {
		a.notice(problem.New("checkpoint_kept", "a larger %s goes on from %s; otherwise that folder can be deleted",
			problem.MaxPasses, plan.Checkpoint))
		return nil
	}
	if plan.Checkpoint != "" {
		if err := (&pass.Checkpoint{Dir: plan.Checkpoint}).Clear(ctx); err != nil {
			return err
		}
	}
	return s.succeeded(ctx)
}
