// Package sheet prepares the cells of CSV files that people open in a spreadsheet.
package sheet

import (
	"regexp"
	"strings"
	"unicode"
)

// number is narrower than what strconv takes: a spreadsheet reads -Inf and -0x1p3 as formulas.
var number = regexp.MustCompile(`^ *[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)? *$`)

// Text puts an apostrophe before a cell that a spreadsheet would run as a formula. Numbers and other text stay as
// they are. Quoting is left to encoding/csv.
func Text(cell string) string {
	// Some spreadsheets skip blanks before they look, and some take the full-width signs too.
	visible := strings.TrimLeftFunc(cell, func(r rune) bool { return unicode.IsSpace(r) || !unicode.IsGraphic(r) })
	if strings.IndexAny(visible, "=+-@＝＋－＠") != 0 || number.MatchString(cell) {
		return cell
	}
	return "'" + cell
}
