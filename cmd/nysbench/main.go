// Command nysbench measures nysstream beside its peers. See `nysbench --help`.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

// Exit codes.
const (
	exitFailed      = 1
	exitUsage       = 2
	exitInterrupted = 130
)

func main() {
	// Signals stay caught to the end, so that no second Ctrl-C or closed pipe cuts the removal of stores short.
	ctx, _ := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	a := &app{stdout: os.Stdout, stderr: os.Stderr}
	os.Exit(a.run(ctx, os.Args[1:]))
}

// app is what all subcommands share: the streams and the flags that apply everywhere.
type app struct {
	stdout, stderr io.Writer
	json, quiet    bool
	only           []string // the sections to run, or none for all
	list           bool     // whether to name the sections' markers, and run nothing
	update         string   // the document whose marked tables are rewritten
	accepted       bool     // whether the command line got past parsing
}

// usageError is a mistake in the command line, as opposed to a failure of the work.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

func usage(message string) error { return usageError{errors.New(message)} }

// subcommands is filled by the file of each.
var subcommands []func(*app) *cobra.Command

// run executes a command line and returns the exit code.
func (a *app) run(ctx context.Context, args []string) int {
	root := a.rootCommand()
	root.SetArgs(args)
	cmd, err := root.ExecuteContextC(ctx)
	_, misused := errors.AsType[usageError](err)
	switch {
	case err == nil:
		return 0
	case ctx.Err() != nil:
		fmt.Fprintln(a.stderr, "nysbench: interrupted")
		return exitInterrupted
	case misused || !a.accepted:
		fmt.Fprintf(a.stderr, "nysbench: %v\nSee '%s --help'.\n", err, cmd.CommandPath())
		return exitUsage
	}
	fmt.Fprintf(a.stderr, "nysbench: %v\n", err)
	return exitFailed
}

func (a *app) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "nysbench",
		Short: "Measure nysstream beside its peers",
		Long: `nysbench makes the tables of docs/benchmarks.md and docs/papers.md.

Each subcommand has sections, and each section makes one table. --update writes it between the markers named
SUBCOMMAND-SECTION. A page of times also has the marker "hardware", and is not updated from another machine.

Tables go to standard output, as Markdown; single measurements go to standard error as they come.
Exit codes: 0 done, 1 failed, 2 wrong usage, 130 interrupted.`,
		Example: `  nysbench speed
  nysbench speed --only mnist --size full --data data --update docs/benchmarks.md`,
		SilenceUsage:  true,
		SilenceErrors: true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			// Cobra checks these only after this hook, when they would pass for failures of the work.
			err := errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
			a.accepted = err == nil
			return err
		},
	}
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	f := root.PersistentFlags()
	f.BoolVar(&a.json, "json", false, "print the result as JSON")
	f.BoolVarP(&a.quiet, "quiet", "q", false, "print no single measurements")
	f.StringSliceVar(&a.only, "only", nil, "run only these `sections`, between commas")
	f.BoolVar(&a.list, "list", false, "print the marker of each of the subcommand's sections, and run nothing")
	f.StringVar(&a.update, "update", "", "write each table into this `file`, between <!-- NAME --> and <!-- /NAME -->")
	for _, build := range subcommands {
		root.AddCommand(build(a))
	}
	return root
}

// note tells the user what is going on, unless they asked for quiet.
func (a *app) note(message string) {
	if !a.quiet {
		fmt.Fprintln(a.stderr, message)
	}
}

// printJSON writes a command's result for --json.
func printJSON[T any](a *app, result T) error {
	e := json.NewEncoder(a.stdout)
	e.SetIndent("", "  ")
	return e.Encode(result)
}
