package dataset

import (
	"math"
	"testing"
)

func TestRoundingCountsAsConstant(t *testing.T) {
	for _, c := range []struct {
		name     string
		lo, hi   float64
		constant bool
	}{
		{"float64", 0.3, 0.30000000000000004, true},
		{"negative", -0.30000000000000004, -0.3, true},
		{"15 digits", 0.999999999999999, 1, true},
		{"about zero", 0, 5.551115123125783e-17, true},
		{"large", 3e20, math.Nextafter(3e20, 4e20), true},
		{"float32 in full", 0.3, float64(float32(0.3)), true},
		{"float32 in short", 0.99999994, 1.0000001, true},
		{"seconds", 1.7e9, 1.7e9 + 1, false},
		{"milliseconds", 1700000000.001, 1700000000.002, false},
		{"microseconds", 1.7e15, 1.7e15 + 3, false},
		{"nanoseconds", 1.7e18, 1.7e18 + 1e4, false},
		{"tenths", 1000000.1, 1000000.3, false},
		{"latitudes", 47.12345671, 47.12345698, false},
		{"charges", 1.6e-19, 3.2e-19, false},
	} {
		width := c.hi - c.lo
		f := Summary{Min: c.lo, Max: c.hi, Mean: c.lo + width/2, Variance: width * width / 4}
		for _, s := range []Scale{ScaleUnit, ScaleSymmetric, ScaleStandard} {
			factor, _ := s.Fit(f)
			if scaled := factor * width; (scaled < 1e-5) != c.constant {
				t.Errorf("%s under %s has the range %g", c.name, s, scaled)
			}
		}
	}
}
