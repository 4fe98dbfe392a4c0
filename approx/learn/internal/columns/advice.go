package columns

import (
	"context"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
)

// usualCodes are what surveys and instruments write for a gap.
var usualCodes = []float64{-99999, -9999, -999, -99, 999, 9999, 99999}

// tameRange returns the range outside which a value is wild. It is infinite if the values are too few to tell.
//
// A value is wild if an empty stretch parts it from the others that is many times as wide as they are. For a usual code
// of a gap, once as wide is enough.
func tameRange(values []float64) (lo, hi float64) {
	const emptyWidths, leastDistinct, leastTameShare = 20, 8, 0.6
	sorted := slices.Sorted(slices.Values(values))
	// Start from the shortest run of the sorted values that holds most of them, and grow it while the next one is near.
	run := int(leastTameShare * float64(len(sorted)))
	first := 0
	for i := 1; i+run < len(sorted); i++ {
		if sorted[i+run]-sorted[i] < sorted[first+run]-sorted[first] {
			first = i
		}
	}
	last := first + run
	if len(distinct(sorted[first:last+1])) < leastDistinct {
		return math.Inf(-1), math.Inf(1)
	}
	reach := func(next float64) float64 {
		if slices.Contains(usualCodes, next) {
			return sorted[last] - sorted[first]
		}
		return emptyWidths * (sorted[last] - sorted[first])
	}
	for {
		switch {
		case first > 0 && sorted[first]-sorted[first-1] <= reach(sorted[first-1]):
			first--
		case last+1 < len(sorted) && sorted[last+1]-sorted[last] <= reach(sorted[last+1]):
			last++
		default:
			lo, hi = sorted[first]-reach(0), sorted[last]+reach(0)
			if first > 0 {
				lo = max(lo, math.Nextafter(sorted[first-1], math.Inf(1)))
			}
			if last+1 < len(sorted) {
				hi = min(hi, math.Nextafter(sorted[last+1], math.Inf(-1)))
			}
			return lo, hi
		}
	}
}

// wildColumn collects the wild values of one column.
type wildColumn struct {
	name   string
	lo, hi float64
	count  int
	rows   []int // the first few
	value  float64
}

func (c *wildColumn) add(row int, v float64) {
	const listedRows = 4
	if v >= c.lo && v <= c.hi {
		return
	}
	if c.count++; c.count == 1 {
		c.value = v
	}
	if len(c.rows) < listedRows {
		c.rows = append(c.rows, row)
	}
}

func (c *wildColumn) warning(p *kernelgen.Points) *problem.Problem {
	others := ""
	if c.count > 1 {
		var lines []string
		for _, row := range c.rows {
			lines = append(lines, strings.TrimPrefix(p.Where(row), p.Name()+":"))
		}
		others = fmt.Sprintf("; %d rows have such a value, the first on the lines %s", c.count, strings.Join(lines, ", "))
	}
	return problem.New("wild_value", "%s: %s is %g, far from all its other values%s: if that is a mistake or a code for a gap, "+
		"correct it or leave the cell empty", p.Where(c.rows[0]), c.name, c.value, others)
}

// WildTargets returns a warning for each of the first few targets that have wild values. p says where the rows are.
func WildTargets(p *kernelgen.Points, targets *target.Set, sample []int) (warnings []*problem.Problem) {
	const mostTargets = 3
	for j := 0; targets.Classes == 0 && j < min(targets.Outputs, mostTargets); j++ {
		values := make([]float64, len(sample))
		for i, row := range sample {
			values[i] = targets.At(row, j)
		}
		column := wildColumn{name: "the label"}
		column.lo, column.hi = tameRange(values)
		for row := range targets.Rows() {
			if targets.Weights.Of(row) > 0 {
				column.add(row, targets.At(row, j))
			}
		}
		if column.count > 0 {
			warnings = append(warnings, column.warning(p))
		}
	}
	return warnings
}

// WildValues returns a warning for each of the first few columns that have wild values.
func (t *Table) WildValues(ctx context.Context, p *kernelgen.Points, profile *Profile) (warnings []*problem.Problem, err error) {
	const mostWarnings = 3
	places, wild := Places(t.Features), map[int]*wildColumn{}
	for i, r := range profile.Ranges {
		lo, hi := tameRange(t.Values.Row(places[r.Index]))
		if (r.Quantiles[0] < lo || r.Quantiles[NumQuantiles-1] > hi) && len(wild) < mostWarnings && !r.IsTime && r.Angle == "" {
			wild[i] = &wildColumn{name: fmt.Sprintf("%.48q", r.Name), lo: lo, hi: hi}
		}
	}
	if len(wild) == 0 {
		return nil, nil
	}
	err = Each(ctx, p, nil, func(row int, indices []uint64, values []float64) {
		profile.Match(indices, values, func(i int, v float64) {
			if wild[i] != nil {
				wild[i].add(row, v)
			}
		})
	})
	if err != nil {
		return nil, err
	}
	for _, i := range slices.Sorted(maps.Keys(wild)) {
		warnings = append(warnings, wild[i].warning(p))
	}
	return warnings, nil
}

// option returns o with the feature's column for its value: by name if that is plain, and otherwise by number.
func option(o problem.Option, f kernelgen.Feature) problem.Option {
	if plainName.MatchString(f.Name) {
		return o.To(f.Name)
	}
	return o.To(strconv.Itoa(f.Position))
}

var plainName = regexp.MustCompile(`^[A-Za-z]\w*$`)

func isWhole(values []float64) bool {
	return !slices.ContainsFunc(values, func(v float64) bool { return v != math.Trunc(v) })
}

// Codes returns a warning for each column of whole numbers that seem to be names, as postal codes are. Each such number
// has a mean target of its own, and that of the next number says nothing about it.
func (t *Table) Codes(targets *target.Set) (warnings []*problem.Problem) {
	// The means must vary leastRatio times as much as noise would make them. For a column that is a quantity, the
	// variance between neighbouring means is well below the share roughShare of that between any two.
	const leastValues, leastRowsEach, leastRatio, roughShare = 12, 3, 3, 0.7
	for f, feature := range t.Features {
		values := t.Values.Row(f)
		if feature.Kind != kernelgen.NumberFeature || feature.Position == 0 || !isWhole(values) {
			continue
		}
		byValue := map[float64][]float64{}
		for i, row := range t.Rows {
			if targets.Weights.Of(row) > 0 {
				byValue[values[i]] = append(byValue[values[i]], targets.At(row, 0))
			}
		}
		var means, steps []float64
		noise, covered := 0.0, 0
		for _, v := range distinct(values) {
			if y := byValue[v]; len(y) >= leastRowsEach {
				mean, variance := stat.MeanVariance(y, nil)
				means, noise, covered = append(means, mean), noise+variance/float64(len(y)), covered+len(y)
			}
		}
		if len(means) < leastValues || 2*covered < len(t.Rows) {
			continue
		}
		for i := range means[1:] {
			step := means[i+1] - means[i]
			steps = append(steps, step*step/2)
		}
		if rough := stat.Mean(steps, nil); rough > roughShare*stat.Variance(means, nil) && rough > leastRatio*noise/float64(len(means)) {
			warnings = append(warnings, problem.New("looks_categorical", "the numbers in %.48q look like codes, since the label "+
				"depends on them but not on their order: add %s", feature.Name, option(problem.Categorical, feature)))
		}
	}
	return warnings
}

var (
	// A plural alone, such as "households", is a count and no subject.
	subjectName    = regexp.MustCompile(`(?i)(subject|patient|participant|person|customer|client|user|household|speaker|student|animal|player|device|session)(s?[ _.-]?(id|no|nr|number|code))?$`)
	latitudeName   = regexp.MustCompile(`(?i)(lat|latitude)$`)
	coordinateName = regexp.MustCompile(`(?i)^(.*[ _.-]|decimal)?(lon|long|lng|longitude|lat|latitude|easting|northing)$`)
)

// IsCoordinateName reports whether a column's name says that it is a coordinate on a map.
func IsCoordinateName(name string) bool { return coordinateName.MatchString(name) }

// IsNorthName reports whether a column's name says that it runs up a map.
func IsNorthName(name string) bool {
	return IsCoordinateName(name) && latitudeName.MatchString(name) || strings.EqualFold(name, "y") ||
		strings.HasSuffix(strings.ToLower(name), "northing")
}

// Coordinates returns the features of a sphere, or else those whose names say that they are places on a map, if there are
// at least two.
func Coordinates(features []kernelgen.Feature) (found []kernelgen.Feature) {
	if slices.ContainsFunc(features, isOnSphere) {
		return slices.DeleteFunc(slices.Clone(features), func(f kernelgen.Feature) bool { return !isOnSphere(f) })
	}
	for _, f := range features {
		if f.Kind == kernelgen.NumberFeature && coordinateName.MatchString(f.Name) {
			found = append(found, f)
		}
	}
	if len(found) < 2 {
		return nil
	}
	return found
}

// GlobeAdvice returns a warning if two columns are named as a longitude and a latitude, and cover so much of the globe
// that a plane in degrees distorts it.
func (t *Table) GlobeAdvice() []*problem.Problem {
	const mostFlatLongitudes, mostFlatLatitudes = 180, 30 // in degrees
	found := Coordinates(t.Features)
	if len(found) != 2 {
		return nil
	}
	if latitudeName.MatchString(found[0].Name) {
		slices.Reverse(found)
	}
	places := Places(t.Features)
	longitudes, latitudes := t.Values.Row(places[found[0].Index]), t.Values.Row(places[found[1].Index])
	west, east, south, north := slices.Min(longitudes), slices.Max(longitudes), slices.Min(latitudes), slices.Max(latitudes)
	areDegrees := latitudeName.MatchString(found[1].Name) && !latitudeName.MatchString(found[0].Name) &&
		south >= -90 && north <= 90 && west >= -360 && east <= 720
	if !areDegrees || east-west <= mostFlatLongitudes && north-south <= mostFlatLatitudes {
		return nil
	}
	both := option(problem.LonLat, found[0]).Value + "," + option(problem.LonLat, found[1]).Value
	return []*problem.Problem{problem.New("looks_global", "%.48q and %.48q cover much of the globe, and are taken as a flat map: "+
		"to measure distance on the sphere, add %s", found[0].Name, found[1].Name, problem.LonLat.To(both))}
}

// SplitAdvice returns a warning if a column suggests that new rows will differ from randomly held-out ones: because they
// are of other subjects, come later, or lie elsewhere.
func (t *Table) SplitAdvice() []*problem.Problem {
	if advice := t.splitAdvice(); advice != nil {
		return []*problem.Problem{advice}
	}
	return nil
}

func (t *Table) splitAdvice() *problem.Problem {
	const tooLow = "the validation error may be too low"
	for _, column := range t.inputColumns() {
		if f := column.feature; f.Position > 0 && f.Kind != kernelgen.TimeFeature && looksLikeSubjects(f, column.values) {
			return problem.New("looks_grouped", "%.48q looks like a subject with several rows: if new rows are of other subjects, %s, "+
				"so add %s", f.Name, tooLow, option(problem.GroupColumn, f))
		}
	}
	for _, column := range t.inputColumns() {
		const leastSteps = 30
		f, isSeries := column.feature, slices.IsSorted(column.values) && len(distinct(column.values)) >= leastSteps
		if isSeries && f.Kind == kernelgen.TimeFeature {
			return problem.New("looks_ordered", "the rows are in the order of %.48q: if new rows come later, %s, so add %s",
				f.Name, tooLow, problem.Validation.To("last"))
		}
		if isSeries && f.Kind == kernelgen.NumberFeature && f.Position > 0 && !slices.ContainsFunc(Coordinates(t.Features), func(c kernelgen.Feature) bool { return c.Index == f.Index }) {
			return problem.New("looks_ordered", "the rows are in the order of %.48q: if new rows go on from there, %s, so add %s, "+
				"or %s if it only counts the rows", f.Name, tooLow, problem.Validation.To("last"), option(problem.IgnoreColumns, f))
		}
	}
	if slices.ContainsFunc(t.Features, isOnSphere) {
		return problem.New("looks_spatial", "the rows are places on the globe: if new rows lie in gaps of the map, %s, so add %s",
			tooLow, problem.Validation.To("blocks"))
	}
	if c := Coordinates(t.Features); c != nil {
		return problem.New("looks_spatial", "%.48q and %.48q look like coordinates: if new rows lie in gaps of the map, %s, so add %s",
			c[0].Name, c[1].Name, tooLow, problem.Validation.To("blocks"))
	}
	return nil
}

// An inputColumn is a column of the file. The values of a category are the numbers of its features.
type inputColumn struct {
	feature kernelgen.Feature
	values  []float64
}

func (t *Table) inputColumns() (all []inputColumn) {
	for f, feature := range t.Features {
		if IsMeasured(feature) {
			all = append(all, inputColumn{feature, t.Values.Row(f)})
		}
		if feature.Kind != kernelgen.CategoryFeature {
			continue
		}
		if len(all) == 0 || all[len(all)-1].feature.Column != feature.Column {
			all = append(all, inputColumn{feature, make([]float64, len(t.Rows))})
		}
		linalg.Axpy(float64(f+1), t.Values.Row(f), all[len(all)-1].values)
	}
	return all
}

// looksLikeSubjects reports whether a column has many labels that each recur. It must also have a name that says so, or be
// a category whose rows stand together in the file.
func looksLikeSubjects(f kernelgen.Feature, values []float64) bool {
	const leastSubjects = 15
	subjects := len(distinct(values))
	if subjects < leastSubjects || len(values) < 2*subjects || !isWhole(values) {
		return false
	}
	standTogether := len(slices.Compact(slices.Clone(values))) == subjects
	return subjectName.MatchString(f.Name) || f.Kind == kernelgen.CategoryFeature && standTogether
}
