package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/cmd/internal/chart"
	"github.com/nysstream/nysstream/kernelgen"
)

// mapFlags ask for predictions on a grid, in place of a data file.
type mapFlags struct {
	size, plot string
	bounds     []float64
	at         []string
}

var mapFlagNames = []string{"grid", "bounds", "at"}

func (f *mapFlags) add(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.size, "grid", "", "predict on a grid of this `size`, such as 400x300, in place of DATA")
	flags.Float64SliceVar(&f.bounds, "bounds", nil, "the grid's `XMIN,XMAX,YMIN,YMAX` (default those of the training rows)")
	flags.StringArrayVar(&f.at, "at", nil, "`NAME=VALUE` for a column that is no axis of the grid; repeat it for each")
	flags.StringVar(&f.plot, "plot", "", "draw the grid's prediction and standard deviation to this .png or .svg `file`")
}

// options checks the flags. Without --grid, it refuses the others.
func (f *mapFlags) options(cmd *cobra.Command, force bool) (o learn.GridOptions, err error) {
	if !cmd.Flags().Changed("grid") {
		if name := firstGiven(cmd, "bounds", "at", "plot"); name != "" {
			return o, usage(fmt.Sprintf("--%s is for a map: give --grid, such as --grid 400x300, in place of DATA", name))
		}
		return o, nil
	}
	if name := firstGiven(cmd, inputFlagNames...); name != "" {
		return o, usage(fmt.Sprintf("--%s says how to read a data file, and --grid reads none: leave it out", name))
	}
	width, height, _ := strings.Cut(strings.NewReplacer("X", "x", "×", "x").Replace(f.size), "x")
	o.Width, _ = strconv.Atoi(width) // 0 if it is no number
	o.Height, _ = strconv.Atoi(height)
	if min(o.Width, o.Height) < 2 {
		return o, usage(fmt.Sprintf("--grid %q is no size: give the nodes across and down, at least 2 each, such as 400x300", f.size))
	}
	o.Bounds, o.At = f.bounds, map[string]string{}
	for _, pair := range f.at {
		name, value, found := strings.Cut(pair, "=")
		if _, repeated := o.At[name]; !found || repeated {
			return o, usage(fmt.Sprintf("--at %q: give each column one value, as in --at depth=100", pair))
		}
		o.At[name] = value
	}
	return o, checkScatter(f.plot, force)
}

// mapPlot gathers the predictions on a grid.
type mapPlot struct {
	grid                    *learn.Grid
	predictions, deviations []float64
	release                 func()
}

func (a *app) newMapPlot(ctx context.Context, grid *learn.Grid, p *learn.Predictor) (*mapPlot, error) {
	const pictureBytes = 16 << 20
	nodes := grid.X.Nodes * grid.Y.Nodes
	release, err := a.workspace.Reserve(ctx, "the map", 16*int64(nodes+p.Points().Len())+pictureBytes)
	if err != nil {
		return nil, err
	}
	return &mapPlot{grid, make([]float64, 0, nodes), make([]float64, 0, nodes), release}, nil
}

func (m *mapPlot) add(run learn.Predictions) {
	for i := range run.Lines {
		m.predictions = append(m.predictions, run.Values.At(i, 0))
	}
	for _, variance := range run.Variances {
		m.deviations = append(m.deviations, math.Sqrt(variance))
	}
}

// isOnMap reports whether a value lies in the cell of one of the axis's nodes.
func isOnMap(a learn.Axis, v float64) bool {
	halfCell := (a.At(1) - a.At(0)) / 2
	return v >= a.Low-halfCell && v <= a.High+halfCell
}

func (m *mapPlot) draw(ctx context.Context, path string, at []string, p *learn.Predictor) error {
	x, y := m.grid.X, m.grid.Y
	picture := chart.Map{
		XLabel: x.Name, YLabel: y.Name, Width: x.Nodes, Height: y.Nodes, Left: x.Low, Right: x.High, Bottom: y.Low, Top: y.High,
		Stretch: 1, Layers: []chart.Layer{{Name: "prediction", Values: m.predictions}, {Name: "standard deviation", Values: m.deviations}},
	}
	if len(m.deviations) == 0 {
		picture.Layers = picture.Layers[:1]
	} else if p.Signal == 0 {
		picture.Layers[1].Name += ", in the kernel's units"
	}
	if m.grid.OnGlobe { // true to scale at the middle latitude
		picture.Stretch = 1 / math.Cos((y.Low+y.High)/2*math.Pi/180)
	}
	picture.X, picture.Y = make([]float64, 0, p.Points().Len()), make([]float64, 0, p.Points().Len())
	err := m.grid.Points(ctx, func(pointX, pointY float64) {
		if isOnMap(x, pointX) && isOnMap(y, pointY) {
			picture.X, picture.Y = append(picture.X, pointX), append(picture.Y, pointY)
		}
	})
	if err != nil && !errors.Is(err, kernelgen.ErrNoCoordinates) {
		return err
	}
	picture.Title = cmp.Or(p.Points().Schema().LabelName, "Map")
	if at != nil {
		picture.Title += " at " + strings.Join(at, ", ")
	}
	if picture.PointsName = "training rows"; p.Points().Len() < p.Size {
		picture.PointsName = "landmarks"
	}
	return chart.DrawMap(ctx, path, picture)
}
