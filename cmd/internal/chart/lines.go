package chart

import (
	"context"
	"image/color"
	"math"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// Figure is a row of panels that show the same series against the same x.
type Figure struct {
	Title, XLabel string
	YLabels       []string // one for each panel
	Series        []Series
}

// Series is a curve in each panel, under one name in the legend.
type Series struct {
	Name string
	// Colour, Shape and Dash number the styles. Let series that have something in common share one.
	Colour, Shape, Dash int
	// Reference draws a broad grey line, to judge the others by.
	Reference bool
	// Panels holds the points of each panel, by rising x. It may be shorter than the figure's YLabels.
	Panels [][]Point
}

// Point is a point of a curve, with a bar from Low to High if these differ.
type Point struct{ X, Y, Low, High float64 }

const (
	panelGap    = 16
	mostMarkers = 40 // a longer curve is a bare line
)

// Lines draws a figure. An axis is logarithmic where its values are far apart and none is negative.
func Lines(ctx context.Context, path string, f Figure) error {
	var key legend
	for _, s := range f.Series {
		key.entries = append(key.entries, s.entry())
	}
	width, height := vg.Length(330), vg.Length(310)
	if len(f.YLabels) == 1 {
		width = 460
	}
	total := vg.Length(len(f.YLabels))*(width+panelGap) - panelGap
	return save(ctx, path, f.Title, total, height, key, func(c draw.Canvas) {
		for i, label := range f.YLabels {
			p := newPlot()
			f.fill(p, i)
			left := vg.Length(i) * (width + panelGap)
			drawLabelled(draw.Crop(c, left, left+width-total, 0, 0), p, spell(path, f.XLabel), spell(path, label))
		}
	})
}

func (s Series) points(panel int) []Point {
	if panel >= len(s.Panels) {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(s.Panels[panel]), func(p Point) bool {
		return !drawable(p.X) || !drawable(p.Y) || !drawable(p.Low) || !drawable(p.High)
	})
}

func (s Series) entry() entry {
	dashes := [...][]vg.Length{nil, {6, 3}, {1.5, 2.5}, {7, 2.5, 1.5, 2.5}, {11, 3}, {3, 3}, {6, 2, 1.5, 2, 1.5, 2}}
	e := entry{name: s.Name, line: draw.LineStyle{Color: colour(s.Colour), Width: 1.4, Dashes: dashes[s.Dash%len(dashes)]}}
	if s.Reference {
		e.line.Color, e.line.Width = color.Gray{Y: 0xa0}, 3
	} else if len(s.points(0)) <= mostMarkers {
		e.glyph = draw.GlyphStyle{Color: e.line.Color, Shape: shape(s.Shape), Radius: 3.2}
	}
	return e
}

// fill gives p the axes and the curves of one panel.
func (f Figure) fill(p *plot.Plot, panel int) {
	var xs, ys []float64
	for _, s := range f.Series {
		for _, point := range s.points(panel) {
			xs, ys = append(xs, point.X), append(ys, point.Y)
			if point.Low < point.High {
				ys = append(ys, point.Low, point.High)
			}
		}
	}
	placeX, placeY := fitAxis(&p.X, xs), fitAxis(&p.Y, ys)
	p.Add(painter(func(c draw.Canvas, at func(x, y float64) vg.Point) {
		// References go first, underneath.
		for _, references := range []bool{true, false} {
			for _, s := range f.Series {
				if s.Reference == references {
					s.paint(c, panel, func(x, y float64) vg.Point { return at(placeX(x), placeY(y)) })
				}
			}
		}
	}))
}

func (s Series) paint(c draw.Canvas, panel int, at func(x, y float64) vg.Point) {
	style := s.entry()
	var line []vg.Point
	for _, point := range s.points(panel) {
		line = append(line, at(point.X, point.Y))
		if point.Low < point.High {
			bar := draw.LineStyle{Color: style.line.Color, Width: 0.8}
			c.StrokeLines(bar, []vg.Point{at(point.X, point.Low), at(point.X, point.High)})
		}
	}
	if len(line) == 1 && s.Reference {
		line = []vg.Point{{X: max(c.Min.X, line[0].X-20), Y: line[0].Y}, {X: min(c.Max.X, line[0].X+20), Y: line[0].Y}}
	}
	if len(line) > 1 {
		c.StrokeLines(style.line, line)
	}
	if style.glyph.Color != nil {
		for _, point := range line {
			c.DrawGlyphNoClip(style.glyph, point)
		}
	}
}

// fitAxis chooses the scale of an axis, and returns where on it a value goes. On a logarithmic axis, zero has a tick
// of its own below the others.
func fitAxis(a *plot.Axis, values []float64) (place func(float64) float64) {
	const tiny = 1e-290
	positive := slices.DeleteFunc(slices.Clone(values), func(v float64) bool { return v < tiny })
	spread := 3.5
	if len(positive) < len(values) {
		spread = 100 // a linear axis is the more natural home of a zero
	}
	if len(positive) == 0 || slices.Min(values) < 0 || slices.Max(positive) < spread*slices.Min(positive) {
		linearAxis(a, values)
		return func(v float64) float64 { return v }
	}
	logAxis(a, positive)
	if len(positive) == len(values) {
		return func(v float64) float64 { return v }
	}
	drop := min(1e3, max(3, math.Pow(a.Max/a.Min, 0.1)))
	zero, ticks := a.Min/drop, a.Tick.Marker.Ticks(a.Min, a.Max)
	a.Min, a.Tick.Marker = zero/math.Sqrt(drop), plot.ConstantTicks(append(ticks, plot.Tick{Value: zero, Label: "0"}))
	return func(v float64) float64 { return max(v, zero) }
}
