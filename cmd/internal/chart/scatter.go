package chart

import (
	"cmp"
	"context"
	"fmt"
	"image/color"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"

	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

const (
	mostPoints = 5000
	mostGroups = 26 // an alphabet; more go on a colour scale, or the rare ones are pooled
)

// Scatter draws the points (x[i], y[i]), coloured by groups[i] unless groups is nil. Of very many it draws a fixed
// random sample, and says so. Many distinct groups that are all numbers get a colour scale in place of a legend.
func Scatter(ctx context.Context, path, title, xLabel, yLabel string, x, y []float64, groups []string) error {
	if len(y) != len(x) || groups != nil && len(groups) != len(x) {
		return fmt.Errorf("%s: cannot plot %d x, %d y and %d groups together", path, len(x), len(y), len(groups))
	}
	shown := sample(x, y)
	if len(shown) < len(x) {
		title += fmt.Sprintf(" (%d of %d points)", len(shown), len(x))
	}
	xs, ys, names := make([]float64, len(shown)), make([]float64, len(shown)), make([]string, len(shown))
	for i, row := range shown {
		xs[i], ys[i] = x[row], y[row]
		if groups != nil {
			names[i] = groups[row]
		}
	}
	glyphs, key := groupGlyphs(names)
	if groups == nil {
		key = legend{}
	}
	radius := vg.Length(3)
	if len(shown) > 500 {
		radius = 1.9
	}
	p := newPlot()
	linearAxis(&p.X, xs)
	linearAxis(&p.Y, ys)
	p.Add(painter(func(c draw.Canvas, at func(x, y float64) vg.Point) {
		for i, glyph := range glyphs {
			glyph.Radius = radius
			c.DrawGlyph(glyph, at(xs[i], ys[i]))
		}
	}))
	return save(ctx, path, title, 480, 410, key, func(c draw.Canvas) {
		drawLabelled(c, p, spell(path, xLabel), spell(path, yLabel))
	})
}

// sample picks the rows to draw, in random order so that no group covers the others.
func sample(x, y []float64) (rows []int) {
	rng := rand.New(rand.NewPCG(1, 1))
	seen := 0
	for i := range x {
		if !drawable(x[i]) || !drawable(y[i]) {
			continue
		}
		seen++
		if len(rows) < mostPoints {
			rows = append(rows, i)
		} else if j := rng.IntN(seen); j < mostPoints {
			rows[j] = i
		}
	}
	rng.Shuffle(len(rows), func(i, j int) { rows[i], rows[j] = rows[j], rows[i] })
	return rows
}

// groupGlyphs returns the glyph of each point, and the legend that explains them.
func groupGlyphs(groups []string) (glyphs []draw.GlyphStyle, key legend) {
	counts, numbers := map[string]int{}, map[string]float64{}
	for _, g := range groups {
		counts[g]++
		if v, err := strconv.ParseFloat(g, 64); err == nil && drawable(v) {
			numbers[g] = v
		}
	}
	names, numeric := slices.Sorted(maps.Keys(counts)), len(numbers) == len(counts)
	if numeric {
		slices.SortStableFunc(names, func(a, b string) int { return cmp.Compare(numbers[a], numbers[b]) })
	}
	if numeric && len(names) > mostGroups {
		s := colourScale{numbers[names[0]], numbers[names[len(names)-1]]}
		if s.high-s.low > 1e-9*max(-s.low, s.high, 1e-280) {
			for _, g := range groups {
				glyphs = append(glyphs, draw.GlyphStyle{Color: viridis(s.fraction(numbers[g])), Shape: shape(0)})
			}
			return glyphs, legend{scale: &s}
		}
	}
	if len(names) > mostGroups {
		slices.SortStableFunc(names, func(a, b string) int { return counts[b] - counts[a] })
		names = names[:mostGroups-1]
	}
	for i, name := range names {
		glyph := draw.GlyphStyle{Color: colour(i), Shape: shape(i), Radius: 3.5}
		key.entries = append(key.entries, entry{name: cmp.Or(name, "(none)"), glyph: glyph})
	}
	if pooled := len(counts) - len(names); pooled > 0 {
		glyph := draw.GlyphStyle{Color: color.Gray{Y: 0xb0}, Shape: shape(0), Radius: 3.5}
		key.entries = append(key.entries, entry{name: fmt.Sprintf("%d others", pooled), glyph: glyph})
	}
	for _, g := range groups {
		i := slices.Index(names, g)
		if i < 0 {
			i = len(names)
		}
		glyphs = append(glyphs, key.entries[i].glyph)
	}
	return glyphs, key
}
