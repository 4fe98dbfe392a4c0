package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/folder"
	"github.com/nysstream/nysstream/pass"
)

type approximateFlags struct {
	source               sourceFlags
	method               methodFlags
	out                  string
	passesReport, dryRun bool
}

func approximateCommand(a *app) *cobra.Command {
	var f approximateFlags
	cmd := &cobra.Command{
		Use:     "approximate [SOURCE]",
		GroupID: groupApproximate,
		Short:   "Approximate a kernel matrix from a few of its columns, and measure the error",
		Long: `Build the model K ≈ V·diag(values)·Vᵀ + δ·(I − V·Vᵀ), save it, and print its error relative to ‖K‖_F.

SOURCE is a store, or a data file whose kernel is computed as needed or, with --store, built there first.
Without SOURCE, it is the only *.kernel in the current folder.

` + summaries("Methods", approx.Methods()) + summaries("Samplers", approx.Samplers()) +
			`Methods listed together, and repeats, share their passes. With --repeats, the draw with the least error is kept.`,
		Example: `  nysstream approximate --passes-report
  nysstream approximate mnist.kernel --method standard,modified,ss --columns 500
  nysstream approximate mnist.libsvm --alpha 5 --store mnist.kernel --method ss-joint --refine 2 --krylov
  nysstream approximate mnist.kernel --method meka --parts 20 --columns 185 --refine 1
  nysstream approximate huge.npy --method ss-qr --rank 200 --memory 1GiB`,
		Args: arguments(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error { return a.approximate(cmd, &f, args) },
	}
	f.source.add(cmd)
	f.method.add(cmd)
	flags := cmd.Flags()
	flags.StringVarP(&f.out, "out", "o", "", "the model's `folder`, for one method (default NAME.METHOD.model)")
	flags.BoolVar(&f.passesReport, "passes-report", false, "also print a table of the passes")
	flags.BoolVar(&f.method.SpectralError, "spectral-error", false, "also estimate the error in the spectral norm")
	flags.BoolVar(&f.dryRun, "dry-run", false, "print the passes, memory, disk and time to expect, and write nothing")
	return cmd
}

func (a *app) approximate(cmd *cobra.Command, f *approximateFlags, args []string) (err error) {
	ctx := cmd.Context()
	options, err := f.method.options(cmd)
	if err != nil {
		return err
	}
	path, err := sourcePath(args)
	if err != nil {
		return err
	}
	dirs, err := modelFolders(f.out, baseName(path), options)
	if err != nil {
		return err
	}
	s, err := a.openMatrix(cmd, &f.source, path)
	if err != nil {
		return err
	}
	defer closeInto(&err, s)
	if err := f.method.setLandmarks(options, s.Info().Size); err != nil {
		return err
	}
	if f.dryRun {
		return a.dryRun(ctx, s.Source, f.source.store, options)
	}
	if err := a.checkFeasible(cmd, s, options, dirs); err != nil {
		return err
	}
	a.advise(ctx, s.Source, f.source.store, options...)
	if err := a.moveToStore(cmd, &f.source, s); err != nil {
		return err
	}

	engine, succeeded, err := a.newEngine(ctx, s, f.method.checkpoint)
	if err != nil {
		return err
	}
	results, err := approx.RunAll(ctx, engine, options...)
	if err != nil {
		return err
	}
	for _, r := range results {
		defer closeInto(&err, r.Model)
	}
	for i, r := range results {
		if err := cmp.Or(r.Model.Save(ctx, dirs[i]), ctx.Err()); err != nil {
			return err
		}
	}
	if err := succeeded(ctx); err != nil {
		return err
	}
	report := a.newApproximateReport(s, engine, options, results, dirs)
	if a.json {
		return printJSON(a, report)
	}
	return report.print(a.stdout, f.passesReport)
}

// modelFolders names each method's model, and refuses a name that is taken by something else.
func modelFolders(out, name string, options []approx.Options) ([]string, error) {
	if out != "" && len(options) > 1 {
		return nil, usage("--out names one model, and there are several methods: leave it out, or run them one by one")
	}
	dirs := make([]string, len(options))
	for i, o := range options {
		dirs[i] = cmp.Or(out, fmt.Sprintf("%s.%s.model", name, o.Method))
		if err := folder.Model.CheckTarget(dirs[i]); err != nil {
			return nil, err
		}
	}
	return dirs, nil
}

// checkFeasible refuses, before a store is built for it, a job that is wrong for this matrix or too large.
// dirs are where the models will go, if anywhere.
func (a *app) checkFeasible(cmd *cobra.Command, s *source, options []approx.Options, dirs []string) error {
	var models int64
	for i, o := range options {
		if err := approx.Check(cmd.Context(), pass.NewEngine(s.Source, a.workspace), o); err != nil {
			return err
		}
		if dirs != nil {
			models += o.ModelBytes(s.Info().Size)
			if err := checkFree(dirs[i], models); err != nil {
				return err
			}
		}
	}
	return nil
}
