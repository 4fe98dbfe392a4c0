package chart

import (
	"context"
	"fmt"
	"image"
	"image/color"
	"math"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// A Map is some layers of values on one grid, and some points to mark on them.
type Map struct {
	Title, XLabel, YLabel string
	// The grid has Width by Height nodes. The outer ones lie on the bounds.
	Width, Height            int
	Left, Right, Bottom, Top float64
	// Stretch is how much longer a unit of y is than one of x.
	Stretch float64
	Layers  []Layer
	// X and Y are the points, and PointsName says what they are. Of very many, a fixed random sample is marked.
	X, Y       []float64
	PointsName string
}

// A Layer has a value for each node: row by row from the top, and each row from the left.
type Layer struct {
	Name   string
	Values []float64
}

// The room round a layer's image, in points.
const (
	mapSide     = 380 // the longer side of the image
	axisRoom    = 36
	headingRoom = 18
)

// DrawMap draws each layer with its colour bar: side by side, or one below the other if they are wide.
func DrawMap(ctx context.Context, path string, m Map) error {
	const mostElongated, stackedAbove = 8, 1.4
	// Each node is the centre of its cell.
	halfX, halfY := (m.Right-m.Left)/float64(m.Width-1)/2, (m.Top-m.Bottom)/float64(m.Height-1)/2
	m.Left, m.Right, m.Bottom, m.Top = m.Left-halfX, m.Right+halfX, m.Bottom-halfY, m.Top+halfY
	aspect := (m.Right - m.Left) / ((m.Top - m.Bottom) * m.Stretch)
	if aspect > mostElongated || aspect < 1.0/mostElongated { // the axes will have different units
		aspect = min(max(float64(m.Width)/float64(m.Height), 1.0/mostElongated), mostElongated)
	}
	size, step := vg.Point{X: vg.Length(mapSide * min(1, aspect)), Y: vg.Length(mapSide / max(1, aspect))}, vg.Point{X: 1}
	if aspect > stackedAbove {
		size, step = size.Scale(stackedAbove), vg.Point{Y: 1}
	}
	layout := mapLayout{Map: m, path: path, size: size, shown: sample(m.X, m.Y)}
	if len(layout.shown) < len(m.X) {
		m.Title += fmt.Sprintf(" (dots: %d of %d %s)", len(layout.shown), len(m.X), m.PointsName)
	} else if len(m.X) > 0 {
		m.Title += fmt.Sprintf(" (dots: %d %s)", len(m.X), m.PointsName)
	}
	for _, t := range linearTicks(m.Bottom, m.Top) {
		layout.leftRoom = max(layout.leftRoom, lettering(smallSize).Width(t.Label)+labelSize+14)
	}
	for _, layer := range m.Layers {
		width, _ := legend{scale: layer.scale()}.size()
		layout.barRoom = max(layout.barRoom, width+margin)
	}
	cell := vg.Point{X: layout.leftRoom + size.X + layout.barRoom, Y: headingRoom + size.Y + axisRoom}
	more := vg.Length(len(m.Layers) - 1)
	return save(ctx, path, m.Title, cell.X*(1+more*step.X), cell.Y*(1+more*step.Y), legend{}, func(c draw.Canvas) {
		for i, layer := range m.Layers {
			corner := vg.Point{
				X: c.Min.X + vg.Length(i)*step.X*cell.X + layout.leftRoom,
				Y: c.Max.Y - (1+vg.Length(i)*step.Y)*cell.Y + axisRoom,
			}
			layout.paint(draw.Canvas{Canvas: c.Canvas, Rectangle: vg.Rectangle{Min: corner, Max: corner.Add(size)}}, layer)
		}
	})
}

func (l Layer) scale() *colourScale {
	s := &colourScale{math.Inf(1), math.Inf(-1)}
	for _, v := range l.Values {
		if drawable(v) {
			s.low, s.high = min(s.low, v), max(s.high, v)
		}
	}
	if s.low > s.high {
		return &colourScale{0, 1}
	}
	if size := max(-s.low, s.high); s.high-s.low <= 1e-9*size || size < 1e-280 { // all are the same
		pad := max(0.1*size, 1e-9)
		s.low, s.high = s.low-pad, s.high+pad
	}
	return s
}

type mapLayout struct {
	Map
	path              string
	size              vg.Point // of an image
	leftRoom, barRoom vg.Length
	shown             []int // the points that are marked
}

// paint fills c with a layer's image, and draws the rest round it.
func (m mapLayout) paint(c draw.Canvas, layer Layer) {
	scale := layer.scale()
	c.DrawImage(c.Rectangle, m.image(layer, scale))
	m.markPoints(c)
	m.paintAxes(c)
	heading := lettering(labelSize)
	c.FillText(heading, vg.Point{X: c.Min.X, Y: c.Max.Y + 5}, plain(spell(m.path, layer.Name), heading, m.size.X+m.barRoom))
	scale.paint(c, c.Max.X+legendGap, c.Min.Y, c.Max.Y)
}

// image has a pixel for each of the picture's, in the colour of the nearest node, so that no viewer blurs the cells.
func (m mapLayout) image(layer Layer, scale *colourScale) image.Image {
	width, height := int(m.size.X.Dots(pngDPI)+1), int(m.size.Y.Dots(pngDPI)+1)
	picture := image.NewNRGBA(image.Rect(0, 0, width, height))
	for y := range height {
		row := layer.Values[(2*y+1)*m.Height/(2*height)*m.Width:]
		for x := range width {
			if v := row[(2*x+1)*m.Width/(2*width)]; drawable(v) {
				picture.SetNRGBA(x, y, viridis(scale.fraction(v)))
			}
		}
	}
	return picture
}

func (m mapLayout) at(c draw.Canvas, x, y float64) vg.Point {
	return vg.Point{X: c.X((x - m.Left) / (m.Right - m.Left)), Y: c.Y((y - m.Bottom) / (m.Top - m.Bottom))}
}

// markPoints draws white dots. A few are larger and have a dark rim; many are faint, so that the layer shows through.
func (m mapLayout) markPoints(c draw.Canvas) {
	const mostRimmed = 1000
	dots := []draw.GlyphStyle{{Color: color.NRGBA{R: 0xff, G: 0xff, B: 0xff, A: 0xa0}, Radius: 0.5, Shape: shape(0)}}
	if len(m.shown) <= mostRimmed {
		dots = []draw.GlyphStyle{{Color: color.Black, Radius: 1.6, Shape: shape(0)}, {Color: color.White, Radius: 1.1, Shape: shape(0)}}
	}
	for _, dot := range dots {
		for _, i := range m.shown {
			c.DrawGlyph(dot, m.at(c, m.X[i], m.Y[i])) // which skips what is outside
		}
	}
}

func (m mapLayout) paintAxes(c draw.Canvas) {
	const tickLength = 4
	line := draw.LineStyle{Color: color.Gray{Y: 0x20}, Width: 0.5}
	c.StrokeLines(line, []vg.Point{c.Min, {X: c.Max.X, Y: c.Min.Y}, c.Max, {X: c.Min.X, Y: c.Max.Y}, c.Min})
	below, beside := lettering(smallSize), lettering(smallSize)
	below.XAlign, below.YAlign, beside.XAlign, beside.YAlign = draw.XCenter, draw.YTop, draw.XRight, draw.YCenter
	across := linearTicks(m.Left, m.Right)
	for _, t := range thinned(across, c.Size().X, below.Width(across[0].Label+across[len(across)-1].Label)/2+8) {
		x := m.at(c, t.Value, m.Bottom).X
		c.StrokeLine2(line, x, c.Min.Y, x, c.Min.Y-tickLength)
		c.FillText(below, vg.Point{X: x, Y: c.Min.Y - tickLength - 1}, t.Label)
	}
	for _, t := range thinned(linearTicks(m.Bottom, m.Top), c.Size().Y, legendRow) {
		y := m.at(c, m.Left, t.Value).Y
		c.StrokeLine2(line, c.Min.X, y, c.Min.X-tickLength, y)
		c.FillText(beside, vg.Point{X: c.Min.X - tickLength - 2, Y: y}, t.Label)
	}
	label := lettering(labelSize)
	label.XAlign, label.YAlign = draw.XCenter, draw.YTop
	c.FillText(label, vg.Point{X: c.Center().X, Y: c.Min.Y - smallSize - 9}, plain(spell(m.path, m.XLabel), label, c.Size().X))
	name := plain(spell(m.path, m.YLabel), label, c.Size().Y)
	label.Rotation = math.Pi / 2
	c.FillText(label, vg.Point{X: c.Min.X - m.leftRoom, Y: c.Center().Y}, name)
}

// thinned returns every n-th tick, so that on an axis of the given length each has the room that it needs.
func thinned(ticks plot.ConstantTicks, length, room vg.Length) (kept plot.ConstantTicks) {
	stride := int(room*vg.Length(len(ticks)+1)/length) + 1
	for i := 0; i < len(ticks); i += stride {
		kept = append(kept, ticks[i])
	}
	return kept
}
