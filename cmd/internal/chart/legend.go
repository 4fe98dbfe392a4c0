package chart

import (
	"image/color"
	"math"

	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

const (
	legendGap   = 14
	legendRow   = 15
	legendText  = 190 // the most room for a name
	sampleWidth = 30
)

// legend is a column of named samples, or a colour scale.
type legend struct {
	entries []entry
	scale   *colourScale
}

// entry has a line, a glyph or both, where their colours are set.
type entry struct {
	name  string
	line  draw.LineStyle
	glyph draw.GlyphStyle
}

func (l legend) size() (width, height vg.Length) {
	style := lettering(smallSize)
	if l.scale != nil {
		for _, t := range linearTicks(l.scale.low, l.scale.high) {
			width = max(width, style.Width(t.Label))
		}
		return legendGap + scaleWidth + 4 + width, scaleHeight
	}
	for _, e := range l.entries {
		width = max(width, legendGap+sampleWidth+6+style.Width(plain(e.name, style, legendText)))
	}
	return width, vg.Length(len(l.entries)) * legendRow
}

func (l legend) paint(c draw.Canvas) {
	style := lettering(smallSize)
	style.YAlign = draw.YCenter
	left := c.Min.X + legendGap
	if l.scale != nil {
		l.scale.paint(c, left, c.Max.Y-scaleHeight, c.Max.Y)
	}
	for i, e := range l.entries {
		y := c.Max.Y - (vg.Length(i)+0.5)*legendRow
		if e.line.Color != nil {
			c.StrokeLine2(e.line, left, y, left+sampleWidth, y)
		}
		if e.glyph.Color != nil {
			c.DrawGlyphNoClip(e.glyph, vg.Point{X: left + sampleWidth/2, Y: y})
		}
		c.FillText(style, vg.Point{X: left + sampleWidth + 6, Y: y}, plain(e.name, style, legendText))
	}
}

func rgb(hex uint32) color.NRGBA {
	return color.NRGBA{R: uint8(hex >> 16), G: uint8(hex >> 8), B: uint8(hex), A: 0xff}
}

// colour returns the i-th colour of Okabe and Ito's palette, without its yellow, which is faint on white.
// Four more follow, so that ten digits differ.
func colour(i int) color.NRGBA {
	palette := [...]uint32{
		0x0072b2, 0xe69f00, 0x009e73, 0xd55e00, 0xcc79a7, 0x56b4e9, 0x000000,
		0x7f3c8d, 0x8c613c, 0x999933, 0x909090,
	}
	return rgb(palette[i%len(palette)])
}

// shape has a period prime to that of colour, so that 88 groups differ in one or the other.
func shape(i int) draw.GlyphDrawer {
	shapes := [...]draw.GlyphDrawer{
		draw.CircleGlyph{}, draw.PyramidGlyph{}, draw.BoxGlyph{}, polygon{{X: 1}, {Y: 1}, {X: -1}, {Y: -1}},
		polygon{{X: -0.8, Y: 0.5}, {X: 0.8, Y: 0.5}, {Y: -0.9}}, draw.RingGlyph{}, draw.CrossGlyph{}, draw.SquareGlyph{},
	}
	return shapes[i%len(shapes)]
}

// polygon is a filled glyph, with its corners on about the unit circle.
type polygon []vg.Point

func (p polygon) DrawGlyph(c *draw.Canvas, style draw.GlyphStyle, at vg.Point) {
	corners := make([]vg.Point, len(p))
	for i, corner := range p {
		corners[i] = at.Add(corner.Scale(1.3 * style.Radius))
	}
	c.FillPolygon(style.Color, corners)
}

const (
	scaleWidth  = 12
	scaleHeight = 240
)

type colourScale struct{ low, high float64 }

func (s colourScale) fraction(v float64) float64 { return (v - s.low) / (s.high - s.low) }

// paint draws the scale as a bar, with its ticks to the right.
func (s colourScale) paint(c draw.Canvas, left, bottom, top vg.Length) {
	const bands = 50
	for i := range bands {
		// Each band runs to the top, so that no seams show between them.
		c.SetColor(viridis(float64(i) / (bands - 1)))
		c.Fill(vg.Rectangle{
			Min: vg.Point{X: left, Y: bottom + (top-bottom)*vg.Length(i)/bands},
			Max: vg.Point{X: left + scaleWidth, Y: top},
		}.Path())
	}
	style := lettering(smallSize)
	style.YAlign = draw.YCenter
	for _, t := range thinned(linearTicks(s.low, s.high), top-bottom, legendRow) {
		c.FillText(style, vg.Point{X: left + scaleWidth + 4, Y: bottom + (top-bottom)*vg.Length(s.fraction(t.Value))}, t.Label)
	}
}

// viridis interpolates van der Walt and Smith's colour map, for t from 0 to 1.
func viridis(t float64) color.NRGBA {
	stops := [...]uint32{0x440154, 0x3b528b, 0x21918c, 0x5ec962, 0xfde725}
	i := min(int(t*4), 3)
	from, to, part := rgb(stops[i]), rgb(stops[i+1]), t*4-float64(i)
	mix := func(a, b uint8) uint8 { return uint8(math.Round(float64(a) + part*(float64(b)-float64(a)))) }
	return color.NRGBA{R: mix(from.R, to.R), G: mix(from.G, to.G), B: mix(from.B, to.B), A: 0xff}
}
