package main

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/cmd/internal/chart"
)

// The horizontal axes of a plot.
const againstColumns, againstBytes = "columns", "bytes"

// figure draws a curve for each method and sampler. Colours tell methods apart, or samplers if there is one method.
func (r compareReport) figure(name string, rank int, against string) chart.Figure {
	first := r.Results[0]
	oneMethod := !slices.ContainsFunc(r.Results, func(r compareRow) bool { return r.Method != first.Method })
	oneSampler := !slices.ContainsFunc(r.Results, func(r compareRow) bool { return r.Sampler != first.Sampler })
	f := chart.Figure{
		Title:  fmt.Sprintf("%s: m = %s, kernel %s", name, count(r.Size), r.Kernel),
		XLabel: "share of the columns, c/m", YLabels: []string{"relative Frobenius error", "seconds"},
	}
	if against == againstBytes {
		f.XLabel = "size of the model, MB"
	}
	if oneSampler {
		f.Title += fmt.Sprintf("; sampler %s", first.Sampler)
	}
	if first.Repeats > 1 {
		f.YLabels[0] = fmt.Sprintf("relative Frobenius error (mean and range of %d)", first.Repeats)
		f.YLabels[1] = "seconds for a draw"
	}
	var best []chart.Point
	for i, row := range r.Results {
		if i == 0 || row.Method != r.Results[i-1].Method || row.Sampler != r.Results[i-1].Sampler {
			method, sampler := slices.Index(approx.Methods(), row.Method), slices.Index(approx.Samplers(), row.Sampler)
			s := chart.Series{Name: row.methodText(), Colour: method, Shape: method, Dash: method}
			if !oneSampler {
				s.Name, s.Shape, s.Dash = fmt.Sprintf("%s, %s", s.Name, row.Sampler), sampler, sampler
				if oneMethod {
					s.Colour = sampler
				}
			}
			s.Panels = make([][]chart.Point, 2)
			f.Series = append(f.Series, s)
		}
		x, panels := float64(row.Columns)/float64(r.Size), f.Series[len(f.Series)-1].Panels
		bestX := x
		if against == againstBytes {
			x, bestX = float64(row.Bytes)/1e6, 8*float64(r.Size+1)*float64(row.referenceRank(rank))/1e6
		}
		low, high := slices.Min(row.Errors), slices.Max(row.Errors)
		panels[0] = append(panels[0], chart.Point{X: x, Y: row.Mean, Low: low, High: high})
		panels[1] = append(panels[1], chart.Point{X: x, Y: row.Seconds})
		// The exact 0 at full rank would draw the line across the ranks where it is unknown.
		if row.Best != nil && (*row.Best > 0 || r.Reference.Omitted == "") {
			best = append(best, chart.Point{X: bestX, Y: *row.Best})
		}
	}
	if best != nil {
		slices.SortFunc(best, func(a, b chart.Point) int { return cmp.Compare(a.X, b.X) })
		s := chart.Series{Name: "best rank c, no shift", Reference: true, Panels: [][]chart.Point{slices.Compact(best)}}
		if rank > 0 {
			s.Name = fmt.Sprintf("best rank %d, no shift", rank)
		}
		f.Series = append(f.Series, s)
	}
	return f
}
