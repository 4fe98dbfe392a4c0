package dataset

import (
	"slices"
	"strings"

	"github.com/nysstream/nysstream/internal/problem"
)

// Missing says what becomes of a gap: a feature's cell that is empty, or holds NA, ?, NaN or the like.
// The empty Missing is MissingError for training rows, and as in training for new rows.
type Missing string

const (
	// MissingError refuses gaps.
	MissingError Missing = "error"
	// MissingMedian makes the gaps among categories a category of their own. A gap among numbers or dates is NaN in a
	// [Batch], and kernelgen gives it the median of its column's training rows.
	MissingMedian Missing = "median"
)

// Validate returns an error for a name that is no way to treat gaps.
func (m Missing) Validate() error {
	if m != "" && m != MissingError && m != MissingMedian {
		return errUnknown(problem.Missing, string(m), "error or median")
	}
	return nil
}

// isGap reports whether a cell among words is a gap. "None" and "Na" can be categories.
func isGap(cell []byte) bool {
	switch string(cell) {
	case "", "NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", `\N`, "?", "-", "NaN", "nan", "NaT":
		return true
	}
	return false
}

var gapWords = []string{"na", "n/a", "n.a.", "nan", "-nan", "+nan", "null", "none", "missing", ".", "--", "–", "—"}

// isNumberGap reports whether a cell among numbers or dates is a gap.
func isNumberGap(cell []byte) bool {
	return isGap(cell) || len(cell) <= len("missing") && slices.Contains(gapWords, strings.ToLower(string(cell)))
}

func (s settings) allowsGaps() bool {
	if s.Schema != nil {
		return s.Schema.Missing == MissingMedian && s.Missing != MissingError
	}
	return s.Missing == MissingMedian
}

// errGap adds the cure to what was said of a gap in column j that is not allowed.
func (s settings) errGap(what string, j int) error {
	median := problem.Missing.To("median")
	switch {
	case s.Schema == nil:
		return problem.New("gap", "%s; fill in the value, give %s, or drop the column with %s", what, median,
			atColumn(problem.IgnoreColumns, j))
	case s.Schema.Missing == MissingMedian:
		return problem.New("gap", "%s; fill in the value, or leave out %s", what, problem.Missing.To("error"))
	}
	return problem.New("gap", "%s; fill in the value, or train again with %s", what, median)
}
