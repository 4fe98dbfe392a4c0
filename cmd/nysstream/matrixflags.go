package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/exact"
	"github.com/nysstream/nysstream/pass"
)

const matrixSourceHelp = `SOURCE is a store, a data file whose kernel is computed as needed, or with --kernel precomputed the matrix itself.
Without SOURCE, it is the only *.kernel in the current folder.`

// matrixFlags are those of every command that works on K itself.
type matrixFlags struct {
	source               sourceFlags
	checkpoint           string
	passesReport, dryRun bool
}

func (f *matrixFlags) add(cmd *cobra.Command) {
	f.source.add(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.checkpoint, "checkpoint", "", "save each pass in this `folder`, so that the same command can resume")
	flags.BoolVar(&f.passesReport, "passes-report", false, "also print a table of the passes")
	flags.BoolVar(&f.dryRun, "dry-run", false, "print the passes, memory, disk and time, and write nothing")
}

// addIterationFlags adds --residual and --max-passes. prefix says when they apply.
func addIterationFlags(cmd *cobra.Command, residual *float64, maxPasses *int, prefix string) {
	cmd.Flags().Float64Var(residual, "residual", exact.DefaultResidual, prefix+"the relative residual to reach")
	cmd.Flags().IntVar(maxPasses, "max-passes", exact.DefaultMaxPasses, prefix+"the most iterations")
}

// checkMatrixOutput refuses, before any work, a matrix file that could not be written. An empty path asks for none.
func checkMatrixOutput(flag, path string, force bool) error {
	if path == "" {
		return nil
	}
	if featureFormat(path) == "" {
		return usage(fmt.Sprintf("--%s %s names no format: end it in .npy, .csv or .libsvm", flag, path))
	}
	return checkOutputFile(path, force)
}

// matrixJob is the part of such a command that is its own.
type matrixJob struct {
	// plan returns the forecasts for --dry-run.
	plan func(*pass.Engine) ([]approx.Forecast, error)
	// run makes the passes, and writes the files.
	run func(*pass.Engine) error
}

// runOnMatrix prints the job's plan and returns nil, or else runs the job and returns what it cost.
func (a *app) runOnMatrix(cmd *cobra.Command, f *matrixFlags, s *source, job matrixJob) (*costReport, error) {
	ctx := cmd.Context()
	passes := float64(typicalPasses)
	if cmd.Name() == "multiply" {
		passes = 1
	}
	a.mentionFarField(ctx, &f.source, s.Source, passes)
	if f.dryRun {
		return nil, a.dryRunOnMatrix(ctx, s, f.source.store, job.plan)
	}
	if err := a.moveToStore(cmd, &f.source, s); err != nil {
		return nil, err
	}
	engine, succeeded, err := a.newEngine(ctx, s, f.checkpoint)
	if err != nil {
		return nil, err
	}
	if err := job.run(engine); err != nil {
		return nil, err
	}
	if err := succeeded(ctx); err != nil {
		return nil, err
	}
	return new(a.newCostReport(engine.Ledger(), s.built)), nil
}

func (a *app) dryRunOnMatrix(ctx context.Context, s *source, store string, plan func(*pass.Engine) ([]approx.Forecast, error)) error {
	spent := time.Since(a.started)
	forecasts, err := plan(pass.NewEngine(s.Source, a.workspace))
	if err != nil {
		return err
	}
	return a.printPlan(ctx, s.Source, store, spent, forecasts...)
}

// planSpectrum returns the plan of a search for a spectrum.
func planSpectrum(ctx context.Context, o exact.SpectrumOptions) func(*pass.Engine) ([]approx.Forecast, error) {
	return func(e *pass.Engine) ([]approx.Forecast, error) {
		forecast, err := exact.PlanSpectrum(ctx, e, o)
		return []approx.Forecast{forecast}, err
	}
}

// passesText counts the passes, for the end of a sentence.
func (r costReport) passesText() string {
	text := several(r.Passes, "pass")
	if r.EvaluationPasses > 0 {
		text += fmt.Sprintf(", and %d to measure", r.EvaluationPasses)
	}
	return text + "; " + seconds(r.Seconds) + " in all"
}

// printPasses prints the table of --passes-report, if that is wanted.
func (a *app) printPasses(wanted bool, r costReport) error {
	if !wanted {
		return nil
	}
	fmt.Fprintln(a.stdout)
	return printLedger(a.stdout, r.Ledger)
}
