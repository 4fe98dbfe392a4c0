package kernelgen

import (
	"cmp"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
)

// earthRadius is the Earth's mean radius in kilometres.
const earthRadius = 6371.0088

// mostLongitude allows every convention and a turn more, and refuses metres and codes such as −999.
const mostLongitude = 720

// A sphere turns a longitude and a latitude into three coordinates, in kilometres from the Earth's centre. The distance
// between two rows is then the chord. x and y take the indices of the two angles, and z is the last derived feature.
type sphere struct {
	Longitude uint64 `json:"longitude"` // the features' indices
	Latitude  uint64 `json:"latitude"`
}

var (
	longitudeName = regexp.MustCompile(`(?i)^(.*[ _.-]|decimal)?(lon|long|lng|longitude)$`)
	latitudeName  = regexp.MustCompile(`(?i)^(.*[ _.-]|decimal)?(lat|latitude)$`)
)

func validateLonLat(o Options) error {
	switch {
	case o.LonLat == nil:
		return nil
	case len(o.LonLat) != 2:
		return problem.New("bad_lonlat", "%s takes two columns, the longitude and then the latitude, and was given %d",
			problem.LonLat, len(o.LonLat))
	case o.Kernel.function().Precomputed:
		return problem.New("bad_lonlat", "a precomputed kernel has no coordinates: leave %s out", problem.LonLat)
	}
	return nil
}

// findSphere looks the columns of Options.LonLat up in the layout of the rows.
func (l *loader) findSphere(schema dataset.Schema) error {
	if schema.Features == 0 {
		return problem.New("bad_lonlat", "%s names columns, and %s has none: give the rows as a table or an array",
			problem.LonLat, l.Name())
	}
	l.metadata.Schema = schema
	var found [2]inputColumn
	for i, name := range l.lonLat {
		c, err := l.findNumberColumn(strings.TrimSpace(name))
		if err != nil {
			return err
		}
		found[i] = c
	}
	switch longitude, latitude := found[0], found[1]; {
	case longitude.index == latitude.index:
		return problem.New("bad_lonlat", "%s names %s twice: give the longitude and then the latitude",
			problem.LonLat, l.describeColumn(longitude.sourceColumn))
	case latitudeName.MatchString(longitude.name) && longitudeName.MatchString(latitude.name):
		return problem.New("bad_lonlat", "%s: the longitude comes first, and %.48q is named as a latitude: give %s",
			l.Name(), longitude.name, problem.LonLat.To(l.lonLat[1]+","+l.lonLat[0]))
	}
	l.metadata.Sphere = &sphere{found[0].index, found[1].index}
	return nil
}

// findNumberColumn returns the column with a name, in any letter case if none has it exactly, or else with a number.
func (l *loader) findNumberColumn(name string) (inputColumn, error) {
	columns := l.tableColumns()
	for _, matches := range []func(c inputColumn) bool{
		func(c inputColumn) bool { return c.name == name },
		func(c inputColumn) bool { return strings.EqualFold(c.name, name) },
		func(c inputColumn) bool { return strconv.Itoa(c.position) == name },
	} {
		i := slices.IndexFunc(columns, matches)
		switch {
		case i < 0:
			continue
		case slices.ContainsFunc(columns[i+1:], matches):
			return columns[i], problem.New("bad_lonlat", "%s: several columns are named %.48q: give %s their numbers",
				l.Name(), name, problem.LonLat)
		case columns[i].kind != NumberFeature:
			return columns[i], problem.New("bad_lonlat", "%s: %s does not hold numbers: %s takes decimal degrees, "+
				"negative to the west and the south", l.Name(), l.describeColumn(columns[i].sourceColumn), problem.LonLat)
		}
		return columns[i], nil
	}
	return inputColumn{}, problem.New("no_such_column", "%s has no column of features %.48q: give %s two names, or two "+
		"numbers from 1, of columns that are neither labels nor left out", l.Name(), name, problem.LonLat)
}

// angles returns the longitude and the latitude of a row as it was read.
func (s *sphere) angles(indices []uint64, values []float64) (longitude, latitude float64) {
	return valueAt(indices, values, s.Longitude), valueAt(indices, values, s.Latitude)
}

// valueAt returns a feature of a sparse row.
func valueAt(indices []uint64, values []float64, index uint64) float64 {
	if e, found := slices.BinarySearch(indices, index); found {
		return values[e]
	}
	return 0
}

// checkPlaces returns an error for the first row of the named file that is no place on the sphere.
func (p *Points) checkPlaces(file string, b *dataset.Batch) error {
	s := p.metadata.Sphere
	for i := 0; s != nil && i < b.Rows(); i++ {
		line := i + 1
		if i < len(b.Lines) {
			line = b.Lines[i]
		}
		switch longitude, latitude := s.angles(b.Index[b.Start[i]:b.Start[i+1]], b.Value[b.Start[i]:b.Start[i+1]]); {
		case math.IsNaN(longitude) || math.IsNaN(latitude):
			return problem.New("bad_place", "%s:%d: the longitude or the latitude is missing, and no median can stand in for "+
				"a place: fill it in, or remove the row", file, line)
		case math.Abs(latitude) > 90 && math.Abs(latitude) <= 360 && math.Abs(longitude) <= 90:
			return problem.New("bad_place", "%s:%d: the latitude is %g, and must be from −90 to 90: the columns may be "+
				"swapped, for %s takes the longitude first", file, line, latitude, problem.LonLat)
		case math.Abs(latitude) > 90:
			return problem.New("bad_place", "%s:%d: the latitude is %g, and must be from −90 to 90: give decimal degrees, or "+
				"fit projected coordinates without %s", file, line, latitude, problem.LonLat)
		case math.Abs(longitude) > mostLongitude:
			return problem.New("bad_place", "%s:%d: the longitude is %g, and must be from −%d to %d: give decimal degrees, or "+
				"fit projected coordinates without %s", file, line, longitude, mostLongitude, mostLongitude, problem.LonLat)
		}
	}
	return nil
}

func cartesian(longitude, latitude float64) (x, y, z float64) {
	const radians = math.Pi / 180
	longitude -= 360 * math.Floor(longitude/360) // so that 20 and 380 give the same bits
	sinLongitude, cosLongitude := math.Sincos(longitude * radians)
	sinLatitude, cosLatitude := math.Sincos(latitude * radians)
	if math.Abs(latitude) == 90 { // a pole is one place
		cosLatitude = 0
	}
	return earthRadius * cosLatitude * cosLongitude, earthRadius * cosLatitude * sinLongitude, earthRadius * sinLatitude
}

// sphereIndices returns the indices of x, y and z.
func (m *metadata) sphereIndices() [3]uint64 {
	return [3]uint64{m.Sphere.Longitude, m.Sphere.Latitude, uint64(m.Schema.Features + m.derivedFeatures())}
}

// onSphere returns b with x, y and z in place of the angles. The other derived features must be there already.
func (m *metadata) onSphere(b *dataset.Batch) *dataset.Batch {
	if m.Sphere == nil {
		return b
	}
	out, room, places := *b, len(b.Index)+b.Rows(), m.sphereIndices()
	out.Start, out.Index, out.Value = make([]int, 1, len(b.Start)), make([]uint64, 0, room), make([]float64, 0, room)
	for i := range b.Rows() {
		first, indices, values := len(out.Index), b.Index[b.Start[i]:b.Start[i+1]], b.Value[b.Start[i]:b.Start[i+1]]
		for e, index := range indices {
			if index != m.Sphere.Longitude && index != m.Sphere.Latitude {
				out.Index, out.Value = append(out.Index, index), append(out.Value, values[e])
			}
		}
		x, y, z := cartesian(m.Sphere.angles(indices, values))
		for axis, v := range [3]float64{x, y, z} {
			if e, _ := slices.BinarySearch(out.Index[first:], places[axis]); v != 0 {
				out.Index, out.Value = slices.Insert(out.Index, first+e, places[axis]), slices.Insert(out.Value, first+e, v)
			}
		}
		out.Start = append(out.Start, len(out.Index))
	}
	return &out
}

// sphereIDs returns the ids of x, y and z, or none without a sphere. An id is −1 until the rows have been converted.
func (p *Points) sphereIDs() (ids []int32) {
	if p.metadata.Sphere == nil {
		return nil
	}
	for _, index := range p.metadata.sphereIndices() {
		ids = append(ids, p.find(index))
	}
	return ids
}

// hasSoundSphere checks points that were read from a file.
func (p *Points) hasSoundSphere() bool {
	s, last := p.metadata.Sphere, uint64(max(p.Schema().Features, 0))
	return s == nil || s.Longitude != s.Latitude && min(s.Longitude, s.Latitude) >= 1 && max(s.Longitude, s.Latitude) <= last
}

// joinSphere makes one column of the three coordinates, at the place of the earlier angle. columns are by id.
func (p *Points) joinSphere(columns []sourceColumn, longitude, latitude sourceColumn) {
	joined := longitude
	joined.kind, joined.number = SphereFeature, min(longitude.number, latitude.number)
	joined.name = longitude.name + " and " + latitude.name
	for id, c := range columns {
		if !c.isDerived() && c.number > max(longitude.number, latitude.number) {
			columns[id].number--
		}
	}
	for _, id := range p.sphereIDs() {
		if id >= 0 {
			columns[id] = joined
		}
	}
}

// scaleSphere gives x, y and z one factor, so that no direction is stretched. Under ScaleStandard each of the two
// directions along the surface gets a variance of about 1.
func (l *loader) scaleSphere(summaries []sparse.Summary) {
	ids := l.sphereIDs()
	if ids == nil {
		return
	}
	widest := slices.MaxFunc(ids, func(a, b int32) int {
		return cmp.Compare(summaries[a].Max-summaries[a].Min, summaries[b].Max-summaries[b].Min)
	})
	all := summaries[widest].Summary
	all.Variance = (summaries[ids[0]].Variance + summaries[ids[1]].Variance + summaries[ids[2]].Variance) / 2
	factor, _ := l.metadata.Scale.Fit(all)
	for _, id := range ids {
		l.factor[id] = factor
		_, l.origin[id] = l.metadata.Scale.Fit(summaries[id].Summary)
	}
}

// LonLat returns the names of the columns of Options.LonLat, or nil if the points are not on the sphere.
func (p *Points) LonLat() []string {
	s := p.orZero().metadata.Sphere
	if s == nil {
		return nil
	}
	return []string{p.columnAt(s.Longitude).name, p.columnAt(s.Latitude).name}
}
