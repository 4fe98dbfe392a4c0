package learn

import (
	"bytes"
	"cmp"
	"context"
	"encoding/csv"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/nysstream/nysstream/approx/learn/internal/columns"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// GridOptions describe a regular grid over two of a predictor's columns.
type GridOptions struct {
	// Width and Height count the nodes along x and y.
	Width, Height int
	// Bounds are the least and the greatest x, and then the same of y. If they are nil, they are those of the training rows.
	Bounds []float64
	// At gives each other column one value, written as in a file. A column is known by its name or, without one, its number.
	At map[string]string
}

// An Axis has Nodes evenly spaced values of a column, from Low to High.
type Axis struct {
	Name  string  `json:"name"`
	Low   float64 `json:"low"`
	High  float64 `json:"high"`
	Nodes int     `json:"nodes"`
}

// At returns the value of the i-th node, counted from 0.
func (a Axis) At(i int) float64 {
	if i == a.Nodes-1 {
		return a.High
	}
	return a.Low + (a.High-a.Low)*float64(i)/float64(a.Nodes-1)
}

// A Grid is the rows of a map. They come as the pixels of an image do: line by line from the greatest y down, and each
// line from the least x up.
type Grid struct {
	X Axis `json:"x"`
	Y Axis `json:"y"`
	// OnGlobe says that x and y are the longitude and the latitude of kernelgen.Options.LonLat.
	OnGlobe bool `json:"on_globe"`

	points  *kernelgen.Points
	columns []gridColumn
	x, y    int // places in columns
}

// A gridColumn is a column that new rows must have.
type gridColumn struct {
	name       string
	index      uint64 // of its first feature, or 0 for a covariate
	isNumber   bool
	categories []string
	value      string
	isFixed    bool
}

// Grid returns a grid over the predictor's longitude and latitude, or else over the two columns that o.At leaves open.
// It is valid while the predictor is open.
func (p *Predictor) Grid(ctx context.Context, o GridOptions) (*Grid, error) {
	const mostNodes = 1 << 20 // along an axis
	if p == nil || p.outputs.Points == nil {
		return nil, errNoPredictor
	}
	if min(o.Width, o.Height) < 2 || max(o.Width, o.Height) > mostNodes {
		return nil, problem.New("bad_grid", "%s has %d by %d nodes: give from 2 to %d each way", problem.Grid, o.Width, o.Height, mostNodes)
	}
	g := &Grid{points: p.Points()}
	if err := g.listColumns(); err != nil {
		return nil, err
	}
	if err := g.fixColumns(o.At); err != nil {
		return nil, err
	}
	if err := g.findAxes(); err != nil {
		return nil, err
	}
	x, y, bounds := g.columns[g.x], g.columns[g.y], o.Bounds
	if bounds == nil {
		region, isKnown := p.profile.Region(x.index, y.index)
		if !isKnown {
			var err error
			if region, err = columns.FindRegion(ctx, g.points, x.index, y.index); err != nil {
				return nil, problem.New("bad_grid", "the extent of the training rows is not known (%w): give %s", err, problem.Bounds)
			}
		}
		bounds = []float64{region.West, region.East, region.South, region.North}
	}
	if len(bounds) != 4 {
		return nil, problem.New("bad_grid", "%s has %d numbers: give the least and the greatest %.48q, and then the same of %.48q",
			problem.Bounds, len(bounds), x.name, y.name)
	}
	g.X, g.Y = Axis{x.name, bounds[0], bounds[1], o.Width}, Axis{y.name, bounds[2], bounds[3], o.Height}
	return g, g.checkBounds()
}

func (g *Grid) checkBounds() error {
	const largest, leastWidth = 1e150, 1e-12 // the width is a share of the bounds' size
	for _, a := range []Axis{g.X, g.Y} {
		if size := max(-a.Low, a.High); !(size < largest && a.High-a.Low > leastWidth*size && a.High-a.Low > 1/largest) {
			return problem.New("bad_grid", "the grid would take %.48q from %g to %g: give %s that rise, as XMIN,XMAX,YMIN,YMAX",
				a.Name, a.Low, a.High, problem.Bounds)
		}
	}
	if g.OnGlobe && (max(-g.Y.Low, g.Y.High) > 90 || max(-g.X.Low, g.X.High) > 720) {
		return problem.New("bad_grid", "the grid would leave the globe: give %s as WEST,EAST,SOUTH,NORTH in degrees, with "+
			"latitudes from −90 to 90", problem.Bounds)
	}
	return nil
}

func (g *Grid) listColumns() error {
	const mostColumns = 1 << 10
	schema, features := g.points.Schema(), g.points.Describe()
	count := cmp.Or(len(schema.Codings), schema.Features, int(min(g.points.Features(), math.MaxInt32)))
	if kernels.Of(g.points.Kernel().Name).Precomputed || count > mostColumns || len(features) > 0 && features[0].Index == 0 {
		return problem.New("bad_grid", "%s needs a predictor that was fitted to a table with two columns of coordinates", problem.Grid)
	}
	for k, index := 0, uint64(1); k < count; k++ {
		var coding dataset.Coding
		if k < len(schema.Codings) {
			coding = schema.Codings[k]
		}
		c := gridColumn{name: fmt.Sprint("feature ", index), index: index, isNumber: coding.Categories == nil && !coding.Date}
		c.categories = coding.Categories
		isOwn := func(f kernelgen.Feature) bool { return f.Index == index && f.Kind != kernelgen.SphereFeature }
		if i := slices.IndexFunc(features, isOwn); i >= 0 {
			c.name = features[i].Name
		}
		if k < len(schema.FeatureNames) {
			c.name = schema.FeatureNames[k]
		}
		g.columns, index = append(g.columns, c), index+uint64(coding.Features())
	}
	for _, c := range schema.Covariates {
		if c.Column == 0 || schema.FeatureNames == nil {
			return problem.New("bad_grid", "%s can give covariates a value only if they were named columns of the training table: "+
				"write the grid to a file, with its covariates", problem.Grid)
		}
		g.columns = append(g.columns, gridColumn{name: c.Name, categories: c.Categories})
	}
	return nil
}

func (g *Grid) fixColumns(at map[string]string) error {
	for _, name := range slices.Sorted(maps.Keys(at)) {
		i := slices.IndexFunc(g.columns, func(c gridColumn) bool { return c.name == name })
		if i < 0 {
			i = slices.IndexFunc(g.columns, func(c gridColumn) bool {
				return strings.EqualFold(c.name, name) || c.name == "column "+name || c.name == "feature "+name
			})
		}
		if i < 0 {
			return problem.New("no_such_column", "%s names %.48q, and the predictor's columns are %s", problem.At, name, listNames(g.columns))
		}
		if known := g.columns[i].categories; known != nil && !slices.Contains(known, at[name]) {
			return problem.New("bad_grid", "%s: %.48q had no category %.48q in training: give one of %s", problem.At, name, at[name], abridge(known))
		}
		g.columns[i].value, g.columns[i].isFixed = at[name], true
	}
	return nil
}

func listNames(columns []gridColumn) string {
	var names []string
	for _, c := range columns {
		names = append(names, c.name)
	}
	return abridge(names)
}

// abridge quotes the first few words.
func abridge(words []string) string {
	const most = 8
	var quoted []string
	for _, word := range words[:min(most, len(words))] {
		quoted = append(quoted, fmt.Sprintf("%.48q", word))
	}
	if len(words) > most {
		quoted = append(quoted, "…")
	}
	return strings.Join(quoted, ", ")
}

// findAxes takes the sphere's angles, or else the first two open columns. It puts a latitude or a northing up the page.
func (g *Grid) findAxes() error {
	var axes []int
	longitude, latitude, onGlobe := g.points.Angles()
	for i, c := range g.columns {
		if !c.isFixed && c.isNumber && (!onGlobe || c.index == longitude || c.index == latitude) {
			axes = append(axes, i)
		}
	}
	named := slices.DeleteFunc(slices.Clone(axes), func(i int) bool { return !columns.IsCoordinateName(g.columns[i].name) })
	if len(named) == 2 {
		axes = named
	}
	if len(axes) < 2 {
		return problem.New("bad_grid", "%s needs two columns of numbers that %s does not fix, and the predictor's columns are %s",
			problem.Grid, problem.At, listNames(g.columns))
	}
	g.x, g.y, g.OnGlobe = axes[0], axes[1], onGlobe
	if onGlobe && latitude < longitude || !onGlobe && columns.IsNorthName(g.columns[g.x].name) {
		g.x, g.y = g.y, g.x
	}
	if onGlobe {
		g.columns[g.x].name, g.columns[g.y].name = g.points.LonLat()[0], g.points.LonLat()[1]
	}
	var open []gridColumn
	for i, c := range g.columns {
		if !c.isFixed && i != g.x && i != g.y {
			open = append(open, c)
		}
	}
	if open != nil {
		return problem.New("bad_grid", "the grid runs over %.48q and %.48q, and the predictor also needs %s: give each a value with %s",
			g.columns[g.x].name, g.columns[g.y].name, listNames(open), problem.At.To("NAME=VALUE"))
	}
	return nil
}

// Node returns the coordinates of a row, counted from 0.
func (g *Grid) Node(row int) (x, y float64) {
	return g.X.At(row % g.X.Nodes), g.Y.At(g.Y.Nodes - 1 - row/g.X.Nodes)
}

// Points passes to visit the coordinates of the predictor's points: the training rows, or the landmarks among them.
func (g *Grid) Points(ctx context.Context, visit func(x, y float64)) error {
	return g.points.Coordinates(ctx, g.columns[g.x].index, g.columns[g.y].index, func(x, y float64) {
		if g.OnGlobe {
			x = columns.NearestTurn(x, g.X.Low, g.X.High)
		}
		visit(x, y)
	})
}

// Open returns the grid's rows. The caller closes them. They are read from a table that is written as it is needed, so
// that the values of GridOptions.At mean what they would in a file.
func (g *Grid) Open(ctx context.Context) (*dataset.Reader, error) {
	text, schema := &gridText{Grid: g, cells: make([]string, len(g.columns))}, g.points.Schema()
	text.out, schema.Thousands = csv.NewWriter(&text.buffer), ""
	o := dataset.Options{Format: "csv", Delimiter: "comma", Decimal: "point", Header: "no", Missing: dataset.MissingError, Threads: 1}
	if schema.Features > 0 { // a LIBSVM file has no layout to keep to
		o.Schema = &schema
	}
	if schema.FeatureNames != nil {
		o.Header = "yes"
		for i, c := range g.columns {
			text.cells[i] = c.name
		}
		_ = text.out.Write(text.cells) // writing to a buffer cannot fail
	}
	for i, c := range g.columns {
		text.cells[i] = c.value
	}
	return dataset.NewReader(ctx, text, gridName, o)
}

const gridName = "the grid"

// gridText is a grid as a CSV file.
type gridText struct {
	*Grid
	row    int
	cells  []string
	out    *csv.Writer
	buffer bytes.Buffer
}

func (t *gridText) Read(p []byte) (int, error) {
	for ; t.buffer.Len() < len(p) && t.row < t.X.Nodes*t.Y.Nodes; t.row++ {
		x, y := t.Node(t.row)
		t.cells[t.x], t.cells[t.y] = strconv.FormatFloat(x, 'f', -1, 64), strconv.FormatFloat(y, 'f', -1, 64)
		_ = t.out.Write(t.cells) // writing to a buffer cannot fail
	}
	if t.out.Flush(); t.buffer.Len() == 0 {
		return 0, io.EOF
	}
	return t.buffer.Read(p)
}
