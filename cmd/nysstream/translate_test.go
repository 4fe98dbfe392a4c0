package main

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/nysstream/nysstream/internal/oracle"
)

func TestFieldsBecomeFlagsAndUsersTextStays(t *testing.T) {
	got := withFlags(`the label "Options.Rank" is odd: use Options.Scale=unit, Kernel.Name or ExactOptions.MaxPasses`)
	if want := `the label "Options.Rank" is odd: use --scale unit, --kernel or --max-passes`; got != want {
		t.Errorf("got %s", got)
	}
}

// The library's messages name no flag, and each field that they name has one.
func TestLibraryMessagesNameFields(t *testing.T) {
	flags, mentions := map[string]bool{}, 0
	for _, cmd := range (&app{}).rootCommand().Commands() {
		cmd.InheritedFlags() // which merges them
		cmd.Flags().VisitAll(func(f *pflag.Flag) { flags[f.Name] = true })
	}
	literal, command := regexp.MustCompile(`"(?:[^"\\\n]|\\.)*"`), regexp.MustCompile("`[^`]*`")
	for _, pattern := range []string{"approx/*.go", "approx/*/*.go", "kernelgen/*.go", "kernelgen/*/*.go", "pass/*.go", "block/*.go", "internal/*/*.go"} {
		for _, path := range oracle.Must(filepath.Glob(filepath.Join(repoRoot, pattern))) {
			for _, text := range literal.FindAllString(string(readFile(t, path)), -1) {
				if strings.HasSuffix(path, "_test.go") {
					break
				}
				text = command.ReplaceAllString(text[1:len(text)-1], "")
				if regexp.MustCompile(`--[a-z]`).MatchString(text) {
					t.Errorf("%s names a flag: %s", path, text)
				}
				for _, match := range fieldMention.FindAllStringSubmatch(text, -1) {
					if mentions++; match[1] != "" && !flags[flagOf(match[1])] {
						t.Errorf("%s names %s, which has no flag", path, match[0])
					}
				}
			}
		}
	}
	if mentions < 50 {
		t.Errorf("only %d fields were found", mentions)
	}
}
