package learn

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// label is a label as it is compared: +1, 1 and 1.0 are equal.
type label struct {
	word   string // "" for a number
	number float64
}

func parseLabel(text string) label {
	if v, err := strconv.ParseFloat(text, 64); err == nil && isFinite(v) && !strings.ContainsAny(text, "_xX") {
		return label{number: v}
	}
	return label{word: text}
}

func (a label) compare(b label) int {
	return cmp.Or(cmp.Compare(a.word, b.word), cmp.Compare(a.number, b.number))
}

// exactLabel is parseLabel for classes that a file declares, among which 007 is not 7.
func exactLabel(text string) label { return label{word: text} }

// placeOf looks a label up among the places of the classes.
func placeOf(places map[label]int, text string) (place int, known bool) {
	if place, known = places[exactLabel(text)]; known && text != "" {
		return place, true
	}
	place, known = places[parseLabel(text)]
	return place, known
}

func isFinite(v float64) bool { return math.Abs(v) <= math.MaxFloat64 }

func isMultilabel(text string) bool {
	if !strings.Contains(text, ",") {
		return false
	}
	for part := range strings.SplitSeq(text, ",") {
		if parseLabel(strings.TrimSpace(part)).word != "" {
			return false
		}
	}
	return true
}

func errMultilabel(where, text string) error {
	return fmt.Errorf("%s: %.40q is several labels, and multilabel rows are not supported: give each row one label, "+
		"and fit once for each question", where, text)
}

// Up to fewClasses values may be classes however uneven their sizes, and up to manyClasses if none is rare.
const fewClasses, manyClasses = 20, 1000

// inferTask judges by the numbers, unless most labels are words. So a stray word among measurements makes no classes.
func inferTask(labels []string) Task {
	counts, numbers, words, whole := map[float64]int{}, 0, 0, true
	for _, text := range labels {
		if l := parseLabel(text); l.word != "" {
			words++
		} else if text != "" {
			numbers, whole = numbers+1, whole && l.number == math.Trunc(l.number)
			if len(counts) <= manyClasses {
				counts[l.number]++
			}
		}
	}
	k, rarest := len(counts), numbers
	for _, n := range counts {
		rarest = min(rarest, n)
	}
	few := k <= fewClasses && 2*k <= numbers
	even := k <= manyClasses && rarest >= 5 && 10*k*rarest >= numbers
	if numbers < words || k <= 2 || whole && (few || even) {
		return Classify
	}
	return Regress
}

// missingLabels are what R, pandas, spreadsheets, SQL and the UCI files write for no value. "Na" is sodium.
var missingLabels = []string{
	"", "?", "NA", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "nan", "NAN", "-nan", "-NaN", "NaT", "NULL",
	"null", "Null", `\N`, "(null)",
}

// doubtfulLabels mean no label among numbers. Among words they are often a class.
var doubtfulLabels = []string{"-", "--", ".", "na", "None", "none", "nil", "missing", "Missing", "unknown", "Unknown"}

func isMissing(text string) bool { return slices.Contains(missingLabels, text) }

// blankMissing empties the labels that mean none. It returns a row whose label stays although it may mean none, or −1.
func blankMissing(labels []string) (doubtful int) {
	words, first, several := false, "", false
	for _, text := range labels {
		if !isMissing(text) && !slices.Contains(doubtfulLabels, text) {
			first = cmp.Or(first, text)
			words, several = words || parseLabel(text).word != "", several || text != first
		}
	}
	doubtful = -1
	for i, text := range labels {
		switch maybe := slices.Contains(doubtfulLabels, text); {
		case text == "" || !maybe && !isMissing(text):
		case !words && several || !maybe && (several || first == ""):
			labels[i] = ""
		case doubtful < 0 && text != "-": // which stands beside "+"
			doubtful = i
		}
	}
	return doubtful
}
