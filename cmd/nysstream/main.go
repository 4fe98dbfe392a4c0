// Command nysstream approximates kernel matrices that are too large for memory. See `nysstream --help`.
package main

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/problem"
)

// version is stated only in this file, which the Python package and the release script read too.
//
//go:embed VERSION
var version string

// Exit codes.
const (
	exitFailed      = 1
	exitUsage       = 2
	exitInterrupted = 130
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second Ctrl-C kills at once
	a := &app{stdout: os.Stdout, stderr: os.Stderr, limitHeap: func(bytes int64) {
		debug.SetMemoryLimit(bytes)
		warmHeap(bytes)
	}}
	os.Exit(a.run(ctx, os.Args[1:]))
}

// usageError is a mistake in the command line, as opposed to a failure of the work.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

func usage(message string) error { return usageError{errors.New(message)} }

// misuse is usage for a message that names options, formatted as by problem.New.
func misuse(format string, args ...any) error {
	return usageError{problem.New("usage", format, args...)}
}

// subcommands lists the functions that define them.
var subcommands = []func(*app) *cobra.Command{
	approximateCommand, buildCommand, clusteringCommand, compareCommand, embedCommand, exportCommand, fitCommand,
	infoCommand, likelihoodCommand, multiplyCommand, predictCommand, sampleCommand, shardCommand, solveCommand, spectrumCommand, verifyCommand,
}

// Groups of subcommands in the help.
const (
	groupApproximate = "approximate"
	groupLearn       = "learn"
	groupExact       = "exact"
	groupInspect     = "inspect"
)

// run executes a command line and returns the exit code.
func (a *app) run(ctx context.Context, args []string) int {
	root := a.rootCommand()
	root.SetArgs(args)
	defer a.unlockCheckpoint()
	cmd, err := root.ExecuteContextC(ctx)
	a.progress.stop()
	_, misused := errors.AsType[usageError](err)
	switch {
	case err == nil:
		return 0
	case ctx.Err() != nil:
		a.fail("interrupted", errors.New("interrupted"+a.resumeHint))
		return exitInterrupted
	case misused || errors.Is(err, approx.ErrOptions) || a.workspace == nil:
		a.fail("usage", err)
		if !a.jsonMessages {
			fmt.Fprintf(a.stderr, "See '%s --help'.\n", cmd.CommandPath())
		}
		return exitUsage
	}
	a.fail("other", err)
	return exitFailed
}

func (a *app) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "nysstream",
		Short: "Approximate kernel matrices that are too large for memory",
		Long: `nysstream approximates kernel matrices that are too large for memory, and learns with them.

It keeps the matrix on disk in compressed column blocks, or computes it as needed, and runs each method as a counted
sequence of passes: one for standard Nyström, two for modified, four for spectral shifting.

Results go to standard output; progress and warnings go to standard error.
Exit codes: 0 done, 1 failed, 2 wrong usage, 130 interrupted.`,
		Example: `  nysstream build-kernel mnist.libsvm        # writes mnist.kernel/
  nysstream approximate --passes-report      # writes mnist.ss.model/
  nysstream fit mnist.kernel --exact --out mnist.predictor
  nysstream predict mnist.predictor mnist.t.libsvm`,
		Version:       strings.TrimSpace(version),
		SilenceUsage:  true,
		SilenceErrors: true,
		PersistentPreRunE: func(cmd *cobra.Command, paths []string) error {
			if cmd.Name() == cobra.ShellCompRequestCmd {
				registerChoices(cmd.Root())
			}
			for _, path := range paths {
				disk.Restore(path) // before anything asks what kind of thing it is
			}
			return a.setUp(cmd)
		},
	}
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	a.addFlags(root)
	root.AddGroup(
		&cobra.Group{ID: groupApproximate, Title: "Approximate:"},
		&cobra.Group{ID: groupLearn, Title: "Learn:"},
		&cobra.Group{ID: groupExact, Title: "Use the matrix itself:"},
		&cobra.Group{ID: groupInspect, Title: "Inspect:"},
	)
	for _, build := range subcommands {
		root.AddCommand(build(a))
	}
	refuseRepeats(root)
	root.SetFlagErrorFunc(explainFlagError)
	groupFlagsInHelp(root)
	return root
}

// closeInto closes c, and makes a failure to do so part of *err.
func closeInto(err *error, c io.Closer) { *err = errors.Join(*err, c.Close()) }
