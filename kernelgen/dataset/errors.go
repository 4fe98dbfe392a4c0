package dataset

import (
	"fmt"
	"strconv"
	"unicode/utf8"

	"github.com/nysstream/nysstream/internal/problem"
)

// A lineError is a fault at one line of a text file.
type lineError struct {
	line int
	err  error
}

func (e *lineError) Error() string { return fmt.Sprintf("line %d: %v", e.line, e.err) }
func (e *lineError) Unwrap() error { return e.err }

// errMemory says what is too large for Options.Memory.
func errMemory(format string, args ...any) error {
	return problem.New("out_of_memory", "%s for the memory allowed; raise %s", fmt.Sprintf(format, args...), problem.ReadMemory)
}

// errScratch says what needed the temporary file that failed with err.
func errScratch(what string, err error) error {
	return problem.New("out_of_scratch", "%s needs a temporary copy; see %s: %w", what, problem.ReadScratch, err)
}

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
