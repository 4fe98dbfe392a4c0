package dataset

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// Scale names a way to bring features to a common range. The empty Scale is ScaleNone.
type Scale string

// The scalings. Under all but ScaleNone, a constant feature becomes 0; see [Summary.Constant].
const (
	ScaleNone      Scale = "none"
	ScaleUnit      Scale = "unit"      // to [0, 1]
	ScaleSymmetric Scale = "symmetric" // to [−1, 1]
	ScaleStandard  Scale = "standard"  // to mean 0 and variance 1
	ScaleRank      Scale = "rank"      // to the rank among the distinct values, which tames skew, and then as ScaleStandard
	// ScaleLearned stretches each feature where the labels change along it, and then is as ScaleStandard. A fit learns it.
	ScaleLearned Scale = "learned"
)

// Validate returns an error for a name that is no scaling.
func (s Scale) Validate() error {
	switch s {
	case "", ScaleNone, ScaleUnit, ScaleSymmetric, ScaleStandard, ScaleRank, ScaleLearned:
		return nil
	}
	return fmt.Errorf("there is no scaling %q: choose none, unit, symmetric, standard, rank or learned", string(s))
}

// Summary describes one feature over all rows, the zeros included.
type Summary struct{ Min, Max, Mean, Variance float64 }

// Constant reports whether the feature's values differ by no more than the rounding of float64 or float32.
func (f Summary) Constant() bool {
	width, size := f.Max-f.Min, max(-f.Min, f.Max)
	switch {
	case f.multiplesOf(1): // counts and timestamps are exact while float64 can hold them
		return width == 0 || size > 0x1p53 && width <= 0x1p-50*size
	case size < 0x1p-46 && f.multiplesOf(0x1p-60): // what 0.1 + 0.2 − 0.3 leaves; small measurements have more digits
		return true
	case width <= 0x1p-46*size:
		return true
	}
	// Steps of a hundredth or more are likely to be meant, however large the offset.
	return width <= 0x1p-21*size && width < 0.01 && isFloat32(f.Min) && isFloat32(f.Max)
}

func (f Summary) multiplesOf(step float64) bool {
	return math.Mod(f.Min, step) == 0 && math.Mod(f.Max, step) == 0
}

// isFloat32 reports whether x is a float32, printed to any number of digits.
func isFloat32(x float64) bool {
	text := strconv.FormatFloat(math.Abs(x), 'e', -1, 64)
	decimals := max(0, strings.IndexByte(text, 'e')-len("0."))
	return text == strconv.FormatFloat(float64(float32(math.Abs(x))), 'e', decimals, 64)
}

// Fit returns the map x → factor·(x − origin) that scales a feature, or under ScaleRank and ScaleLearned what its curve gives.
func (s Scale) Fit(f Summary) (factor, origin float64) {
	var width float64
	switch s {
	case ScaleUnit:
		width, origin = f.Max-f.Min, f.Min
	case ScaleSymmetric:
		width, origin = (f.Max-f.Min)/2, f.Min+(f.Max-f.Min)/2
	case ScaleStandard, ScaleRank, ScaleLearned:
		width, origin = math.Sqrt(f.Variance), f.Mean
	default:
		return 1, 0
	}
	if f.Constant() || math.IsInf(1/width, 0) {
		return min(1, 1e-6/(f.Max-f.Min)), f.Min // the rounding of a large constant must not count as distance either
	}
	return 1 / width, origin
}
