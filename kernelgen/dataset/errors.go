package dataset

import (
	"fmt"
	"strconv"
	"unicode/utf8"
)

// A lineError is a fault at one line of a text file.
type lineError struct {
	line int
	err  error
}

func (e *lineError) Error() string { return fmt.Sprintf("line %d: %v", e.line, e.err) }
func (e *lineError) Unwrap() error { return e.err }

// quote makes text from a file short and safe to print.
func quote[T string | []byte](text T) string {
	const limit = 48
	if len(text) <= limit {
		return strconv.Quote(string(text))
	}
	n := limit
	for n > limit-utf8.UTFMax && !utf8.RuneStart(text[n]) {
		n--
	}
	return strconv.Quote(string(text[:n]) + "…")
}

// counted returns "1 row" or "2 rows".
func counted(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
