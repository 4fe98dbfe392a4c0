package dataset

import (
	"fmt"
	"math"
)

// Scale names a way to bring features to a common range. The empty Scale is ScaleNone.
type Scale string

// The scalings. Under all but ScaleNone, a constant feature becomes 0.
const (
	ScaleNone      Scale = "none"
	ScaleUnit      Scale = "unit"      // to [0, 1]
	ScaleSymmetric Scale = "symmetric" // to [−1, 1]
	ScaleStandard  Scale = "standard"  // to mean 0 and variance 1
)

// Validate returns an error for a name that is no scaling.
func (s Scale) Validate() error {
	switch s {
	case "", ScaleNone, ScaleUnit, ScaleSymmetric, ScaleStandard:
		return nil
	}
	return fmt.Errorf("there is no scaling %q: choose none, unit, symmetric or standard", string(s))
}

// Summary describes one feature over all rows, the zeros included.
type Summary struct{ Min, Max, Mean, Variance float64 }

// Fit returns the map x → factor·(x − origin) that scales a feature.
func (s Scale) Fit(f Summary) (factor, origin float64) {
	var width float64
	switch s {
	case ScaleUnit:
		width, origin = f.Max-f.Min, f.Min
	case ScaleSymmetric:
		width, origin = (f.Max-f.Min)/2, f.Min+(f.Max-f.Min)/2
	case ScaleStandard:
		width, origin = math.Sqrt(f.Variance), f.Mean
	default:
		return 1, 0
	}
	if f.Min == f.Max || math.IsInf(1/width, 0) {
		return 1, f.Min
	}
	return 1 / width, origin
}
