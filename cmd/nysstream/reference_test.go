package main

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// This file generates docs/reference.md. It is a test because the codes of warnings are read from the source.

const referenceCommand = "go test ./cmd/nysstream -run TestReference -update-reference"

var updateReference = flag.Bool("update-reference", false, "write docs/reference.md")

func TestReferenceIsCurrent(t *testing.T) {
	path := filepath.Join(repoRoot, "docs", "reference.md")
	page := referencePage(new(app).rootCommand(), codesInUse(t))
	if *updateReference {
		if err := os.WriteFile(path, []byte(page), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if string(readFile(t, path)) != page {
		t.Errorf("docs/reference.md differs from the program. Write it again with:\n%s", referenceCommand)
	}
}

func TestReferenceStatesASharedFlagOnce(t *testing.T) {
	root := &cobra.Command{Use: "tool"}
	for _, name := range []string{"a", "b", "c", "d"} {
		cmd := &cobra.Command{Use: name, Short: "Do " + name, Run: func(*cobra.Command, []string) {}}
		degree := 3
		if name == "d" {
			degree = 2
		}
		cmd.Flags().Int("degree", degree, "the `power` of |x|")
		if name == "a" {
			cmd.Flags().Float64("nu", 0, "the exponent (default ⌈(n+1)/2⌉)")
		}
		root.AddCommand(cmd)
	}
	page := referencePage(root, nil)
	for text, want := range map[string]int{
		"| `--degree power` | 3 | the power of \\|x\\| |": 1,
		"| `--degree power` | 2 | the power of \\|x\\| |": 1,
		"| `--nu float` | ⌈(n+1)/2⌉ | the exponent |":     1,
		"(#kernel-flags): `--degree`":                     3,
	} {
		if got := strings.Count(page, text); got != want {
			t.Errorf("the page has %q %d times, want %d:\n%s", text, got, want, page)
		}
	}
}

// flagRow is a flag as --help shows it.
type flagRow struct{ heading, name, syntax, byDefault, meaning string }

const (
	// minSharers is the number of commands that must have the same row for it to move to the shared flags.
	minSharers = 3
	// maxNamed is the size above which a command that takes a whole table of shared flags says "all".
	maxNamed = 4
)

func referencePage(root *cobra.Command, codes []string) string {
	commands := slices.DeleteFunc(slices.Clone(root.Commands()), func(c *cobra.Command) bool { return !c.IsAvailableCommand() })
	shared := sharedRows(commands)

	page := new(strings.Builder)
	fmt.Fprintf(page, "<!-- Generated from the program. Do not edit, but run: %s -->\n\n", referenceCommand)
	page.WriteString("# Reference of commands and flags\n\n" +
		"`nysstream COMMAND --help` prints the same text, and `nysstream --version` prints the version.\n" +
		"`nysstream completion bash` (or `zsh`, `fish`, `powershell`) prints a completion script.\n\n" +
		"| Command | Does |\n|---|---|\n")
	for _, cmd := range commands {
		fmt.Fprintf(page, "| [`%s`](#%s) | %s |\n", cmd.Name(), anchor(cmd.CommandPath()), escapeMarkdown(cmd.Short))
	}
	page.WriteString("\nThe [shared flags](#shared-flags), the [exit codes](#exit-codes) and the\n" +
		"[codes of warnings and errors](#codes-of-warnings-and-errors) follow the commands.\n")

	for _, cmd := range commands {
		writeCommand(page, cmd, shared)
	}

	page.WriteString("\n## Shared flags\n\nEach command's section says which of these it takes.\n")
	for _, group := range flagGroups {
		if rows := under(group.title, shared); len(rows) > 0 {
			fmt.Fprintf(page, "\n### %s\n", sharedHeading(group.title))
			writeFlagTable(page, rows)
		}
	}

	fmt.Fprintf(page, "\n## Exit codes\n\n| Code | Meaning |\n|---|---|\n| 0 | The command is done. |\n"+
		"| %d | The work failed. |\n| %d | The command line is wrong. |\n| %d | The command was interrupted. |\n",
		exitFailed, exitUsage, exitInterrupted)
	writeCodes(page, codes)
	return page.String()
}

func writeCommand(page *strings.Builder, cmd *cobra.Command, shared []flagRow) {
	fmt.Fprintf(page, "\n## %s\n\n```\n%s\n```\n", cmd.CommandPath(), cmd.UseLine())
	description := cmd.Long
	if description == "" {
		description = cmd.Short + "."
	}
	for paragraph := range strings.SplitSeq(description, "\n\n") {
		if hasColumns := strings.Contains(paragraph, "  "); hasColumns {
			fmt.Fprintf(page, "\n```\n%s\n```\n", paragraph)
		} else {
			fmt.Fprintf(page, "\n%s\n", escapeMarkdown(paragraph))
		}
	}
	if cmd.HasExample() {
		fmt.Fprintf(page, "\n```sh\n%s\n```\n", regexp.MustCompile(`(?m)^  `).ReplaceAllString(cmd.Example, ""))
	}

	all := flagRows(cmd)
	var links []string
	for _, group := range flagGroups {
		var own []flagRow
		var names []string // of the shared ones
		for _, row := range under(group.title, all) {
			if slices.Contains(shared, row) {
				names = append(names, "`--"+row.name+"`")
			} else {
				own = append(own, row)
			}
		}
		if len(own) > 0 {
			fmt.Fprintf(page, "\n**%s**\n", group.title)
			writeFlagTable(page, own)
		}
		if len(names) == 0 {
			continue
		}
		which := strings.Join(names, ", ")
		if len(names) > maxNamed && len(names) == len(under(group.title, shared)) {
			which = "all"
		}
		heading := sharedHeading(group.title)
		links = append(links, fmt.Sprintf("- [%s](#%s): %s\n", heading, anchor(heading), which))
	}
	if len(links) > 0 {
		page.WriteString("\n**Shared flags**\n\n" + strings.Join(links, ""))
	}
}

func writeFlagTable(page *strings.Builder, rows []flagRow) {
	page.WriteString("\n| Flag | Default | Meaning |\n|---|---|---|\n")
	for _, row := range rows {
		fmt.Fprintf(page, "| `%s` | %s | %s |\n",
			strings.ReplaceAll(row.syntax, "|", `\|`), escapeMarkdown(row.byDefault), escapeMarkdown(row.meaning))
	}
}

// writeCodes starts a line at each new initial, so that a new code changes only one.
func writeCodes(page *strings.Builder, codes []string) {
	page.WriteString("\n## Codes of warnings and errors\n\n" +
		"With `--json` or `--json-messages`, each warning and error has one of these codes. A later release may reword a\n" +
		"message, but keeps its code.\n")
	for i, code := range codes {
		separator := ", "
		if i == 0 || code[0] != codes[i-1][0] {
			separator = "\n- "
		}
		page.WriteString(separator + "`" + code + "`")
	}
	page.WriteString("\n")
}

// sharedRows returns the commonest row of each flag, where enough commands have it.
func sharedRows(commands []*cobra.Command) []flagRow {
	var all []flagRow
	sharers := map[flagRow]int{}
	for _, cmd := range commands {
		for _, row := range flagRows(cmd) {
			all = append(all, row)
			sharers[row]++
		}
	}
	var shared []flagRow
	for _, row := range all {
		if sharers[row] < minSharers {
			continue
		}
		i := slices.IndexFunc(shared, func(other flagRow) bool { return other.name == row.name })
		if i < 0 {
			shared = append(shared, row)
		} else if sharers[row] > sharers[shared[i]] {
			shared[i] = row
		}
	}
	return shared
}

// flagUsage splits a line of --help into the flag with its argument, the meaning, and the default if there is one.
var flagUsage = regexp.MustCompile(`(?s)^\s*(.+?)  +(.+?)(?: \(default:? (.+)\))?\n$`)

func flagRows(cmd *cobra.Command) (rows []flagRow) {
	for _, set := range flagsByHeading(cmd) {
		set.VisitAll(func(f *pflag.Flag) {
			if f.Hidden {
				return
			}
			alone := pflag.NewFlagSet("", pflag.ContinueOnError)
			alone.AddFlag(f)
			parts := flagUsage.FindStringSubmatch(alone.FlagUsages())
			rows = append(rows, flagRow{
				heading: set.Name(), name: f.Name, syntax: parts[1],
				meaning: strings.Join(strings.Fields(parts[2]), " "), byDefault: strings.Trim(parts[3], `"[]`),
			})
		})
	}
	return rows
}

func under(heading string, rows []flagRow) []flagRow {
	return slices.DeleteFunc(slices.Clone(rows), func(row flagRow) bool { return row.heading != heading })
}

// sharedHeading renames the first group, whose title in --help means the command's own flags.
func sharedHeading(title string) string {
	if title == flagGroups[0].title {
		return "Common flags"
	}
	return title
}

func anchor(heading string) string { return strings.ToLower(strings.ReplaceAll(heading, " ", "-")) }

var escapeMarkdown = strings.NewReplacer(`\`, `\\`, "*", `\*`, "_", `\_`, "|", `\|`, "<", `\<`, "$", `\$`, "~", `\~`).Replace
