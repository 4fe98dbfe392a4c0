package main

import (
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
	{"Flags", []string{"out", "clusters", "components", "size", "data", "auto", "time-limit", "ridge", "exact"}},
	{"Kernel flags", kernelFlagNames},
	{"Input flags", inputFlagNames},
	{"Method flags", everyMethodFlagNames},
	{"Flags for some methods", someMethodFlagNames},
	{"Flags for weighing rows", []string{"class-weight", "weights"}},
	{"Flags for --exact", []string{"residual", "max-passes", "preconditioner", "model"}},
	{"Flags for repeating a run", []string{"seed", "store", "checkpoint"}},
	{"General flags", []string{"memory", "threads", "scratch", "json", "quiet", "help", "version"}},
	{"Flags for several machines", []string{"executor", "shards", "slurm-arg", "work-dir"}},
}

// groupFlagsInHelp replaces the two alphabetical lists of cobra's template.
func groupFlagsInHelp(root *cobra.Command) {
	cobra.AddTemplateFunc("groupedFlags", groupedFlags)
	before, _, _ := strings.Cut(root.UsageTemplate(), "{{if .HasAvailableLocalFlags}}")
	root.SetUsageTemplate(before + `{{groupedFlags .}}{{if .HasAvailableSubCommands}}

Use "{{.CommandPath}} [command] --help" for more information about a command.{{end}}
`)
}

func groupedFlags(cmd *cobra.Command) string {
	var listed []string
	for _, group := range flagGroups {
		listed = append(listed, group.names...)
	}
	var text strings.Builder
	for i, group := range flagGroups {
		set := pflag.NewFlagSet(group.title, pflag.ContinueOnError)
		set.SortFlags = false
		for _, name := range group.names {
			if f := cmd.Flag(name); f != nil {
				set.AddFlag(f)
			}
		}
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			if i == 0 && !slices.Contains(listed, f.Name) {
				set.AddFlag(f)
			}
		})
		if set.HasAvailableFlags() {
			text.WriteString("\n\n" + group.title + ":\n" + strings.TrimRight(set.FlagUsages(), "\n"))
		}
	}
	return text.String()
}
