package main

import (
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

func TestHelpListsEachFlagOnceInSmallGroups(t *testing.T) {
	flagLine := regexp.MustCompile(`(?m)^  (?:-\w, |    )--([\w-]+)`)
	root := new(app).rootCommand()
	exists := map[string]bool{"help": true, "version": true}
	for _, cmd := range append(root.Commands(), root) {
		times := map[string]int{}
		help := succeed(t, strings.TrimPrefix(cmd.CommandPath(), root.Name())+" --help").stdout
		for group := range strings.SplitSeq(help, "\n\n") {
			lines := flagLine.FindAllStringSubmatch(group, -1)
			if len(lines) > 14 {
				t.Errorf("%s has a group of %d flags:\n%s", cmd.Name(), len(lines), group)
			}
			for _, line := range lines {
				times[line[1]]++
			}
		}
		check := func(f *pflag.Flag) {
			exists[f.Name] = true
			if !f.Hidden && times[f.Name] != 1 {
				t.Errorf("%s lists --%s %d times", cmd.Name(), f.Name, times[f.Name])
			}
		}
		cmd.LocalFlags().VisitAll(check)
		cmd.InheritedFlags().VisitAll(check)
	}
	for _, group := range flagGroups {
		for _, name := range group.names {
			if !exists[name] {
				t.Errorf("%q has --%s, and no command does", group.title, name)
			}
		}
	}
}
