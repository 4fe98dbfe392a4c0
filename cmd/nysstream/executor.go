package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

type clusterFlags struct{}

func (*clusterFlags) add(*cobra.Command)            {}
func (*clusterFlags) validate(*cobra.Command) error { return nil }

func (*clusterFlags) distributeBuild(*app, *kernelgen.BuildOptions, string) error { return nil }

// executor returns what makes the passes over s elsewhere, or nil, and what to call once the whole job has succeeded.
func (*clusterFlags) executor(context.Context, *app, *source) (pass.Executor, func(context.Context) error, error) {
	return nil, func(context.Context) error { return nil }, nil
}
