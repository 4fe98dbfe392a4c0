package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// flagGroups are the headings of --help and their flags, the commonest first. A flag that is not listed is its
// command's own, and joins the first group.
var flagGroups = []struct {
	title string
	names []string
}{
	{"Flags", []string{"by", "for", "out", "top", "vectors", "clusters", "components", "size", "data", "auto", "time-limit", "ridge", "exact"}},
	{"Flags for a map", mapFlagNames},
	{"Kernel flags", slices.Concat(functionFlagNames, layoutFlagNames)},
	{"Flags for the features", slices.Concat(featureFlagNames, []string{"column-names"})},
	{"Input flags", readingFlagNames},
	{"Method flags", everyMethodFlagNames},
	{"Flags for some methods", someMethodFlagNames},
	{"Flags for kriging and mixed models", append([]string{"reml", "metric", "bias", "trend"}, covariateFlagNames...)},
	{"Flags for a known Gaussian process", []string{"mean", "signal-variance", "noise-variance", "row-noise", "length-scales", "precise-variance"}},
	{"Flags for weighing rows", []string{"class-weight", "weights", "twins-once"}},
	{"Flags for validation", []string{"validate", "validation-data", "groups", "calibrate"}},
	{"Flags for iterating on K itself", []string{"residual", "max-passes", "probes", "accuracy", "preconditioner", "model"}},
	{"Flags for repeating a run", []string{"seed", "store", "checkpoint"}},
	{"General flags", []string{"memory", "threads", "scratch", "json", "json-messages", "quiet", "help", "version"}},
	{"Flags for several machines", []string{"executor", "shards", "slurm-arg", "work-dir"}},
}

// groupFlagsInHelp replaces the two alphabetical lists of cobra's usage. It takes no template, for text/template calls
// methods by name, and the linker must then keep every method of every type.
func groupFlagsInHelp(root *cobra.Command) {
	root.SetUsageFunc(func(cmd *cobra.Command) error {
		_, err := fmt.Fprintln(cmd.OutOrStderr(), usageText(cmd))
		return err
	})
}

func usageText(cmd *cobra.Command) string {
	text := "Usage:"
	if cmd.Runnable() {
		text += "\n  " + cmd.UseLine()
	}
	if cmd.HasAvailableSubCommands() {
		text += "\n  " + cmd.CommandPath() + " [command]"
	}
	if cmd.HasExample() {
		text += "\n\nExamples:\n" + cmd.Example
	}
	if !cmd.HasAvailableSubCommands() {
		return text + groupedFlags(cmd)
	}
	return text + groupedCommands(cmd) + groupedFlags(cmd) +
		fmt.Sprintf("\n\nUse \"%s [command] --help\" for more information about a command.", cmd.CommandPath())
}

func groupedCommands(cmd *cobra.Command) string {
	others := &cobra.Group{Title: "Additional Commands:"}
	if len(cmd.Groups()) == 0 {
		others.Title = "Available Commands:"
	}
	var text strings.Builder
	for _, group := range append(slices.Clone(cmd.Groups()), others) {
		title := "\n\n" + group.Title
		for _, sub := range cmd.Commands() {
			if sub.GroupID == group.ID && (sub.IsAvailableCommand() || sub.Name() == "help") {
				fmt.Fprintf(&text, "%s\n  %-*s %s", title, sub.NamePadding(), sub.Name(), sub.Short)
				title = ""
			}
		}
	}
	return text.String()
}

func groupedFlags(cmd *cobra.Command) string {
	var text strings.Builder
	for _, set := range flagsByHeading(cmd) {
		text.WriteString("\n\n" + set.Name() + ":\n" + strings.TrimRight(set.FlagUsages(), "\n"))
	}
	return text.String()
}

// flagsByHeading returns a set for each of the flagGroups in which cmd has a flag, named by the group's title.
func flagsByHeading(cmd *cobra.Command) []*pflag.FlagSet {
	var listed []string
	for _, group := range flagGroups {
		listed = append(listed, group.names...)
	}
	var sets []*pflag.FlagSet
	for i, group := range flagGroups {
		set := pflag.NewFlagSet(group.title, pflag.ContinueOnError)
		set.SortFlags = false
		for _, name := range group.names {
			if f := cmd.Flag(name); f != nil {
				set.AddFlag(withoutEmptyDefault(f))
			}
		}
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			if i == 0 && !slices.Contains(listed, f.Name) {
				set.AddFlag(withoutEmptyDefault(f))
			}
		})
		if set.HasAvailableFlags() {
			sets = append(sets, set)
		}
	}
	return sets
}

// withoutEmptyDefault keeps pflag from printing "(default [])" after a list of numbers.
func withoutEmptyDefault(f *pflag.Flag) *pflag.Flag {
	if f.Value.Type() != "float64Slice" || f.DefValue != "[]" {
		return f
	}
	shown := *f
	shown.DefValue = ""
	return &shown
}
