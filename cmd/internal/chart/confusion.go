package chart

import (
	"context"
	"fmt"
	"image/color"
	"slices"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// Confusion draws how often each true class was taken for each, as a share of the true one's rows. truth and predicted
// are places in classes. Of very many classes it shows the commonest.
func Confusion(ctx context.Context, path, title string, classes []string, truth, predicted []float64) error {
	counts, totals := map[[2]int]int{}, map[int]int{}
	for i, own := range truth {
		counts[[2]int{int(own), int(predicted[i])}]++
		totals[int(own)]++
	}
	shown := make([]int, len(classes))
	for i := range shown {
		shown[i] = i
	}
	if len(shown) > mostGroups {
		slices.SortStableFunc(shown, func(a, b int) int { return totals[b] - totals[a] })
		shown = slices.Sorted(slices.Values(shown[:mostGroups]))
		title += fmt.Sprintf(" (%d of %d classes)", mostGroups, len(classes))
	}
	p, n := newPlot(), float64(len(shown))
	var across, down []plot.Tick
	for i, class := range shown {
		name := printable(spell(path, fmt.Sprintf("%.12s", classes[class])))
		across, down = append(across, plot.Tick{Value: float64(i), Label: name}), append(down,
			plot.Tick{Value: n - 1 - float64(i), Label: name})
	}
	p.X.Min, p.X.Max, p.X.Tick.Marker = -0.5, n-0.5, plot.ConstantTicks(across)
	p.Y.Min, p.Y.Max, p.Y.Tick.Marker = -0.5, n-0.5, plot.ConstantTicks(down)
	p.Add(painter(func(c draw.Canvas, at func(x, y float64) vg.Point) {
		for i, own := range shown {
			for j, taken := range shown {
				x, y, count := float64(j), n-1-float64(i), counts[[2]int{own, taken}]
				share := float64(count) / float64(max(totals[own], 1))
				c.FillPolygon(viridis(share), []vg.Point{at(x-0.5, y-0.5), at(x+0.5, y-0.5), at(x+0.5, y+0.5),
					at(x-0.5, y+0.5)})
				style := lettering(vg.Length(min(11, 170/n)))
				style.XAlign, style.YAlign, style.Color = draw.XCenter, draw.YCenter, color.White
				if share > 0.6 {
					style.Color = color.Black
				}
				if count > 0 {
					c.FillText(style, at(x, y), strconv.Itoa(count))
				}
			}
		}
	}))
	return save(ctx, path, title, 480, 440, legend{scale: &colourScale{0, 1}}, func(c draw.Canvas) {
		drawLabelled(c, p, "predicted", "true")
	})
}
