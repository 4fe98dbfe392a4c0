package main

import (
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

var (
	// timeOrMemory differs from one machine to the next, and so do the cells after the bytes in a table of passes.
	timeOrMemory = regexp.MustCompile(`\d[\d.]* (ms|s|min|h|[KMG]iB)\b`)
	ledgerRow    = regexp.MustCompile(`^((?:\d+|total) .*\d [kMGT]?B) .*`)
	outputToken  = regexp.MustCompile(`\d+(\.\d+)?(e[-+]\d+)?|\pL+|\S`)
)

// firstMissingLine returns the first of the shown lines that was not printed in its turn. A page may leave out lines.
func firstMissingLine(shown []string, printed string) (line string, isMissing bool) {
	rest := strings.Split(printed, "\n")
	for _, line := range shown {
		if strings.TrimSpace(line) == "" {
			continue
		}
		i := slices.IndexFunc(rest, func(candidate string) bool { return startsAlike(line, candidate) })
		if i < 0 {
			return line, true
		}
		rest = rest[i+1:]
	}
	return "", false
}

// startsAlike reports whether the printed line starts with the shown one, but for spacing, times and rounding.
func startsAlike(shown, printed string) bool {
	tokens := func(line string) []string {
		line = ledgerRow.ReplaceAllString(line, "$1")
		return outputToken.FindAllString(timeOrMemory.ReplaceAllString(line, "measured"), -1)
	}
	want, got := tokens(shown), tokens(printed)
	hasEstimates := strings.ContainsAny(shown, "±%")
	return len(want) <= len(got) && slices.EqualFunc(want, got[:len(want)], func(w, g string) bool {
		isCount := !hasEstimates && !strings.ContainsAny(w, ".e")
		return w == g || !isCount && nearlyEqual(w, g)
	})
}

// nearlyEqual allows for what the rounding of another processor does to a printed number.
func nearlyEqual(shown, printed string) bool {
	const (
		relativeTolerance = 0.01
		negligible        = 1e-5 // smaller numbers are residuals, whose digits are rounding error
	)
	want, shownErr := strconv.ParseFloat(shown, 64)
	got, printedErr := strconv.ParseFloat(printed, 64)
	if shownErr != nil || printedErr != nil {
		return false
	}
	tolerance := max(relativeTolerance*want, negligible)
	if !strings.Contains(shown, "e") {
		_, decimals, _ := strings.Cut(shown, ".")
		tolerance = max(tolerance, 1.5*math.Pow10(-len(decimals))) // the last digit may be off by one
	}
	return math.Abs(got-want) <= tolerance
}

func TestShownOutputMayBeShortenedButNotWrong(t *testing.T) {
	const printed = "ss  300  4  0.22586  0.21 s  a.model\n1  K·Ω  4.22 MB  0.01  4.3\nrange 1386 ± 184\nresidual 6.0e-08\n"
	for shown, isRight := range map[string]bool{
		"ss 300 4 0.2259 9 ms a.model": true,
		"ss 300\n\nrange 1390 ± 183":   true,
		"1  K·Ω  4.22 MB  0.50  88.1":  true,
		"residual 2.1e-07":             true,
		"ss 300 5":                     false,
		"ss 301":                       false,
		"ss 300 4 0.23586":             false,
		"ss 300 4 -0.22586":            false,
		"qr 300":                       false,
		"1  K·Ω  5.22 MB  0.01  4.3":   false,
		"range 1500":                   false,
		"range 1386 ± 184 m":           false,
		"range 1386\nss 300":           false,
		"residual 6.0e-03":             false,
	} {
		if _, isMissing := firstMissingLine(strings.Split(shown, "\n"), printed); isMissing == isRight {
			t.Errorf("%q: missing is %v", shown, isMissing)
		}
	}
}
