package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx/exact"
	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/folder"
)

// eigenFlags let embed and cluster use the eigenvectors of K itself, in place of a model's.
type eigenFlags struct {
	learn.EigenOptions
	exact, passesReport, dryRun bool
}

func (f *eigenFlags) add(cmd *cobra.Command, exactUsage string) {
	flags := cmd.Flags()
	flags.BoolVar(&f.exact, "exact", false, exactUsage)
	addIterationFlags(cmd, &f.Residual, &f.MaxPasses, "with --exact, ")
	flags.BoolVar(&f.passesReport, "passes-report", false, "also print a table of the passes")
	flags.BoolVar(&f.dryRun, "dry-run", false, "print the passes, memory, disk and time, and write nothing")
}

// check refuses flags that would have no effect, and takes the seed.
func (f *eigenFlags) check(cmd *cobra.Command, path string, seed uint64) error {
	f.Seed = seed
	if !f.exact {
		if name := firstGiven(cmd, "residual", "max-passes"); name != "" {
			return usage(fmt.Sprintf("--%s belongs with --exact: add that, or leave it out", name))
		}
		return nil
	}
	if folder.Model.Holds(path) {
		return usage(fmt.Sprintf("--exact needs the matrix itself, and %s is a model: name a store or a data file", path))
	}
	if name := firstGiven(cmd, methodFlagNames...); name != "" {
		return usage(fmt.Sprintf("--%s says how to make a model, and --exact uses none: leave one of them out", name))
	}
	if err := positive(cmd, "residual", "max-passes"); err != nil {
		return err
	}
	return f.spectrum(exact.Plain, 0).Validate()
}

// spectrum returns the search that the flags ask for.
func (f *eigenFlags) spectrum(form exact.Form, top int) exact.SpectrumOptions {
	return exact.SpectrumOptions{Form: form, Top: top, Residual: f.Residual, MaxPasses: f.MaxPasses, Seed: f.Seed}
}
