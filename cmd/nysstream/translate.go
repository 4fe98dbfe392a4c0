package main

import (
	"regexp"
	"strings"
	"unicode"
)

// The library names a cure by its field, as in "raise Options.Columns" or "use Options.Scale=standard". The first
// alternative matches users' own text, which messages put in quotes.
var fieldMention = regexp.MustCompile(`\B"(?:[^"\\]|\\.)*"|\b(?:\w*Options|Resources|Kernel)\.([A-Z]\w*)(=?)`)

// renamedFields are those whose flag is not their own name in lower case with hyphens.
var renamedFields = map[string]string{"LabelsFile": "labels", "Name": "kernel", "Dir": "work-dir", "Args": "slurm-arg"}

// withFlags rewrites a message of the library for the command line: "raise --columns", "use --scale standard".
func withFlags(message string) string {
	return fieldMention.ReplaceAllStringFunc(message, func(mention string) string {
		match := fieldMention.FindStringSubmatch(mention)
		if match[1] == "" {
			return mention
		}
		return "--" + flagOf(match[1]) + strings.ReplaceAll(match[2], "=", " ")
	})
}

func flagOf(field string) string {
	if flag, ok := renamedFields[field]; ok {
		return flag
	}
	var flag strings.Builder
	for i, r := range field {
		if i > 0 && unicode.IsUpper(r) {
			flag.WriteByte('-')
		}
		flag.WriteRune(unicode.ToLower(r))
	}
	return flag.String()
}
