package dataset

import (
	"bytes"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/nysstream/nysstream/kernelgen/dataset/internal/cell"
)

// truthWords are the names of the truth values, false and then true in each pair.
var truthWords = []string{"false", "true", "no", "yes", "0", "1"}

// truthWord returns text in lower case if it is one of truthWords, and otherwise "".
func truthWord(text []byte) string {
	if len(text) > len("false") {
		return ""
	}
	for _, word := range truthWords {
		if strings.EqualFold(string(text), word) {
			return word
		}
	}
	return ""
}

// truthValue returns 0 or 1 for one of truthWords, and otherwise −1.
func truthValue(word string) int { return slices.Index(truthWords, word) % 2 }

// categoryName gives one spelling to the cells that programs write in several: gaps, truth values and numbers.
// Of a declared value it changes only the case of a truth value.
func (n notation) categoryName(c cell.Cell, guessed *bool) string {
	if word := truthWord(c.Text); word != "" {
		return word
	}
	if c.Declared() {
		return toUTF8(c.Text, guessed)
	}
	if isGap(c.Text) {
		return ""
	}
	const exactDigits = 15
	if v, ok := n.parse(c.Text); ok && len(c.Text) <= exactDigits && !bytes.ContainsAny(c.Text, "eE") {
		return formatLabel(v)
	}
	return toUTF8(c.Text, guessed)
}

// onlyTruthValues reports whether every category is a truth value or the gap.
func onlyTruthValues(categories []string) bool {
	return !slices.ContainsFunc(categories, func(name string) bool { return name != "" && truthValue(name) < 0 })
}

// otherSpellings returns the places, from 1, of the names that an untyped cell may have for the categories.
func otherSpellings(c Coding) map[string]int {
	places := map[string]int{}
	truth := onlyTruthValues(c.Categories)
	for i, name := range slices.Backward(c.Categories) {
		if c.Declared { // a CSV file may have lost the zero of 02134
			places[notation{mark: '.'}.categoryName(cell.Cell{Text: []byte(name)}, new(bool))] = i + 1
		}
		for _, word := range truthWords {
			if truth && truthValue(word) == truthValue(name) {
				places[word] = i + 1
			}
		}
	}
	delete(places, "") // a gap is not the category "NA"
	return places
}

// lookalikes finds names that differ only in letter case, spacing, or the way that Unicode spells a letter.
// It maps a name without those differences to its first spelling.
type lookalikes map[string]string

// add returns an earlier name that looks like name and is not the same, or "".
func (l lookalikes) add(name string) string {
	key := strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) {
			return -1
		}
		return unicode.ToLower(r)
	}, norm.NFKC.String(name))
	first, seen := l[key]
	if !seen {
		l[key] = name
	}
	const shortest = 2 // a and A are often different codes
	if first == name || len(key) < shortest {
		return ""
	}
	return first
}

const lookalikeWarning = "%s has both %s and %s, which differ only in case, spacing or the form of a letter, and are " +
	"kept apart; if they are the same, spell them alike"
