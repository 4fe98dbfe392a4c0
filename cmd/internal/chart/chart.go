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
	"io"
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
	keyWidth, keyHeight := key.size()
	width, height = width+keyWidth+2*margin, max(height, keyHeight)+titleHeight+2*margin
	svg := strings.EqualFold(filepath.Ext(path), ".svg")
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
	_, err := disk.WriteFile(ctx, path, func(w io.Writer) error {
		_, err := w.Write(content)
		return err
	})
	return err
}

func lettering(size vg.Length) text.Style {
	return text.Style{
		Color: color.Gray{Y: 0x20}, Font: font.Font{Typeface: "Liberation", Variant: "Sans", Size: size},
		Handler: text.Plain{Fonts: font.DefaultCache},
	}
}

// plain makes s one line of characters that XML allows, and cuts out its middle if it is wider than room.
func plain(s string, style text.Style, room vg.Length) string {
	runes := []rune(strings.Map(func(r rune) rune {
		switch {
		case unicode.IsSpace(r):
			return ' '
		case unicode.IsGraphic(r):
			return r
		}
		return '?'
	}, strings.ToValidUTF8(s, "?")))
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

// newPlot returns labelled axes and a grid, for a space of the given size.
func newPlot(xLabel, yLabel string, width, height vg.Length) *plot.Plot {
	p := plot.New()
	for _, a := range []*plot.Axis{&p.X, &p.Y} {
		a.Label.TextStyle.Font, a.Tick.Label.Font = lettering(labelSize).Font, lettering(smallSize).Font
		a.Label.Padding, a.Padding, a.Tick.Length = 5, 0, 4
	}
	p.X.Label.Text = plain(xLabel, p.X.Label.TextStyle, width*0.8)
	p.Y.Label.Text = plain(yLabel, lettering(labelSize), height*0.8)
	grid := plotter.NewGrid()
	grid.Horizontal.Color, grid.Vertical.Color = color.Gray{Y: 0xe0}, color.Gray{Y: 0xe0}
	p.Add(grid)
	return p
}

// painter is a plot.Plotter that draws with the axes' transforms, and leaves their ranges alone.
type painter func(c draw.Canvas, at func(x, y float64) vg.Point)

func (paint painter) Plot(c draw.Canvas, p *plot.Plot) {
	tx, ty := p.Transforms(&c)
	paint(c, func(x, y float64) vg.Point { return vg.Point{X: tx(x), Y: ty(y)} })
}
