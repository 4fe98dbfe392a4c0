package main

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/nysstream/nysstream/internal/problem"
)

// positive refuses those of the numeric flags that were given as 0 or less, which the library would take for defaults.
func positive(cmd *cobra.Command, names ...string) error {
	for _, name := range names {
		if f := cmd.Flag(name); f != nil && f.Changed {
			if v, err := strconv.ParseFloat(f.Value.String(), 64); err != nil || !(v > 0) {
				return usageError{problem.New("usage", "%s is %s: it must be positive", flagNamed(name), f.Value)}
			}
		}
	}
	return nil
}

// singleValue is a flag that refuses a second, different value, where pflag would keep only the last.
type singleValue struct {
	pflag.Value
	flag *pflag.Flag
}

func (v singleValue) Set(text string) error {
	before := v.String()
	if err := v.Value.Set(text); err != nil || !v.flag.Changed || v.String() == before {
		return err
	}
	return usage(fmt.Sprintf("--%s is given twice, as %q and as %q, and takes one value: give it once",
		v.flag.Name, before, text))
}

// refuseRepeats keeps every flag of every command from losing a value. Lists accumulate by themselves.
func refuseRepeats(root *cobra.Command) {
	wrap := func(f *pflag.Flag) {
		if _, list := f.Value.(pflag.SliceValue); !list {
			f.Value = singleValue{f.Value, f}
		}
	}
	for _, cmd := range append([]*cobra.Command{root}, root.Commands()...) {
		cmd.LocalFlags().VisitAll(wrap)
	}
}

// firstGiven returns the first of the flags that is on the command line, or "".
func firstGiven(cmd *cobra.Command, names ...string) string {
	if i := slices.IndexFunc(names, cmd.Flags().Changed); i >= 0 {
		return names[i]
	}
	return ""
}

// ifGiven returns value if the flag is on the command line, and otherwise zero.
func ifGiven[T comparable](cmd *cobra.Command, flag string, value T) (zero T) {
	if cmd.Flags().Changed(flag) {
		return value
	}
	return zero
}

// choicesKey is the annotation in which a flag lists the values that the shell offers for it.
const choicesKey = "nysstream_choices"

// offer makes the shell complete a flag from a list.
func offer[S ~string](cmd *cobra.Command, flag string, values ...S) {
	choices := make([]string, len(values))
	for i, v := range values {
		choices[i] = string(v)
	}
	// This fails only for a flag that does not exist, which the tests of completion would show.
	if cmd.PersistentFlags().SetAnnotation(flag, choicesKey, choices) != nil {
		_ = cmd.Flags().SetAnnotation(flag, choicesKey, choices)
	}
}

// registerChoices tells cobra what offer has listed. It waits until a shell asks, since cobra keeps such a flag in a
// global table for good, and with it all that the command refers to.
func registerChoices(root *cobra.Command) {
	for _, cmd := range append([]*cobra.Command{root}, root.Commands()...) {
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
			if values := f.Annotations[choicesKey]; values != nil {
				_ = cmd.RegisterFlagCompletionFunc(f.Name, completeFrom(values)) // the flag exists, and has no function yet
			}
		})
	}
}

func completeFrom(values []string) cobra.CompletionFunc {
	return func(_ *cobra.Command, _ []string, typed string) (choices []string, _ cobra.ShellCompDirective) {
		for _, v := range values { // a list keeps what stands before its last comma
			choices = append(choices, typed[:strings.LastIndex(typed, ",")+1]+v)
		}
		return choices, cobra.ShellCompDirectiveNoFileComp
	}
}

// arguments accepts from least to most arguments, and otherwise shows how the command is called.
func arguments(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < least:
			return fmt.Errorf("an argument is missing: %s", cmd.UseLine())
		case len(args) > most:
			return fmt.Errorf("%q is one argument too many: %s", args[most], cmd.UseLine())
		}
		return nil
	}
}
