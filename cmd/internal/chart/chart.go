// Package chart draws the commands' pictures, as PNG or SVG by the file's extension.
//
// All text is drawn as it is given, never as markup. Legends stand beside the data, and colours are safe for the
// colour-blind and backed by shapes or dashes.
package chart

import (
	"bytes"
	"context"
	"fmt"
	"image/color"
	"math"
	"path/filepath"
	"strings"
	"unicode"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
	"gonum.org/v1/plot/vg/vgsvg"

	"github.com/nysstream/nysstream/internal/disk"
)

// Lengths are in points.
const (
	margin      = 12
	titleHeight = 26
	titleSize   = 13
	labelSize   = 11
	smallSize   = 10
	pngDPI      = 144
)

// CheckPath refuses a file name whose extension names no format that can be drawn.
func CheckPath(path string) error {
	if ext := strings.ToLower(filepath.Ext(path)); ext != ".png" && ext != ".svg" {
		return fmt.Errorf("%s: a plot is a PNG or an SVG file: end its name with .png or .svg", path)
	}
	return nil
}

// save writes a picture with a title, a legend on the right, and what paint draws in a space of the given size.
func save(ctx context.Context, path, title string, width, height vg.Length, key legend, paint func(draw.Canvas)) error {
	if err := CheckPath(path); err != nil {
		return err
	}
	title = spell(path, title)
	for i, e := range key.entries {
		key.entries[i].name = spell(path, e.name)
	}
	keyWidth, keyHeight := key.size()
	width, height = width+keyWidth+2*margin, max(height, keyHeight)+titleHeight+2*margin
	svg := isSVG(path)
	var picture vg.CanvasWriterTo
	if svg {
		picture = vgsvg.New(width, height)
	} else {
		picture = vgimg.PngCanvas{Canvas: vgimg.NewWith(vgimg.UseWH(width, height), vgimg.UseDPI(pngDPI))}
	}
	c := draw.New(picture)
	c.SetColor(color.White) // an SVG is transparent otherwise, and unreadable on a dark page
	c.Fill(c.Path())
	heading := lettering(titleSize)
	heading.YAlign = draw.YTop
	c.FillText(heading, vg.Point{X: margin, Y: height - margin}, plain(title, heading, width-2*margin))
	c = draw.Crop(c, margin, -margin, margin, -margin-titleHeight)
	paint(draw.Crop(c, 0, -keyWidth, 0, 0))
	key.paint(draw.Crop(c, c.Size().X-keyWidth, 0, 0, 0))

	var encoded bytes.Buffer
	if _, err := picture.WriteTo(&encoded); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	content := encoded.Bytes()
	if svg {
		// Arial has the same metrics, for viewers without the font. Quotes in text are escaped, so text cannot match.
		const family = `style="font-family:Liberation Sans`
		content = bytes.ReplaceAll(content, []byte(family), []byte(family+",Arial,sans-serif"))
	}
	return disk.WriteBytes(ctx, path, content)
}

func lettering(size vg.Length) text.Style {
	return text.Style{
		Color: color.Gray{Y: 0x20}, Font: font.Font{Typeface: "Liberation", Variant: "Sans", Size: size},
		Handler: text.Plain{Fonts: font.DefaultCache},
	}
}

// spell returns s for a picture at path. A PNG would show nothing for a character that its font lacks, so it gets the
// code point; an SVG's viewer has other fonts.
func spell(path, s string) string {
	if isSVG(path) {
		return s
	}
	face := font.DefaultCache.Lookup(lettering(smallSize).Font, smallSize).Face
	var spelt strings.Builder
	for _, r := range s {
		if glyph, _ := face.GlyphIndex(nil, r); glyph == 0 && unicode.IsGraphic(r) {
			fmt.Fprintf(&spelt, "<U+%04X>", r)
		} else {
			spelt.WriteRune(r)
		}
	}
	return spelt.String()
}

func isSVG(path string) bool { return strings.EqualFold(filepath.Ext(path), ".svg") }

// printable makes s one line of characters that XML allows.
func printable(s string) string {
	return strings.Map(func(r rune) rune {
		switch {
		case unicode.IsSpace(r):
			return ' '
		case unicode.IsGraphic(r):
			return r
		}
		return '?'
	}, strings.ToValidUTF8(s, "?"))
}

// plain makes s printable, and cuts out its middle if it is wider than room.
func plain(s string, style text.Style, room vg.Length) string {
	runes := []rune(printable(s))
	const longest = 300
	if len(runes) <= longest && style.Width(string(runes)) <= room {
		return string(runes)
	}
	for keep := min(len(runes), longest) / 2; keep > 0; keep-- {
		if cut := string(runes[:keep]) + "…" + string(runes[len(runes)-keep:]); style.Width(cut) <= room {
			return cut
		}
	}
	return "…"
}

// newPlot returns bare axes and a grid.
func newPlot() *plot.Plot {
	p := plot.New()
	for _, a := range []*plot.Axis{&p.X, &p.Y} {
		a.Tick.Label.Font, a.Padding, a.Tick.Length = lettering(smallSize).Font, 0, 4
	}
	grid := plotter.NewGrid()
	grid.Horizontal.Color, grid.Vertical.Color = color.Gray{Y: 0xe0}, color.Gray{Y: 0xe0}
	p.Add(grid)
	return p
}

// drawLabelled draws p and the labels of its axes. Left to gonum, a long label would squeeze the data.
func drawLabelled(c draw.Canvas, p *plot.Plot, xLabel, yLabel string) {
	const room = labelSize + 8
	inner := draw.Crop(c, room, 0, room, 0)
	p.Draw(inner)
	data, style := p.DataCanvas(inner), lettering(labelSize)
	style.XAlign = draw.XCenter
	c.FillText(style, vg.Point{X: data.Center().X, Y: c.Min.Y}, plain(xLabel, style, data.Size().X))
	yLabel = plain(yLabel, style, data.Size().Y)
	style.Rotation, style.YAlign = math.Pi/2, draw.YTop
	c.FillText(style, vg.Point{X: c.Min.X, Y: data.Center().Y}, yLabel)
}

// painter is a plot.Plotter that draws with the axes' transforms, and leaves their ranges alone.
type painter func(c draw.Canvas, at func(x, y float64) vg.Point)

func (paint painter) Plot(c draw.Canvas, p *plot.Plot) {
	tx, ty := p.Transforms(&c)
	paint(c, func(x, y float64) vg.Point { return vg.Point{X: tx(x), Y: ty(y)} })
}
