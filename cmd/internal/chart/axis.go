package chart

import (
	"math"
	"slices"
	"strconv"

	"gonum.org/v1/plot"
)

// drawable rules out NaN, and numbers so large that their differences overflow.
func drawable(v float64) bool { return math.Abs(v) < 1e300 }

// linearAxis fits an axis round the values, with ticks at round numbers.
func linearAxis(a *plot.Axis, values []float64) {
	low, high := 0.0, 1.0
	if len(values) > 0 {
		low, high = slices.Min(values), slices.Max(values)
	}
	pad := 0.05 * (high - low)
	if size := max(-low, high); size < 1e-290 {
		pad = 1
	} else if pad < 1e-10*size {
		pad = 0.1 * size
	}
	a.Min, a.Max = low-pad, high+pad
	a.Tick.Marker = linearTicks(a.Min, a.Max)
}

func linearTicks(low, high float64) (ticks plot.ConstantTicks) {
	power := math.Pow(10, math.Floor(math.Log10((high-low)/7)))
	step := power
	for _, multiple := range []float64{2, 5, 10} {
		if (high-low)/step > 7 {
			step = multiple * power
		}
	}
	for i := math.Ceil(low / step); i*step <= high; i++ {
		ticks = append(ticks, tick(i*step))
	}
	return ticks
}

func tick(v float64) plot.Tick {
	if v == 0 {
		return plot.Tick{Label: "0"}
	}
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(v, 'g', 13, 64), 64) // 0.3, not 0.30000000000000004
	return plot.Tick{Value: v, Label: strconv.FormatFloat(rounded, 'g', -1, 64)}
}

// logAxis fits a logarithmic axis round positive values that are not all equal.
func logAxis(a *plot.Axis, values []float64) {
	low, high := math.Log10(slices.Min(values)), math.Log10(slices.Max(values))
	pad := min(0.05*(high-low), 1)
	low, high = low-pad, high+pad
	a.Min, a.Max, a.Scale = math.Pow(10, low), math.Pow(10, high), plot.LogScale{}
	multiples, stride := []float64{1}, int(math.Ceil((high-low)/8))
	switch {
	case high-low < 0.9:
		multiples = []float64{1, 1.5, 2, 3, 4, 5, 7}
	case high-low < 1.5:
		multiples = []float64{1, 2, 3, 5}
	case high-low < 3.2:
		multiples = []float64{1, 2, 5}
	}
	var ticks plot.ConstantTicks
	for e := int(math.Floor(low)); e <= int(math.Ceil(high)); e++ {
		for _, multiple := range multiples {
			if v := multiple * math.Pow10(e); e%stride == 0 && a.Min <= v && v <= a.Max {
				ticks = append(ticks, tick(v))
			}
		}
	}
	a.Tick.Marker = ticks
}
