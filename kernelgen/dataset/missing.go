package dataset

import (
	"fmt"
	"slices"
	"strings"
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
		return fmt.Errorf("Options.Missing %q is unknown: use error or median", string(m))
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

// gapCure says what to do about a gap in column j that is not allowed.
func (s settings) gapCure(j int) string {
	switch {
	case s.Schema == nil:
		return fmt.Sprintf("fill in the value, give Options.Missing=median, or drop the column with "+
			"Options.IgnoreColumns=%d", j+1)
	case s.Schema.Missing == MissingMedian:
		return "fill in the value, or leave out Options.Missing=error"
	}
	return "fill in the value, or train again with Options.Missing=median"
}
